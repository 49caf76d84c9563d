/* Inline vector maths, within 4 ulp over the whole range.
 *
 * A CPU runtime's own sin, cos, exp, log and pow are function calls that cost several times as
 * much. Ours cover ordinary arguments and hand the rest (huge, subnormal, inf, NaN) to the
 * built-ins, for just the lanes that need it. The polynomials are Chebyshev fits.
 * Never build this with -cl-fast-relaxed-math: that deletes the argument reductions.
 */

#include "lanes.cl"

/* a * b + c with one rounding. */
INLINE real fused(real a, real b, real c) {
#if POCL_CPU && (defined(__FMA__) || defined(__aarch64__))
    return a * b + c;
#elif LACKS_FMA && !DOUBLE
    /* The built-in would be hundreds of instructions. Products of halves are exact, so this is as
     * good where the sum cancels, which is where it matters. */
    const real a1 = as_real(as_bits(a) & 0xfffff000u), a2 = a - a1;
    const real b1 = as_real(as_bits(b) & 0xfffff000u), b2 = b - b1;
    const real large = a1 * b1, sum = large + c, from_c = sum - large;
    const real lost = (large - (sum - from_c)) + (c - from_c);
    const real total = (sum + a1 * b2 + a2 * b1) + (a2 * b2 + lost);
    return total == total ? total : a * b + c;
#else
    return fma(a, b, c);
#endif
}

/* Where a second rounding does no harm. */
#if LACKS_FMA
#define MULTIPLY_ADD(z, p, c) ((z) * (p) + (c))
#else
#define MULTIPLY_ADD fused
#endif
#define POLY2(z, a, b) MULTIPLY_ADD(z, K(a), K(b))
#define POLY3(z, a, b, c) MULTIPLY_ADD(z, POLY2(z, a, b), K(c))
#define POLY4(z, a, b, c, d) MULTIPLY_ADD(z, POLY3(z, a, b, c), K(d))
/* Carries Horner's rule on from `p` through two or four more coefficients. */
#define THEN2(z, p, a, b) MULTIPLY_ADD(z, MULTIPLY_ADD(z, p, K(a)), K(b))
#define THEN4(z, p, a, b, c, d) THEN2(z, THEN2(z, p, a, b), c, d)

/* Adding ROUNDER rounds to a whole number and leaves it in the low bits. Constants named _1, _2,
 * _3 are the successive parts of one number. */
#if DOUBLE
#define ROUNDER 0x1.8p52
#define BIAS 1023
#define TRIG_LIMIT 0x1p30
#define EXP_LIMIT 750.0
#define HALF_PI_1 0x1.921fb54442d18p0
#define HALF_PI_2 0x1.1a62633145c07p-54
#define HALF_PI_3 -0x1.f1976b7ed8fbcp-110
#define LN2_1 0x1.62e42fefa39efp-1
#define LN2_2 0x1.abc9e3b39803fp-56
#define TWO_THIRDS_1 0x1.5555555555555p-1
#define TWO_THIRDS_2 0x1.5555555555555p-55
#define SIN_SERIES(z)                                                                         \
    THEN4(z, POLY2(z, 1.591810123027412e-10, -2.5051131455427946e-08), 2.755731610068303e-06, \
          -0.0001984126983675497, 0.008333333333330946, -0.16666666666666666)
#define COS_SERIES(z)                                                                           \
    THEN4(z, POLY3(z, -1.1367978191553177e-11, 2.0875886390883725e-09, -2.755731556415141e-07), \
          2.480158729368715e-05, -0.0013888888888880767, 0.04166666666666664, -0.5)
#define EXP_EVEN_SERIES(z)                                                                    \
    THEN2(z, POLY3(z, 2.7620121717381933e-07, 2.4801521225986432e-05, 0.0013888888917258759), \
          0.04166666666662404, 0.5000000000000001)
#define EXP_ODD_SERIES(z)                                                                    \
    THEN2(z, POLY3(z, 2.51004110820149e-08, 2.7557268406190795e-06, 0.00019841269863088255), \
          0.008333333333330055, 0.16666666666666669)
#define LOG_SERIES(z)                                                                \
    THEN4(z, POLY3(z, 0.14617807153417325, 0.15331611722055008, 0.1818289243253687), \
          0.22222211089379496, 0.28571428626253836, 0.3999999999989889, 0.666666666666667)
#define POW_SERIES(z)                                                                              \
    THEN4(                                                                                         \
        z,                                                                                         \
        POLY4(z, 0.1172432706084679, 0.11706126464563392, 0.1333480879881234, 0.1538459488700718), \
        0.18181818336099848, 0.22222222221652765, 0.2857142857142937, 0.4)
#else
#define ROUNDER 0x1.8p23f
#define BIAS 127
#define TRIG_LIMIT 0x1p15f
#define EXP_LIMIT 105.0f
#define HALF_PI_1 0x1.921fb6p0f
#define HALF_PI_2 -0x1.777a5cp-25f
#define HALF_PI_3 -0x1.ee59dap-50f
#define LN2_1 0x1.62e43p-1f
#define LN2_2 -0x1.05c61p-29f
#define TWO_THIRDS_1 0x1.555556p-1f
#define TWO_THIRDS_2 -0x1.555556p-26f
#define SIN_SERIES(z) POLY3(z, -0.00019584861, 0.008332734, -0.16666664)
#define COS_SERIES(z) POLY4(z, 2.4459749e-05, -0.0013887557, 0.04166665, -0.5)
#define EXP_EVEN_SERIES(z) POLY3(z, 0.0013926376, 0.041666552, 0.5)
#define EXP_ODD_SERIES(z) POLY2(z, 0.0083633335, 0.16666576)
#define LOG_SERIES(z) POLY3(z, 0.29580986, 0.3998876, 0.66666687)
#define POW_SERIES(z) POLY3(z, 0.23049003, 0.28562218, 0.40000015)
#endif

/* OpenCL lets a float32 quotient or root be 3 ulp off, so that floor(6 / 3) could be 1. Where a
 * device offers no better, a step of Newton's on guess * factor = product mends that. */
INLINE real corrected(real guess, real product, real factor, real slope) {
    const real correction = fused(-guess, factor, product) / slope;
    return magnitude(correction) < magnitude(guess) ? guess + correction : guess;
}

#if INEXACT_DIVISION && !DOUBLE
INLINE real divided(real a, real b) { return corrected(a / b, a, b, b); }
#else
#define divided(a, b) ((a) / (b))
#endif

#if CLANG_BUILTINS
#define real_floor __builtin_elementwise_floor
#define real_ceil __builtin_elementwise_ceil
#define real_trunc __builtin_elementwise_trunc
#define real_rint __builtin_elementwise_roundeven
INLINE real real_sqrt(real x) {
#if defined(IN_PIECES) && defined(__AVX__) /* LLVM garbles the loop below for many lanes */
    return BUILT_IN(BY_PRECISION(__builtin_ia32_sqrtps256, __builtin_ia32_sqrtpd256), x);
#else
    Lanes root = {x};
    EACH_LANE(l) root.lane[l] = BY_PRECISION(__builtin_sqrtf, __builtin_sqrt)(root.lane[l]);
    return root.all;
#endif
}
#else
#define real_floor floor
#define real_ceil ceil
#define real_trunc trunc
#define real_rint rint
#if INEXACT_DIVISION && !DOUBLE
INLINE real real_sqrt(real x) { return corrected(sqrt(x), x, sqrt(x), 2 * sqrt(x)); }
#else
#define real_sqrt sqrt
#endif
#endif

/* Kept apart, so that each is built once however often it may be needed. */
static KEPT_APART real runtime_sin(real x) { return BUILT_IN(sin, x); }
static KEPT_APART real runtime_cos(real x) { return BUILT_IN(cos, x); }
static KEPT_APART real runtime_pow(real x, real y) { return BUILT_IN_2(pow, x, y); }

/* NumPy's minimum and maximum: NaN on either side wins. */
INLINE real minimum(real a, real b) { return a != a ? a : lesser(a, b); }
INLINE real maximum(real a, real b) { return a != a ? a : greater(a, b); }

INLINE real with_sign_of(real x, real sign) {
    return as_real(as_bits(magnitude(x)) | (as_bits(sign) & SIGN_BIT));
}

/* sin(x + quarters * pi / 2), for |x| < TRIG_LIMIT. */
INLINE real quarter_turned_sin(real x, word quarters) {
    const real rounded = MULTIPLY_ADD(x, K(0.6366197723675814), ROUNDER), k = rounded - ROUNDER;
    const real r = fused(k, -HALF_PI_3, fused(k, -(HALF_PI_2), fused(k, -HALF_PI_1, x)));
    const real z = r * r;
    const real sine = fused(r * z, SIN_SERIES(z), r), cosine = fused(z, COS_SERIES(z), ONE);
    const bits quadrant = as_bits(rounded) + quarters;
    const real unsigned_result = top_bit_set(quadrant << (WIDTH - 1)) ? cosine : sine;
    return as_real(as_bits(unsigned_result) ^ ((quadrant << (WIDTH - 2)) & SIGN_BIT));
}

INLINE real real_sin(real x) {
    const real result = quarter_turned_sin(x, 0);
    const mask huge = magnitude(x) >= TRIG_LIMIT;
    if (RARELY(any_lane(huge))) return huge ? runtime_sin(x) : result;
    return result;
}

INLINE real real_cos(real x) {
    const real result = quarter_turned_sin(x, 1);
    const mask huge = magnitude(x) >= TRIG_LIMIT;
    if (RARELY(any_lane(huge))) return huge ? runtime_cos(x) : result;
    return result;
}

/* PoCL's own is wrong for some float32 vectors. */
INLINE real real_tan(real x) { return divided(real_sin(x), real_cos(x)); }

/* sin and cos of x * factor, where factor is a small multiple of pi: `turns` * 2 pi. In float32,
 * counting in turns needs no reduction, and is closer to NumPy's float64 than a rounded product. */
#if DOUBLE
INLINE real sin_of_multiple(real x, real factor, real turns) { return real_sin(x * factor); }
INLINE real cos_of_multiple(real x, real factor, real turns) { return real_cos(x * factor); }
#else
/* For |u| <= 1/4. The last digits are chosen so that the result reaches 1 and never passes it. */
INLINE real sin_of_turns(real u) {
    const real z = u * u;
    return u * THEN2(z, POLY3(z, 0x1.3e142p5, -0x1.3252cep6, 0x1.4668e4p6), -0x1.4abbc4p5,
                     0x1.921fb6p2);
}

INLINE real sin_of_multiple(real x, real factor, real turns) {
    const real t = x * turns, r = t - real_rint(t);
    return sin_of_turns(with_sign_of(lesser(magnitude(r), K(0.5) - magnitude(r)), r));
}

INLINE real cos_of_multiple(real x, real factor, real turns) {
    const real t = x * turns;
    return sin_of_turns(K(0.25) - magnitude(t - real_rint(t)));
}
#endif

/* exp(x + tail), for a tail near the last place of x. */
INLINE real exp_of_pair(real x, real tail, bool has_tail) {
    x = lesser(EXP_LIMIT, greater(-EXP_LIMIT, x));
    const real rounded = MULTIPLY_ADD(x, K(1.4426950408889634), ROUNDER + 2 * BIAS);
    const real k = rounded - (ROUNDER + 2 * BIAS);
    real r = fused(k, -(LN2_2), fused(k, -LN2_1, x));
    if (has_tail) r += tail;
    const real z = r * r;
    const real near_one = ONE + fused(z, fused(r, EXP_ODD_SERIES(z), EXP_EVEN_SERIES(z)), r);
    /* 2^k in two factors, since it may be subnormal or overflow where the product does not. */
    const bits doubly_biased = as_bits(rounded), first = doubly_biased >> 1;
    return near_one * as_real(first << MANTISSA) * as_real((doubly_biased - first) << MANTISSA);
}

INLINE real real_exp(real x) { return exp_of_pair(x, ZERO, false); }

INLINE mask is_positive_normal(real x) { return (x >= SMALLEST) & (x <= LARGEST); }

/* Writes x as 2^exponent * m with m within a factor sqrt(2) of 1, and returns m. */
INLINE real split_exponent(real x, real *exponent) {
    const bits root_half = as_bits((real)(K(0.7071067811865476)));
    const bits shifted = as_bits(x) + (as_bits(ONE) - root_half);
    *exponent = as_real((shifted >> MANTISSA) | as_bits((real)(ROUNDER))) - (ROUNDER + BIAS);
    return as_real((shifted & (((word)1 << MANTISSA) - 1)) + root_half);
}

/* log(m) = 2 atanh(s) with s = (m - 1) / (m + 1). */
INLINE real log_of_normal(real x) {
    real exponent;
    const real m = split_exponent(x, &exponent), f = m - ONE, s = divided(f, m + ONE), z = s * s;
    const real log_m = fused(s, fused(z, LOG_SERIES(z), -f), f);
    return fused(exponent, LN2_1, fused(exponent, LN2_2, log_m));
}

INLINE real real_log(real x) {
    const mask unusual = !is_positive_normal(x);
    const bool has_unusual = RARELY(any_lane(unusual));
    const real result = log_of_normal(has_unusual ? (unusual ? x * WHOLE_NUMBERS : x) : x);
    if (!has_unusual) return result;
    const real extreme = x == ZERO ? -INF : x < ZERO ? NOT_A_NUMBER : x;
    return unusual ? (((x > ZERO) & (x < ONE)) ? result - MANTISSA * LN2_1 : extreme) : result;
}

/* A number carried in twice the precision, as an unevaluated sum. */
typedef struct {
    real high, low;
} Pair;

/* Exact when |a| >= |b| or a is zero. */
INLINE Pair exact_sum(real a, real b) {
    const real high = a + b;
    const Pair sum = {high, b - (high - a)};
    return sum;
}

INLINE Pair pair_sum(Pair larger, Pair smaller) {
    Pair sum = exact_sum(larger.high, smaller.high);
    sum.low += larger.low + smaller.low;
    return sum;
}

INLINE Pair pair_product(Pair a, Pair b) {
    const real high = a.high * b.high;
    const Pair product = {high,
                          fused(a.high, b.low, fused(a.low, b.high, fused(a.high, b.high, -high)))};
    return product;
}

INLINE Pair pair_times(Pair a, real b) {
    const real high = a.high * b;
    const Pair product = {high, fused(a.low, b, fused(a.high, b, -high))};
    return product;
}

/* exp(y log x). The exponential magnifies the logarithm's error, hence the pairs. */
INLINE real real_pow(real x, real y) {
    real exponent;
    const real m = split_exponent(x, &exponent), f = m - ONE;
    const Pair divisor = exact_sum((real)(2), f), ln2 = {(real)(LN2_1), (real)(LN2_2)};
    const real reciprocal = ONE / divisor.high, quotient = f * reciprocal;
    const real remainder = fused(-quotient, divisor.low, fused(-quotient, divisor.high, f));
    const Pair s = {quotient, remainder * reciprocal}, z = pair_product(s, s);

    const real higher_terms = z.high * POW_SERIES(z.high);
    Pair series = exact_sum((real)(TWO_THIRDS_1), higher_terms);
    series.low += TWO_THIRDS_2;
    const Pair twice_s = {s.high + s.high, s.low + s.low};
    const Pair log_m = pair_sum(twice_s, pair_product(pair_product(z, s), series));
    const Pair power = pair_times(pair_sum(pair_times(ln2, exponent), log_m), y);

    const real tail = magnitude(power.high) < EXP_LIMIT ? power.low : ZERO;
    const real result = exp_of_pair(power.high, tail, true);
    const mask unusual = !(is_positive_normal(x) & (magnitude(y) <= LARGEST));
    if (RARELY(any_lane(unusual))) return unusual ? runtime_pow(x, y) : result;
    return result;
}
