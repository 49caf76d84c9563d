/* CMA-ES with negative weights, one whole strategy a lane. Equation numbers are those of Hansen's
 * "The CMA Evolution Strategy: A Tutorial". A step samples and evaluates one member.
 *
 * A Cholesky factor takes the place of the eigendecomposition: it needs no branches, so lanes stay
 * together. The strategy works on the unit cube, unbounded; fold() maps its samples into the box.
 */

#include "search.cl"
#include "vectors.cl"

#define BATCHES

typedef struct {
    scalar sigma, sigma_spread; /* each lane starts at sigma * sigma_spread^u */
    scalar mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, expected_norm;
    scalar log_middle, positive_scale, negative_scale, weight_sum;
    scalar xtol, incumbent;
    int members, diagonal, factor_every, patience;
} Options;

typedef struct {
    real sigma;
    real decay;          /* (1 - c_sigma)^(2 * generations) */
    real best, stagnant; /* the least value so far, and generations since the median last fell */
    real median;         /* the least generation median so far */
    real flat;           /* generations in a row whose values did not differ */
} State;

#define MEAN own_vector(s, 0)
#define SIGMA_PATH own_vector(s, 1)
#define C_PATH own_vector(s, 2)
#define SCRATCH own_vector(s, 3)
#define PER_MEMBER(k) (&AT(own_vector(s, 4), (k) * o->members))
#define VALUES PER_MEMBER(0)
#define NORMS PER_MEMBER(1) /* |z|^2 */
#define WEIGHTS PER_MEMBER(2)
#define WEIGHTED PER_MEMBER(3)
#define SAMPLES(i) PER_MEMBER(4 + (i)) /* variable i of every member's y */

/* Row i of a lower triangle, or, in the diagonal form, where it would have to begin. */
INLINE int row_start(const Options *o, int i) { return o->diagonal ? 0 : i * (i + 1) / 2; }
#define COVARIANCE(i) (&AT(SAMPLES(s->dim), row_start(o, i)))
#define FACTOR(i) (&AT(COVARIANCE(i), o->diagonal ? s->dim : row_start(o, s->dim)))

#define MARGIN K(0.05)

/* Mirrors the line into [0, 1], rounded off at the ends so that an optimum on a bound is smooth. */
INLINE real fold(real u) {
    const scalar period = 2 + 4 * MARGIN;
    const real mirrored =
        magnitude((u + MARGIN) - period * real_rint((u + MARGIN) / period)) - MARGIN;
    u = ((u < -MARGIN) | (u > 1 + MARGIN)) ? mirrored : u;
    const real below = u + MARGIN, above = 1 + MARGIN - u;
    return u < MARGIN       ? below * below / (4 * MARGIN)
           : u > 1 - MARGIN ? ONE - above * above / (4 * MARGIN)
                            : u;
}

INLINE real unfold(real x) {
    const real edge = real_sqrt(4 * MARGIN * greater(lesser(x, ONE - x), ZERO)) - MARGIN;
    return x < MARGIN ? edge : x > 1 - MARGIN ? ONE - edge : x;
}

INLINE uint batch_size(const Search *s, const State *es, const Options *o) {
    return o->members - s->step % o->members;
}

INLINE void start(Search *s, State *es, const Options *o) {
    es->sigma = o->sigma * real_exp(uniform(&s->random) * log_of_normal(o->sigma_spread));
    es->decay = ONE;
    es->best = es->median = INF;
    EACH_VARIABLE(s, i) {
        AT(MEAN, i) = unfold(fraction_of(s, i, AT(s->x, i)));
        AT(SIGMA_PATH, i) = AT(C_PATH, i) = ZERO;
        if (!o->diagonal)
            REPEAT(j, i) AT(COVARIANCE(i), j) = AT(FACTOR(i), j) = ZERO;
        AT(COVARIANCE(i), i) = AT(FACTOR(i), i) = ONE;
    }
}

INLINE mask propose(Search *s, State *es, const Options *o) {
    const int k = s->step % o->members;
    __global real *z = SCRATCH;
    real spare = ZERO, norm = ZERO;
    EACH_VARIABLE(s, i) {
        real drawn = spare;
        if (i % 2 == 0) normal_pair(&s->random, &drawn, &spare);
        AT(z, i) = drawn;
        norm += drawn * drawn;
    }
    AT(NORMS, k) = norm;
    EACH_VARIABLE(s, i) { /* equations 38 to 40 */
        const real y = o->diagonal ? AT(FACTOR(i), i) * AT(z, i) : dot_rows(FACTOR(i), z, i + 1);
        AT(SAMPLES(i), k) = y;
        AT(s->x, i) = at_fraction(s, i, fold(AT(MEAN, i) + es->sigma * y));
    }
    return EVERY_LANE;
}

/* Returns the lanes whose matrix is still positive definite. */
INLINE mask factorise(Search *s, const Options *o) {
    __global real *reciprocals = SCRATCH;
    mask sound = EVERY_LANE;
    EACH_VARIABLE(s, i) {
        const int known = o->diagonal ? 0 : i;
        REPEAT(j, known)
            AT(FACTOR(i), j) =
                (AT(COVARIANCE(i), j) - dot_rows(FACTOR(i), FACTOR(j), j)) * AT(reciprocals, j);
        const real pivot = AT(COVARIANCE(i), i) - dot_rows(FACTOR(i), FACTOR(i), known);
        sound &= pivot > EPSILON * AT(COVARIANCE(i), i);
        AT(FACTOR(i), i) = sound ? real_sqrt(pivot) : ONE;
        AT(reciprocals, i) = ONE / AT(FACTOR(i), i);
    }
    return sound;
}

/* Equations 49 to 53. WEIGHTED gets the positive weights alone. Returns the median value. */
INLINE real weigh(Search *s, const Options *o) {
    real median = ZERO;
    REPEAT(k, o->members) {
        const real rank = rank_of(VALUES, o->members, k),
                   raw = o->log_middle - log_of_normal(rank + ONE);
        median = rank == (scalar)(o->members / 2) ? AT(VALUES, k) : median;
        AT(WEIGHTED, k) = greater(raw, ZERO) * o->positive_scale;
        const real negative =
            raw * o->negative_scale * (scalar)s->dim / AT(NORMS, k); /* equation 46 */
        AT(WEIGHTS, k) = raw > ZERO ? AT(WEIGHTED, k) : negative;
    }
    return median;
}

/* Returns the lanes that can go on. */
INLINE mask adapt(Search *s, State *es, const Options *o) {
    __global real *whitened = SCRATCH, *shift = s->x;
    const real to_sigma_path = real_sqrt(o->c_sigma * (2 - o->c_sigma) * o->mu_eff);
    EACH_VARIABLE(s, i) {
        const real y = AT(shift, i) = dot_rows(WEIGHTED, SAMPLES(i), o->members); /* equation 41 */
        AT(MEAN, i) += es->sigma * y;                                             /* equation 42 */
        AT(whitened, i) =
            (y - dot_rows(FACTOR(i), whitened, o->diagonal ? 0 : i)) / AT(FACTOR(i), i);
        AT(SIGMA_PATH, i) =
            (1 - o->c_sigma) * AT(SIGMA_PATH, i) + to_sigma_path * AT(whitened, i); /* 43 */
    }
    const real length = real_sqrt(dot_rows(SIGMA_PATH, SIGMA_PATH, s->dim)) / o->expected_norm;
    es->sigma *= real_exp(lesser(o->c_sigma / o->d_sigma * (length - ONE), ONE)); /* equation 44 */
    es->decay = es->decay < EPSILON ? ZERO : es->decay * ((1 - o->c_sigma) * (1 - o->c_sigma));
    const real h =
        one_if(length < real_sqrt(ONE - es->decay) * (K(1.4) + 2 / (scalar)(s->dim + 1)));

    const real to_c_path = h * real_sqrt(o->c_c * (2 - o->c_c) * o->mu_eff);
    const real kept =
        ONE + o->c_1 * ((ONE - h) * (o->c_c * (2 - o->c_c)) - ONE) - o->c_mu * o->weight_sum;
    real widest = ZERO;
    EACH_VARIABLE(s, i) {
        AT(C_PATH, i) = (1 - o->c_c) * AT(C_PATH, i) + to_c_path * AT(shift, i); /* equation 45 */
        REPEAT(k, o->members) AT(WEIGHTED, k) = o->c_mu * AT(WEIGHTS, k) * AT(SAMPLES(i), k);
        const real rank_one = o->c_1 * AT(C_PATH, i);
#pragma nounroll
        for (int j = o->diagonal ? i : 0; j <= i; j++) /* equation 47 */
            AT(COVARIANCE(i), j) = kept * AT(COVARIANCE(i), j) + rank_one * AT(C_PATH, j) +
                                   dot_rows(WEIGHTED, SAMPLES(j), o->members);
        widest = greater(AT(COVARIANCE(i), i), widest);
    }
    const real reach = es->sigma * real_sqrt(widest);
    es->sigma = reach > K(0.5) ? es->sigma * K(0.5) / reach : es->sigma; /* wider would only fold */
    const bool due = (s->step / o->members + 1) % o->factor_every == 0;
    return (reach > o->xtol) & (due ? factorise(s, o) : EVERY_LANE);
}

/* Every test compares values with each other, so that neither shifting nor scaling them matters. */
INLINE mask is_promising(Search *s, State *es, const Options *o, real median) {
    real least = INF;
    REPEAT(k, o->members) least = lesser(AT(VALUES, k), least);
    es->best = lesser(least, es->best);
    es->stagnant = median < es->median ? ZERO : es->stagnant + ONE;
    es->median = lesser(median, es->median);
    const real spread = median - es->best, gap = es->best - lesser(s->record, o->incumbent);
    const mask flat = !(spread > greater(4 * EPSILON * magnitude(es->best), K(1e-7) * gap));
    es->flat = flat ? es->flat + ONE : ZERO;
    return (es->flat < 10) & (es->stagnant < (scalar)o->patience);
}

INLINE void accept(Search *s, State *es, const Options *o, real value) {
    const int k = s->step % o->members;
    AT(VALUES, k) = value;
    if (k < o->members - 1) return;
    const mask promising = is_promising(s, es, o, weigh(s, o));
    const mask sound = adapt(s, es, o);
    s->live &= promising & sound;
}

#include "steps.cl"
