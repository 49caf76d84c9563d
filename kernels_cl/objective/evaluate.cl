/* The objective alone, at given points. */

#include "rows.cl"
#include "objective.cl"

typedef struct {
    uint first_item, end_item;
} Span;

/* `points` has DIM rows a search, `scratch` OBJECTIVE_ROWS, `values` one. */
__kernel void evaluate(__global real *restrict points, __global real *restrict scratch,
                       __global real *restrict values, __global const scalar *restrict data,
                       __global const int *restrict table, Span span) {
    const uint item = span.first_item + get_global_id(0);
    if (item >= span.end_item) return;
    __global const real *x = rows_of_item(points, item, DIM);
    __global real *work = rows_of_item(scratch, item, OBJECTIVE_ROWS);
#if INCREMENTAL
    Totals totals;
    values[item] = objective_afresh(OBJECTIVE_ARGUMENTS, &totals);
#else
    values[item] = objective(OBJECTIVE_ARGUMENTS);
#endif
}
