/* The kernel that runs a method's steps: fused with a compiled objective, or, when ON_HOST, one
 * half at a time with the host evaluating in between.
 */

#include "marks.cl"

#define BEGIN 0
#define ADVANCE 1
#define ADVANCE_AND_REMEMBER 2
#define PROPOSE 3
#define ACCEPT 4
#define INSIDE_BLOCKS 5
#define ACROSS_BLOCKS 6

#define OWN_STARTS (1 << 24) /* for `started`: every search begins where its X is already */

/* Where a run of moves ends affects its rounding. So runs always end after steps that are multiples
 * of this, and the host, when it cuts a launch by the clock, cuts only there. */
#define LONGEST_RUN 64

typedef struct {
    ulong seed;
    scalar bar; /* the population's record */
    uint action, first_item, end_item, step, steps;
    uint population;
    uint active;  /* searches from this index on are beyond the budget */
    uint started; /* this many searches begin at the given point, the rest at random */
    uint dim, rows;
    uint slots, share, scratch_rows;   /* see item_in_slot() */
    uint head_start, first_age, marks; /* for marks.cl; each item has room for `marks` */
} Launch;

typedef union {
    State fields;
    real row[sizeof(State) / sizeof(real)];
} StateRows;

#define EACH_STATE_ROW(i) _Pragma("unroll") for (int i = 0; i < sizeof(State) / sizeof(real); i++)
typedef char state_fits_its_rows[sizeof(State) <= (TOTALS_ROW - STATE_ROW) * sizeof(real) ? 1 : -1];

INLINE void load(Search *s, StateRows *state, const Launch *launch) {
    s->value = AT(s->rows, VALUE_ROW);
    s->record = lesser(AT(s->rows, RECORD_ROW), launch->bar);
    s->live = (AT(s->rows, LIVE_ROW) != ZERO) & (search_index(s) < (scalar)launch->active);
    const Random random = {as_bits(AT(s->rows, RANDOM_ROW)), as_bits(AT(s->rows, RANDOM_ROW + 1)),
                           as_bits(AT(s->rows, RANDOM_ROW + 2)),
                           as_bits(AT(s->rows, RANDOM_ROW + 3))};
    s->random = random;
    EACH_STATE_ROW(i) state->row[i] = AT(s->rows, STATE_ROW + i);
#if INCREMENTAL
    __global const int *table = s->table;
#define LOAD_TOTAL(r)                                     \
    s->totals.value[r] = AT(s->rows, TOTALS_ROW + 2 * r); \
    s->totals.trusted_above[r] = AT(s->rows, TOTALS_ROW + 2 * r + 1);
    EACH_REDUCTION(LOAD_TOTAL)
#endif
}

INLINE void store(const Search *s, const StateRows *state) {
    AT(s->rows, VALUE_ROW) = s->live ? s->value : INF;
    AT(s->rows, LIVE_ROW) = one_if(s->live);
    AT(s->rows, RANDOM_ROW) = as_real(s->random.a);
    AT(s->rows, RANDOM_ROW + 1) = as_real(s->random.b);
    AT(s->rows, RANDOM_ROW + 2) = as_real(s->random.c);
    AT(s->rows, RANDOM_ROW + 3) = as_real(s->random.d);
    EACH_STATE_ROW(i) AT(s->rows, STATE_ROW + i) = state->row[i];
#if INCREMENTAL
    __global const int *table = s->table;
#define STORE_TOTAL(r)                                    \
    AT(s->rows, TOTALS_ROW + 2 * r) = s->totals.value[r]; \
    AT(s->rows, TOTALS_ROW + 2 * r + 1) = s->totals.trusted_above[r];
    EACH_REDUCTION(STORE_TOTAL)
#endif
}

INLINE void begin(Search *s, State *state, const Options *options, const Launch *launch) {
    __global const scalar *given = s->high + s->dim;
    const mask started = search_index(s) < (scalar)launch->started;
    s->random = seeded(launch->seed, s->first_search);
    s->value = INF;
    s->live = search_index(s) < (scalar)launch->active;
    AT(s->rows, RECORD_ROW) = INF;
    AT(s->rows, COUNT_ROW) = ZERO;
    EACH_VARIABLE(s, j) {
        const real drawn = at_fraction(s, j, next_uniform(&s->random));
        const real own = launch->started == OWN_STARTS ? AT(s->x, j) : (real)(given[j]);
        AT(s->x, j) = AT(record_point(s), j) = started ? own : drawn;
    }
    start(s, state, options);
}

INLINE void take(Search *s, State *state, const Options *options, mask wanted, real found) {
    const real value = wanted ? found : INF;
    if (s->moved == WHOLE_POINT) {
        s->value = wanted ? value : s->value;
        remember(s, value);
    }
    accept(s, state, options, value);
}

#if ON_HOST

/* A method defines BATCHES and batch_size() if several steps in a row can be proposed before the
 * first is accepted. The host then evaluates them together. */
#ifndef BATCHES
#define batch_size(s, state, options) 1
#endif

/* A slot of `mail` holds one trial: whether it is wanted, the moved variable, the value, the point.
 * Wanted is -1 once the search has finished. At first, the value holds how many steps were
 * proposed. */
INLINE __global scalar *slot(const Search *s, __global scalar *mail, uint trial) {
    return mail + ((size_t)trial * s->population + s->first_search) * (3 + s->dim);
}

INLINE void run(Search *s, State *state, const Options *options, const Launch *launch,
                __global scalar *mail) {
    uint steps = launch->steps;
    if (launch->action == PROPOSE) {
        if (s->live) steps = min(steps, (uint)batch_size(s, state, options));
        slot(s, mail, 0)[2] = steps;
    }
    for (uint i = 0; i < steps; i++, s->step++) {
        __global scalar *trial = slot(s, mail, i);
        if (launch->action == PROPOSE) {
            s->moved = WHOLE_POINT;
            const mask wanted = s->live && propose(s, state, options);
            trial[0] = s->live ? one_if(wanted) : -1;
            trial[1] = s->moved;
            EACH_VARIABLE(s, j) trial[3 + j] = AT(s->x, j);
            if (s->moved != WHOLE_POINT) AT(s->x, s->moved) = s->before;
        } else if (s->live) {
            s->moved = (int)trial[1];
            if (s->moved == WHOLE_POINT)
                EACH_VARIABLE(s, j) AT(s->x, j) = trial[3 + j];
            else
                move(s, s->moved, trial[3 + s->moved]);
            take(s, state, options, trial[0] != 0, ranked(trial[2]));
        }
    }
}

#else

INLINE real evaluate(Search *s) {
#if INCREMENTAL
    if (s->moved != WHOLE_POINT) return value_after_move(s);
    return ranked(objective_afresh(OBJECTIVE_OF(s), &s->totals));
#else
    return ranked(objective(OBJECTIVE_OF(s)));
#endif
}

INLINE void run(Search *s, State *state, const Options *options, const Launch *launch,
                __global scalar *mail) {
    real count = AT(s->rows, COUNT_ROW);
    const uint end = s->step + launch->steps;
    Marks marks = marks_from(mail + (size_t)(s->first_search / LANES) * 2 * launch->marks, s->step,
                             launch->head_start, launch->first_age);
    while (s->step != end && any_lane(s->live)) {
        uint taken = 0;
#if INCREMENTAL && defined(RUNS)
        /* A mark ends a run only after a pair of moves, which leaves its rounding as it is. */
        const uint to_mark = (marks.step - s->step + 1) & ~1u;
        uint to_pause = 1 + -s->step % LONGEST_RUN;
        to_pause = to_mark < to_pause ? to_mark : to_pause;
        taken =
            run_of_moves(s, state, options, end - s->step < to_pause ? end - s->step : to_pause);
        count += s->live ? (real)((scalar)taken) : ZERO;
#endif
        if (!taken) {
            s->moved = WHOLE_POINT;
            mask wanted = propose(s, state, options);
            wanted &= s->live;
            count += one_if(wanted);
            take(s, state, options, wanted, evaluate(s));
            s->step++;
        }
#if INCREMENTAL
        /* Tied to the step's number, so that results do not depend on where launches end. */
        __global const int *table = s->table;
        if ((s->step & (RENEWAL_PERIOD - 1)) == 1 && s->moved != WHOLE_POINT)
            s->value = ranked(objective_from_cache(OBJECTIVE_OF(s), &s->totals));
#endif
        if (s->step >= marks.step)
            mark(&marks, s->step, lesser(s->live ? s->value : INF, s->record), count);
    }
    mark(&marks, end, s->record, count);
    AT(s->rows, COUNT_ROW) = count;
#ifdef MOVES
    if (launch->action == ADVANCE_AND_REMEMBER) remember(s, s->value);
#endif
}

#endif

/* Not inlined, because PoCL would then compile three copies of it. */
static KEPT_APART void serve(uint item, __global real *memory, __global real *work,
                             __global const scalar *restrict box,
                             __global const scalar *restrict data,
                             __global const int *restrict table,
                             __global const scalar *restrict shared, __global scalar *restrict mail,
                             const Options *given_options, const Launch *given_launch) {
    const Options options = *given_options;
    const Launch launch = *given_launch;
    Search s;
#if ON_HOST || INTERPRETED
    s.dim = launch.dim; /* one build then serves every dimension */
#else
    s.dim = DIM;
#endif
    s.rows = rows_of_item(memory, item, launch.rows);
    s.work = work;
    s.kept = &AT(s.rows, HEADER_ROWS);
    s.x = &AT(s.kept, KEPT_ROWS(table));
    s.low = box;
    s.high = box + s.dim;
    s.data = data;
    s.table = table;
    s.shared = shared;
    s.memory = (__global const scalar *)memory;
    s.row_count = launch.rows;
    s.population = launch.population;
    s.first_search = item * LANES;
    s.step = s.first_step = launch.step;
    s.seed = launch.seed;

    StateRows state;
    if (launch.action == BEGIN) {
        EACH_STATE_ROW(i) state.row[i] = ZERO;
#if INCREMENTAL
#define CLEAR_TOTAL(r) s.totals.value[r] = s.totals.trusted_above[r] = ZERO;
        EACH_REDUCTION(CLEAR_TOTAL)
#endif
        begin(&s, &state.fields, &options, &launch);
    } else {
        load(&s, &state, &launch);
        run(&s, &state.fields, &options, &launch, mail);
    }
    store(&s, &state);
}

/* Where a step reads only the neighbouring items, a CPU keeps a block of them in its cache for many
 * steps. Each step inside a block leaves out one more item at either end, and a second launch
 * catches those up, across the borders. There are `end_item` blocks, each twice `steps` or longer.
 */
#define ITEMS(launch) (((launch)->population + LANES - 1) / LANES)
INLINE uint2 block_at_step(const Launch *launch, uint block, uint t) {
    const uint first = (ulong)ITEMS(launch) * block / launch->end_item,
               end = (ulong)ITEMS(launch) * (block + 1) / launch->end_item;
    return launch->action == INSIDE_BLOCKS ? (uint2)(first + t, end - t)
                                           : (uint2)(end - t, end + t);
}

/* `box` holds the low bounds, the high bounds, the given start, and 1 for each integer. `mail` is
 * for the host: trials if it evaluates them, and otherwise marks. */
__kernel void steps(__global real *memory, __global real *scratch, __global const scalar *box,
                    __global const scalar *data, __global const int *table,
                    __global const scalar *shared, __global scalar *mail, Options options,
                    Launch launch) {
    const uint slot = get_global_id(0);
    __global real *work = rows_of_item(scratch, slot, launch.scratch_rows);
    REPEAT(turn, slot < launch.slots ? launch.share : 0) {
        const uint item = launch.first_item + item_in_slot(slot, launch.slots, launch.share, turn);
        if (item >= launch.end_item) return;
#if defined(READS_NEIGHBOURS) && RUNS_BLOCKS && !ON_HOST
        if (launch.action >= INSIDE_BLOCKS) {
            Launch single = launch;
            single.steps = 1;
            for (uint t = 0; t < launch.steps; t++, single.step++) {
                const uint2 span = block_at_step(&launch, item, t);
                for (uint i = span.x; i < span.y; i++)
                    serve(i % ITEMS(&launch), memory, work, box, data, table, shared, mail,
                          &options, &single);
            }
            continue;
        }
#endif
        serve(item, memory, work, box, data, table, shared, mail, &options, &launch);
    }
}
