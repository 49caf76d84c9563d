/* Simulated annealing (Ferreiro, Garcia, Lopez-Salas and Vazquez). Step 0 evaluates the start.
 * A launch stays within one temperature level. */

#include "marks.cl"

#define MOVES
#define RUNS

typedef struct {
    scalar temperature;
    scalar measured_below; /* while calibrating: measure changes between values below this */
    int adaptive;
    uint exchange_step; /* the step at which every chain restarts from the leader, or 0 */
} Options;

typedef struct {
    real exponents, measured; /* the sum and the count of the changes' binary exponents */
    real nudged;              /* 1 if the trial was a local step, not a jump */
    real allowed_rise;        /* Metropolis: u < exp(-rise / T) is the same as rise < T * -log(u) */
    real recorded_at;         /* the tick at which the record's point was X */
} State;

#define JUMP_SHARE K(0.3)
#define TICK ((s->step - 1) % (1 << 20)) /* the step, as a number that float32 can hold */
#define WIDTHS own_vector(s, 0)

INLINE void start(Search *s, State *chain, const Options *o) {
    if (o->adaptive) fill_rows(WIDTHS, s->dim, K(0.25));
}

/* `shared` holds the leader's value, then its rows from TOTALS_ROW to the end of its point. */
INLINE void adopt_leader(Search *s) {
    __global const scalar *leader = s->shared + 1 - TOTALS_ROW;
    s->value = s->shared[0];
    EACH_VARIABLE(s, j) AT(s->x, j) = leader[POINT_ROW + j];
#if INCREMENTAL
    __global const int *table = s->table;
    REPEAT(i, KEPT_ROWS(table)) AT(s->kept, i) = leader[HEADER_ROWS + i];
#define ADOPT_TOTAL(r)                               \
    s->totals.value[r] = leader[TOTALS_ROW + 2 * r]; \
    s->totals.trusted_above[r] = leader[TOTALS_ROW + 2 * r + 1];
    EACH_REDUCTION(ADOPT_TOTAL)
#endif
}

/* A symmetric step, mirrored at the bounds: mostly within the variable's adapted width, and
 * sometimes a jump of any length, so that a cold chain can still change basins. */
INLINE real adaptive_trial(Search *s, State *chain, int j, real u) {
    const real v = 2 * u - ONE;
    const mask jump = next_uniform(&s->random) < JUMP_SHARE;
    chain->nudged = one_if(!jump);
    const real x = AT(s->x, j) + range(s, j) * v * (jump ? magnitude(v) : AT(WIDTHS, j));
    const real low = s->low[j], high = s->high[j];
    return x < low ? low + (low - x) : x > high ? high - (x - high) : x;
}

/* Where the variables overflow the cache, a random one would wait for memory. So moves then take
 * stretches of them in order, which the hardware foresees. */
#define MANY_VARIABLES 1000
#define STRETCH 256
INLINE int variable_at(const Search *s, uint step) {
    if (s->dim < MANY_VARIABLES) return shared_index(s->seed, s->first_search, step, s->dim);
    const int j = shared_index(s->seed, s->first_search, step / STRETCH, s->dim) + step % STRETCH;
    return j < s->dim ? j : j - s->dim;
}

INLINE void propose_move(Search *s, State *chain, const Options *o) {
    const int j = variable_at(s, s->step);
    real u, for_metropolis;
    uniform_pair(&s->random, &u, &for_metropolis);
    chain->allowed_rise = o->temperature * rough_exponential(for_metropolis);
    move(s, j, o->adaptive ? adaptive_trial(s, chain, j, u) : s->low[j] + range(s, j) * u);
}

INLINE void measure(State *chain, const Options *o, real before, real after) {
    const real change = magnitude(after - before);
    const mask usable = is_positive_normal(change) & (greater(before, after) < o->measured_below);
    real exponent;
    split_exponent(change, &exponent);
    chain->exponents += usable ? exponent : ZERO;
    chain->measured += one_if(usable);
}

/* A descending chain sets record after record, so only the variables tried since the last one are
 * copied. They are drawn again from their steps' numbers. */
INLINE void record_before_move(Search *s, State *chain, mask chosen) {
    const scalar now = TICK;
    const Lanes ages = {chosen ? now - chain->recorded_at : ZERO};
    scalar oldest = 0;
    EACH_LANE(l) oldest = ages.lane[l] > oldest ? ages.lane[l] : oldest;
    const bool replay = oldest < s->dim / 4;
    /* Only the best of the lanes' records matters. So the others need set none above it, and the
     * copy keeps them up to date too, so that no variable is copied twice for one move. */
    const scalar least = least_lane(chosen ? s->value : INF);
    const mask covered = lanes_if(!replay) | (now - chain->recorded_at <= oldest);
    const mask copied = chosen | (covered & (AT(s->rows, RECORD_ROW) > least));
    REPEAT(i, replay ? (int)oldest + 1 : s->dim) {
        const int j = replay ? variable_at(s, s->step - i) : i;
        AT(record_point(s), j) =
            copied ? (j == s->moved ? s->before : AT(s->x, j)) : AT(record_point(s), j);
    }
    chain->recorded_at = copied ? (real)(now) : chain->recorded_at;
    AT(s->rows, RECORD_ROW) = copied ? INF : AT(s->rows, RECORD_ROW);
    note_record(s, chosen, s->value);
    s->record = lesser(least + magnitude(least) * EPSILON + SMALLEST, s->record);
}

INLINE void accept_move(Search *s, State *chain, const Options *o, real value) {
    const int j = s->moved;
    const mask keep = !(value - s->value > chain->allowed_rise); /* true for NaN to NaN too */

    const mask leaves_record = keep & (value > s->value) & (s->value < s->record);
    if (RARELY(any_lane(leaves_record))) record_before_move(s, chain, leaves_record & s->live);
    if (o->adaptive) {
        /* These factors balance when 3 in 10 local steps are kept. */
        const real width = AT(WIDTHS, j) * (keep ? (real)(K(1.9)) : (real)(K(0.76)));
        AT(WIDTHS, j) = chain->nudged != ZERO ? clip(width, EPSILON, K(0.5)) : AT(WIDTHS, j);
    }
    settle(s, keep, value);
}

/* Whether the moves since the last record cannot be drawn again. Far on, the host may turn the
 * steps' count back between launches. */
INLINE bool loses_track(const Search *s, const Options *o) {
    return s->step == o->exchange_step || TICK == 0 ||
           (s->step == s->first_step && s->step > 1 << 29);
}

INLINE mask propose(Search *s, State *chain, const Options *o) {
    if (s->step == 0) return EVERY_LANE;
    if (loses_track(s, o)) chain->recorded_at = -INF;
    if (s->step == o->exchange_step) adopt_leader(s);
    propose_move(s, chain, o);
    return EVERY_LANE;
}

INLINE void accept(Search *s, State *chain, const Options *o, real value) {
    if (s->step == 0) return;
    if (o->measured_below > 0) measure(chain, o, s->value, value);
    accept_move(s, chain, o, value);
}

#if INCREMENTAL
INLINE uint run_of_moves(Search *s, State *chain, const Options *o, uint most) {
    if (s->step == 0 || loses_track(s, o) || o->measured_below > 0) return 0;
#pragma nounroll
    for (const uint end = s->step + most; s->step != end; s->step++) {
        const uint row = s->step - s->first_step; /* the next item's arrive, a row a step */
        if (row < POINT_ROW + s->dim) prefetch_ahead(s, 1, &AT(s->rows, row));
        propose_move(s, chain, o);
        accept_move(s, chain, o, value_after_move(s));
    }
    return most;
}
#endif

#include "steps.cl"
