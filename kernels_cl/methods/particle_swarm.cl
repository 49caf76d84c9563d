/* Particle swarm optimisation (Kondo, Tanaka and Tanji). Particles read each other's personal
 * bests, so they keep in step, and each step reads one copy of them and writes the other. */

#include "search.cl"

#define READS_NEIGHBOURS

#define RING 0
#define RANDOM 1
#define GLOBAL 2

typedef struct {
    scalar inertia, cognitive, social;
    int topology;
} Options;

typedef struct {
    real differs; /* 1 if the two copies of the personal best are not the same */
} State;

#define VELOCITY own_vector(s, 0)

/* A personal best is a point and then its value. */
INLINE int best_row(const Search *s, uint step) {
    return POINT_ROW + 3 * s->dim + (step % 2) * (s->dim + 1);
}

INLINE void start(Search *s, State *particle, const Options *o) {
    EACH_VARIABLE(s, j) {
        AT(VELOCITY, j) = (at_fraction(s, j, next_uniform(&s->random)) - AT(s->x, j)) / 2;
        AT(s->rows, best_row(s, 0) + j) = AT(s->x, j);
    }
    AT(s->rows, best_row(s, 0) + s->dim) = INF;
    particle->differs = ONE;
}

INLINE __global const scalar *personal_best(const Search *s, uint particle) {
    return s->memory + place_of_search(particle, s->row_count) +
           (size_t)best_row(s, s->step) * TILE;
}

INLINE void fly(Search *s, const Options *o, int j, real guide) {
    const real x = AT(s->x, j), own_best = AT(s->rows, best_row(s, s->step) + j);
    prefetch_ahead(s, 2, &AT(s->x, j));
    prefetch_ahead(s, 2, &AT(VELOCITY, j));
    prefetch_ahead(s, 3, &AT(s->rows, best_row(s, s->step) + j)); /* the ring reads one ahead */
    prefetch_ahead(s, 2, &AT(s->rows, best_row(s, s->step + 1) + j));
    real u, v;
    coarse_pair(&s->random, &u, &v);
    const real pull = o->cognitive * u * (own_best - x) + o->social * v * (guide - x);
    const real velocity = o->inertia * AT(VELOCITY, j) + pull;       /* equation 2 */
    const real free = x + velocity, confined = into_box(s, j, free); /* equation 1 */
    AT(s->x, j) = confined;
    AT(VELOCITY, j) = confined == free ? velocity : ZERO;
}

/* A row of the particles one place along the ring: our own lanes shifted, and one from outside. */
INLINE real neighbours(__global const scalar *own, __global const scalar *outside, int row,
                       int side, mask at_edge) {
#if LANES == 1
    return outside[row * TILE];
#else
    return at_edge ? (real)(outside[row * TILE])
                   : *(__global const unaligned *)(own + row * TILE + side);
#endif
}

INLINE void follow_ring(Search *s, const Options *o) {
    const uint first = s->first_search,
               end = first + LANES < s->population ? first + LANES : s->population;
    __global const scalar *own = personal_best(s, first);
    __global const scalar *before = personal_best(s, (first ? first : s->population) - 1);
    __global const scalar *after = personal_best(s, end < s->population ? end : 0);
    const mask is_first = search_index(s) == (scalar)first,
               is_last = search_index(s) >= (scalar)(end - 1);

    const real own_value = AT(s->rows, best_row(s, s->step) + s->dim);
    const real left_value = neighbours(own, before, s->dim, -1, is_first);
    const mask left = left_value < own_value;
    const mask right = neighbours(own, after, s->dim, 1, is_last) < lesser(left_value, own_value);
    EACH_VARIABLE(s, j) {
        const real stay = AT(s->rows, best_row(s, s->step) + j);
        const real to_left = neighbours(own, before, j, -1, is_first),
                   to_right = neighbours(own, after, j, 1, is_last);
        fly(s, o, j, right ? to_right : left ? to_left : stay);
    }
}

INLINE void follow_two_at_random(Search *s, const Options *o) {
    Lanes ahead[2];
    ahead[0].all = ONE + next_uniform(&s->random) * (scalar)(s->population - 1);
    ahead[1].all = ONE + next_uniform(&s->random) * (scalar)(s->population - 1);
    __global const scalar *guides[LANES];
    REPEAT(l, LANES) {
        const uint me = s->first_search + l < s->population ? s->first_search + l : 0;
        guides[l] = personal_best(s, me);
        for (int k = 0; k < 2; k++) {
            const uint other = me + (uint)ahead[k].lane[l];
            __global const scalar *theirs =
                personal_best(s, other < s->population ? other : other - s->population);
            guides[l] = theirs[s->dim * TILE] < guides[l][s->dim * TILE] ? theirs : guides[l];
        }
    }
    EACH_VARIABLE(s, j) {
        Lanes guide;
        EACH_LANE(l) guide.lane[l] = guides[l][j * TILE];
        fly(s, o, j, guide.all);
    }
}

INLINE mask propose(Search *s, State *particle, const Options *o) {
    if (s->step == 0) return EVERY_LANE;
    REPEAT(row, STATE_ROW + 1) prefetch_ahead(s, 2, &AT(s->rows, row));
    prefetch_ahead(s, 3, &AT(s->rows, best_row(s, s->step) + s->dim));
    if (o->topology == RING) follow_ring(s, o);
    if (o->topology == RANDOM) follow_two_at_random(s, o);
    if (o->topology == GLOBAL)
        EACH_VARIABLE(s, j) fly(s, o, j, s->shared[1 + j]);
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *particle, const Options *o, real value) {
    __global const real *old = &AT(s->rows, best_row(s, s->step));
    __global real *new = &AT(s->rows, best_row(s, s->step + 1));
    const mask better = value < AT(old, s->dim);
    if (any_lane(better | (particle->differs != ZERO))) {
        EACH_VARIABLE(s, j) AT(new, j) = better ? AT(s->x, j) : AT(old, j);
        AT(new, s->dim) = better ? value : AT(old, s->dim);
    }
    particle->differs = one_if(better);
}

#include "steps.cl"
