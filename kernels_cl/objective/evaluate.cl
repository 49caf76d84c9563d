/* The objective alone, at given points. */

#include "objective.cl"

typedef struct {
    uint first_item, end_item, dim;
    uint items_per_point;            /* more than 1 where items share the rows of a large sum */
    uint kept_items, kept_rows;      /* items read the kept rows of so many in turn */
    uint outputs;                    /* the value, and then the first working rows */
    uint slots, share, scratch_rows; /* see item_in_slot() */
} Span;

/* Not inlined, because PoCL would then compile three copies of it. */
static KEPT_APART void evaluate_item(OBJECTIVE_PARAMETERS, __global real *values, uint outputs) {
    AT(values, 0) = objective(OBJECTIVE_ARGUMENTS);
    REPEAT(i, outputs - 1) AT(values, 1 + i) = WORK(i);
}

__kernel void evaluate(__global real *points, __global real *kept, __global real *scratch,
                       __global real *values, __global const scalar *data,
                       __global const int *table, Span span) {
    const uint slot = get_global_id(0);
    __global real *work = rows_of_item(scratch, slot, span.scratch_rows);
    REPEAT(turn, slot < span.slots ? span.share : 0) {
        const uint item = span.first_item + item_in_slot(slot, span.slots, span.share, turn);
        if (item >= span.end_item) return;
        evaluate_item(rows_of_item(points, item / span.items_per_point, span.dim), work,
                      rows_of_item(kept, item % span.kept_items, span.kept_rows), data, table,
                      rows_of_item(values, item, span.outputs), span.outputs);
    }
}
