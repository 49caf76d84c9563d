/* Multi-walk pattern search (Zhu and Curry). Step 0 evaluates the start; sweeps follow. */

#include "walk.cl"

typedef struct {
    scalar step, min_step;
    int per_variable; /* each has a step of its own, which halves whenever that variable fails */
} Options;

typedef Walk State;

INLINE uint turn_of(const Search *s) { return (s->step - 1) % (2 * s->dim); }

#define STEPS own_vector(s, 0)

INLINE void start(Search *s, State *walk, const Options *o) {
    start_walk(walk, o->step);
    if (o->per_variable) fill_rows(STEPS, s->dim, o->step);
}

INLINE mask propose(Search *s, State *walk, const Options *o) {
    if (s->step == 0) return EVERY_LANE;
    if (o->per_variable) walk->step = AT(STEPS, turn_of(s) / 2);
    propose_turn(s, walk, turn_of(s));
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *walk, const Options *o, real value) {
    if (s->step == 0) return;
    const uint turn = turn_of(s);
    accept_turn(s, walk, turn, value, o->step, o->min_step);
    if (!o->per_variable || turn % 2 == 0) return;
    if (turn != 2 * s->dim - 1) end_sweep(walk, o->step, o->min_step);
    AT(STEPS, turn / 2) = walk->step;
}

#if INCREMENTAL
INLINE uint run_of_moves(Search *s, State *walk, const Options *o, uint most) {
    return s->step > 0 && !o->per_variable
               ? walk_on(s, walk, turn_of(s), most, o->step, o->min_step)
               : 0;
}
#endif

#include "steps.cl"
