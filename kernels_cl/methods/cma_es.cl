/* CMA-ES with negative weights, one whole strategy a lane. A step evaluates one member.
 *
 * A Cholesky factor takes the place of the eigendecomposition: it needs no branches, so lanes stay
 * together. Members are sampled a generation at a time, which reads that factor only once.
 */

#include "search.cl"
#include "vectors.cl"
#include "cma_rules.cl"

#define BATCHES

typedef Strategy State;

#define MEAN own_vector(s, 0)
#define SIGMA_PATH own_vector(s, 1)
#define C_PATH own_vector(s, 2)
#define SCRATCH own_vector(s, 3)
#define SEATS ((o->members + 3) & ~3) /* the members, padded for four_dots() */
#define PER_MEMBER(k) (&AT(own_vector(s, 4), (k) * SEATS))
#define VALUES PER_MEMBER(0)
#define NORMS PER_MEMBER(1) /* |z|^2 */
#define WEIGHTS PER_MEMBER(2)
#define WEIGHTED PER_MEMBER(3)
#define SAMPLES(i) PER_MEMBER(4 + (i)) /* variable i of every member's y */

/* Row i of a lower triangle, or, in the diagonal form, where it would have to begin. */
INLINE int row_start(const Options *o, int i) { return o->diagonal ? 0 : i * (i + 1) / 2; }
#define COVARIANCE(i) (&AT(SAMPLES(s->dim), row_start(o, i)))
#define FACTOR(i) (&AT(COVARIANCE(i), o->diagonal ? s->dim : row_start(o, s->dim)))

INLINE uint batch_size(const Search *s, const State *es, const Options *o) {
    return o->members - s->step % o->members;
}

INLINE void start(Search *s, State *es, const Options *o) {
    start_strategy(es, o, next_uniform(&s->random));
    fill_rows(VALUES, (4 + s->dim) * SEATS, ZERO);
    EACH_VARIABLE(s, i) {
        AT(MEAN, i) = unfold(fraction_of(s, i, AT(s->x, i)));
        AT(SIGMA_PATH, i) = AT(C_PATH, i) = ZERO;
        if (!o->diagonal)
            REPEAT(j, i) AT(COVARIANCE(i), j) = AT(FACTOR(i), j) = ZERO;
        AT(COVARIANCE(i), i) = AT(FACTOR(i), i) = ONE;
    }
}

/* Equations 38 and 39. Each y takes the place of its z, so the last variable comes first. */
INLINE void sample_generation(Search *s, const Options *o) {
    fill_rows(NORMS, SEATS, ZERO);
    EACH_VARIABLE(s, i) {
#pragma nounroll
        for (int k = 0; k < o->members; k += 2) {
            real first, second;
            normal_pair(&s->random, &first, &second);
            AT(SAMPLES(i), k) = first, AT(SAMPLES(i), k + 1) = second;
            AT(NORMS, k) += first * first, AT(NORMS, k + 1) += second * second;
        }
    }
    EACH_VARIABLE(s, back) {
        const int i = s->dim - 1 - back, first = o->diagonal ? i : 0;
#pragma nounroll
        for (int k = 0; k < SEATS; k += 4) {
            const Four y =
                four_dots(&AT(FACTOR(i), first), &AT(SAMPLES(first), k), 1, SEATS, i + 1 - first);
            EACH_OF_FOUR(m) AT(SAMPLES(i), k + m) = y.of[m];
        }
    }
}

INLINE mask propose(Search *s, State *es, const Options *o) {
    const int k = s->step % o->members;
    if (k == 0) sample_generation(s, o);
    EACH_VARIABLE(s, i) /* equation 40 */
        AT(s->x, i) = at_fraction(s, i, fold(AT(MEAN, i) + es->sigma * AT(SAMPLES(i), k)));
    return EVERY_LANE;
}

/* Returns the lanes whose matrix is still positive definite. */
INLINE mask factorise(Search *s, const Options *o) {
    mask sound = EVERY_LANE;
    EACH_VARIABLE(s, j) { /* by columns, whose entries do not wait for each other */
        const int known = o->diagonal ? 0 : j;
        const real pivot = AT(COVARIANCE(j), j) - dot_rows(FACTOR(j), FACTOR(j), known);
        sound &= pivot > EPSILON * AT(COVARIANCE(j), j);
        AT(FACTOR(j), j) = sound ? real_sqrt(pivot) : ONE;
        const real reciprocal = ONE / AT(FACTOR(j), j);
#pragma nounroll
        for (int i = o->diagonal ? s->dim : j + 1; i < s->dim; i++)
            AT(FACTOR(i), j) =
                (AT(COVARIANCE(i), j) - dot_rows(FACTOR(i), FACTOR(j), j)) * reciprocal;
    }
    return sound;
}

/* WEIGHTED gets the positive weights alone. Returns the lanes that are worth going on with. */
INLINE mask weigh(Search *s, State *es, const Options *o) {
    real median = ZERO, least = INF;
    REPEAT(k, o->members) {
        const real rank = rank_of(VALUES, o->members, k);
        median = rank == (scalar)(o->members / 2) ? AT(VALUES, k) : median;
        least = lesser(AT(VALUES, k), least);
        AT(WEIGHTS, k) = weight_of(o, s->dim, rank, AT(NORMS, k));
        AT(WEIGHTED, k) = greater(AT(WEIGHTS, k), ZERO);
    }
    return is_promising(es, o, least, median, s->record);
}

/* Equation 47, for row i. */
INLINE void adapt_row(Search *s, const Options *o, int i, real kept) {
    REPEAT(k, o->members) AT(WEIGHTED, k) = o->c_mu * AT(WEIGHTS, k) * AT(SAMPLES(i), k);
    const real rank_one = o->c_1 * AT(C_PATH, i);
    __global real *row = COVARIANCE(i);
    int j = o->diagonal ? i : 0;
#pragma nounroll
    for (; j + 3 <= i; j += 4) {
        const Four sums = four_dots(WEIGHTED, SAMPLES(j), SEATS, 1, o->members);
        EACH_OF_FOUR(m)
            AT(row, j + m) = kept * AT(row, j + m) + rank_one * AT(C_PATH, j + m) + sums.of[m];
    }
#pragma nounroll
    for (; j <= i; j++)
        AT(row, j) = kept * AT(row, j) + rank_one * AT(C_PATH, j) +
                     dot_rows(WEIGHTED, SAMPLES(j), o->members);
}

/* Returns the lanes that can go on. */
INLINE mask adapt(Search *s, State *es, const Options *o) {
    __global real *whitened = SCRATCH, *shift = s->x;
    const real gain = to_sigma_path(o);
    EACH_VARIABLE(s, i) {
        const real y = AT(shift, i) = dot_rows(WEIGHTED, SAMPLES(i), o->members); /* equation 41 */
        AT(MEAN, i) += es->sigma * y;                                             /* equation 42 */
        AT(whitened, i) =
            (y - dot_rows(FACTOR(i), whitened, o->diagonal ? 0 : i)) / AT(FACTOR(i), i);
        AT(SIGMA_PATH, i) = (1 - o->c_sigma) * AT(SIGMA_PATH, i) + gain * AT(whitened, i); /* 43 */
    }
    const Rates rates = adapt_sigma(es, o, s->dim, dot_rows(SIGMA_PATH, SIGMA_PATH, s->dim));
    real widest = ZERO;
    EACH_VARIABLE(s, i) {
        AT(C_PATH, i) = (1 - o->c_c) * AT(C_PATH, i) + rates.to_c_path * AT(shift, i); /* 45 */
        adapt_row(s, o, i, rates.kept);
        widest = greater(AT(COVARIANCE(i), i), widest);
    }
    const bool due = (s->step / o->members + 1) % o->factor_every == 0;
    return limit_reach(es, o, widest) & (due ? factorise(s, o) : EVERY_LANE);
}

INLINE void accept(Search *s, State *es, const Options *o, real value) {
    const int k = s->step % o->members;
    AT(VALUES, k) = value;
    if (k < o->members - 1) return;
    const mask promising = weigh(s, es, o);
    s->live &= promising & adapt(s, es, o);
}

#include "steps.cl"
