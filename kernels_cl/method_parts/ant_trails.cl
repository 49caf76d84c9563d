/* What an ant colony does between generations: choose the elites, and let them mark the trails. */

#include "group.cl"
#include "trail.cl"

typedef struct {
    scalar deposit, evaporation, sensitivity, initial_pheromone;
    uint population, rows, point_row, dim, elites, bins, trails;
    uint generation;
    uint ants_a_part, parts, is_final; /* see choose_elites() */
} Colony;

/* Elites are kept as a value and then each coordinate's fraction of its range. Two lists take
 * turns, since the old elites compete with the new ants. */
INLINE __global scalar *elite(__global scalar *lists, Colony c, uint generation, uint rank) {
    return lists + ((size_t)(generation % 2) * c.elites + rank) * (1 + c.dim);
}

/* Candidates are dealt into hands, each of which shows its best; only a winning hand looks again.
 */
#define HANDS (GROUP > 64 ? GROUP : 64)

/* The candidates of one group: any old elites, and then a run of the ants or of a shortlist. */
typedef struct {
    __global const scalar *memory, *old_elites;
    __global const uint *shortlist;
    uint old, first, count;
    bool is_shortlisted;
} Field;

/* The hand's best candidate that ranks after `last`. Ants are numbered after old elites. */
INLINE Candidate next_best(Field field, Colony c, uint hand, Candidate last, bool is_first) {
    Candidate best = NOBODY;
    for (uint i = hand; i < field.old + field.count; i += HANDS) {
        Candidate next = {0, i};
        if (i < field.old) {
            next.key = field.old_elites[i * (1 + c.dim)];
        } else {
            const uint place = field.first + i - field.old;
            const uint ant = field.is_shortlisted ? field.shortlist[place] : place;
            if (ant >= c.population) continue;
            next.key = field.memory[place_of_search(ant, c.rows)];
            next.index = c.elites + ant;
        }
        if (precedes(next, best) && (is_first || precedes(last, next))) best = next;
    }
    return best;
}

INLINE void copy_elite(Field field, Colony c, __global const scalar *box, Candidate winner,
                       __global scalar *to) {
    if (ME == 0) to[0] = winner.key;
    EACH_SHARED(j, c.dim) {
        if (winner.index < c.elites) {
            to[1 + j] = field.old_elites[winner.index * (1 + c.dim) + 1 + j];
        } else {
            const size_t ant = place_of_search(winner.index - c.elites, c.rows);
            const scalar x = field.memory[ant + (size_t)(c.point_row + j) * TILE];
            to[1 + j] = (x - box[j]) / (box[c.dim + j] - box[j]);
        }
    }
}

/* With several `parts`, a first launch has a group shortlist the best ants of each. */
__kernel void choose_elites(__global const scalar *memory, __global const scalar *box,
                            __global scalar *lists, __global uint *shortlist, Colony c) {
    __local Candidate candidates[GROUP], shown[HANDS];
    const uint part = get_group_id(0);
    const bool is_shortlisted = c.is_final && c.parts > 1;
    const Field field = {memory,
                         elite(lists, c, c.generation + 1, 0),
                         shortlist,
                         c.is_final && c.generation ? c.elites : 0,
                         part * c.ants_a_part,
                         is_shortlisted ? c.parts * c.elites : c.ants_a_part,
                         is_shortlisted};
    const Candidate nobody = NOBODY;
    EACH_SHARED(hand, HANDS) shown[hand] = next_best(field, c, hand, nobody, true);
    for (uint rank = 0; rank < c.elites; rank++) {
        Candidate mine = nobody;
        EACH_SHARED(hand, HANDS)
            if (precedes(shown[hand], mine)) mine = shown[hand];
        const Candidate winner = least_in_group(candidates, mine);
        if (c.is_final)
            copy_elite(field, c, box, winner, elite(lists, c, c.generation, rank));
        else if (ME == 0)
            shortlist[part * c.elites + rank] = winner.index - c.elites;
        EACH_SHARED(hand, HANDS)
            if (shown[hand].index == winner.index)
                shown[hand] = next_best(field, c, hand, winner, false);
    }
}

/* The bins from `first` to before `end` belong to this work-item. */
typedef struct {
    __global scalar *trail;
    uint count, first, end;
} Bins;

#define EACH_OWN(bin, bins) \
    _Pragma("nounroll") for (uint bin = (bins).first; bin < (bins).end; bin++)

/* Equations 1 to 3. The paper deposits Q / cost, which fails for costs that are zero or negative;
 * we deposit Q / rank, and nothing for inf or NaN. */
INLINE void renew_pheromone(Bins bins, Colony c, __global scalar *lists, bool is_blank) {
    __global scalar *pheromone = PHEROMONE(bins.trail, c.bins),
                    *anchors = ANCHORS(bins.trail, c.bins);
    EACH_OWN(bin, bins) {
        if (c.generation == 0) anchors[bin] = (bin + K(0.5)) / c.bins;
        const scalar left =
            (c.generation == 0 ? c.initial_pheromone : pheromone[bin]) * (1 - c.evaporation);
        /* Subnormal numbers are slow. */
        pheromone[bin] = is_blank ? c.initial_pheromone : left < K(1e-30) ? 0 : left;
    }
    for (uint rank = c.elites; rank-- > 0;) {
        if (!(elite(lists, c, c.generation, rank)[0] < LARGEST)) continue;
        for (uint j = get_group_id(0); j < c.dim; j += c.trails) {
            const scalar fraction = elite(lists, c, c.generation, rank)[1 + j];
            const uint scaled = (uint)(fraction * c.bins),
                       bin = scaled < c.bins ? scaled : c.bins - 1;
            if (bin < bins.first || bin >= bins.end) continue;
            pheromone[bin] += c.deposit / (rank + 1);
            anchors[bin] = fraction;
        }
    }
}

#define FULL 65535u /* the weight of an average bin */

/* The first bin, from `from` on, whose running sum reaches `level`. */
INLINE uint first_to_reach(__global const uint *sums, uint from, uint end, uint level) {
    if (from < end && sums[from] >= level) return from;
    while (from < end) {
        const uint middle = (from + end) / 2;
        if (sums[middle] >= level)
            end = middle;
        else
            from = middle + 1;
    }
    return from;
}

/* Turns weights into an alias table, by running sums (Huebschle-Schneider and Sanders). The light
 * bins, in order, are topped up from the heavy ones. A heavy bin that has given too much is topped
 * up from the next. What rounding leaves over goes to the strongest. */
INLINE void make_alias_table(Bins bins, uint strongest, __local long *room) {
    __global uint *table = ALIASES(bins.trail, bins.count);
    __global uint *lacking = LACKING(bins.trail, bins.count),
                  *spare = SPARE(bins.trail, bins.count);
    long lacked = 0, spared = 0, total;
    EACH_OWN(bin, bins)
        lacked += FULL - min(table[bin], FULL), spared += table[bin] - min(table[bin], FULL);
    lacked = sum_before(room, lacked, &total);
    spared = sum_before(room, spared, &total);
    EACH_OWN(bin, bins) {
        lacking[bin] = lacked += FULL - min(table[bin], FULL);
        spare[bin] = spared += table[bin] - min(table[bin], FULL);
    }
    together();
    uint giver = 0;
    EACH_OWN(bin, bins) {
        uint stay = table[bin], alias;
        if (stay <= FULL) {
            alias = giver =
                first_to_reach(spare, giver, bins.count, lacking[bin] - (FULL - stay) + 1);
        } else {
            const uint last_taker = first_to_reach(lacking, 0, bins.count, spare[bin]);
            stay = last_taker < bins.count ? FULL - (lacking[last_taker] - spare[bin]) : FULL;
            alias = first_to_reach(spare, bin, bins.count, spare[bin] + 1);
        }
        table[bin] = stay << 16 | (alias < bins.count ? alias : strongest);
    }
}

/* A group for each trail. */
__kernel void lay_trails(__global scalar *lists, __global scalar *trails, Colony c) {
    __local Candidate candidates[GROUP];
    __local long numbers[GROUP];
    __global scalar *trail = trails + get_group_id(0) * TRAIL_SIZE(c.bins);
    const Bins bins = {trail, c.bins, c.bins * ME / WORKERS, c.bins * (ME + 1) / WORKERS};
    const bool is_blank = !(elite(lists, c, c.generation, 0)[0] < LARGEST);
    renew_pheromone(bins, c, lists, is_blank);

    Candidate strongest = NOBODY;
    EACH_OWN(bin, bins) {
        const Candidate next = {-PHEROMONE(trail, c.bins)[bin], bin};
        if (next.key < strongest.key) strongest = next;
    }
    strongest = least_in_group(candidates, strongest);
    if (ME == 0 && c.bins)
        STRONGEST(trail, c.bins) = is_blank ? -1 : ANCHORS(trail, c.bins)[strongest.index];

    /* Whole numbers add up to the same in any order. */
    __global uint *weights = ALIASES(trail, c.bins);
    const scalar unit = -1 / strongest.key;
    long total = 0;
    EACH_OWN(bin, bins) {
        const scalar share = PHEROMONE(trail, c.bins)[bin] * unit;
        const scalar raised = c.sensitivity == 1 ? share : pow(share, c.sensitivity);
        total += weights[bin] = (uint)((raised < 1 ? raised : 1) * K(0x1p30));
    }
    const scalar to_average_full = (scalar)FULL * c.bins / sum_in_group(numbers, total);
    EACH_OWN(bin, bins) weights[bin] = (uint)(weights[bin] * to_average_full);
    make_alias_table(bins, strongest.index, numbers);
}
