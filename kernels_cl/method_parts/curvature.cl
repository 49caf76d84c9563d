/* The inverse Hessian of a quasi-Newton descent: a whole BFGS matrix if `memory` is 0, otherwise
 * the last `memory` pairs of step and gradient change (Nocedal's L-BFGS). */

#include "vectors.cl"

typedef struct {
    __global real *rows;
    int dim, memory;
    uint iteration;
} Curvature;

#define MATRIX_ROW(c, i) (&AT((c).rows, (i) * (c).dim))

/* Each pair is s, y, 1 / (s . y) and a row for the recursion. Lanes share the ring's position, so a
 * lane with nothing to add stores a pair of weight zero. */
INLINE __global real *pair_of_age(Curvature c, int age) {
    return &AT(c.rows, (c.iteration + c.memory - age) % c.memory * (2 * c.dim + 2));
}

SHARED void clear_curvature(Curvature c) {
    REPEAT(i, c.memory ? c.memory * (2 * c.dim + 2) : c.dim * c.dim) AT(c.rows, i) = ZERO;
}

/* Makes the chosen lanes' estimate `scale` times the identity. */
SHARED void reset_curvature(Curvature c, mask chosen, real scale) {
    if (!any_lane(chosen)) return;
    if (c.memory) {
        REPEAT(age, c.memory)
            REPEAT(i, 2 * c.dim + 1)
                AT(pair_of_age(c, age), i) = chosen ? ZERO : AT(pair_of_age(c, age), i);
        return;
    }
    REPEAT(i, c.dim)
        REPEAT(j, c.dim)
            AT(MATRIX_ROW(c, i), j) = chosen ? (i == j ? scale : ZERO) : AT(MATRIX_ROW(c, i), j);
}

/* Learns that the step s changed the gradient by y. Where rho is 0, s and y must be too. */
SHARED void learn_curvature(Curvature c, __global const real *s, __global const real *y, real rho,
                            __global real *scratch) {
    if (c.memory) {
        __global real *pair = pair_of_age(c, 0);
        REPEAT(j, c.dim) {
            AT(pair, j) = AT(s, j);
            AT(pair, c.dim + j) = AT(y, j);
        }
        AT(pair, 2 * c.dim) = rho;
        return;
    }
    /* H += s u' + u s', with u = (rho + rho^2 y'Hy) s / 2 - rho Hy. */
    __global real *u = scratch;
    REPEAT(i, c.dim) AT(u, i) = -rho * dot_rows(MATRIX_ROW(c, i), y, c.dim);
    add_scaled(u, rho * (ONE - dot_rows(u, y, c.dim)) / 2, s, c.dim);
    REPEAT(i, c.dim) {
        const real s_i = AT(s, i), u_i = AT(u, i);
        __global real *row = MATRIX_ROW(c, i);
#pragma unroll 2
        for (int j = 0; j < c.dim; j++) AT(row, j) = AT(row, j) + s_i * AT(u, j) + u_i * AT(s, j);
    }
}

/* result = H v. The limited form starts from `scale` times the identity. */
SHARED void apply_curvature(Curvature c, __global const real *v, real scale,
                            __global real *result) {
    if (!c.memory) {
        REPEAT(i, c.dim) AT(result, i) = dot_rows(MATRIX_ROW(c, i), v, c.dim);
        return;
    }
    REPEAT(j, c.dim) AT(result, j) = AT(v, j);
    REPEAT(age, c.memory) {
        __global real *pair = pair_of_age(c, age);
        const real alpha = AT(pair, 2 * c.dim) * dot_rows(pair, result, c.dim);
        AT(pair, 2 * c.dim + 1) = alpha;
        add_scaled(result, -alpha, &AT(pair, c.dim), c.dim);
    }
    REPEAT(j, c.dim) AT(result, j) *= scale;
    REPEAT(k, c.memory) {
        __global const real *pair = pair_of_age(c, c.memory - 1 - k);
        const real beta = AT(pair, 2 * c.dim) * dot_rows(&AT(pair, c.dim), result, c.dim);
        add_scaled(result, AT(pair, 2 * c.dim + 1) - beta, pair, c.dim);
    }
}
