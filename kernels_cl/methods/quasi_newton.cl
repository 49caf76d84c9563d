/* Bounded quasi-Newton descents, each followed by a hop to a new start (basin hopping).
 *
 * An iteration tries one point, and either moves there or shortens the step. If the objective comes
 * with a gradient, that is one step; otherwise `dim` more steps take forward differences.
 * Directions and gradients are in units of each variable's range.
 *
 * With `is_relaxed`, descents follow a smooth stand-in (graph/relaxation.py), in stages that harden
 * it.
 */

#include "curvature.cl"
#include "relocation.cl"

#define ITERATION_STEPS (HAS_GRADIENT(s->table) ? 1 : 1 + s->dim)
#define BATCHES

typedef struct {
    scalar xtol, incumbent, iterations, hops;
    int memory, perturb, is_relaxed;
    int block, is_planar; /* for relocation.cl; a block of 0 means none */
} Options;

typedef struct {
    real base_value, trial_value;
    real length;     /* of the step, in units of the direction */
    real scale;      /* of the inverse Hessian; 0 until a step has measured it */
    real age;        /* iterations of this descent; 0 while its start is being evaluated */
    real stalls;     /* iterations in a row that gained next to nothing */
    real home_value; /* of the minimum that hops set out from */
    real hops, reach, typical_rise;
    real kind;        /* of the last hop */
    real wants_slope; /* 1 if the trial gained, so that its differences are worth taking */
} State;

#define BASE own_vector(s, 0)
#define SLOPE own_vector(s, 1) /* the gradient at the base */
#define TRIAL_SLOPE own_vector(s, 2)
#define DIRECTION own_vector(s, 3)
#define TAKEN own_vector(s, 4)
#define CHANGE own_vector(s, 5)
#define SCRATCH own_vector(s, 6)
#define HOME own_vector(s, 7)
#define STAGE AT(own_vector(s, 8), 0)
/* Of this descent: the stand-in's value after SCORED_STAGE. */
#define SCORE AT(own_vector(s, 8), 1)
#define CURVATURE_ROWS (&AT(own_vector(s, 8), 2 + RELOCATION_ROWS))

#define SOFTNESS AT(s->kept, 0)
#define MULTIPLIERS (&AT(s->kept, 1))
#define STAND_IN AT(s->work, s->dim)
#define LEAST_HOPED AT(s->work, s->dim + 1)
#define NEGLIGIBLE AT(s->work, s->dim + 2)
#define NEXT_MULTIPLIERS (&AT(s->work, s->dim + 3))
#define SCORED_STAGE 3
#define HARDEST BY_PRECISION(K(1e-5), K(1e-10))

#define FIRST_STEP K(0.05)
#define LONGEST_STEP K(0.5)
#define SHAKE 0
#define REDRAW 1

INLINE Curvature curvature_of(const Search *s, const Options *o) {
    const Curvature c = {CURVATURE_ROWS, s->dim, o->memory, s->step / ITERATION_STEPS};
    return c;
}

INLINE Blocks blocks_of(const Search *s, const Options *o) {
    const Blocks b = {&AT(own_vector(s, 8), 2), o->block, o->block ? s->dim / o->block : 0,
                      o->is_planar};
    return b;
}

/* A first softness between 0.1 and 0.002, since no one value suits every objective. */
INLINE void soften(Search *s, mask chosen, real u) {
    SOFTNESS = chosen ? K(0.1) * real_exp(-4 * u) : SOFTNESS;
    REPEAT(i, KEPT_ROWS(s->table) - 1) AT(MULTIPLIERS, i) = chosen ? ZERO : AT(MULTIPLIERS, i);
    STAGE = chosen ? ZERO : STAGE;
    SCORE = chosen ? INF : SCORE;
}

INLINE void start(Search *s, State *d, const Options *o) {
    fill_rows(BASE, 8 * s->dim + 2 + RELOCATION_ROWS, ZERO);
    if (o->is_relaxed) soften(s, EVERY_LANE, next_uniform(&s->random));
    EACH_VARIABLE(s, j) AT(BASE, j) = AT(HOME, j) = AT(s->x, j);
    clear_curvature(curvature_of(s, o));
    d->home_value = d->base_value = INF;
    d->reach = K(0.1);
}

/* Armijo's test. `predicted` is the change that the gradient promised. */
INLINE mask is_gain(const Search *s, const State *d, real *predicted) {
    *predicted = ZERO;
    EACH_VARIABLE(s, j) *predicted += AT(SLOPE, j) * AT(TAKEN, j);
    const real change = d->trial_value - d->base_value;
    return (d->age == ZERO) | ((change < ZERO) & (change <= K(1e-4) * *predicted));
}

INLINE mask is_held(const Search *s, int j, real x, real slope) {
    return ((x <= s->low[j]) & (slope > ZERO)) | ((x >= s->high[j]) & (slope < ZERO));
}

/* Moves the base in the lanes that gained, and learns from the step. Returns the step's size. */
INLINE real move_base(Search *s, State *d, const Options *o, mask gain, real *end_slope) {
    real along = ZERO, squared = ZERO, size = ZERO;
    *end_slope = ZERO;
    EACH_VARIABLE(s, j) {
        const real raw = AT(TRIAL_SLOPE, j), slope = magnitude(raw) <= LARGEST ? raw : ZERO;
        const real taken = AT(TAKEN, j);
        const mask stuck = (taken == ZERO) & is_held(s, j, AT(BASE, j), AT(SLOPE, j));
        const real change = AT(CHANGE, j) = stuck ? ZERO : slope - AT(SLOPE, j);
        along += taken * change;
        squared += change * change;
        *end_slope += taken * slope;
        size = greater(magnitude(taken), size);
        AT(BASE, j) = gain ? AT(s->x, j) : AT(BASE, j);
        AT(SLOPE, j) = gain ? slope : AT(SLOPE, j);
    }
    const real scale = along / squared, rho = ONE / along;
    const mask curved =
        gain & (d->age != ZERO) & is_positive_normal(scale) & is_positive_normal(rho);
    EACH_VARIABLE(s, j) {
        AT(TAKEN, j) = curved ? AT(TAKEN, j) : ZERO;
        AT(CHANGE, j) = curved ? AT(CHANGE, j) : ZERO;
    }
    reset_curvature(curvature_of(s, o), curved & (d->scale == ZERO), scale);
    learn_curvature(curvature_of(s, o), TAKEN, CHANGE, curved ? rho : ZERO, SCRATCH);
    d->scale = curved ? scale : d->scale;
    return size;
}

/* A new direction for the chosen lanes: Newton's, or steepest descent where that is unknown or
 * does not descend. Returns its largest component. */
INLINE real aim(Search *s, State *d, const Options *o, mask chosen) {
    __global real *downhill = CHANGE, *newton = SCRATCH;
    real steepest = ZERO, descent = ZERO, largest = ZERO;
    EACH_VARIABLE(s, j) {
        AT(downhill, j) = is_held(s, j, AT(BASE, j), AT(SLOPE, j)) ? ZERO : -AT(SLOPE, j);
        steepest = greater(magnitude(AT(downhill, j)), steepest);
    }
    apply_curvature(curvature_of(s, o), downhill, d->scale, newton);
    EACH_VARIABLE(s, j) {
        const mask held =
            is_held(s, j, AT(BASE, j), AT(SLOPE, j)) | is_held(s, j, AT(BASE, j), -AT(newton, j));
        AT(newton, j) = held ? ZERO : AT(newton, j);
        descent += AT(newton, j) * AT(downhill, j);
    }
    d->scale = (chosen & !((descent > ZERO) & (descent <= LARGEST))) ? ZERO : d->scale;
    const real normaliser = steepest >= SMALLEST ? FIRST_STEP / steepest : ZERO;
    EACH_VARIABLE(s, j) {
        const real component = d->scale == ZERO ? AT(downhill, j) * normaliser : AT(newton, j);
        AT(DIRECTION, j) = chosen ? component : AT(DIRECTION, j);
        largest = greater(magnitude(AT(DIRECTION, j)), largest);
    }
    return largest;
}

/* Ends the chosen lanes' descents, and starts the next from near their home. A hop either shakes
 * every variable, by a reach that adapts until it usually escapes, or redraws a run of them;
 * where they form blocks, it relocates one instead.
 * The lanes that are not chosen keep their random streams, so that lanes stay independent. */
INLINE void hop(Search *s, State *d, const Options *o, mask chosen) {
    Random random = s->random;
    const real rise = d->base_value - d->home_value;
    const mask same = magnitude(rise) <=
                      greater(K(1e-3) * d->typical_rise, 1000 * EPSILON * magnitude(d->home_value));
    const mask shaken = chosen & (d->kind == SHAKE) & (d->hops > ZERO);
    d->reach = shaken ? clip(d->reach * (same ? (real)(K(1.25)) : (real)(K(0.93))), K(1e-4), K(0.5))
                      : d->reach;
    /* A running low quantile of the rises: it is the temperature at which home may move uphill. */
    const real typical =
        d->typical_rise == ZERO
            ? rise
            : d->typical_rise * (rise > d->typical_rise ? (real)(K(1.03)) : (real)(K(0.9)));
    d->typical_rise =
        (chosen & !same & (rise > ZERO) & (rise < LARGEST)) ? typical : d->typical_rise;
    const mask moves_home = chosen & !(rise > K(0.5) * d->typical_rise * exponential(&random));
    d->home_value = moves_home ? d->base_value : d->home_value;

    const mask redraw = next_uniform(&random) < (o->perturb ? K(0.5) : 1);
    const real count =
        o->perturb ? real_exp(next_uniform(&random) * log_of_normal((scalar)(2 * s->dim + 1)))
                   : INF;
    const real first = real_floor(next_uniform(&random) * (scalar)s->dim);
    EACH_VARIABLE(s, j) {
        const real home = AT(HOME, j) = moves_home ? AT(BASE, j) : AT(HOME, j);
        const real u = next_uniform(&random), after_first = (scalar)j - first;
        const mask in_run =
            (after_first < ZERO ? after_first + (scalar)s->dim : after_first) + ONE <= count;
        const real redrawn =
            in_run ? (o->perturb ? at_fraction(s, j, u) : drawn_by_scale(s, j, u)) : home;
        const real shaken_to = into_box(s, j, home + (2 * u - ONE) * d->reach * range(s, j));
        AT(BASE, j) = chosen ? (redraw ? redrawn : shaken_to) : AT(BASE, j);
    }
    if (o->block) {
        const real u = next_uniform(&random);
        begin_relocating(blocks_of(s, o), chosen & redraw, u);
    }
    d->kind = chosen ? (redraw ? (real)(REDRAW) : (real)(SHAKE)) : d->kind;
    s->live &= !chosen | (d->hops < o->hops);
    d->hops += one_if(chosen);
    d->age = chosen ? ZERO : d->age;
    d->scale = chosen ? ZERO : d->scale;
    if (o->is_relaxed) soften(s, chosen, next_uniform(&random));
    take_random(&s->random, &random, chosen);
}

/* Takes the chosen lanes, whose stage has ended, to their next one if that holds any hope.
 * Returns the others, with their score as their value. */
INLINE mask harden(Search *s, State *d, const Options *o, mask chosen) {
    SCORE = (chosen & (STAGE == SCORED_STAGE)) ? d->base_value : SCORE;
    const real bar = STAGE < SCORED_STAGE ? d->home_value : lesser(s->record, o->incumbent);
    const mask goes_on =
        chosen & (LEAST_HOPED < bar) & (SOFTNESS > HARDEST) & (d->base_value < LARGEST);
    copy_rows(MULTIPLIERS, NEXT_MULTIPLIERS, KEPT_ROWS(s->table) - 1, goes_on);
    SOFTNESS *= goes_on ? (real)(K(0.2)) : ONE;
    STAGE += one_if(goes_on);
    d->age = goes_on ? ZERO : d->age;
    d->base_value = (chosen & !goes_on) ? SCORE : d->base_value;
    return chosen & !goes_on;
}

INLINE void conclude(Search *s, State *d, const Options *o) {
    real predicted, end_slope;
    const mask fresh = d->age == ZERO, gain = is_gain(s, d, &predicted);
    const real change = d->trial_value - d->base_value;
    const real size = move_base(s, d, o, gain, &end_slope);
    d->base_value = gain ? d->trial_value : d->base_value;

    /* A descent that is slowing down far above the best known value is not worth finishing. */
    const real gap = d->base_value - lesser(lesser(s->record, o->incumbent), d->home_value);
    const real negligible =
        greater(4 * EPSILON * magnitude(d->base_value),
                o->is_relaxed ? NEGLIGIBLE : (o->perturb && o->hops > 0 ? K(1e-4) : K(1e-6)) * gap);
    const mask leads = o->is_relaxed ? STAGE > SCORED_STAGE : gap <= ZERO;
    const mask stalled =
        !fresh & ((size <= o->xtol) | !(greater(-predicted, -change) > negligible));
    d->stalls = stalled ? d->stalls + ONE : (gain ? ZERO : d->stalls);
    /* A stall may be the curvature's fault, so the best descent forgets it and tries once more. */
    const mask forget = (d->stalls == 3) & stalled & leads;
    d->scale = forget ? ZERO : d->scale;

    const real parabola = clip(predicted / (2 * (predicted - change)), K(0.1), K(0.5));
    const mask too_short = !fresh & (end_slope < K(0.9) * predicted);
    const real length =
        gain ? (too_short ? 4 * greater(d->length, K(0.25)) : ONE) : d->length * parabola;
    const real largest = aim(s, d, o, gain | forget);
    d->length = lesser(forget ? ONE : length, LONGEST_STEP / largest);
    d->age += ONE;

    mask over = (d->stalls >= (leads ? (real)(6) : (real)(3))) | (largest == ZERO) |
                (d->age > o->iterations) | (d->base_value >= LARGEST);
    const mask was_placing = TRIALS_LEFT(blocks_of(s, o)) > ZERO;
    over &= s->live & !was_placing;
    if (o->is_relaxed && any_lane(over)) {
        /* The next multipliers must be those of the base, so that is evaluated once more. */
        const mask is_at_base = gain | (size == ZERO);
        d->length = (over & !is_at_base) ? ZERO : d->length;
        over = harden(s, d, o, over & is_at_base);
    }
    if (any_lane(over)) hop(s, d, o, over);
    const mask is_placing = TRIALS_LEFT(blocks_of(s, o)) > ZERO;
    if (any_lane(is_placing)) {
        relocate(s, blocks_of(s, o), is_placing, was_placing ? d->trial_value : INF, HOME, BASE);
        d->age = is_placing ? ZERO : d->age;
    }
}

INLINE uint batch_size(const Search *s, const State *d, const Options *o) {
    const uint turn = s->step % ITERATION_STEPS;
    return turn == 0 ? 1 : ITERATION_STEPS - turn;
}

INLINE mask propose(Search *s, State *d, const Options *o) {
    const uint turn = s->step % ITERATION_STEPS;
    if (turn == 0) {
        EACH_VARIABLE(s, j) {
            const real base = AT(BASE, j);
            const real x = d->age == ZERO
                               ? base
                               : into_box(s, j, base + d->length * AT(DIRECTION, j) * range(s, j));
            AT(s->x, j) = x;
            AT(TAKEN, j) = (x - base) * (1 / range(s, j));
        }
        return EVERY_LANE;
    }
    const int j = turn - 1;
    const real x = AT(s->x, j);
    const real h =
        lesser(real_sqrt(EPSILON) * greater(magnitude(x), range(s, j) / 100), range(s, j) / 2);
    move(s, j, x + h <= s->high[j] ? x + h : x - h);
    return d->wants_slope != ZERO;
}

INLINE void accept(Search *s, State *d, const Options *o, real value) {
    const uint turn = s->step % ITERATION_STEPS;
    if (turn == 0) {
        d->trial_value = o->is_relaxed ? ranked(STAND_IN) : value;
        real predicted;
        if (HAS_GRADIENT(s->table))
            EACH_VARIABLE(s, j) AT(TRIAL_SLOPE, j) = AT(s->work, j) * range(s, j);
        else
            d->wants_slope = one_if(is_gain(s, d, &predicted) & (value < LARGEST));
    } else {
        const int j = s->moved;
        const real slope = (value - d->trial_value) / (AT(s->x, j) - s->before) * range(s, j);
        AT(TRIAL_SLOPE, j) = value < LARGEST ? slope : ZERO;
        remember(s, value);
        settle(s, NO_LANE, value);
    }
    if (turn == ITERATION_STEPS - 1) conclude(s, d, o);
}

#include "steps.cl"
