/* Multi-walk pattern search on Rastrigin's function, as a C programmer would write it for speed.
 * The compiler vectorises the sum over the variables, with libmvec's cosf. */

#include <math.h>

#define DIM 30
#define LIMIT 5.12f

static inline float rastrigin(const float *x) {
    float total = 0;
    for (int j = 0; j < DIM; j++) total += x[j] * x[j] - 10 * cosf(6.2831853f * x[j]) + 10;
    return total;
}

float search(const float *starts, int walks, int iterations) {
    const float first_step = 2 * LIMIT / 20;
    float best = 1e30f;
#pragma omp parallel for reduction(min : best)
    for (int walk = 0; walk < walks; walk++) {
        float x[DIM], step = first_step;
        for (int j = 0; j < DIM; j++) x[j] = starts[walk * DIM + j];
        float value = rastrigin(x);
        for (int iteration = 0; iteration < iterations; iteration++) {
            const float before = value;
            for (int j = 0; j < DIM; j++) {
                const float centre = x[j];
                const float up = x[j] = fminf(centre + step, LIMIT), plus = rastrigin(x);
                const float down = x[j] = fmaxf(centre - step, -LIMIT), minus = rastrigin(x);
                const float least = fminf(plus, minus);
                x[j] = least > value ? centre : plus <= minus ? up : down;
                value = fminf(least, value);
            }
            if (value >= before) step /= 2;
            if (step <= first_step / 65536) step = first_step;
        }
        best = fminf(best, value);
    }
    return best;
}
