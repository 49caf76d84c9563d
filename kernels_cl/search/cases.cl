/* Copies between searches' rows and a plain table, which has a line for each search. */

#include "rows.cl"

typedef struct {
    uint population, rows, first_row, copied_rows;
    uint to_table;
} Transfer;

/* The lanes that pad the last tile get copies of the last line, so that they compute with numbers.
 */
__kernel void transfer(__global scalar *memory, __global scalar *table, Transfer t) {
    const uint item = get_global_id(0);
    if (item * LANES >= t.population) return;
    REPEAT(l, LANES) {
        const uint search = item * LANES + l;
        if (t.to_table && search >= t.population) return;
        __global scalar *own =
            memory + place_of_search(search, t.rows) + (size_t)t.first_row * TILE;
        __global scalar *line = table + (size_t)min(search, t.population - 1) * t.copied_rows;
        if (t.to_table)
            REPEAT(i, t.copied_rows) line[i] = own[i * TILE];
        else
            REPEAT(i, t.copied_rows) own[i * TILE] = line[i];
    }
}
