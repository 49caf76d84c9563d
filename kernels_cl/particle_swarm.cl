/* Particle swarm optimisation (Kondo, Tanaka and Tanji). Particles read each other's personal
 * bests, so a launch is one step, and each step reads one copy of them and writes the other. */

#include "search.cl"

#define RING 0
#define RANDOM 1
#define GLOBAL 2

typedef struct {
    scalar inertia, cognitive, social;
    int topology;
} Options;

typedef struct {
    real unused;
} State;

#define VELOCITY own_vector(s, 0)

/* A personal best is a point and then its value. */
INLINE int best_row(const Search *s, uint step) {
    return POINT_ROW + 3 * s->dim + (step % 2) * (s->dim + 1);
}

INLINE void start(Search *s, State *particle, const Options *o) {
    EACH_VARIABLE(s, j) {
        AT(VELOCITY, j) = (at_fraction(s, j, uniform(&s->random)) - AT(s->x, j)) / 2;
        AT(s->rows, best_row(s, 0) + j) = AT(s->x, j);
    }
    AT(s->rows, best_row(s, 0) + s->dim) = INF;
}

/* For each lane, the best personal best among its own and its two informants'. */
INLINE void find_guides(Search *s, const Options *o, __global const scalar *guides[LANES]) {
    Lanes drawn[2] = {{ZERO}, {ZERO}};
    if (o->topology == RANDOM) {
        drawn[0].all = uniform(&s->random) * (scalar)(s->population - 1);
        drawn[1].all = uniform(&s->random) * (scalar)(s->population - 1);
    }
    __global const scalar *bests = s->memory + (size_t)best_row(s, s->step) * TILE;
    EACH_LANE(l) {
        const uint me = s->first_search + l < s->population ? s->first_search + l : 0;
        guides[l] = bests + place_of_search(me, s->row_count);
#pragma unroll
        for (int side = 0; side < 2; side++) {
            const uint ahead = o->topology == RANDOM ? 1 + (uint)drawn[side].lane[l]
                                                     : side ? 1 : s->population - 1;
            const uint other = me + ahead < s->population ? me + ahead : me + ahead - s->population;
            __global const scalar *theirs = bests + place_of_search(other, s->row_count);
            guides[l] = theirs[s->dim * TILE] < guides[l][s->dim * TILE] ? theirs : guides[l];
        }
    }
}

INLINE mask propose(Search *s, State *particle, const Options *o) {
    if (s->step == 0) return EVERY_LANE;
    __global const scalar *guides[LANES];
    if (o->topology != GLOBAL) find_guides(s, o, guides);
    EACH_VARIABLE(s, j) {
        Lanes guide;
        if (o->topology == GLOBAL)
            guide.all = s->shared[1 + j];
        else
            EACH_LANE(l) guide.lane[l] = guides[l][j * TILE];
        const real x = AT(s->x, j), own_best = AT(s->rows, best_row(s, s->step) + j);
        const real to_own = o->cognitive * uniform(&s->random) * (own_best - x);
        const real to_guide = o->social * uniform(&s->random) * (guide.all - x);
        const real velocity = o->inertia * AT(VELOCITY, j) + to_own + to_guide; /* equation 2 */
        const real free = x + velocity, confined = into_box(s, j, free);        /* equation 1 */
        AT(s->x, j) = confined;
        AT(VELOCITY, j) = confined == free ? velocity : ZERO;
    }
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *particle, const Options *o, real value) {
    __global const real *old = &AT(s->rows, best_row(s, s->step));
    __global real *new = &AT(s->rows, best_row(s, s->step + 1));
    const mask better = value < AT(old, s->dim);
    EACH_VARIABLE(s, j) AT(new, j) = better ? AT(s->x, j) : AT(old, j);
    AT(new, s->dim) = better ? value : AT(old, s->dim);
}

#include "steps.cl"
