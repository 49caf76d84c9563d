/* Marks a function that is used in many places. Beside the interpreter, a quick build matters more
 * than the cost of calling it. Include this after "objective.cl". */

#include "lanes.cl"

#if INTERPRETED || ON_HOST
#define SHARED static KEPT_APART
#else
#define SHARED INLINE
#endif
