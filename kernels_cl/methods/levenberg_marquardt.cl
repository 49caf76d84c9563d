/* Bounded Levenberg-Marquardt descents, one a lane, each followed by a fresh start.
 *
 * The objective leaves its normal equations in the working rows (graph/squares.py). Damping is
 * scaled by their diagonal, after More, and adapts by Nielsen's rule. The first step of a descent
 * may solve for just the variables that enter linearly.
 */

#include "vectors.cl"

typedef struct {
    ulong linear; /* a bit for each such variable */
    scalar xtol, ftol, incumbent, iterations, restarts, started;
    int has_home; /* every search was given a point to set out from */
} Options;

typedef struct {
    real damping, growth;
    real predicted; /* the fall of the sum of squares that the step promises */
    real age;       /* iterations of this descent; 0 while its start is being evaluated */
    real stalls;    /* iterations in a row that gained next to nothing */
    real pushes;    /* steps in a row that would have left the box */
    real least;     /* the sum of squares where the best of the earlier descents ended */
    real restarts;
    real change; /* of the sum of squares, in the last step */
} State;

#define TRIANGLE(i) ((i) * ((i) + 1) / 2)
#define EQUATION_ROWS (1 + s->dim + TRIANGLE(s->dim))

#define BASE own_vector(s, 0)
#define SCALES own_vector(s, 1) /* the recent largest diagonal elements */
#define UNITS own_vector(s, 2)  /* make the diagonal 1; 0 for a variable that is held */
#define STEP own_vector(s, 3)
#define HOME own_vector(s, 4)      /* where the best of the earlier descents ended */
#define AT_RECORD own_vector(s, 5) /* the equations there, which give standard errors */
#define AT_BASE (&AT(AT_RECORD, EQUATION_ROWS))
#define SQUARES AT(AT_BASE, 0)
#define SLOPE (&AT(AT_BASE, 1))
#define CURVATURE(i) (&AT(SLOPE, s->dim + TRIANGLE(i)))
#define FACTOR(i) (&AT(AT_BASE, EQUATION_ROWS + TRIANGLE(i))) /* its diagonal holds reciprocals */

#define IN_PART K(0.6) /* of the later starts */
#define FIRST_DAMPING K(0.03)
#define LEAST_DAMPING (4 * EPSILON)

INLINE bool is_linear(const Options *o, int j) { return (o->linear >> j) & 1; }

/* A later start often keeps most of HOME, and redraws a run of variables. That moves a misplaced
 * peak, say, while the rest of the model stays fitted. */
INLINE void begin_descents(Search *s, State *d, const Options *o, mask chosen, mask anywhere) {
    Random random = s->random;
    const mask in_part = (next_uniform(&random) < (o->has_home ? 1 : IN_PART)) &
                         ((d->least < LARGEST) | lanes_if(o->has_home));
    const real first = real_floor(next_uniform(&random) * (scalar)s->dim);
    const real count = ONE + next_uniform(&random) * (scalar)(s->dim / 2 + 1);
    EACH_VARIABLE(s, j) {
        const real drawn = drawn_by_scale(s, j, next_uniform(&random)), after = (scalar)j - first;
        const mask kept = in_part & ((after < ZERO ? after + (scalar)s->dim : after) + ONE > count);
        AT(BASE, j) = anywhere ? (kept ? AT(HOME, j) : drawn) : AT(BASE, j);
        AT(SCALES, j) = chosen ? ZERO : AT(SCALES, j);
    }
    take_random(&s->random, &random, chosen);
    d->damping = chosen ? (real)(FIRST_DAMPING) : d->damping;
    d->growth = chosen ? (real)(2) : d->growth;
    d->age = chosen ? ZERO : d->age;
    d->stalls = chosen ? ZERO : d->stalls;
    d->pushes = chosen ? ZERO : d->pushes;
}

INLINE void start(Search *s, State *d, const Options *o) {
    fill_rows(BASE, 5 * s->dim + 2 * EQUATION_ROWS, ZERO);
    EACH_VARIABLE(s, j) AT(BASE, j) = AT(HOME, j) = AT(s->x, j);
    d->least = INF;
    begin_descents(s, d, o, EVERY_LANE, search_index(s) >= o->started);
}

/* Cholesky's factor of the damped and scaled curvature. A held variable's row is the identity's. */
INLINE void factorise(Search *s, const State *d, const Options *o, mask linear_alone) {
    EACH_VARIABLE(s, i) {
        const real x = AT(BASE, i), slope = AT(SLOPE, i), diagonal = AT(CURVATURE(i), i);
        const real scale = AT(SCALES, i) = greater(diagonal, AT(SCALES, i) * K(0.8));
        const mask held = ((x <= s->low[i]) & (slope > ZERO)) |
                          ((x >= s->high[i]) & (slope < ZERO)) | !is_positive_normal(scale) |
                          !(magnitude(slope) <= LARGEST) |
                          (linear_alone & lanes_if(!is_linear(o, i)));
        const real unit = AT(UNITS, i) = held ? ZERO : ONE / real_sqrt(scale);
        REPEAT(j, i) {
            const real entry =
                unit * AT(UNITS, j) == ZERO ? ZERO : AT(CURVATURE(i), j) * unit * AT(UNITS, j);
            AT(FACTOR(i), j) = (entry - dot_rows(FACTOR(i), FACTOR(j), j)) * AT(FACTOR(j), j);
        }
        const real damping = linear_alone ? ZERO : d->damping;
        const real pivot =
            (held ? ONE : diagonal * unit * unit) - dot_rows(FACTOR(i), FACTOR(i), i);
        AT(FACTOR(i), i) = ONE / real_sqrt(greater(pivot, ZERO) + greater(damping, LEAST_DAMPING));
    }
}

INLINE void solve_for_step(Search *s) {
    EACH_VARIABLE(s, i) {
        const real slope = AT(UNITS, i) == ZERO ? ZERO : AT(SLOPE, i) * AT(UNITS, i);
        AT(STEP, i) = (-slope - dot_rows(FACTOR(i), STEP, i)) * AT(FACTOR(i), i);
    }
    EACH_VARIABLE(s, k) {
        const int i = s->dim - 1 - k;
        const real scaled = AT(STEP, i) * AT(FACTOR(i), i);
        add_scaled(STEP, -scaled, FACTOR(i), i);
        AT(STEP, i) = scaled * AT(UNITS, i);
    }
}

INLINE mask propose(Search *s, State *d, const Options *o) {
    const mask fresh = d->age == ZERO;
    factorise(s, d, o, (d->age == ONE) & lanes_if(o->linear != 0));
    solve_for_step(s);
    mask pushed = NO_LANE;
    d->predicted = ZERO;
    EACH_VARIABLE(s, j) {
        const real base = AT(BASE, j), free = fresh ? base : base + AT(STEP, j);
        const real bound = free == free ? into_box(s, j, free) : base;
        /* A model is often degenerate on a bound, so only a descent that insists may reach one. */
        const real x = AT(s->x, j) =
            ((bound == free) | (d->pushes >= 3)) ? bound : bound + (base - bound) / 8;
        const real step = AT(STEP, j) = x - base;
        const real bend = 2 * dot_rows(CURVATURE(j), STEP, j) + AT(CURVATURE(j), j) * step;
        d->predicted -= step == ZERO ? ZERO : step * (2 * AT(SLOPE, j) + bend);
        pushed |= bound != free;
    }
    d->pushes = pushed ? d->pushes + ONE : ZERO;
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *d, const Options *o, real value) {
    const real squares = value < LARGEST ? AT(s->work, 0) : INF, fall = SQUARES - squares;
    const mask fresh = d->age == ZERO, gain = fresh | (fall > ZERO);
    const mask is_trial = (!fresh) & ((d->age > ONE) | lanes_if(o->linear == 0));
    real size = ZERO;
    EACH_VARIABLE(s, j) {
        size = greater(
            magnitude(AT(STEP, j)) / greater(magnitude(AT(BASE, j)), range(s, j) * K(1e-6)), size);
        AT(BASE, j) = gain ? AT(s->x, j) : AT(BASE, j);
    }
    copy_rows(AT_BASE, s->work, EQUATION_ROWS, gain);
    SQUARES = gain ? squares : SQUARES;
    copy_rows(AT_RECORD, s->work, EQUATION_ROWS, s->live & (value == AT(s->rows, RECORD_ROW)));

    const real surprise = 2 * clip(fall / d->predicted, ZERO, ONE) - ONE;
    const real eased = d->damping * greater(ONE - surprise * surprise * surprise, K(0.2));
    d->damping =
        is_trial ? (gain ? greater(eased, LEAST_DAMPING) : d->damping * d->growth) : d->damping;
    d->growth = (gain | !is_trial) ? (real)(2) : 2 * d->growth;

    /* A descent that is slowing down far above a known minimum is not worth finishing. */
    const mask behind = s->value > lesser(s->record, o->incumbent);
    const real negligible = greater(4 * EPSILON * SQUARES, K(1e-4) * (SQUARES - d->least));
    const real change = greater(magnitude(d->predicted), fall);
    const mask stalled = is_trial & ((size <= o->xtol) | !(change > negligible) |
                                     (gain & behind & (change < K(1e-7) * SQUARES)));
    const mask converged = is_trial & (change < o->ftol * SQUARES) & (4 * change < d->change);
    d->stalls = converged ? INF : stalled ? d->stalls + ONE : (gain ? ZERO : d->stalls);
    d->change = change;
    d->age += ONE;

    const mask over = s->live & ((d->stalls >= 2) | (d->age > o->iterations) |
                                 !(SQUARES < LARGEST) | (d->damping > K(1e20)));
    if (any_lane(over)) {
        const mask beats_given = (s->value < o->incumbent) | lanes_if(!o->has_home);
        copy_rows(HOME, BASE, s->dim, over & (SQUARES < d->least) & beats_given);
        d->least = over ? lesser(SQUARES, d->least) : d->least;
        s->live &= !over | (d->restarts < o->restarts);
        d->restarts += one_if(over);
        begin_descents(s, d, o, over, over);
    }
}

#include "steps.cl"
