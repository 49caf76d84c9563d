/* Launched once per device and lane width, in a process that may die of it. It uses our own maths
 * and the built-ins behind it, since calling those is what kills some runtimes.
 */

#include "maths.cl"

__kernel void probe(__global real *numbers) {
    const real x = numbers[get_global_id(0)];
    numbers[get_global_id(0)] =
        real_cos(x) + BUILT_IN(cbrt, x) / 10000 + real_floor(real_sqrt(x)) / 1000000;
}
