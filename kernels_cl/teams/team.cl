/* A team is one population whose members lie side by side, a search each, in `seats` that are a
 * multiple of 32. A generation takes two launches. In `steps`, each member draws and evaluates its
 * trial. In `confer`, a work-group for each team ranks them and adapts. They talk through the
 * team's table. clsolvers/search/populations/teams.py runs them.
 */

#include "rows.cl"

typedef struct {
    ulong seed;
    uint teams, dim, generation, has_start;
} Conference;

INLINE uint seats_for(uint members) { return (members + 31) & ~31u; }

/* LANES neighbouring numbers of a table, as one real. */
#define SPAN(table, first) (*(__global unaligned *)((table) + (first)))

#define IS_LIVE(table) (table)[0]
