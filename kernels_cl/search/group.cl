/* What the work-items of one group do together. A group has GROUP of them at most, since a kernel
 * may allow fewer, and always a power of two. On a CPU it has one. No result depends on its size.
 */

#include "rows.cl"

#define WORKERS (GROUP > 1 ? (uint)get_local_size(0) : 1u)
#define ME (GROUP > 1 ? (uint)get_local_id(0) : 0u)
#define EACH_SHARED(i, count) _Pragma("nounroll") for (uint i = ME; i < (count); i += WORKERS)

INLINE void together(void) {
#if GROUP > 1
    barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE);
#endif
}

typedef struct {
    scalar key;
    uint index;
} Candidate;

#define NOBODY {(scalar)INFINITY, 0xffffffffu}

/* Ties go to the lower index. */
INLINE bool precedes(Candidate a, Candidate b) {
    return a.key < b.key || (a.key == b.key && a.index < b.index);
}

INLINE Candidate least_in_group(__local Candidate *room, Candidate mine) {
    room[ME] = mine;
    together();
    for (uint reach = WORKERS / 2; reach > 0; reach /= 2) {
        if (ME < reach && precedes(room[ME + reach], room[ME])) room[ME] = room[ME + reach];
        together();
    }
    mine = room[0];
    together();
    return mine;
}

/* The sum of the earlier work-items' numbers, by Hillis and Steele's scan. `total` gets everyone's.
 */
INLINE long sum_before(__local long *room, long mine, long *total) {
    long sum = room[ME] = mine;
    together();
    for (uint reach = 1; reach < WORKERS; reach *= 2) {
        sum += ME >= reach ? room[ME - reach] : 0;
        together();
        room[ME] = sum;
        together();
    }
    *total = room[WORKERS - 1];
    together();
    return sum - mine;
}

INLINE long sum_in_group(__local long *room, long mine) {
    sum_before(room, mine, &mine);
    return mine;
}

/* Batcher's bitonic sort, in the form whose exchanges all ascend, which suits any count.
 * `indices` move with their `keys`. */
INLINE void sort_in_group(__global scalar *keys, __global scalar *indices, uint count) {
    for (uint run = 1; run < count; run *= 2) {
        for (uint gap = run; gap > 0; gap /= 2) {
            EACH_SHARED(pair, (count + gap) / 2) {
                const uint i = 2 * pair - (pair & (gap - 1));
                const uint k = gap == run ? i ^ (2 * gap - 1) : i + gap;
                if (k >= count) continue;
                const uint first = keys[k] < keys[i] ? k : i, second = i + k - first;
                const scalar low = keys[first], high = keys[second];
                const scalar of_low = indices[first], of_high = indices[second];
                keys[i] = low, keys[k] = high, indices[i] = of_low, indices[k] = of_high;
            }
            together();
        }
    }
}
