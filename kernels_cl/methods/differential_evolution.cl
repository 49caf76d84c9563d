/* Differential evolution, one whole population a lane. A step tries one member. */

#include "search.cl"
#include "de_rules.cl"

#define BATCHES

typedef struct {
    real members, generation, generation_start; /* see holding() */
    Successes successes;
} State;

#define MEMBER(i) own_vector(s, i)
#define ARCHIVED(i) MEMBER(o->members + (i)) /* the parent that member i last replaced */
/* Copies of the best members. In these, all lanes can read the same row. */
#define ELITE(rank) MEMBER(2 * o->members + (rank))
#define PER_MEMBER(k) (&AT(ELITE(elite_of(o, o->members)), (k) * o->members))
#define VALUES PER_MEMBER(0)
#define TRIED_F PER_MEMBER(1)
#define TRIED_CR PER_MEMBER(2)
#define MEAN_F PER_MEMBER(3)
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
    fill_rows(MEAN_F, MEMORIES, FIRST_F);
    fill_rows(MEAN_CR, MEMORIES, FIRST_CR);
}

INLINE int draw_index(const Search *s, int which, int count) {
    return shared_index(s->seed, s->first_search, 5 * (ulong)s->step + which, count);
}

INLINE int wrapped(int index, int count) { return index < count ? index : index - count; }

INLINE mask propose(Search *s, State *de, const Options *o) {
    const int i = member_of(s, de), members = count_in(de->members);
    if (count_in(de->generation) == 0) {
        if (i > 0)
            EACH_VARIABLE(s, j) AT(s->x, j) = at_fraction(s, j, next_uniform(&s->random));
        return EVERY_LANE;
    }
    const int memory = draw_index(s, 0, MEMORIES), forced = draw_index(s, 3, s->dim);
    const int first = wrapped(i + 1 + draw_index(s, 1, members - 1), members);
    const int second = wrapped(first + 1 + draw_index(s, 2, 2 * members - 1), 2 * members);
    __global const real *guide = ELITE(draw_index(s, 4, elite_of(o, members))),
                        *plus = MEMBER(first);
    __global const real *minus = second < members ? MEMBER(second) : ARCHIVED(second - members);
    __global const real *parent = MEMBER(i);
    real f = AT(MEAN_F, memory), cr = AT(MEAN_CR, memory);
    draw_rates(&s->random, &f, &cr);
    AT(TRIED_F, i) = f;
    AT(TRIED_CR, i) = cr;
    bits pool = 0;
    EACH_VARIABLE(s, j) {
        const real x = AT(parent, j), step = f * (AT(guide, j) - x + AT(plus, j) - AT(minus, j));
        const mask crossed = crosses(&s->random, &pool, j, cr) | lanes_if(j == forced);
        AT(s->x, j) = crossed ? mutant(x, step, s->low[j], s->high[j]) : x;
    }
    return EVERY_LANE;
}

/* The place of the least of `sign` times the values. NaN is passed over. */
SHARED real place_of_least(__global const real *values, int count, scalar sign) {
    real least = INF, place = ZERO;
    REPEAT(i, count) {
        const real value = sign * AT(values, i);
        place = value <= least ? (real)((scalar)i) : place;
        least = lesser(value, least);
    }
    return place;
}

/* The last member takes the place of the worst. */
INLINE void drop_worst(Search *s, const Options *o, int members) {
    const Lanes worst = {place_of_least(VALUES, members, -1)};
    REPEAT(l, LANES) {
        const int place = (int)worst.lane[l];
        EACH_VARIABLE(s, j) IN_LANE(MEMBER(place), j, l) = IN_LANE(MEMBER(members - 1), j, l);
        IN_LANE(VALUES, place, l) = IN_LANE(VALUES, members - 1, l);
    }
}

INLINE void copy_elite(Search *s, const Options *o, int members) {
    __global real *unchosen = TRIED_F;
    copy_rows(unchosen, VALUES, members, EVERY_LANE);
    REPEAT(rank, elite_of(o, members)) {
        const Lanes best = {place_of_least(unchosen, members, 1)};
        __global real *to = ELITE(rank);
        REPEAT(l, LANES) {
            __global const real *from = MEMBER((int)best.lane[l]);
            IN_LANE(unchosen, (int)best.lane[l], l) = (scalar)NAN;
#pragma unroll 4
            for (int j = 0; j < s->dim; j++) IN_LANE(to, j, l) = IN_LANE(from, j, l);
        }
    }
}

INLINE void end_generation(Search *s, State *de, const Options *o) {
    const int generation = count_in(de->generation), memory = generation % MEMORIES;
    const Successes none = {ZERO, ZERO, ZERO, ZERO};
    AT(MEAN_F, memory) = next_f(&de->successes, AT(MEAN_F, memory));
    AT(MEAN_CR, memory) = next_cr(&de->successes, AT(MEAN_CR, memory));
    de->successes = none;

    int members = count_in(de->members);
    real least = INF, most = -INF;
    REPEAT(i, members) {
        least = lesser(AT(VALUES, i), least);
        most = greater(AT(VALUES, i), most);
    }
    s->live &= is_promising(o, generation, least, most, s->record);
    for (const int kept = members_after(o, s->step + 1); members > kept; members--)
        drop_worst(s, o, members);
    copy_elite(s, o, members);
    de->members = holding(members);
    de->generation = holding(generation + 1);
    de->generation_start = holding(s->step + 1);
}

INLINE void accept(Search *s, State *de, const Options *o, real value) {
    const int i = member_of(s, de);
    __global real *member = MEMBER(i), *archived = ARCHIVED(i);
    const mask keep = value <= AT(VALUES, i), gain = value < AT(VALUES, i);
    if (count_in(de->generation) == 0) {
        EACH_VARIABLE(s, j) AT(member, j) = AT(archived, j) = AT(s->x, j);
        AT(VALUES, i) = value;
    } else if (any_lane(keep)) {
        real distance = ZERO;
        EACH_VARIABLE(s, j) {
            const real parent = AT(member, j), child = AT(s->x, j);
            distance += magnitude(child - parent) * (1 / range(s, j));
            AT(archived, j) = gain ? parent : AT(archived, j);
            AT(member, j) = keep ? child : parent;
        }
        note_success(&de->successes, gain ? distance : ZERO, AT(TRIED_F, i), AT(TRIED_CR, i));
        AT(VALUES, i) = keep ? value : AT(VALUES, i);
    }
    if (i == count_in(de->members) - 1) end_generation(s, de, o);
}

#include "steps.cl"
