/* The device's two limits: multiply-adds and memory. */

#include "maths.cl"

/* CHAINS independent multiply-adds a round, enough to fill the pipelines and stay in registers. */
__kernel void multiply_add(__global real *numbers, int rounds) {
    real chain[CHAINS];
    const real factor = numbers[0] + K(0.999), addend = numbers[0] + K(0.001);
#pragma unroll
    for (int i = 0; i < CHAINS; i++) chain[i] = addend + (scalar)i;
    for (int round = 0; round < rounds; round++) {
#pragma unroll
        for (int i = 0; i < CHAINS; i++) chain[i] = fused(chain[i], factor, addend);
    }
    real total = ZERO;
#pragma unroll
    for (int i = 0; i < CHAINS; i++) total += chain[i];
    numbers[1 + get_global_id(0)] = total;
}

/* Reads and writes each number once, in the layout that searches use. */
__kernel void stream(__global real *numbers, int rows) {
    const size_t item = get_global_id(0);
    __global real *own = numbers + item / STRIDE * rows * STRIDE + item % STRIDE;
    for (int i = 0; i < rows; i++) own[i * STRIDE] += ONE;
}
