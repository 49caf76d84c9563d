/* Parallel direct search. An iteration returns to the base point, polls every variable from there
 * (these steps are independent), and then tries all the gainful moves at once. */

#include "search.cl"

#define BATCHES

typedef struct {
    scalar step, min_step;
    uint sides; /* polls a variable: 2, or 1 in the n+1 form */
} Options;

typedef struct {
    real step;
    real base_value;
    real variable_value;                /* the least value that polling this variable has given */
    real moves;                         /* how many variables the merged point changes */
    real single_value, single_variable; /* the best single move */
} State;

#define BASE own_vector(s, 0)
#define MERGED own_vector(s, 1)

INLINE uint polls(const Search *s, const Options *o) { return o->sides * s->dim; }
INLINE uint turn_of(const Search *s, const Options *o) { return s->step % (polls(s, o) + 2); }

INLINE uint batch_size(const Search *s, const State *walk, const Options *o) {
    const uint turn = turn_of(s, o);
    return turn >= 1 && turn <= polls(s, o) ? polls(s, o) + 1 - turn : 1;
}

INLINE void start(Search *s, State *walk, const Options *o) { walk->step = o->step; }

INLINE mask propose(Search *s, State *walk, const Options *o) {
    const uint turn = turn_of(s, o);
    if (turn == 0) return lanes_if(s->step == 0);
    if (turn > polls(s, o)) {
        EACH_VARIABLE(s, j) {
            AT(BASE, j) = AT(s->x, j);
            AT(s->x, j) = AT(MERGED, j);
        }
        /* With just the best single move in it, the merged point is known already. */
        return walk->moves > one_if(walk->single_value < walk->base_value);
    }
    const int j = (turn - 1) / o->sides;
    const real x = AT(s->x, j), h = step_length(s, j, walk->step);
    const mask down = o->sides == 2 ? lanes_if(turn % 2 == 0) : x == s->high[j];
    move(s, j, down ? x - h : x + h);
    return AT(s->x, j) != x;
}

INLINE void note_poll(Search *s, State *walk, const Options *o, uint poll, real value) {
    const int j = s->moved;
    const real trial = AT(s->x, j), x = s->before;
    if (poll % o->sides == 0) {
        walk->variable_value = walk->base_value;
        AT(MERGED, j) = o->sides == 2 ? x : into_box(s, j, x - (trial - x));
    }
    AT(MERGED, j) = value < walk->variable_value ? trial : AT(MERGED, j);
    walk->variable_value = lesser(value, walk->variable_value);
    walk->single_variable = value < walk->single_value ? (real)((scalar)j) : walk->single_variable;
    walk->single_value = lesser(value, walk->single_value);
    if (poll % o->sides == o->sides - 1) walk->moves += one_if(AT(MERGED, j) != x);
    remember(s, value);
    settle(s, NO_LANE, value);
}

INLINE void conclude(Search *s, State *walk, const Options *o, real value) {
    const mask merged = value < walk->single_value, single = walk->single_value < walk->base_value;
    EACH_VARIABLE(s, j) {
        const mask taken = merged | (single & (walk->single_variable == (scalar)j));
        AT(s->x, j) = taken ? AT(MERGED, j) : AT(BASE, j);
    }
    s->value = walk->base_value = lesser(value, walk->single_value);
    walk->step = (merged | single) ? walk->step : walk->step / 2;
    s->live &= walk->step >= o->min_step;
}

INLINE void accept(Search *s, State *walk, const Options *o, real value) {
    const uint turn = turn_of(s, o);
    if (turn == 0) {
        if (s->step == 0) walk->base_value = value;
        walk->single_value = walk->base_value;
        walk->moves = ZERO;
    } else if (turn <= polls(s, o)) {
        note_poll(s, walk, o, turn - 1, value);
    } else {
        conclude(s, walk, o, value);
    }
}

#include "steps.cl"
