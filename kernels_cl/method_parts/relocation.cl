/* A hop for variables that form interchangeable blocks: the worst-placed block goes to the best
 * vacancy. Only the objective judges. One block is tried at random spots, then every block at the
 * best of those spots, and then the best of those blocks at random spots again.
 */

#include "search.cl"

#define LARGEST_BLOCK 4

typedef struct {
    __global real *rows; /* RELOCATION_ROWS of them */
    int size, count;
    bool is_planar; /* all first coordinates come first */
} Blocks;

#define TRIALS_LEFT(b) AT((b).rows, 0)
#define LEAST_VALUE(b) AT((b).rows, 1)
/* The best so far: a block, then its spot's fractions. */
#define CHOICE(b, k) AT((b).rows, 2 + (k))
#define TRIED(b, k) CHOICE(b, 1 + LARGEST_BLOCK + (k))
#define RELOCATION_ROWS (4 + 2 * LARGEST_BLOCK)

INLINE void begin_relocating(Blocks b, mask chosen, real u) {
    TRIALS_LEFT(b) = chosen ? (real)((scalar)(3 * b.count + 1)) : TRIALS_LEFT(b);
    LEAST_VALUE(b) = chosen ? INF : LEAST_VALUE(b);
    CHOICE(b, 0) = chosen ? real_floor(u * (scalar)b.count) : CHOICE(b, 0);
}

/* Takes the value of the chosen lanes' last trial. Writes their next, or else their best, to
 * `point`. */
INLINE void relocate(Search *s, Blocks b, mask chosen, real value, __global const real *home,
                     __global real *point) {
    const mask better = chosen & (value < LEAST_VALUE(b));
    copy_rows(&CHOICE(b, 0), &TRIED(b, 0), 1 + b.size, better);
    LEAST_VALUE(b) = better ? value : LEAST_VALUE(b);
    const real left = TRIALS_LEFT(b) -= one_if(chosen), turn = left - (scalar)(b.count + 1);
    const mask tries_block = (turn >= ZERO) & (turn < (scalar)b.count);
    TRIED(b, 0) = tries_block ? turn : CHOICE(b, 0);
    Random random = s->random;
    REPEAT(k, b.size) {
        const real drawn = next_uniform(&random);
        TRIED(b, 1 + k) = (tries_block | (left == ZERO)) ? CHOICE(b, 1 + k) : drawn;
        REPEAT(block, b.count) {
            const int j = b.is_planar ? k * b.count + block : block * b.size + k;
            const real placed =
                TRIED(b, 0) == (scalar)block ? at_fraction(s, j, TRIED(b, 1 + k)) : AT(home, j);
            AT(point, j) = chosen ? placed : AT(point, j);
        }
    }
    take_random(&s->random, &random, chosen);
}
