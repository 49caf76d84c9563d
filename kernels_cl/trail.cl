/* One pheromone trail: a variable's range cut into bins. */

#define PHEROMONE(trail, bins) (trail)
#define CUMULATIVE(trail, bins) ((trail) + (bins))
/* Where in its bin the best elite to mark it last stood, as a fraction of the range. */
#define ANCHORS(trail, bins) ((trail) + 2 * (bins))
/* The anchor of the bin with most pheromone. */
#define STRONGEST(trail, bins) (trail)[3 * (bins)]
#define TRAIL_SIZE(bins) (3 * (size_t)(bins) + 1)
