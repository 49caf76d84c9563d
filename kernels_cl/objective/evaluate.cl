/* The objective alone, at given points. */

#include "objective.cl"

typedef struct {
    uint first_item, end_item, dim;
    uint slots, share, scratch_rows; /* see item_in_slot() */
} Span;

/* Not inlined, because PoCL would then compile three copies of it. */
static KEPT_APART void evaluate_item(OBJECTIVE_PARAMETERS, __global real *value) {
    *value = objective(OBJECTIVE_ARGUMENTS);
}

/* `points` has `dim` rows a search, and `values` one. */
__kernel void evaluate(__global real *points, __global real *scratch, __global real *values,
                       __global const scalar *data, __global const int *table, Span span) {
    const uint slot = get_global_id(0);
    __global real *work = rows_of_item(scratch, slot, span.scratch_rows);
    REPEAT(turn, slot < span.slots ? span.share : 0) {
        const uint item = span.first_item + item_in_slot(slot, span.slots, span.share, turn);
        if (item >= span.end_item) return;
        evaluate_item(rows_of_item(points, item, span.dim), work, 0, data, table, values + item);
    }
}
