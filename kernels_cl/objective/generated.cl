/* What objectives are written in, by the compiler or as instructions for the interpreter. */

#include "rows.cl"
#include "special.cl"

/* `work` is scratch memory. `kept` rows belong to the search, and last from step to step. */
#define OBJECTIVE_PARAMETERS                                                                     \
    __global const real *restrict x, __global real *restrict work, __global real *restrict kept, \
        __global const scalar *restrict data, __global const int *restrict table
#define OBJECTIVE_ARGUMENTS x, work, kept, data, table
#define KEPT(i) AT(kept, i)
#define SIZE(k) table[table[0] + (k)] /* a number that follows from the data's length */
#define X(i) AT(x, i)
#define WORK(i) AT(work, i)
#define DATA(i) ((real)(data[i]))
#define REPEAT_IN_PAIRS(i, count) _Pragma("unroll 2") for (int i = 0; i < (count); i++)
/* Moves a partial sum into its total every 256 terms, and after the last. */
#define CARRY(i, count, total, partial)             \
    if (((i) & 255) == 255 || (i) == (count) - 1) { \
        total += partial;                           \
        partial = ZERO;                             \
    }

/* Long code calls its maths instead of inlining it. */
#define CALLED_1(name) \
    static KEPT_APART real called_##name(real a) { return real_##name(a); }
#define CALLED_2(name) \
    static KEPT_APART real called_##name(real a, real b) { return real_##name(a, b); }

/* a * b, but 0 where a is: a branch not taken must not put NaN into a gradient. */
INLINE real weighted(real a, real b) { return a == ZERO ? ZERO : a * b; }

/* table[index] as NumPy reads it; NaN outside the table. */
INLINE real look_up(__global const scalar *table, int size, real index) {
    index = index < ZERO ? index + (scalar)size : index;
    const mask inside = (index >= ZERO) & (index < (scalar)size);
    return inside ? gather(table, inside ? real_floor(index) : ZERO, 1) : NOT_A_NUMBER;
}

/* The same for rows, of which each lane reads its own. */
INLINE real pick(__global const real *rows, int size, real index) {
    const mask inside = (index >= ZERO) & (index < (scalar)size);
    Lanes lane;
    EACH_LANE(l) lane.lane[l] = l;
    const real place = (inside ? real_floor(index) : ZERO) * (scalar)TILE + lane.all;
    return inside ? gather((__global const scalar *)rows, place, 1) : NOT_A_NUMBER;
}
