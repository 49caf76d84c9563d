/* The ants of an ant colony (Zhu and Curry). In each generation an ant is drawn from the trails,
 * then walks by pattern search. The first generation is uniformly random. */

#include "trail.cl"
#include "walk.cl"

typedef struct {
    scalar step, min_step, exploitation, mutation;
    uint generation_steps, bins, trails;
} Options;

typedef Walk State;

/* The anchor of a bin, drawn in proportion to its pheromone. */
INLINE real spin_roulette(__global const scalar *trail, uint bins, bits drawn) {
    Lanes ticket, anchor;
    ticket.all_bits = drawn >> (WIDTH - 32);
    EACH_LANE(l) {
        const ulong scaled = (ulong)ticket.lane_bits[l] * bins;
        const uint bin = scaled >> 32, entry = ALIASES(trail, bins)[bin];
        anchor.lane[l] =
            ANCHORS(trail, bins)[(uint)scaled < (entry & 0xffff0000) ? bin : entry & 0xffff];
    }
    return anchor.all;
}

INLINE real draw_fraction(Search *s, const Options *o, __global const scalar *trail) {
    real choice, v;
    coarse_pair(&s->random, &choice, &v);
    const bits drawn = next_bits(&s->random);
    const real offset = 2 * v - ONE;
    /* Mostly close to the anchor, so that precision is not limited to a bin's width. */
    const real near =
        spin_roulette(trail, o->bins, drawn) + offset * offset * offset * (1 / (scalar)o->bins);
    const real followed = choice < o->exploitation ? (real)(STRONGEST(trail, o->bins)) : near;
    const scalar loyalty = STRONGEST(trail, o->bins) < 0 ? 0 : 1 - o->mutation;
    return choice >= loyalty ? as_uniform(drawn) : followed;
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
            __global const scalar *trail =
                s->shared + (o->trails == 1 ? 0 : j) * TRAIL_SIZE(o->bins);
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
