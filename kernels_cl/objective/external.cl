/* Calls an OpenCLObjective, which is scalar code, once for each lane. Its source follows this file.
 */

#include "rows.cl"

scalar external_objective(const scalar *x, int n);

INLINE real call_external(__global const real *rows) {
    scalar point[EXTERNAL_DIM];
    Lanes values;
#pragma nounroll
    for (int l = 0; l < LANES; l++) {
        REPEAT(j, EXTERNAL_DIM) point[j] = ((__global const scalar *)rows)[j * TILE + l];
        values.lane[l] = external_objective(point, EXTERNAL_DIM);
    }
    return values.all;
}

#define objective external_objective
#define real scalar
