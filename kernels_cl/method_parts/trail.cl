/* One pheromone trail: a variable's range cut into bins. */

#define PHEROMONE(trail, bins) (trail)
/* Where in its bin the best elite to mark it last stood, as a fraction of the range. */
#define ANCHORS(trail, bins) ((trail) + (bins))
/* Running sums of how far the bins' weights are below and above the average. */
#define LACKING(trail, bins) ((__global uint *)((trail) + 2 * (bins)))
#define SPARE(trail, bins) ((__global uint *)((trail) + 4 * (bins)))
/* Walker's alias table, packed small enough to stay in cache: in the upper half of an entry the
 * chance of staying in the bin, in the lower half the bin to take otherwise. */
#define ALIASES(trail, bins) ((__global uint *)((trail) + 3 * (bins)))
/* The anchor of the bin with most pheromone; negative until some ant has found a finite value. */
#define STRONGEST(trail, bins) (trail)[5 * (bins)]
#define TRAIL_SIZE(bins) (5 * (size_t)(bins) + 1)
