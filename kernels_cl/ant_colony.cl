/* The ants of an ant colony (Zhu and Curry). In each generation an ant is drawn from the trails,
 * then walks by pattern search. The first generation is uniformly random. */

#include "trail.cl"
#include "walk.cl"

typedef struct {
    scalar step, min_step, exploitation, mutation;
    uint generation_steps, bins, trails;
} Options;

typedef Walk State;

/* The first bin whose cumulative probability passes u. */
INLINE real spin_roulette(__global const scalar *cumulative, uint bins, real u) {
    Lanes drawn = {u}, bin;
    int first[LANES];
    EACH_LANE(l) first[l] = 0;
    for (uint count = bins; count > 1; count -= count / 2)
        EACH_LANE(l) first[l] += cumulative[first[l] + count / 2 - 1] <= drawn.lane[l] ? count / 2 : 0;
    EACH_LANE(l) bin.lane[l] = first[l];
    return bin.all;
}

INLINE real draw_fraction(Search *s, const Options *o, __global const scalar *trail) {
    const real choice = uniform(&s->random), u = uniform(&s->random);
    const real v = 2 * uniform(&s->random) - ONE;
    const real bin = spin_roulette(CUMULATIVE(trail, o->bins), o->bins, u);
    /* Mostly close to the bin's anchor, so that precision is not limited to a bin's width. */
    const real near = gather(ANCHORS(trail, o->bins), bin, 1) + v * v * v / (scalar)o->bins;
    const real followed = choice < o->exploitation ? (real)(STRONGEST(trail, o->bins)) : near;
    return choice >= 1 - o->mutation ? u : followed;
}

INLINE void start(Search *s, State *walk, const Options *o) {}

INLINE mask propose(Search *s, State *walk, const Options *o) {
    const uint age = s->step % o->generation_steps;
    if (age > 0) {
        propose_turn(s, walk, (age - 1) % (2 * s->dim));
        return EVERY_LANE;
    }
    start_walk(walk, o->step);
    if (s->step > 0) {
        remember(s, s->value);
        EACH_VARIABLE(s, j) {
            __global const scalar *trail = s->shared + (j % o->trails) * TRAIL_SIZE(o->bins);
            AT(s->x, j) = at_fraction(s, j, draw_fraction(s, o, trail));
        }
    }
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *walk, const Options *o, real value) {
    if (s->moved == WHOLE_POINT) return;
    const uint turn = (s->step % o->generation_steps - 1) % (2 * s->dim);
    accept_turn(s, walk, turn, value, o->step, o->min_step);
}

#if INCREMENTAL
INLINE uint run_of_moves(Search *s, State *walk, const Options *o, uint most) {
    const uint age = s->step % o->generation_steps;
    return age > 0 ? walk_on(s, walk, (age - 1) % (2 * s->dim), most, o->step, o->min_step) : 0;
}
#endif

#include "steps.cl"
