/* What a team of differential evolution does between generations; see team.cl. */

#include "group.cl"
#include "de_table.cl"

#define HANDS 32 /* partial sums, whatever the group's size */

INLINE void start_team(Table t, const Options *o) {
    EACH_SHARED(k, seats_for(o->members)) {
        t.values[k] = (scalar)INFINITY;
        t.weights[k] = t.tried_f[k] = t.tried_cr[k] = 0;
        t.order[k] = t.ranks[k] = k;
    }
    EACH_SHARED(k, MEMORIES) t.mean_f[k] = FIRST_F, t.mean_cr[k] = FIRST_CR;
    if (ME == 0) IS_LIVE(t.header) = 1, MEMBERS(t) = o->members, SPENT(t) = 0;
}

INLINE void learn_rates(Table t, uint members, uint memory, __local Successes *hands) {
    const Successes none = {ZERO, ZERO, ZERO, ZERO};
    EACH_SHARED(hand, HANDS) {
        Successes sums = none;
        for (uint rank = hand; rank < members; rank += HANDS) {
            const uint k = (uint)t.order[rank];
            note_success(&sums, t.weights[k], t.tried_f[k], t.tried_cr[k]);
        }
        hands[hand] = sums;
    }
    together();
    if (ME != 0) return;
    Successes all = none;
    REPEAT(hand, HANDS) {
        all.f_squares += hands[hand].f_squares, all.f_sum += hands[hand].f_sum;
        all.cr_squares += hands[hand].cr_squares, all.cr_sum += hands[hand].cr_sum;
    }
    t.mean_f[memory] = first_lane(next_f(&all, t.mean_f[memory]));
    t.mean_cr[memory] = first_lane(next_cr(&all, t.mean_cr[memory]));
}

__kernel void confer(__global scalar *tables, __global const scalar *box, Options options,
                     Conference c) {
    __local Successes hands[HANDS];
    const Options *o = &options;
    const Table t = table_of(tables, get_group_id(0), o);
    if (c.teams && !c.generation) start_team(t, o);
    if (!c.generation || !IS_LIVE(t.header)) return;
    const uint members = (uint)MEMBERS(t), spent = SPENT(t) + members;
    learn_rates(t, members, (c.generation - 1) % MEMORIES, hands);
    EACH_SHARED(rank, members) t.sorted[rank] = t.values[(uint)t.order[rank]];
    together();
    sort_in_group(t.sorted, t.order, members);
    EACH_SHARED(rank, members) t.ranks[(uint)t.order[rank]] = rank;
    if (ME != 0) return;
    SPENT(t) = spent;
    MEMBERS(t) = members_after(o, spent);
    IS_LIVE(t.header) =
        spent < o->total_steps &&
        any_lane(is_promising(o, c.generation, t.sorted[0], t.sorted[members - 1], INF));
}
