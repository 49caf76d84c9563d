/* Notes how far each work-item had got at marked steps, so that the history is finer than the
 * tallies.
 *
 * A step's age is its number plus the launch's `head_start`, which stands for the search's earlier
 * evaluations. Every age up to 32 is marked, and then 16 in each doubling.
 * clsolvers/search/populations/marks.py mirrors this file.
 */

#include "search.cl"

typedef struct {
    __global scalar *next; /* where the next mark goes: the least value, then the evaluations */
    uint step;             /* at which it is due */
    uint head_start;
} Marks;

INLINE uint spacing_bits(uint age) { return age < 32 ? 0 : 27 - leading_zeros(age); }

/* How many ages from 1 to this one are marked. */
INLINE uint marks_until(uint age) { return 16 * spacing_bits(age) + (age >> spacing_bits(age)); }

INLINE uint next_marked_step(uint step, uint head_start) {
    const uint age = step + head_start;
    return (age | ((1u << spacing_bits(age)) - 1)) + 1 - head_start;
}

/* `log` is this item's, and starts after the age `first_age`. */
INLINE Marks marks_from(__global scalar *log, uint step, uint head_start, uint first_age) {
    const Marks marks = {log + 2 * (marks_until(step + head_start) - marks_until(first_age)),
                         next_marked_step(step, head_start), head_start};
    return marks;
}

#if CLANG_BUILTINS && LANES > 1
#define least_lane __builtin_reduce_min
#else
INLINE scalar least_lane(real values) {
    const Lanes each = {values};
    scalar least = each.lane[0];
    EACH_LANE(l) least = each.lane[l] < least ? each.lane[l] : least;
    return least;
}
#endif

INLINE scalar sum_of_lanes(real counts) {
    Lanes each = {counts};
#pragma unroll
    for (int reach = LANES / 2; reach > 0; reach /= 2)
        EACH_LANE(l)
            if (l < reach) each.lane[l] += each.lane[l + reach];
    return each.lane[0];
}

SHARED void write_mark(__global scalar *to, real least, real count) {
    to[0] = least_lane(least);
    to[1] = sum_of_lanes(count);
}

/* Writes the marks that are due by `step`. */
INLINE void mark(Marks *marks, uint step, real least, real count) {
#pragma nounroll
    while (marks->step <= step) {
        write_mark(marks->next, least, count);
        marks->next += 2;
        marks->step = next_marked_step(marks->step, marks->head_start);
    }
}
