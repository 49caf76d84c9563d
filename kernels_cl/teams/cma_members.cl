/* The members of teams of CMA-ES; see team.cl. */

#include "search.cl"
#include "cma_table.cl"

typedef struct {
    real unused;
} State;

#define SEAT (s->first_search % seats_for(o->members))
#define TEAM \
    table_of((__global scalar *)s->shared, s->first_search / seats_for(o->members), s->dim, o)

INLINE void start(Search *s, State *member, const Options *o) {
    s->live &= search_index(s) < (scalar)(s->first_search - SEAT + o->members);
}

INLINE mask propose(Search *s, State *member, const Options *o) {
    const Table team = TEAM;
    s->live &= lanes_if(IS_LIVE(team.header) != 0);
    __global real *z = own_vector(s, 0);
    real norm = ZERO, drawn = ZERO, landed = ZERO;
#pragma nounroll
    for (int i = 0; i < s->dim; i += 2) { /* equation 38 */
        real first, second;
        normal_pair(&s->random, &first, &second);
        second = i + 1 < s->dim ? second : ZERO;
        AT(z, i) = first, AT(z, i + 1) = second;
        norm += first * first + second * second;
    }
    SPAN(team.norms, SEAT) = norm;
    __global scalar *samples = team.samples + (size_t)SEAT * team.pitch;
#pragma nounroll
    for (int first = 0; first < s->dim; first += 4) { /* equations 39 and 40 */
        const int end = first + 4 < s->dim ? first + 4 : s->dim;
        __global const scalar *factor = team.factor + first * team.pitch;
        real y[4] = {ZERO, ZERO, ZERO, ZERO};
        REPEAT(j, o->diagonal ? 0 : end)
            EACH_OF_FOUR(m) y[m] += factor[m * team.pitch + j] * AT(z, j);
        EACH_OF_FOUR(m) {
            const int i = first + m;
            if (i >= end) continue;
            const Lanes each = {o->diagonal ? team.factor[i] * AT(z, i) : y[m]};
            EACH_LANE(l) samples[l * team.pitch + i] = each.lane[l];
            const real step = SIGMA(team) * each.all, folded = fold(team.mean[i] + step);
            drawn += step * step * team.precision[i];
            landed += (folded - team.centre[i]) * (folded - team.centre[i]) * team.precision[i];
            AT(s->x, i) = at_fraction(s, i, folded);
        }
    }
    SPAN(team.drawn, SEAT) = drawn;
    SPAN(team.landed, SEAT) = landed;
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *member, const Options *o, real value) {
    SPAN(TEAM.values, SEAT) = value;
}

#include "steps.cl"
