/* The table of a team of differential evolution. clsolvers/methods/differential_evolution.py
 * mirrors its size. */

#include "team.cl"
#include "de_rules.cl"

typedef struct {
    __global scalar *header, *mean_f, *mean_cr;
    __global scalar *values, *weights, *tried_f, *tried_cr, *ranks; /* for each seat */
    __global scalar *order, *sorted; /* the seats and their values, from best to worst */
} Table;

#define MEMBERS(table) (table).header[1] /* that are left */
#define SPENT(table) ((__global uint *)((table).header + 2))[0]

INLINE Table table_of(__global scalar *tables, uint team, const Options *o) {
    const uint n = seats_for(o->members);
    __global scalar *header = tables + (size_t)team * (32 + 7 * n), *m = header + 32;
    const Table table = {header,    header + 8, header + 16, m,         m + n,
                         m + 2 * n, m + 3 * n,  m + 4 * n,   m + 5 * n, m + 6 * n};
    return table;
}
