/* One pattern-search walk (Zhu and Curry, figure 1), for pattern search and the ant colony.
 * A sweep is 2 * dim turns: each variable plus the step, then minus the step.
 */

#include "search.cl"

#define MOVES
#define RUNS

typedef struct {
    real step;   /* as a fraction of each variable's range */
    real centre; /* the polled variable before either trial */
    real plus_kept;
    real gained; /* 1 once this sweep has made a strict gain */
} Walk;

INLINE void start_walk(Walk *walk, scalar step) {
    walk->step = step;
    walk->gained = ZERO;
}

INLINE real neighbour(const Search *s, const Walk *walk, int j, real x, bool plus) {
    const real reach = step_length(s, j, walk->step);
    return plus ? lesser(x + reach, s->high[j]) : greater(x - reach, s->low[j]);
}

/* The plus trial is taken at once if it is no worse, so X is always the best point seen. The minus
 * trial must then beat it strictly: together, the better neighbour wins and plus wins ties. */
INLINE void accept_trial(Search *s, Walk *walk, bool plus, real value) {
    const mask gain = value < s->value, no_worse = value <= s->value;
    settle(s, plus ? no_worse : gain | (no_worse & (walk->plus_kept == ZERO)), value);
    walk->gained = gain ? ONE : walk->gained;
}

INLINE void end_sweep(Walk *walk, scalar step, scalar min_step) {
    const real next = walk->gained != ZERO ? walk->step : walk->step / 2;
    walk->step = next <= min_step ? (real)(step) : next;
    walk->gained = ZERO;
}

INLINE void propose_turn(Search *s, Walk *walk, uint turn) {
    const int j = turn / 2;
    if (turn % 2 == 0) walk->centre = AT(s->x, j);
    move_within(s, j, neighbour(s, walk, j, walk->centre, turn % 2 == 0));
}

INLINE void accept_turn(Search *s, Walk *walk, uint turn, real value, scalar step,
                        scalar min_step) {
    if (turn % 2 == 0) walk->plus_kept = one_if(value <= s->value);
    accept_trial(s, walk, turn % 2 == 0, value);
    if (turn == 2 * s->dim - 1) end_sweep(walk, step, min_step);
}

#if INCREMENTAL
/* Both trials of as many variables as fit in `most` turns and in the sweep. */
INLINE uint walk_on(Search *s, Walk *walk, uint turn, uint most, scalar step, scalar min_step) {
    if (turn % 2) return 0;
    const int first = turn / 2, end = first + most / 2 < s->dim ? first + most / 2 : s->dim;
#pragma nounroll
    for (int j = first; j < end; j++) {
        const real x = AT(s->x, j);
        const real value = better_of_two_moves(s, j, neighbour(s, walk, j, x, true),
                                               neighbour(s, walk, j, x, false));
        accept_trial(s, walk, true, value);
    }
    if (end == s->dim) end_sweep(walk, step, min_step);
    s->step += 2 * (end - first);
    return 2 * (end - first);
}
#endif
