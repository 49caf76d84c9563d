/* Multi-walk pattern search (Zhu and Curry). Step 0 evaluates the start; sweeps follow. */

#include "walk.cl"

typedef struct {
    scalar step, min_step;
} Options;

typedef Walk State;

INLINE uint turn_of(const Search *s) { return (s->step - 1) % (2 * s->dim); }

INLINE void start(Search *s, State *walk, const Options *o) { start_walk(walk, o->step); }

INLINE mask propose(Search *s, State *walk, const Options *o) {
    if (s->step > 0) propose_turn(s, walk, turn_of(s));
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *walk, const Options *o, real value) {
    if (s->step > 0) accept_turn(s, walk, turn_of(s), value, o->step, o->min_step);
}

#if INCREMENTAL
INLINE uint run_of_moves(Search *s, State *walk, const Options *o, uint most) {
    return s->step > 0 ? walk_on(s, walk, turn_of(s), most, o->step, o->min_step) : 0;
}
#endif

#include "steps.cl"
