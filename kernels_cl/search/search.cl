/* What a method's steps work with. A method file includes this, then defines
 *
 *   Options   its settings, which the host fills in by name
 *   State     up to 12 reals that last from step to step
 *   void start(Search *, State *, const Options *)             X holds the starting point
 *   mask propose(Search *, State *, const Options *)           the lanes that want X evaluated
 *   void accept(Search *, State *, const Options *, real value)
 *
 * and includes steps.cl. propose() either writes the whole of X or calls move(); after a move,
 * accept() must call settle(). Values are ranked: NaN arrives as INF, and inf as LARGEST.
 *
 * A method that moves single variables defines MOVES. An incremental step costs less than deciding
 * what kind of step it is, so such a method may also define RUNS and
 *
 *   uint run_of_moves(Search *, State *, const Options *, uint most)
 *
 * which takes up to `most` moves in a loop of its own, and returns how many it took.
 */

#include "random.cl"
#include "rows.cl"
#include "objective.cl"
#include "shared.cl"

#define WHOLE_POINT (-1)

typedef struct {
    __global real *rows, *kept, *x, *work;
    __global const scalar *low, *high, *data;
    __global const scalar *shared; /* what the whole population reads, such as its leader */
    __global const scalar *memory; /* every search's rows */
    __global const int *table;
    int dim;
    uint row_count, population;
    uint first_search; /* the index of lane 0 */
    uint step, first_step;
    ulong seed;
    Random random;
    real value;  /* at X, once it has been evaluated; during a move, from before the move */
    real record; /* only values below this are worth remembering */
    mask live;   /* a method clears lanes that have finished */
    int moved;   /* the variable being moved, or WHOLE_POINT */
    real before; /* its value before the move */
#if INCREMENTAL
    Totals totals;
    Trial trial;
#endif
} Search;

#define OBJECTIVE_OF(s) (s)->x, (s)->work, (s)->kept, (s)->data, (s)->table
#define EACH_VARIABLE(s, j) _Pragma("nounroll") for (int j = 0; j < (s)->dim; j++)

/* X and the record's point come first; a method's own rows follow. */
#define POINT_ROW (HEADER_ROWS + KEPT_ROWS(s->table))
INLINE __global real *record_point(const Search *s) { return &AT(s->x, s->dim); }
INLINE __global real *own_vector(const Search *s, int k) { return &AT(s->x, (2 + k) * s->dim); }

INLINE scalar range(const Search *s, int j) { return s->high[j] - s->low[j]; }

/* `fraction` of variable j's range; for an integer at least 1, since less would change nothing. */
INLINE real step_length(const Search *s, int j, real fraction) {
#if defined(INTEGERS) || INTERPRETED || ON_HOST
    return greater(fraction * range(s, j), s->low[3 * s->dim + j]);
#else
    return fraction * range(s, j);
#endif
}

INLINE real into_box(const Search *s, int j, real x) { return clip(x, s->low[j], s->high[j]); }

/* The coordinate that lies `fraction` of the way through variable j's range, and back. */
INLINE real at_fraction(const Search *s, int j, real fraction) {
    return into_box(s, j, s->low[j] + fraction * range(s, j));
}

/* A fresh start. Where a range spans many decades, or ends at zero, an even spread would miss all
 * but the largest of them. So half of the draws are then even in the logarithm. */
#define MOST_DECADES K(1e-6) /* below the far end, of a range that ends at zero */
INLINE real drawn_by_scale(const Search *s, int j, real u) {
    const scalar low = s->low[j], high = s->high[j];
    const scalar far = low < 0 ? low : high, near = low < 0 ? high : low;
    if (near / far < 0 || near / far > K(0.01)) return at_fraction(s, j, u);
    const real span = log_of_normal((real)(near / far > SMALLEST ? near / far : MOST_DECADES));
    const real by_decade = into_box(s, j, far * real_exp((2 * u - ONE) * span));
    return u < K(0.5) ? at_fraction(s, j, 2 * u) : by_decade;
}

INLINE real fraction_of(const Search *s, int j, real x) { return (x - s->low[j]) / range(s, j); }

INLINE real search_index(const Search *s) {
    Lanes index;
    EACH_LANE(l) index.lane[l] = s->first_search + l;
    return index.all;
}

/* A CPU thread takes work-items in order, but their rows are too short for hardware to foresee. */
INLINE void prefetch_ahead(const Search *s, int items, __global const real *row) {
#if CLANG_BUILTINS
#pragma unroll
    for (int line = 0; line < sizeof(real); line += 64)
        __builtin_prefetch((const void *)((size_t)(row + items * s->row_count) + line));
#endif
}

SHARED void copy_rows(__global real *to, __global const real *from, int count, mask chosen) {
#pragma nounroll
    for (int i = 0; i < count; i++) AT(to, i) = chosen ? AT(from, i) : AT(to, i);
}

SHARED void fill_rows(__global real *rows, int count, real value) {
#pragma nounroll
    for (int i = 0; i < count; i++) AT(rows, i) = value;
}

INLINE real ranked(real value) { return lesser(lesser(LARGEST, value), INF); }

INLINE void note_record(Search *s, mask chosen, real value) {
    s->record = chosen ? value : s->record;
    AT(s->rows, RECORD_ROW) = chosen ? value : AT(s->rows, RECORD_ROW);
}

/* Keeps X where `value` is a record. Whole points and the end of a launch are covered already;
 * a method calls this before it leaves a point that it reached by a move. */
INLINE void remember(Search *s, real value) {
    const mask better = (value < s->record) & s->live;
    if (RARELY(any_lane(better))) {
        copy_rows(record_point(s), s->x, s->dim, better);
        note_record(s, better, value);
    }
}

/* For a value that is known to be within the bounds. */
INLINE void move_within(Search *s, int j, real to) {
    s->moved = j;
    s->before = AT(s->x, j);
    AT(s->x, j) = to;
}

INLINE void move(Search *s, int j, real to) { move_within(s, j, into_box(s, j, to)); }

#if INCREMENTAL
INLINE real value_after_move(Search *s) {
    const mask sound = try_move(OBJECTIVE_OF(s), s->moved, 0, &s->totals, &s->trial);
    if (RARELY(any_lane(!sound))) repair_move(OBJECTIVE_OF(s), s->moved, 0, &s->totals, &s->trial);
    return ranked(finish(OBJECTIVE_OF(s), s->trial.value));
}

/* Evaluates two values of variable j, and leaves the better as the move; ties go to the first. */
INLINE real better_of_two_moves(Search *s, int j, real first, real second) {
    Trial other;
    move_within(s, j, first);
    mask sound = try_move(OBJECTIVE_OF(s), j, 0, &s->totals, &s->trial);
    AT(s->x, j) = second;
    sound &= try_move(OBJECTIVE_OF(s), j, 1, &s->totals, &other);
    if (RARELY(any_lane(!sound))) {
        repair_move(OBJECTIVE_OF(s), j, 0, &s->totals, &s->trial);
        repair_move(OBJECTIVE_OF(s), j, 1, &s->totals, &other);
    }
    const real second_value = ranked(finish(OBJECTIVE_OF(s), other.value));
    AT(s->x, j) = first;
    const real first_value = ranked(finish(OBJECTIVE_OF(s), s->trial.value));
    const mask second_wins = second_value < first_value;
    AT(s->x, j) = second_wins ? second : first;
    prefer_second(OBJECTIVE_OF(s), j, second_wins, &other, &s->trial);
    return lesser(second_value, first_value);
}
#endif

/* Keeps the move in the lanes of `keep` and takes it back in the others. */
INLINE void settle(Search *s, mask keep, real value) {
    AT(s->x, s->moved) = keep ? AT(s->x, s->moved) : s->before;
    s->value = keep ? value : s->value;
#if INCREMENTAL
    keep_move(OBJECTIVE_OF(s), s->moved, keep, &s->trial, &s->totals);
#endif
}
