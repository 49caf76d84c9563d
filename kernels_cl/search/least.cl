/* The least of one candidate from each work-item of a group. */

#include "rows.cl"

typedef struct {
    scalar key;
    uint index;
} Candidate;

#define NOBODY {(scalar)INFINITY, 0xffffffffu}

/* Ties go to the lower index, so that the outcome does not depend on the group's size. */
INLINE bool precedes(Candidate a, Candidate b) {
    return a.key < b.key || (a.key == b.key && a.index < b.index);
}

INLINE Candidate least_in_group(__local Candidate *candidates, Candidate mine) {
#if GROUP > 1
    const uint me = get_local_id(0);
    candidates[me] = mine;
    barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE);
    for (uint reach = GROUP / 2; reach > 0; reach /= 2) {
        if (me < reach && precedes(candidates[me + reach], candidates[me]))
            candidates[me] = candidates[me + reach];
        barrier(CLK_LOCAL_MEM_FENCE);
    }
    mine = candidates[0];
    barrier(CLK_LOCAL_MEM_FENCE);
#endif
    return mine;
}
