/* How searches lie in device memory. clsolvers/device/layout.py mirrors this file.
 *
 * Every search owns the same number of rows, one number each: a header, the objective's working
 * rows, then the method's vectors. A tile interleaves the rows of TILE searches, so that one row
 * is a single SIMD load on a CPU and a coalesced load on a GPU.
 */

#include "lanes.cl"

#define TILE (LANES * STRIDE)
#define AT(rows, i) (rows)[(i) * STRIDE]

#define VALUE_ROW 0  /* the objective at the search's current point */
#define RECORD_ROW 1 /* the least value it has seen, if that beat the whole population's */
#define COUNT_ROW 2  /* evaluations since the last tally */
#define LIVE_ROW 3   /* 1 until the search finishes */
#define RANDOM_ROW 4 /* the generator's four words */
#define STATE_ROW 8  /* the method's State */
#define TOTALS_ROW 20
#define HEADER_ROWS 28

INLINE __global real *rows_of_item(__global real *memory, uint item, uint rows) {
    return memory + (size_t)(item / STRIDE) * rows * STRIDE + item % STRIDE;
}

/* Where row 0 of one search lies, in scalars. Its row r is r * TILE further on. */
INLINE size_t place_of_search(uint search, uint rows) {
    return (size_t)(search / TILE) * rows * TILE + search % TILE;
}

#define REPEAT(i, count) _Pragma("nounroll") for (int i = 0; i < (count); i++)
#define EACH_OF_FOUR(m) _Pragma("unroll") for (int m = 0; m < 4; m++)

/* A launch has `slots` work-items, each with working memory of its own, and each serves `share` of
 * the items in turn: on a CPU neighbouring ones, and on a GPU those that keep loads coalesced. */
INLINE uint item_in_slot(uint slot, uint slots, uint share, uint turn) {
    return GROUP == 1 ? slot * share + turn : slot + turn * slots;
}
