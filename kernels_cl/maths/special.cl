/* Further elementary and special functions, in terms of maths.cl. A CPU runtime's own are calls
 * that work a lane at a time, and are slow to build. The polynomials are Chebyshev fits. */

#include "maths.cl"
#include "shared.cl"

#define PI K(3.141592653589793)
#define LN2 K(0.6931471805599453)

#if DOUBLE
#define ATAN_SERIES(z)                                                                         \
    THEN4(z,                                                                                   \
          THEN4(z, POLY3(z, -0.019174543572021332, 0.03922974453661223, -0.05085383488842831), \
                0.058581362519061465, -0.06664509989818045, 0.07692183087342026,               \
                -0.0909090457366906),                                                          \
          0.11111111015146714, -0.1428571428466518, 0.19999999999995513, -0.3333333333333333)
#define ERF_SERIES(z)                                                                             \
    THEN4(z,                                                                                      \
          THEN4(z, POLY2(z, -1.462091340945175e-07, 1.637123442577e-06), -1.4923003368152099e-05, \
                0.00012055286202005714, -0.0008548326510724796, 0.0052239776220169365),           \
          -0.02686617064499972, 0.1128379167095487, -0.3761263890318375, 1.1283791670955126)
#else
#define ATAN_SERIES(z) \
    THEN2(z, POLY3(z, -0.06451597, 0.107436314, -0.14263946), 0.1999954, -0.3333333)
#define ERF_SERIES(z) \
    THEN2(z, POLY3(z, 0.0047190827, -0.026757732, 0.112828314), -0.37612608, 1.1283791)
#endif

SHARED real shared_exp(real x) { return real_exp(x); }
SHARED real shared_log(real x) { return real_log(x); }
SHARED real shared_sin(real x) { return real_sin(x); }
SHARED real shared_cos(real x) { return real_cos(x); }

SHARED real real_expm1(real x) {
    const real z = x * x, small = fused(z, fused(x, EXP_ODD_SERIES(z), EXP_EVEN_SERIES(z)), x);
    return magnitude(x) < LN2 / 2 ? small : shared_exp(x) - ONE;
}

/* The second term restores what rounding took from 1 + x. */
SHARED real real_log1p(real x) {
    const real u = ONE + x;
    return shared_log(u) + (is_positive_normal(u) ? (x - (u - ONE)) / u : ZERO);
}

/* Exact at the base's powers, since people take floors of it. */
SHARED real log_in_base(real x, scalar reciprocal_log) {
    const real y = shared_log(x) * reciprocal_log, whole = real_rint(y);
    return magnitude(y - whole) <= EPSILON * magnitude(whole) ? whole : y;
}

INLINE real real_log2(real x) { return log_in_base(x, K(1.4426950408889634)); }
INLINE real real_log10(real x) { return log_in_base(x, K(0.4342944819032518)); }

INLINE real real_tanh(real x) {
    const real e = real_expm1(-2 * magnitude(x));
    return with_sign_of(e / (2 + e), x);
}

/* Both go through e^(x / 2), which overflows only where they do. */
INLINE real real_sinh(real x) {
    const real e = real_expm1(magnitude(x) / 2), root = e + ONE;
    return with_sign_of(e < INF ? (e + e / root) * ((root + ONE / root) / 2) : e, x);
}

INLINE real real_cosh(real x) {
    const real root = shared_exp(magnitude(x) / 2);
    return root / 2 * root + K(0.5) / (root * root);
}

INLINE real real_arcsinh(real x) {
    const real a = magnitude(x);
    const mask huge = a > 1 / EPSILON;
    const real y = real_log1p(huge ? a : a + a * a / (ONE + real_sqrt(ONE + a * a)));
    return with_sign_of(huge ? y + LN2 : y, x);
}

INLINE real real_arccosh(real x) {
    const real t = x - ONE;
    const mask huge = x > 1 / EPSILON;
    const real y = real_log1p(huge ? t : t + real_sqrt(t) * real_sqrt(t + 2));
    return huge ? y + LN2 : y;
}

INLINE real real_arctanh(real x) {
    const real a = magnitude(x);
    return with_sign_of(real_log1p(a <= ONE ? 2 * a / (ONE - a) : NOT_A_NUMBER) / 2, x);
}

static KEPT_APART real runtime_fmod(real x, real y) { return BUILT_IN_2(fmod, x, y); }

/* The fused remainder is exact. The quotient can only have been rounded up, to one too many. */
INLINE real real_fmod(real x, real y) {
    const real a = magnitude(x), b = magnitude(y), quotient = real_trunc(divided(a, b));
    const real rest = fused(-quotient, b, a);
    const real result = with_sign_of(rest < ZERO ? rest + b : rest, x);
    const mask unusual = !((quotient < WHOLE_NUMBERS / 8) & is_positive_normal(b));
    if (RARELY(any_lane(unusual))) return unusual ? runtime_fmod(x, y) : result;
    return result;
}

INLINE real real_hypot(real x, real y) {
    const real a = magnitude(x), b = magnitude(y), larger = maximum(a, b);
    const real ratio = larger == ZERO ? ZERO : minimum(a, b) / larger;
    return ((a == INF) | (b == INF)) ? INF : larger * real_sqrt(fused(ratio, ratio, ONE));
}

/* Reduced to an angle within pi / 8 of 0 or of pi / 4. */
SHARED real real_arctan2(real y, real x) {
    const real a = magnitude(y), b = magnitude(x);
    const real ratio = a == b ? one_if(a != ZERO) : minimum(a, b) / maximum(a, b);
    const mask turned = ratio > K(0.4142135623730950);
    const real t = turned ? (ratio - ONE) / (ratio + ONE) : ratio, z = t * t;
    real angle = fused(t * z, ATAN_SERIES(z), t) + (turned ? (real)(PI / 4) : ZERO);
    angle = a > b ? PI / 2 - angle : angle;
    return with_sign_of(top_bit_set(as_bits(x)) ? PI - angle : angle, y);
}

INLINE real real_arctan(real x) { return real_arctan2(x, ONE); }
INLINE real real_arcsin(real x) { return real_arctan2(x, real_sqrt((ONE - x) * (ONE + x))); }
INLINE real real_arccos(real x) { return real_arctan2(real_sqrt((ONE - x) * (ONE + x)), x); }

/* e^(a^2) erfc(a) for a >= 0. Times 1 + 2a, it is a gentle function of (a - 4) / (a + 4). */
SHARED real scaled_tail(real a) {
    const real t = ONE - 8 / (a + 4);
#if DOUBLE
    real p = POLY3(t, -2.7641202191644294e-10, 9.297625269335235e-10, 3.2323973360321638e-09);
    p = THEN4(t, p, -1.2338731406898518e-08, -2.072580246662976e-08, 1.0631817594559517e-07,
              7.77194323794197e-08);
    p = THEN4(t, p, -8.210647933398188e-07, 2.9173425575996877e-07, 5.706578299249335e-06,
              -1.1221135665983637e-05);
    p = THEN4(t, p, -2.4397731143028056e-05, 0.00015062142608652666, -0.00019925715247265006,
              -0.0007577732435942596);
    p = THEN4(t, p, 0.005031970069102255, -0.01619773406293477, 0.037167515526338006,
              -0.06633036581186058);
    p = THEN4(t, p, 0.09373283499911264, -0.10103906603631811, 0.06809705425466839,
              0.015379652102619974);
    p = THEN2(t, p, -0.13962111684056228, 1.2329951186255526);
#else
    real p = POLY3(t, -0.0003950603, 0.0043996074, -0.016544314);
    p = THEN4(t, p, 0.037822433, -0.066181935, 0.09344224, -0.10106529);
    p = THEN4(t, p, 0.06814928, 0.015380958, -0.13962373, 1.2329952);
#endif
    return p / 2 / (K(0.5) + a);
}

/* e^(sign * x^2), without the square's rounding error. */
SHARED real exp_of_square(real x, scalar sign) {
    const real square = x * x;
    return exp_of_pair(sign * square, square < EXP_LIMIT ? sign * fused(x, x, -square) : ZERO,
                       true);
}

INLINE real real_erfcx(real x) {
    const real tail = scaled_tail(magnitude(x));
    return any_lane(x < ZERO) ? (x < ZERO ? 2 * exp_of_square(x, 1) - tail : tail) : tail;
}

INLINE real real_erfc(real x) {
    const real tail = scaled_tail(magnitude(x)) * exp_of_square(x, -1);
    return x < ZERO ? 2 - tail : tail;
}

INLINE real real_erf(real x) {
    const real z = x * x;
    return z < K(0.25) ? x * ERF_SERIES(z) : with_sign_of(ONE - real_erfc(magnitude(x)), x);
}

/* Stirling's series, eight places further on for small arguments, and reflected for negative ones.
 */
INLINE real real_gammaln(real x) {
    const real a = magnitude(x);
    const mask shifted = a < 8;
    const real z = shifted ? a + 8 : a, w = ONE / z, w2 = w * w, w4 = w2 * w2;
    real series = POLY4(w2, -0.029550653594771242, 0.00641025641025641, -0.0019175269175269176,
                        0.0008417508417508417);
    series = THEN4(w2, series, -0.0005952380952380953, 0.0007936507936507937, -0.002777777777777778,
                   0.08333333333333333);
    /* a (a + 1) ... (a + 7) / z^8, with the factors paired from both ends. */
    const real u = a * (a + 7), rising = (u + 6) * (u + 10) * (u + 12) * (w4 * w4) * (a + 7) * a;
    real y = (a - K(0.5)) * (shared_log(z) - ONE) - (shifted ? shared_log(rising) + 8 : ZERO);
    y += fused(series, w, K(0.4189385332046727));
    y = ((a == ONE) | (a == 2)) ? ZERO : y;
    if (RARELY(any_lane(x < ZERO))) {
        const real sine = magnitude(quarter_turned_sin(PI * (a - real_rint(a)), 0));
        const real reflected = -shared_log(sine / PI) - shared_log(a) - y;
        y = x < ZERO ? (sine == ZERO ? INF : reflected) : y;
    }
    return y;
}
