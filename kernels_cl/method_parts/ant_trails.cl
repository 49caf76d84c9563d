/* What an ant colony does between generations: choose the elites, and let them mark the trails. */

#include "least.cl"
#include "trail.cl"

typedef struct {
    scalar deposit, evaporation, sensitivity, initial_pheromone;
    uint population, rows, point_row, dim, elites, bins, trails;
    uint generation;
} Colony;

/* Elites are kept as a value and then each coordinate's fraction of its range. Two lists take
 * turns, since the old elites compete with the new ants. */
INLINE __global scalar *elite(__global scalar *lists, Colony c, uint generation, uint rank) {
    return lists + ((size_t)(generation % 2) * c.elites + rank) * (1 + c.dim);
}

/* Candidates are dealt into hands, each of which shows its best; only a winning hand looks again.
 */
#define HANDS (GROUP > 64 ? GROUP : 64)

/* The hand's best candidate that ranks after `last`. Ants are numbered after old elites. */
INLINE Candidate next_best(__global const scalar *memory, __global scalar *lists, Colony c,
                           uint hand, Candidate last, bool first) {
    Candidate best = NOBODY;
    for (uint i = hand; i < c.elites + c.population; i += HANDS) {
        if (i < c.elites && c.generation == 0) continue;
        const scalar value = i < c.elites ? elite(lists, c, c.generation + 1, i)[0]
                                          : memory[place_of_search(i - c.elites, c.rows)];
        const Candidate next = {value, i};
        if (precedes(next, best) && (first || precedes(last, next))) best = next;
    }
    return best;
}

__kernel __attribute__((reqd_work_group_size(GROUP, 1, 1))) void choose_elites(
    __global const scalar *memory, __global const scalar *box, __global scalar *lists, Colony c) {
    __local Candidate candidates[GROUP], shown[HANDS];
    const uint me = get_local_id(0);
    const Candidate nobody = NOBODY;
    for (uint hand = me; hand < HANDS; hand += GROUP)
        shown[hand] = next_best(memory, lists, c, hand, nobody, true);
    for (uint rank = 0; rank < c.elites; rank++) {
        Candidate mine = nobody;
        for (uint hand = me; hand < HANDS; hand += GROUP)
            if (precedes(shown[hand], mine)) mine = shown[hand];
        const Candidate winner = least_in_group(candidates, mine);
        __global scalar *place = elite(lists, c, c.generation, rank);
        for (uint j = get_local_id(0); j < c.dim; j += GROUP) {
            if (winner.index < c.elites) {
                place[1 + j] = elite(lists, c, c.generation + 1, winner.index)[1 + j];
            } else {
                const size_t ant = place_of_search(winner.index - c.elites, c.rows);
                const scalar x = memory[ant + (size_t)(c.point_row + j) * TILE];
                place[1 + j] = (x - box[j]) / (box[c.dim + j] - box[j]);
            }
        }
        if (winner.index == mine.index) {
            place[0] = winner.key;
            shown[winner.index % HANDS] =
                next_best(memory, lists, c, winner.index % HANDS, winner, false);
        }
    }
}

/* Turns weights that average 1 into an alias table: each light bin is topped up from a heavy one,
 * which may become light in turn. */
INLINE void make_alias_table(__global scalar *trail, uint bins) {
    __global scalar *stay = WEIGHTS(trail, bins);
    uint heavy = 0;
    for (uint next = 0; next < bins; next++) {
        for (uint light = next; stay[light] < 1; light = heavy) {
            while (heavy < bins && stay[heavy] < 1) heavy++;
            if (heavy == bins) return; /* what is left differs from 1 by rounding */
            ALIASES(trail, bins)[light] = (uint)(stay[light] * 65535 + K(0.5)) << 16 | heavy;
            stay[heavy] -= 1 - stay[light];
            if (heavy > next) break;
        }
    }
}

/* One work-item a trail: equations 1 to 3. The paper deposits Q / cost, which fails for costs that
 * are zero or negative; we deposit Q / rank, and nothing for inf or NaN. */
__kernel void lay_trails(__global scalar *lists, __global scalar *trails, Colony c) {
    const uint t = get_global_id(0);
    if (t >= c.trails) return;
    __global scalar *trail = trails + t * TRAIL_SIZE(c.bins);
    __global scalar *pheromone = PHEROMONE(trail, c.bins), *anchors = ANCHORS(trail, c.bins);
    const bool is_blank = !(elite(lists, c, c.generation, 0)[0] < LARGEST);

    for (uint bin = 0; bin < c.bins; bin++) {
        if (c.generation == 0) anchors[bin] = (bin + K(0.5)) / c.bins;
        const scalar left =
            (c.generation == 0 ? c.initial_pheromone : pheromone[bin]) * (1 - c.evaporation);
        /* Subnormal numbers are slow. */
        pheromone[bin] = is_blank ? c.initial_pheromone : left < K(1e-30) ? 0 : left;
    }
    for (uint rank = c.elites; rank-- > 0;) {
        if (!(elite(lists, c, c.generation, rank)[0] < LARGEST)) continue;
        for (uint j = t; j < c.dim; j += c.trails) {
            const scalar fraction = elite(lists, c, c.generation, rank)[1 + j];
            const uint scaled = (uint)(fraction * c.bins),
                       bin = scaled < c.bins ? scaled : c.bins - 1;
            pheromone[bin] += c.deposit / (rank + 1);
            anchors[bin] = fraction;
        }
    }
    uint strongest = 0;
    for (uint bin = 1; bin < c.bins; bin++)
        if (pheromone[bin] > pheromone[strongest]) strongest = bin;
    STRONGEST(trail, c.bins) = is_blank ? -1 : anchors[strongest];

    __global scalar *stay = WEIGHTS(trail, c.bins);
    const scalar unit = 1 / pheromone[strongest];
    scalar total = 0;
    for (uint bin = 0; bin < c.bins; bin++) {
        const scalar share = pheromone[bin] * unit;
        total += stay[bin] = c.sensitivity == 1 ? share : pow(share, c.sensitivity);
        ALIASES(trail, c.bins)[bin] = bin;
    }
    const scalar to_average_one = c.bins / total;
    for (uint bin = 0; bin < c.bins; bin++) stay[bin] *= to_average_one;
    make_alias_table(trail, c.bins);
}
