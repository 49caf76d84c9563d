/* What both forms of differential evolution share. They follow Tanabe and Fukunaga's L-SHADE:
 * current-to-pbest mutation with an archive, success-history adaptation, and a population that
 * shrinks linearly. Successes are weighted by the distance moved, not by the gain, so that the
 * objective's scale plays no part.
 */

#include "random.cl"

#define MEMORIES 6
#define FEWEST 4
#define FIRST_F K(0.5)
#define FIRST_CR K(0.7)

typedef struct {
    scalar greediness, incumbent;
    int members;      /* at the start */
    uint total_steps; /* by which FEWEST are left */
} Options;

typedef struct {
    real f_squares, f_sum, cr_squares, cr_sum; /* weighted, over a generation */
} Successes;

INLINE int elite_of(const Options *o, int members) {
    return (int)(o->greediness * members) > 2 ? (int)(o->greediness * members) : 2;
}

INLINE int members_after(const Options *o, uint steps) {
    /* Signed, since Oclgrind cannot run the saturating subtraction that unsigned code becomes. */
    const int ahead = (int)(o->total_steps - steps), left = ahead > 0 ? ahead : 0;
    return FEWEST + (int)((ulong)(o->members - FEWEST) * left / o->total_steps);
}

/* Turns the means into a normal CR and a Cauchy F, whose rare negative values are mirrored. */
INLINE void draw_rates(Random *random, real *f, real *cr) {
    real normal, other;
    normal_pair(random, &normal, &other);
    *cr = clip(*cr + K(0.1) * normal, ZERO, ONE);
    const real angle = K(3.141592653589793) * next_uniform(random);
    *f = clip(magnitude(*f + K(0.1) * quarter_turned_sin(angle, 0) / quarter_turned_sin(angle, 1)),
              K(0.01), ONE);
}

/* A step out of the range goes half the way to its end instead. */
INLINE real mutant(real x, real step, scalar low, scalar high) {
    const real free = x + step, bound = clip(free, low, high);
    return bound == free ? free : x + (bound - x) * K(0.5);
}

/* Whether variable j crosses over. One draw serves several variables, 12 bits each. */
INLINE mask crosses(Random *random, bits *pool, int j, real cr) {
    *pool = j % BY_PRECISION(2, 4) ? *pool << 12 : next_bits(random);
    return as_uniform(*pool) < cr;
}

INLINE void note_success(Successes *sums, real weight, real f, real cr) {
    sums->f_squares += weight * f * f;
    sums->f_sum += weight * f;
    sums->cr_squares += weight * cr * cr;
    sums->cr_sum += weight * cr;
}

INLINE real next_f(const Successes *sums, real old) {
    return sums->f_sum > ZERO ? sums->f_squares / sums->f_sum : old;
}

INLINE real next_cr(const Successes *sums, real old) {
    return sums->f_sum > ZERO ? (sums->cr_sum > ZERO ? sums->cr_squares / sums->cr_sum : ZERO)
                              : old;
}

INLINE mask is_promising(const Options *o, uint generation, real least, real most, real record) {
    const real gap = least - lesser(record, o->incumbent);
    const mask spread = most - least > greater(4 * EPSILON * magnitude(least), K(1e-7) * gap);
    return spread | (least >= LARGEST) | lanes_if(generation < 20);
}
