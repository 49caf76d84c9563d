/* Differential evolution after Tanabe and Fukunaga's L-SHADE, one whole population a lane:
 * current-to-pbest mutation with an archive, success-history adaptation, and a population that
 * shrinks linearly. A step tries one member. Successes are weighted by the distance moved, not by
 * the gain, so that the objective's scale plays no part.
 */

#include "search.cl"
#include "vectors.cl"

#define BATCHES
#define MEMORIES 6
#define FEWEST 4

typedef struct {
    scalar greediness, incumbent;
    int members;      /* at the start */
    uint total_steps; /* by which FEWEST are left */
} Options;

/* The first three are the same in every lane, and hold the bits of integers. */
typedef struct {
    real members, generation, generation_start;
    real f_squares, f_sum, cr_squares, cr_sum; /* weighted, over this generation's successes */
} State;

INLINE uint count_in(real shared) {
    const Lanes lanes = {shared};
    return (uint)lanes.lane_bits[0];
}

INLINE real holding(uint count) { return as_real((bits)((word)count)); }

#define MEMBER(i) own_vector(s, i)
#define ARCHIVED(i) MEMBER(o->members + (i)) /* the parent that member i last replaced */
#define PER_MEMBER(k) (&AT(MEMBER(2 * o->members), (k) * o->members))
#define VALUES PER_MEMBER(0)
#define ORDER PER_MEMBER(1) /* the members from best to worst */
#define TRIED_F PER_MEMBER(2)
#define TRIED_CR PER_MEMBER(3)
#define MEAN_F PER_MEMBER(4)
#define MEAN_CR (&AT(MEAN_F, MEMORIES))

/* Lane l's own number in a row. */
#define IN_LANE(rows, row, l) ((__global scalar *)(rows))[(row) * TILE + (l)]

INLINE int member_of(const Search *s, const State *de) {
    return s->step - count_in(de->generation_start);
}

INLINE uint batch_size(const Search *s, const State *de, const Options *o) {
    return count_in(de->members) - member_of(s, de);
}

INLINE void start(Search *s, State *de, const Options *o) {
    de->members = holding(o->members);
    fill_rows(MEAN_F, MEMORIES, K(0.5));
    fill_rows(MEAN_CR, MEMORIES, K(0.7));
}

INLINE int draw_index(const Search *s, int which, int count) {
    return shared_index(s->seed, s->first_search, 4 * (ulong)s->step + which, count);
}

INLINE void draw_rates(Search *s, const Options *o, real *f, real *cr) {
    const int memory = draw_index(s, 0, MEMORIES);
    real normal, other;
    normal_pair(&s->random, &normal, &other);
    *cr = clip(AT(MEAN_CR, memory) + K(0.1) * normal, ZERO, ONE);
    /* Cauchy, as a ratio of normal numbers. The rare negative ones are mirrored. */
    normal_pair(&s->random, &normal, &other);
    *f = clip(magnitude(AT(MEAN_F, memory) + K(0.1) * normal / other), K(0.01), ONE);
}

INLINE mask propose(Search *s, State *de, const Options *o) {
    const int i = member_of(s, de), members = count_in(de->members);
    if (count_in(de->generation) == 0) {
        if (i > 0)
            EACH_VARIABLE(s, j) AT(s->x, j) = at_fraction(s, j, uniform(&s->random));
        return EVERY_LANE;
    }
    real f, cr;
    draw_rates(s, o, &f, &cr);
    AT(TRIED_F, i) = f;
    AT(TRIED_CR, i) = cr;

    const int elite = (int)(o->greediness * members) > 2 ? (int)(o->greediness * members) : 2;
    const Lanes rank = {uniform(&s->random) * (scalar)elite};
    int guide[LANES];
    EACH_LANE(l) guide[l] = (int)IN_LANE(ORDER, (int)rank.lane[l], l) * s->dim;
    const int first = (i + 1 + draw_index(s, 1, members - 1)) % members;
    const int second = (first + 1 + draw_index(s, 2, 2 * members - 1)) % (2 * members);
    __global const real *plus = MEMBER(first);
    __global const real *minus = second < members ? MEMBER(second) : ARCHIVED(second - members);
    const int forced = draw_index(s, 3, s->dim);
    EACH_VARIABLE(s, j) {
        Lanes best;
        EACH_LANE(l) best.lane[l] = IN_LANE(MEMBER(0), guide[l] + j, l);
        const real x = AT(MEMBER(i), j), free = x + f * (best.all - x + AT(plus, j) - AT(minus, j));
        const real bound = into_box(s, j, free),
                   mutant = bound == free ? free : x + (bound - x) / 2;
        AT(s->x, j) = ((uniform(&s->random) < cr) | lanes_if(j == forced)) ? mutant : x;
    }
    return EVERY_LANE;
}

INLINE void sort_members(Search *s, const Options *o, int members) {
    REPEAT(i, members) {
        const Lanes rank = {rank_of(VALUES, members, i)};
        EACH_LANE(l) IN_LANE(ORDER, (int)rank.lane[l], l) = i;
    }
}

/* Drops the worst members, filling their places with survivors from the end. */
INLINE void shrink(Search *s, const Options *o, int members, int kept) {
#pragma nounroll
    for (int l = 0; l < LANES; l++) {
        int survivor = 0;
        for (int rank = kept; rank < members; rank++) {
            const int place = (int)IN_LANE(ORDER, rank, l);
            if (place >= kept) continue;
            while ((int)IN_LANE(ORDER, survivor, l) < kept) survivor++;
            const int from = (int)IN_LANE(ORDER, survivor, l);
            EACH_VARIABLE(s, j) IN_LANE(MEMBER(place), j, l) = IN_LANE(MEMBER(from), j, l);
            IN_LANE(VALUES, place, l) = IN_LANE(VALUES, from, l);
            IN_LANE(ORDER, survivor, l) = place;
        }
    }
}

INLINE void end_generation(Search *s, State *de, const Options *o) {
    const int members = count_in(de->members), generation = count_in(de->generation);
    const int memory = generation % MEMORIES;
    AT(MEAN_F, memory) = de->f_sum > ZERO ? de->f_squares / de->f_sum : AT(MEAN_F, memory);
    const real cr = de->cr_sum > ZERO ? de->cr_squares / de->cr_sum : ZERO;
    AT(MEAN_CR, memory) = de->f_sum > ZERO ? cr : AT(MEAN_CR, memory);
    de->f_squares = de->f_sum = de->cr_squares = de->cr_sum = ZERO;

    real least = INF, most = -INF;
    REPEAT(i, members) {
        least = lesser(AT(VALUES, i), least);
        most = greater(AT(VALUES, i), most);
    }
    const real gap = least - lesser(s->record, o->incumbent);
    const mask spread = most - least > greater(4 * EPSILON * magnitude(least), K(1e-7) * gap);
    s->live &= spread | (least >= LARGEST) | lanes_if(generation < 20);

    const uint left = s->step + 1 < o->total_steps ? o->total_steps - s->step - 1 : 0;
    const int kept = FEWEST + (int)((ulong)(o->members - FEWEST) * left / o->total_steps);
    sort_members(s, o, members);
    if (kept < members) shrink(s, o, members, kept);
    de->members = holding(kept);
    de->generation = holding(generation + 1);
    de->generation_start = holding(s->step + 1);
}

INLINE void accept(Search *s, State *de, const Options *o, real value) {
    const int i = member_of(s, de);
    if (count_in(de->generation) == 0) {
        EACH_VARIABLE(s, j) AT(MEMBER(i), j) = AT(ARCHIVED(i), j) = AT(s->x, j);
        AT(VALUES, i) = value;
    } else {
        const mask keep = value <= AT(VALUES, i), gain = value < AT(VALUES, i);
        real distance = ZERO;
        EACH_VARIABLE(s, j) {
            const real parent = AT(MEMBER(i), j), child = AT(s->x, j);
            distance += magnitude(child - parent) * (1 / range(s, j));
            AT(ARCHIVED(i), j) = gain ? parent : AT(ARCHIVED(i), j);
            AT(MEMBER(i), j) = keep ? child : parent;
        }
        const real weight = gain ? distance : ZERO, f = AT(TRIED_F, i), cr = AT(TRIED_CR, i);
        de->f_squares += weight * f * f;
        de->f_sum += weight * f;
        de->cr_squares += weight * cr * cr;
        de->cr_sum += weight * cr;
        AT(VALUES, i) = keep ? value : AT(VALUES, i);
    }
    if (i == count_in(de->members) - 1) end_generation(s, de, o);
}

#include "steps.cl"
