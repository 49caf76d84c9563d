/* Finds the search with the least value in one row, and sums others.
 *
 * A large population on a GPU takes two launches. In the first, each of many groups reports on a
 * part of it. In the second, one group combines their reports.
 */

#include "group.cl"

typedef struct {
    uint population, rows, key_row, summed_row, first_copied_row, copied_rows;
    uint marks, room_for_marks; /* see marks.cl */
    uint items_a_part, parts;
    uint is_combining;
} Election;

/* A report has the least key and each mark's least value. Its whole numbers are the two sums, each
 * mark's count, and the winner. */
typedef struct {
    __global scalar *key, *least;
    __global long *whole;
} Report;

#define COUNT_AT(report, m) (report).whole[2 + (m)]
#define WINNER(report) COUNT_AT(report, e->marks)

typedef struct {
    Candidate best;
    long first_sum, second_sum;
} Poll;

INLINE Report report_on(__global scalar *keys, __global long *wholes, const Election *e,
                        uint part) {
    __global scalar *key = keys + part * (1 + e->marks);
    const Report report = {key, key + 1, wholes + part * (3 + e->marks)};
    return report;
}

/* Also clears `summed_row`. Row 0 means no sums. */
INLINE void poll_item(Poll *poll, __global real *rows, uint first, const Election *e) {
    const Lanes keys = {AT(rows, e->key_row)};
    if (poll->best.index >= e->population || any_lane(keys.all < poll->best.key)) {
#pragma nounroll
        for (uint l = 0; l < LANES && first + l < e->population; l++) {
            const Candidate next = {keys.lane[l], first + l};
            if (precedes(next, poll->best)) poll->best = next;
        }
    }
    if (!e->summed_row) return;
    const Lanes a = {AT(rows, e->summed_row)}, b = {AT(rows, e->summed_row + 1)};
    EACH_LANE(l) {
        poll->first_sum += first + l < e->population ? (int)a.lane[l] : 0;
        poll->second_sum += first + l < e->population ? (int)b.lane[l] : 0;
    }
    AT(rows, e->summed_row) = ZERO;
}

INLINE void add_to_mark(Report report, uint m, scalar least, long count) {
    report.least[m] = least < report.least[m] ? least : report.least[m];
    COUNT_AT(report, m) += count;
}

/* `out` gets the key, `copied_rows` rows of the winner, and the marks; `sums` the whole numbers. */
__kernel void elect(__global scalar *memory, __global long *sums, __global scalar *out,
                    __global const scalar *log, __global scalar *keys, __global long *wholes,
                    Election election) {
    __local Candidate candidates[GROUP];
    __local long numbers[GROUP];
    const Election *e = &election;
    const uint part = get_group_id(0), items = (e->population + LANES - 1) / LANES;
    const bool is_final = e->is_combining || e->parts == 1;
    const Report final = {out, out + 1 + e->copied_rows, sums};
    const Report report = is_final ? final : report_on(keys, wholes, e, part);

    Poll poll = {NOBODY, 0, 0};
    EACH_SHARED(m, e->marks) report.least[m] = (scalar)INFINITY, COUNT_AT(report, m) = 0;
    if (e->is_combining) {
        REPEAT(p, e->parts) {
            const Report theirs = report_on(keys, wholes, e, p);
            EACH_SHARED(m, e->marks) add_to_mark(report, m, theirs.least[m], COUNT_AT(theirs, m));
        }
        EACH_SHARED(p, e->parts) {
            const Report theirs = report_on(keys, wholes, e, p);
            const Candidate next = {*theirs.key, (uint)WINNER(theirs)};
            if (precedes(next, poll.best)) poll.best = next;
            poll.first_sum += theirs.whole[0];
            poll.second_sum += theirs.whole[1];
        }
    } else {
        const uint first = part * e->items_a_part, count = min(items - first, e->items_a_part);
        REPEAT(i, e->marks ? count : 0) {
            __global const scalar *own = log + (size_t)(first + i) * 2 * e->room_for_marks;
            EACH_SHARED(m, e->marks) add_to_mark(report, m, own[2 * m], (int)own[2 * m + 1]);
        }
        EACH_SHARED(i, count)
            poll_item(&poll, rows_of_item((__global real *)memory, first + i, e->rows),
                      (first + i) * LANES, e);
    }
    const Candidate best = least_in_group(candidates, poll.best);
    const long first_sum = sum_in_group(numbers, poll.first_sum);
    const long second_sum = sum_in_group(numbers, poll.second_sum);
    if (ME == 0 && e->population) {
        *report.key = best.key;
        report.whole[0] = first_sum;
        report.whole[1] = second_sum;
        WINNER(report) = best.index;
    }
    if (!is_final || best.index >= e->population) return;
    __global const scalar *winner = memory + place_of_search(best.index, e->rows);
    EACH_SHARED(i, e->copied_rows) out[1 + i] = winner[(size_t)(e->first_copied_row + i) * TILE];
}
