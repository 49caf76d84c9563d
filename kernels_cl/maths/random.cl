/* Random numbers, one independent stream a lane.
 *
 * The generator is Blackman and Vigna's xoshiro128+ in float32 and xoshiro256+ in float64, so that
 * one draw fills one mantissa. Vigna's SplitMix64 seeds it from the seed and the search's index.
 */

#include "maths.cl"

#if DOUBLE
#define XOSHIRO_SHIFT 17
#define XOSHIRO_ROTATION 45
#else
#define XOSHIRO_SHIFT 9
#define XOSHIRO_ROTATION 11
#endif

#define GOLDEN_GAMMA 0x9e3779b97f4a7c15UL

typedef struct {
    bits a, b, c, d;
} Random;

/* Output number `index` (from 1) of SplitMix64. */
INLINE ulong splitmix(ulong seed, ulong index) {
    ulong z = seed + index * GOLDEN_GAMMA;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9UL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebUL;
    return z ^ (z >> 31);
}

static KEPT_APART bits seed_word(ulong seed, uint first_search, int which) {
    Lanes words;
#pragma nounroll
    for (int l = 0; l < LANES; l++)
        words.lane_bits[l] = (word)splitmix(seed, 4 * (ulong)(first_search + l) + which);
    return words.all_bits;
}

INLINE Random seeded(ulong seed, uint first_search) {
    Random r = {seed_word(seed, first_search, 1), seed_word(seed, first_search, 2),
                seed_word(seed, first_search, 3), seed_word(seed, first_search, 4)};
    return r;
}

INLINE bits next_bits(Random *r) {
    const bits result = r->a + r->d, shifted = r->b << XOSHIRO_SHIFT;
    r->c ^= r->a;
    r->d ^= r->b;
    r->b ^= r->c;
    r->a ^= r->d;
    r->c ^= shifted;
#if POCL_CPU
    r->d = (r->d << XOSHIRO_ROTATION) | (r->d >> (WIDTH - XOSHIRO_ROTATION));
#else
    r->d = rotate(r->d, (bits)(XOSHIRO_ROTATION));
#endif
    return result;
}

/* Advances only the chosen lanes of `r`, to where `advanced` has got. */
INLINE void take_random(Random *r, const Random *advanced, mask chosen) {
    r->a = chosen ? advanced->a : r->a;
    r->b = chosen ? advanced->b : r->b;
    r->c = chosen ? advanced->c : r->c;
    r->d = chosen ? advanced->d : r->d;
}

/* In [0, 1). Only the high bits are used: the lowest ones of a `+` generator are weak. */
INLINE real as_uniform(bits drawn) {
    return as_real((drawn >> (WIDTH - MANTISSA)) | as_bits(ONE)) - ONE;
}

INLINE real next_uniform(Random *r) { return as_uniform(next_bits(r)); }

/* Two uniform numbers from one draw, for uses that need only 14 bits each (30 in float64). */
INLINE void coarse_pair(Random *r, real *first, real *second) {
    const int kept = WIDTH / 2 - 2;
    const word field = (((word)1 << kept) - 1) << (MANTISSA - kept);
    const bits drawn = next_bits(r);
    *first = as_real(((drawn >> (WIDTH - MANTISSA)) & field) | as_bits(ONE)) - ONE;
    *second = as_real(((drawn << (MANTISSA - kept - 4)) & field) | as_bits(ONE)) - ONE;
}

/* Two uniform numbers, from one draw where that leaves each at least 23 bits. */
INLINE void uniform_pair(Random *r, real *first, real *second) {
#if DOUBLE
    coarse_pair(r, first, second);
#else
    *first = next_uniform(r);
    *second = next_uniform(r);
#endif
}

/* -log(1 - u) to within 1e-5, at a third of the cost: ample for deciding whether to accept a move.
 */
INLINE real rough_exponential(real u) {
    const bits v = as_bits(ONE - u);
    const real exponent = as_real((v >> MANTISSA) | as_bits((real)(ROUNDER))) - (ROUNDER + BIAS);
    const real f = as_real((v & (((word)1 << MANTISSA) - 1)) | as_bits(ONE)) - ONE;
    const real series = THEN2(f, POLY4(f, -0.023979572, 0.1015000492, -0.210293695, 0.3252951502),
                              -0.499372601, 0.9999918341);
    return fused(exponent, -LN2_1, -f * series);
}

INLINE real exponential(Random *r) { return -log_of_normal(ONE - next_uniform(r)); }

/* Two independent standard normal numbers, by Box and Muller's method. */
INLINE void normal_pair(Random *r, real *first, real *second) {
    real u, turns;
    uniform_pair(r, &u, &turns);
    const real radius = real_sqrt(-2 * log_of_normal(ONE - u)),
               angle = K(6.283185307179586) * turns;
    *first = radius * quarter_turned_sin(angle, 1);
    *second = radius * quarter_turned_sin(angle, 0);
}

/* An index below `count` that 32 neighbouring searches share, so that they load the same row
 * instead of gathering. `ticket` must differ from draw to draw. */
INLINE int shared_index(ulong seed, uint search, ulong ticket, int count) {
    const ulong drawn = splitmix(~seed, (ticket << 24) + search / 32);
    return (int)(((drawn >> 32) * (ulong)count) >> 32);
}
