/* The table of a team of CMA-ES. clsolvers/methods/cma_es.py mirrors its size. */

#include "team.cl"
#include "cma_rules.cl"

typedef struct {
    __global scalar *header; /* whether it is live, then the Strategy */
    __global scalar *mean, *sigma_path, *c_path, *shift, *unsolved;
    __global scalar *centre, *precision; /* the folded mean, and 1 / each variable's variance */
    __global scalar *values, *norms, *order, *weights; /* for each member */
    __global scalar *drawn,
        *landed; /* its squared distance from the centre, before and after folding */
    __global scalar *covariance, *factor, *samples; /* rows of `pitch`; a diagonal is one row */
    uint pitch;
} Table;

#define SIGMA(table) (table).header[1]

INLINE Table table_of(__global scalar *tables, uint team, uint dim, const Options *o) {
    const uint unit = LANES > 4 ? LANES : 4, pitch = (dim + unit - 1) / unit * unit;
    const uint seats = seats_for(o->members), matrix = pitch * (o->diagonal ? 1 : pitch);
    __global scalar *header =
        tables + team * (32 + (size_t)(7 + seats) * pitch + 6 * seats + 2 * matrix);
    __global scalar *v = header + 32, *m = v + 7 * pitch, *rest = m + 6 * seats;
    const Table table = {header,
                         v,
                         v + pitch,
                         v + 2 * pitch,
                         v + 3 * pitch,
                         v + 4 * pitch,
                         v + 5 * pitch,
                         v + 6 * pitch,
                         m,
                         m + seats,
                         m + 2 * seats,
                         m + 3 * seats,
                         m + 4 * seats,
                         m + 5 * seats,
                         rest,
                         rest + matrix,
                         rest + 2 * matrix,
                         pitch};
    return table;
}
