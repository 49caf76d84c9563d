/* The members of teams of differential evolution; see team.cl. They read each other's points, so
 * each step reads one copy of those and writes the other. */

#include "search.cl"
#include "de_table.cl"

typedef struct {
    real value; /* of the member */
} State;

#define SEAT (s->first_search % seats_for(o->members))
#define TEAM table_of((__global scalar *)s->shared, s->first_search / seats_for(o->members), o)

/* A copy is the member, and then the parent that it last replaced. */
INLINE int copy_row(const Search *s, uint step) { return POINT_ROW + (2 + step % 2 * 2) * s->dim; }

INLINE void start(Search *s, State *member, const Options *o) {
    s->live &= search_index(s) < (scalar)(s->first_search - SEAT + o->members);
    member->value = INF;
    REPEAT(k, 4)
        EACH_VARIABLE(s, j) AT(own_vector(s, k), j) = AT(s->x, j);
}

INLINE real draw_below(Search *s, real count) {
    return lesser(real_floor(next_uniform(&s->random) * count), count - ONE);
}

INLINE real wrapped(real index, scalar count) { return index < count ? index : index - count; }

/* Where the points lie of those who hold the given ranks; beyond the last rank, their archived
 * ones. */
INLINE void find(const Search *s, const Options *o, real rank, __global const scalar **points) {
    const Table team = TEAM;
    const Lanes seat = {gather(team.order, wrapped(rank, MEMBERS(team)), 1)};
    const Lanes archived = {one_if(rank >= MEMBERS(team))};
    EACH_LANE(l)
        points[l] = s->memory +
                    place_of_search(s->first_search - SEAT + (uint)seat.lane[l], s->row_count) +
                    (size_t)(copy_row(s, s->step) + (int)archived.lane[l] * s->dim) * TILE;
}

INLINE mask propose(Search *s, State *member, const Options *o) {
    if (s->step == 0) return EVERY_LANE;
    const Table team = TEAM;
    const scalar members = MEMBERS(team);
    const real rank = SPAN(team.ranks, SEAT);
    s->live &= lanes_if(IS_LIVE(team.header) != 0) & (rank < members);
    const real memory = draw_below(s, MEMORIES), forced = draw_below(s, (scalar)s->dim);
    real f = gather(team.mean_f, memory, 1), cr = gather(team.mean_cr, memory, 1);
    draw_rates(&s->random, &f, &cr);
    SPAN(team.tried_f, SEAT) = f;
    SPAN(team.tried_cr, SEAT) = cr;

    __global const scalar *guide[LANES], *plus[LANES], *minus[LANES];
    const real first =
        wrapped(lesser(rank, members - 1) + ONE + draw_below(s, members - 1), members);
    find(s, o, first, plus);
    find(s, o, wrapped(first + ONE + draw_below(s, 2 * members - 1), 2 * members), minus);
    find(s, o, draw_below(s, (scalar)elite_of(o, (int)members)), guide);
    bits pool = 0;
    EACH_VARIABLE(s, j) {
        Lanes aim;
        EACH_LANE(l) aim.lane[l] = guide[l][j * TILE] + (plus[l][j * TILE] - minus[l][j * TILE]);
        const real x = AT(s->rows, copy_row(s, s->step) + j);
        const mask crossed = crosses(&s->random, &pool, j, cr) | (forced == (scalar)j);
        AT(s->x, j) = crossed ? mutant(x, f * (aim.all - x), s->low[j], s->high[j]) : x;
    }
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *member, const Options *o, real value) {
    __global const real *old = &AT(s->rows, copy_row(s, s->step));
    __global real *new = &AT(s->rows, copy_row(s, s->step + 1));
    const mask keep = s->live & (value <= member->value), gain = value < member->value;
    real distance = ZERO;
    EACH_VARIABLE(s, j) {
        const real parent = AT(old, j), child = AT(s->x, j);
        distance += magnitude(child - parent) * (1 / range(s, j));
        AT(new, j) = keep ? child : parent;
        AT(new, s->dim + j) = gain ? parent : AT(old, s->dim + j);
    }
    SPAN(TEAM.weights, SEAT) = gain ? distance : ZERO;
    SPAN(TEAM.values, SEAT) = member->value = keep ? value : member->value;
}

#include "steps.cl"
