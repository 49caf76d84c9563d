/* Linear algebra on rows, each lane with its own vectors. */

#include "search.cl"

/* Four partial sums keep the multiply-add units busy. */
SHARED real dot_rows(__global const real *a, __global const real *b, int count) {
    real s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
    int i = 0;
#pragma nounroll
    for (; i + 4 <= count; i += 4) {
        s0 += AT(a, i) * AT(b, i);
        s1 += AT(a, i + 1) * AT(b, i + 1);
        s2 += AT(a, i + 2) * AT(b, i + 2);
        s3 += AT(a, i + 3) * AT(b, i + 3);
    }
#pragma nounroll
    for (; i < count; i++) s0 += AT(a, i) * AT(b, i);
    return (s0 + s1) + (s2 + s3);
}

typedef struct {
    real of[4];
} Four;

/* The products of `a` with four vectors that start `apart` rows from each other, and whose elements
 * lie `step` rows apart. */
INLINE Four four_dots(__global const real *a, __global const real *b, int apart, int step,
                      int count) {
    Four sums = {{ZERO, ZERO, ZERO, ZERO}};
    REPEAT(i, count) {
        EACH_OF_FOUR(m) sums.of[m] += AT(a, i) * AT(b, m * apart);
        b = &AT(b, step);
    }
    return sums;
}

SHARED void add_scaled(__global real *to, real factor, __global const real *rows, int count) {
    REPEAT(i, count) AT(to, i) += factor * AT(rows, i);
}

/* How many of `values` come before number k, ties going to the lower index. */
INLINE real rank_of(__global const real *values, int count, int k) {
    const real mine = AT(values, k);
    real before = ZERO, after = ZERO;
    REPEAT(i, k) before += one_if(AT(values, i) <= mine);
    REPEAT(i, count - k - 1) after += one_if(AT(values, k + 1 + i) < mine);
    return before + after;
}
