/* Re-evaluates an objective after one variable has changed.
 *
 * The objective is finish() of a few reductions. The compiler supplies, for reduction r:
 * TERM number k, the KIND, the number of TERMS, the rows where terms are CACHEd and where trials'
 * new ones are PENDING, and TOUCHES: where the table lists the terms that read each variable, or -1
 * if term j is the only one to read variable j. Two trials of one variable can be pending at once.
 */

#define SUM 0
#define PRODUCT 1
#define LEAST 2
#define GREATEST 3

/* A running sum that shrinks by more than this has lost too many digits, and is added up anew. */
#if DOUBLE
#define SHRINKAGE 0x1p-10
#else
#define SHRINKAGE 0x1p-7f
#endif

typedef struct {
    real value[REDUCTIONS];
    real trusted_above[REDUCTIONS];
} Totals;

INLINE real combine(int kind, real a, real b) {
    if (kind == SUM) return a + b;
    if (kind == PRODUCT) return a * b;
    return kind == LEAST ? minimum(a, b) : maximum(a, b);
}

INLINE real reduce_cached(OBJECTIVE_PARAMETERS, int r) {
    real total = KEPT(CACHE(r));
#pragma unroll 4
    for (int k = 1; k < TERMS(r); k++) total = combine(KIND(r), total, KEPT(CACHE(r) + k));
    return total;
}

typedef struct {
    real value[REDUCTIONS];
    real term[REDUCTIONS]; /* the new term, where there is just one: it needs no row */
    mask sound[REDUCTIONS];
} Trial;

#define FIRST_TOUCH(r, j) (TOUCHES(r) < 0 ? (j) : table[TOUCHES(r) + (j)])
#define EACH_TOUCH(r, j, i) REPEAT(i, FIRST_TOUCH(r, (j) + 1) - FIRST_TOUCH(r, j))
#define TOUCHED(r, j, i) (TOUCHES(r) < 0 ? (j) : table[FIRST_TOUCH(r, j) + (i)])
#define PENDING_ROW(r, slot, i) KEPT(PENDING(r) + 2 * (i) + (slot))
#define NEW_TERM(r, slot, i, trial) (TOUCHES(r) < 0 ? (trial)->term[r] : PENDING_ROW(r, slot, i))

INLINE void try_total(OBJECTIVE_PARAMETERS, int r, int j, int slot, const Totals *totals,
                      Trial *trial) {
    real total = totals->value[r];
    mask sound = EVERY_LANE;
    EACH_TOUCH(r, j, i) {
        const int k = TOUCHED(r, j, i);
        const real old = KEPT(CACHE(r) + k), new = trial->term[r] = TERM(r);
        if (TOUCHES(r) >= 0) PENDING_ROW(r, slot, i) = new;
        if (KIND(r) == SUM) {
            total += new - old;
        } else if (KIND(r) == PRODUCT) {
            /* Dividing a factor out needs a product that neither vanished nor overflowed. */
            const real ratio = new / old;
            sound &= is_positive_normal(magnitude(total)) & is_positive_normal(magnitude(ratio));
            total *= ratio;
        } else {
            /* The extreme is known unless the replaced term may have been it. */
            sound &= KIND(r) == LEAST ? old > total : old < total;
            total = combine(KIND(r), total, new);
        }
    }
    if (KIND(r) == SUM)
        sound = magnitude(total) >= totals->trusted_above[r]; /* false for inf - inf too */
    if (KIND(r) == PRODUCT) sound &= is_positive_normal(magnitude(total));
    trial->value[r] = total;
    trial->sound[r] = sound;
}

INLINE void swap_pending(OBJECTIVE_PARAMETERS, int r, int j, int slot, Trial *trial) {
    EACH_TOUCH(r, j, i) {
        const real cached = KEPT(CACHE(r) + TOUCHED(r, j, i));
        KEPT(CACHE(r) + TOUCHED(r, j, i)) = NEW_TERM(r, slot, i, trial);
        trial->term[r] = cached;
        if (TOUCHES(r) >= 0) PENDING_ROW(r, slot, i) = cached;
    }
}

INLINE void repair_total(OBJECTIVE_PARAMETERS, int r, int j, int slot, Totals *totals,
                         Trial *trial) {
    const mask sound = trial->sound[r];
    if (!any_lane(!sound)) return;
    if (KIND(r) == SUM) {
        totals->value[r] = sound ? totals->value[r] : reduce_cached(OBJECTIVE_ARGUMENTS, r);
        totals->trusted_above[r] = sound ? totals->trusted_above[r] : ZERO;
    }
    swap_pending(OBJECTIVE_ARGUMENTS, r, j, slot, trial);
    trial->value[r] = sound ? trial->value[r] : reduce_cached(OBJECTIVE_ARGUMENTS, r);
    swap_pending(OBJECTIVE_ARGUMENTS, r, j, slot, trial);
}

/* Adds the cached terms up again, which clears the rounding that running totals gather. */
INLINE real objective_from_cache(OBJECTIVE_PARAMETERS, Totals *totals) {
#define RENEW(r)                                              \
    totals->value[r] = reduce_cached(OBJECTIVE_ARGUMENTS, r); \
    totals->trusted_above[r] = magnitude(totals->value[r]) * SHRINKAGE;
    EACH_REDUCTION(RENEW)
    return finish(OBJECTIVE_ARGUMENTS, totals->value);
}

INLINE real objective_afresh(OBJECTIVE_PARAMETERS, Totals *totals) {
#define FILL(r) _Pragma("nounroll") for (int k = 0; k < TERMS(r); k++) KEPT(CACHE(r) + k) = TERM(r);
    EACH_REDUCTION(FILL)
    return objective_from_cache(OBJECTIVE_ARGUMENTS, totals);
}

/* Call with x[j] already changed. Returns the lanes whose totals can be trusted without a repair.
 */
INLINE mask try_move(OBJECTIVE_PARAMETERS, int j, int slot, const Totals *totals, Trial *trial) {
    mask sound = EVERY_LANE;
#define TRY(r)                                                 \
    try_total(OBJECTIVE_ARGUMENTS, r, j, slot, totals, trial); \
    sound &= trial->sound[r];
    EACH_REDUCTION(TRY)
    return sound;
}

INLINE void repair_move(OBJECTIVE_PARAMETERS, int j, int slot, Totals *totals, Trial *trial) {
#define REPAIR(r) repair_total(OBJECTIVE_ARGUMENTS, r, j, slot, totals, trial);
    EACH_REDUCTION(REPAIR)
}

/* Puts the trial of slot 1 in the place of slot 0's, in the chosen lanes. */
INLINE void prefer_second(OBJECTIVE_PARAMETERS, int j, mask chosen, const Trial *second,
                          Trial *first) {
#define PREFER(r)                                                  \
    first->value[r] = chosen ? second->value[r] : first->value[r]; \
    first->term[r] = chosen ? second->term[r] : first->term[r];    \
    if (TOUCHES(r) >= 0)                                           \
        EACH_TOUCH(r, j, i)                                        \
            PENDING_ROW(r, 0, i) = chosen ? PENDING_ROW(r, 1, i) : PENDING_ROW(r, 0, i);
    EACH_REDUCTION(PREFER)
}

/* Makes the trial of slot 0 the current point, in the lanes of `keep`. */
INLINE void keep_move(OBJECTIVE_PARAMETERS, int j, mask keep, const Trial *trial, Totals *totals) {
#define KEEP(r)                                                   \
    EACH_TOUCH(r, j, i) {                                         \
        const int row = CACHE(r) + TOUCHED(r, j, i);              \
        KEPT(row) = keep ? NEW_TERM(r, 0, i, trial) : KEPT(row);  \
    }                                                             \
    totals->value[r] = keep ? trial->value[r] : totals->value[r]; \
    totals->trusted_above[r] =                                    \
        greater(magnitude(totals->value[r]) * SHRINKAGE, totals->trusted_above[r]);
    EACH_REDUCTION(KEEP)
}
