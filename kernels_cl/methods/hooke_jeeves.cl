/* Hooke and Jeeves's search. An iteration is one step that sets out from the base point, with a
 * pattern move if the last exploration gained, and then an exploration of 2 * dim steps. */

#include "search.cl"

#define MOVES

typedef struct {
    scalar step, min_step;
    int pattern_moves;
} Options;

typedef struct {
    real step;
    real base_value;
    real leapt;       /* 1 if this exploration began with a pattern move */
    real plus_gained; /* 1 if the variable's first trial was kept, so that the second is skipped */
} State;

#define BASE own_vector(s, 0)

INLINE void start(Search *s, State *walk, const Options *o) { walk->step = o->step; }

INLINE mask set_out(Search *s, State *walk, const Options *o) {
    remember(s, s->value);
    real distance = ZERO;
    EACH_VARIABLE(s, j)
        distance = greater(magnitude(AT(s->x, j) - AT(BASE, j)) / range(s, j), distance);
    const mask better = s->value < walk->base_value;
    /* An exploration that only undid the pattern move can still gain by rounding, for ever. */
    const mask advanced = better & (distance > walk->step / 2);
    const mask leap = advanced & lanes_if(o->pattern_moves);
    EACH_VARIABLE(s, j) {
        const real old = AT(BASE, j), base = better ? AT(s->x, j) : old;
        AT(BASE, j) = base;
        AT(s->x, j) = leap ? into_box(s, j, base + (base - old)) : base;
    }
    s->value = walk->base_value = lesser(s->value, walk->base_value);
    walk->step = (advanced | (walk->leapt != ZERO)) ? walk->step : walk->step / 2;
    walk->leapt = one_if(leap);
    s->live &= walk->step >= o->min_step;
    return leap;
}

INLINE mask propose(Search *s, State *walk, const Options *o) {
    const uint turn = s->step % (1 + 2 * s->dim);
    if (turn == 0) return s->step == 0 ? EVERY_LANE : set_out(s, walk, o);
    const int j = (turn - 1) / 2;
    const bool plus = turn % 2 == 1;
    const real h = step_length(s, j, walk->step);
    move(s, j, AT(s->x, j) + (plus ? h : -h));
    return (AT(s->x, j) != s->before) & (lanes_if(plus) | (walk->plus_gained == ZERO));
}

INLINE void accept(Search *s, State *walk, const Options *o, real value) {
    if (s->step == 0) {
        EACH_VARIABLE(s, j) AT(BASE, j) = AT(s->x, j);
        walk->base_value = value;
    } else if (s->moved != WHOLE_POINT) {
        const mask gain = value < s->value;
        walk->plus_gained = one_if(gain);
        settle(s, gain, value);
    }
}

#include "steps.cl"
