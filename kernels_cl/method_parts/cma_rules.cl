/* What both forms of CMA-ES share. Equation numbers are those of Hansen's "The CMA Evolution
 * Strategy: A Tutorial". A strategy works on the unit cube, unbounded; fold() maps it into the box.
 */

#include "random.cl"

typedef struct {
    scalar sigma, sigma_spread; /* each strategy starts at sigma * sigma_spread^u */
    scalar mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, expected_norm;
    scalar log_middle, positive_scale, negative_scale, weight_sum;
    scalar xtol, incumbent;
    scalar negligible; /* a spread of values, as a share of the way down to the best known one */
    int members, diagonal, factor_every, patience;
} Options;

typedef struct {
    real sigma;
    real decay;          /* (1 - c_sigma)^(2 * generations) */
    real best, stagnant; /* the least value so far, and generations since the median last fell */
    real median;         /* the least generation median so far */
    real flat;           /* generations in a row whose values did not differ */
} Strategy;

#define MARGIN K(0.05)

/* Mirrors the line into [0, 1], rounded off at the ends so that an optimum on a bound is smooth. */
INLINE real fold(real u) {
    if (!any_lane(!(magnitude(u - K(0.5)) < K(0.5) - MARGIN))) return u;
    const scalar period = 2 + 4 * MARGIN, bend = 1 / (4 * MARGIN);
    const real mirrored =
        magnitude((u + MARGIN) - period * real_rint((u + MARGIN) * (1 / period))) - MARGIN;
    const real v = ((u < -MARGIN) | (u > 1 + MARGIN)) ? mirrored : u;
    const real below = v + MARGIN, above = 1 + MARGIN - v;
    const real rounded = v < MARGIN       ? below * below * bend
                         : v > 1 - MARGIN ? ONE - above * above * bend
                                          : v;
    return magnitude(u - K(0.5)) < K(0.5) - MARGIN ? u : rounded;
}

INLINE real unfold(real x) {
    const real edge = real_sqrt(4 * MARGIN * greater(lesser(x, ONE - x), ZERO)) - MARGIN;
    return x < MARGIN ? edge : x > 1 - MARGIN ? ONE - edge : x;
}

INLINE void start_strategy(Strategy *es, const Options *o, real u) {
    es->sigma = o->sigma * real_exp(u * log_of_normal(o->sigma_spread));
    es->decay = ONE;
    es->best = es->median = INF;
    es->stagnant = es->flat = ZERO;
}

/* Equations 46 and 49 to 53. `norm` is the member's |z|^2. */
INLINE real weight_of(const Options *o, int dim, real rank, real norm) {
    const real raw = o->log_middle - log_of_normal(rank + ONE);
    return raw * (raw > ZERO ? (real)(o->positive_scale) : o->negative_scale * (scalar)dim / norm);
}

INLINE real to_sigma_path(const Options *o) {
    return real_sqrt(o->c_sigma * (2 - o->c_sigma) * o->mu_eff);
}

typedef struct {
    real to_c_path; /* for equation 45 */
    real kept;      /* of the covariance, in equation 47 */
} Rates;

/* Equation 44, from the squared length of the step size's path. */
INLINE Rates adapt_sigma(Strategy *es, const Options *o, int dim, real squared_length) {
    const real length = real_sqrt(squared_length) / o->expected_norm;
    es->sigma *= real_exp(lesser(o->c_sigma / o->d_sigma * (length - ONE), ONE));
    es->decay = es->decay < EPSILON ? ZERO : es->decay * ((1 - o->c_sigma) * (1 - o->c_sigma));
    const real h = one_if(length < real_sqrt(ONE - es->decay) * (K(1.4) + 2 / (scalar)(dim + 1)));
    const Rates rates = {
        h * real_sqrt(o->c_c * (2 - o->c_c) * o->mu_eff),
        ONE + o->c_1 * ((ONE - h) * (o->c_c * (2 - o->c_c)) - ONE) - o->c_mu * o->weight_sum};
    return rates;
}

/* From the largest variance. Returns the lanes that still have room to move. */
INLINE mask limit_reach(Strategy *es, const Options *o, real widest) {
    const real reach = es->sigma * real_sqrt(widest);
    es->sigma = reach > K(0.5) ? es->sigma * K(0.5) / reach : es->sigma; /* wider would only fold */
    return reach > o->xtol;
}

/* Every test compares values with each other, so that neither shifting nor scaling them matters. */
INLINE mask is_promising(Strategy *es, const Options *o, real least, real median, real record) {
    es->best = lesser(least, es->best);
    es->stagnant = median < es->median ? ZERO : es->stagnant + ONE;
    es->median = lesser(median, es->median);
    const real spread = median - es->best, gap = es->best - lesser(record, o->incumbent);
    const mask flat = !(spread > greater(4 * EPSILON * magnitude(es->best), o->negligible * gap));
    es->flat = flat ? es->flat + ONE : ZERO;
    return (es->flat < 10) & (es->stagnant < (scalar)o->patience);
}
