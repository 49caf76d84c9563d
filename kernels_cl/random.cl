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

INLINE bits seed_word(ulong seed, uint first_search, int which) {
    Lanes words;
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
INLINE real uniform(Random *r) {
    return as_real((next_bits(r) >> (WIDTH - MANTISSA)) | as_bits(ONE)) - ONE;
}

INLINE real exponential(Random *r) { return -log_of_normal(ONE - uniform(r)); }

/* Two independent standard normal numbers, by Box and Muller's method. */
INLINE void normal_pair(Random *r, real *first, real *second) {
    const real radius = real_sqrt(2 * exponential(r)), angle = K(6.283185307179586) * uniform(r);
    *first = radius * quarter_turned_sin(angle, 1);
    *second = radius * quarter_turned_sin(angle, 0);
}

/* An index below `count` that 32 neighbouring searches share, so that they load the same row
 * instead of gathering. `ticket` must differ from draw to draw. */
INLINE int shared_index(ulong seed, uint search, ulong ticket, int count) {
    const ulong drawn = splitmix(~seed, (ticket << 24) + search / 32);
    return (int)(((drawn >> 32) * (ulong)count) >> 32);
}
