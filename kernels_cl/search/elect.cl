/* Finds the search with the least value in one row, in one work-group. */

#include "least.cl"

typedef struct {
    uint population, rows, key_row, summed_row, first_copied_row, copied_rows;
    uint marks, room_for_marks;
} Election;

/* Appends, for each of the marks of marks.cl, the least value and the sum of the counts. */
INLINE void gather_marks(__global const scalar *log, __global scalar *least, __global long *counts,
                         const Election *election) {
    const uint items = (election->population + LANES - 1) / LANES;
#pragma nounroll
    for (uint m = get_local_id(0); m < election->marks; m += GROUP) {
        least[m] = (scalar)INFINITY;
        counts[m] = 0;
    }
    for (uint item = 0; item < items && election->marks; item++) {
        __global const scalar *own = log + (size_t)item * 2 * election->room_for_marks;
#pragma nounroll
    for (uint m = get_local_id(0); m < election->marks; m += GROUP) {
            least[m] = own[2 * m] < least[m] ? own[2 * m] : least[m];
            counts[m] += (int)own[2 * m + 1];
        }
    }
}

/* Copies `copied_rows` rows of the winner to `out`, after its key. Also sums the whole numbers in
 * `summed_row` and the row after it, and clears the first of the two. Row 0 means no sums. */
__kernel __attribute__((reqd_work_group_size(GROUP, 1, 1))) void elect(__global scalar *memory,
                                                                       __global long *sums,
                                                                       __global scalar *out,
                                                                       __global const scalar *log,
                                                                       Election election) {
    __local Candidate candidates[GROUP];
    __local long partial[2][GROUP];
    const uint me = get_local_id(0);

    gather_marks(log, out + 1 + election.copied_rows, sums + 2, &election);

    Candidate best = NOBODY;
    long first_sum = 0, second_sum = 0;
    for (uint first = me * LANES; first < election.population; first += GROUP * LANES) {
        __global real *rows = rows_of_item((__global real *)memory, first / LANES, election.rows);
        const Lanes keys = {AT(rows, election.key_row)};
        if (best.index >= election.population || any_lane(keys.all < best.key)) {
#pragma nounroll
            for (uint l = 0; l < LANES && first + l < election.population; l++) {
                const Candidate next = {keys.lane[l], first + l};
                if (precedes(next, best)) best = next;
            }
        }
        if (election.summed_row) {
            const Lanes a = {AT(rows, election.summed_row)},
                        b = {AT(rows, election.summed_row + 1)};
            EACH_LANE(l) {
                first_sum += first + l < election.population ? (int)a.lane[l] : 0;
                second_sum += first + l < election.population ? (int)b.lane[l] : 0;
            }
            AT(rows, election.summed_row) = ZERO;
        }
    }
    partial[0][me] = first_sum;
    partial[1][me] = second_sum;
    best = least_in_group(candidates, best);

    if (me == 0) {
        first_sum = second_sum = 0;
        for (int i = 0; i < GROUP; i++) {
            first_sum += partial[0][i];
            second_sum += partial[1][i];
        }
        sums[0] = first_sum;
        sums[1] = second_sum;
        out[0] = best.key;
    }
    if (best.index >= election.population) return;
    __global const scalar *winner = memory + place_of_search(best.index, election.rows);
#pragma nounroll
    for (uint i = me; i < election.copied_rows; i += GROUP)
        out[1 + i] = winner[(size_t)(election.first_copied_row + i) * TILE];
}
