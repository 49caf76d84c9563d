/* Nelder and Mead's simplex search, with Gao and Han's coefficients.
 *
 * The simplex spans `size` variables. If that is all of them, a visit lasts until the simplex
 * collapses, and another follows from its best vertex. Otherwise, as in Rowan's Subplex, visits of
 * a fixed length take the variables a few at a time. Lanes are in different phases, so every step
 * does the work of all phases under masks.
 */

#include "search.cl"

#define BUILD 0
#define REFLECT 1
#define EXPAND 2
#define CONTRACT_OUTSIDE 3
#define CONTRACT_INSIDE 4

typedef struct {
    scalar step, xtol, ftol;
    scalar expansion, contraction, shrinkage;
    int size;
    uint visit_steps; /* 0 if the simplex spans every variable */
} Options;

typedef struct {
    real phase;
    real building; /* the vertex being evaluated, in the BUILD phase */
    real reflected_value;
    real entry_value; /* when this visit began */
    real widest;      /* the longest step left by this cycle's visits */
} State;

typedef struct {
    real best, worst; /* which vertices */
    real best_value, second_worst_value, worst_value;
} Order;

#define STEPS own_vector(s, 0) /* as fractions of each range */
#define VERTEX(i) (&AT(own_vector(s, 1), (i) * (o->size + 1)))
#define VALUE_OF(i) AT(VERTEX(i), o->size)
#define REFLECTED VERTEX(o->size + 1)
#define ENTRY VERTEX(o->size + 2)
#define VARIABLES VERTEX(o->size + 3) /* of the visit; see holding() */
#define VARIABLE(c) (int)count_in(AT(VARIABLES, c))

/* Coordinate c of a visit's simplex. Every other cycle groups neighbours, which are often coupled;
 * the rest stride by a prime above any dimension, which permutes the variables. */
INLINE int variable(const Search *s, const Options *o, uint visit, int c) {
    if (o->visit_steps == 0) return c;
    const uint visits = (s->dim + o->size - 1) / o->size, cycle = visit / visits;
    const ulong stride = cycle % 2 == 0   ? 1
                         : cycle % 6 == 1 ? 104729
                         : cycle % 6 == 3 ? 1299709
                                          : 15485863;
    return (cycle + (visit % visits * o->size + c) * stride) % s->dim;
}

INLINE uint visit_of(const Search *s, const Options *o) {
    return o->visit_steps ? (s->step - 1) / o->visit_steps : 0;
}

INLINE Order order_of(const Search *s, const Options *o) {
    Order order = {ZERO, ZERO, VALUE_OF(0), -INF, VALUE_OF(0)};
    REPEAT(k, o->size) {
        const real index = (scalar)(k + 1), value = VALUE_OF(k + 1);
        order.best = value < order.best_value ? index : order.best;
        order.best_value = lesser(value, order.best_value);
        order.second_worst_value =
            greater(lesser(value, order.worst_value), order.second_worst_value);
        order.worst = value >= order.worst_value ? index : order.worst;
        order.worst_value = greater(value, order.worst_value);
    }
    return order;
}

INLINE real coordinate(const Search *s, const Options *o, real vertex, int c) {
    real found = AT(VERTEX(0), c);
    REPEAT(k, o->size) found = vertex == (scalar)(k + 1) ? AT(VERTEX(k + 1), c) : found;
    return found;
}

INLINE real extent(const Search *s, const Options *o, int c) {
    real least = INF, most = -INF;
    REPEAT(i, o->size + 1) {
        least = lesser(AT(VERTEX(i), c), least);
        most = greater(AT(VERTEX(i), c), most);
    }
    return most - least;
}

INLINE void rebuild_from_vertex_one(State *simplex, mask chosen) {
    simplex->phase = chosen ? (real)(BUILD) : simplex->phase;
    simplex->building = chosen ? ONE : simplex->building;
}

/* A simplex along the axes around X, whose value is `value`. */
INLINE void begin_visit(Search *s, State *simplex, const Options *o, uint visit, mask chosen,
                        real value) {
    REPEAT(c, o->size) {
        const int j = variable(s, o, visit, c);
        AT(VARIABLES, c) = holding(j);
        const real x = AT(s->x, j), h = step_length(s, j, greater(AT(STEPS, j), o->xtol));
        const real away = into_box(s, j, x + h <= s->high[j] ? x + h : x - h);
        AT(ENTRY, c) = chosen ? x : AT(ENTRY, c);
        REPEAT(i, o->size + 1)
            AT(VERTEX(i), c) = chosen ? (i == c + 1 ? away : x) : AT(VERTEX(i), c);
    }
    REPEAT(i, o->size + 1) VALUE_OF(i) = chosen ? (i == 0 ? value : INF) : VALUE_OF(i);
    simplex->entry_value = chosen ? value : simplex->entry_value;
    rebuild_from_vertex_one(simplex, chosen);
}

/* Moves X to the best vertex. The next steps follow how far that was, or shrink without a gain. */
INLINE void end_visit(Search *s, State *simplex, const Options *o, uint visit, mask chosen,
                      Order order) {
    const mask gained = simplex->entry_value - order.best_value > o->ftol;
    real farthest = ZERO;
    REPEAT(c, o->size) {
        const int j = VARIABLE(c);
        AT(s->x, j) = chosen ? coordinate(s, o, order.best, c) : AT(s->x, j);
        farthest = greater(magnitude(AT(s->x, j) - AT(ENTRY, c)) / range(s, j), farthest);
    }
    REPEAT(c, o->size) {
        const int j = VARIABLE(c);
        const real left = extent(s, o, c) / range(s, j);
        const real travelled = magnitude(AT(s->x, j) - AT(ENTRY, c)) / range(s, j);
        const real next = gained ? greater(greater(travelled, farthest / 4) / 2, left)
                                 : lesser(left, AT(STEPS, j) / 8);
        AT(STEPS, j) = chosen ? lesser(next, o->step) : AT(STEPS, j);
        simplex->widest = chosen ? greater(next, simplex->widest) : simplex->widest;
    }
    const uint visits = (s->dim + o->size - 1) / o->size;
    if (visit % visits == visits - 1) {
        s->live &= !chosen | (simplex->widest > o->xtol);
        simplex->widest = ZERO;
    }
}

INLINE mask has_collapsed(const Search *s, const State *simplex, const Options *o, Order order) {
    mask small = EVERY_LANE;
    REPEAT(c, o->size) small &= extent(s, o, c) <= o->xtol * range(s, c);
    const mask flat = !(order.worst_value - order.best_value > o->ftol);
    return (simplex->phase == REFLECT) & (small | flat);
}

INLINE void start(Search *s, State *simplex, const Options *o) {
    fill_rows(STEPS, s->dim, o->step);
    fill_rows(VERTEX(0), (o->size + 3) * (o->size + 1), ZERO);
}

INLINE mask propose(Search *s, State *simplex, const Options *o) {
    if (s->step == 0) return EVERY_LANE;
    const uint visit = visit_of(s, o);
    const Order order = order_of(s, o);
    const mask over = o->visit_steps ? lanes_if(visit > 0 && (s->step - 1) % o->visit_steps == 0)
                                     : has_collapsed(s, simplex, o, order);
    if (RARELY(any_lane(over))) {
        end_visit(s, simplex, o, o->visit_steps ? visit - 1 : 0, over, order);
        begin_visit(s, simplex, o, visit, over, order.best_value);
    }
    const real phase = simplex->phase;
    const real reach = phase == REFLECT            ? ONE
                       : phase == EXPAND           ? (real)(o->expansion)
                       : phase == CONTRACT_OUTSIDE ? (real)(o->contraction)
                                                   : (real)(-o->contraction);
    const real stretch = (ONE + reach) * (1 / (scalar)o->size);
    const real picked = phase == BUILD ? simplex->building : order.worst;
    REPEAT(c, o->size) {
        const int j = VARIABLE(c);
        const real from = coordinate(s, o, picked, c);
        real offsets = ZERO; /* from the worst vertex, which rounds less than a plain centroid */
        REPEAT(i, o->size + 1) offsets += AT(VERTEX(i), c) - from;
        AT(s->x, j) = phase == BUILD ? from : into_box(s, j, from + stretch * offsets);
    }
    return EVERY_LANE;
}

INLINE void shrink(Search *s, State *simplex, const Options *o, mask chosen, Order order) {
    REPEAT(c, o->size) {
        const real best = coordinate(s, o, order.best, c), first = AT(VERTEX(0), c);
        AT(VERTEX(0), c) = chosen ? best : first;
        REPEAT(k, o->size) {
            const real here = AT(VERTEX(k + 1), c),
                       from = order.best == (scalar)(k + 1) ? first : here;
            AT(VERTEX(k + 1), c) = chosen ? best + o->shrinkage * (from - best) : here;
        }
    }
    REPEAT(i, o->size + 1) VALUE_OF(i) = chosen ? (i == 0 ? order.best_value : INF) : VALUE_OF(i);
    rebuild_from_vertex_one(simplex, chosen);
}

INLINE void accept(Search *s, State *simplex, const Options *o, real value) {
    if (s->step == 0) {
        begin_visit(s, simplex, o, 0, EVERY_LANE, value);
        return;
    }
    const Order order = order_of(s, o);
    const real phase = simplex->phase, reflected_value = simplex->reflected_value;
    const mask building = phase == BUILD, reflecting = phase == REFLECT;
    const mask contracted = ((phase == CONTRACT_OUTSIDE) & (value <= reflected_value)) |
                            ((phase == CONTRACT_INSIDE) & (value < order.worst_value));
    const mask middling =
        reflecting & (value >= order.best_value) & (value < order.second_worst_value);
    const mask replace = building | middling | contracted | (phase == EXPAND);
    const mask use_reflected = (phase == EXPAND) & (value >= reflected_value);
    const real replaced = replace ? (building ? simplex->building : order.worst) : -ONE;

    REPEAT(c, o->size + 1) {
        const real tried = c < o->size ? AT(s->x, VARIABLE(c)) : value;
        AT(REFLECTED, c) = reflecting ? tried : AT(REFLECTED, c);
        const real entering = use_reflected ? AT(REFLECTED, c) : tried;
        REPEAT(i, o->size + 1)
            AT(VERTEX(i), c) = replaced == (scalar)i ? entering : AT(VERTEX(i), c);
    }
    const real after_reflection = value < order.best_value    ? (real)(EXPAND)
                                  : value < order.worst_value ? (real)(CONTRACT_OUTSIDE)
                                                              : (real)(CONTRACT_INSIDE);
    const mask still_building = building & (simplex->building < (scalar)o->size);
    simplex->reflected_value = reflecting ? value : reflected_value;
    simplex->building += one_if(building);
    simplex->phase = still_building ? (real)(BUILD) : replace ? (real)(REFLECT) : after_reflection;

    const mask failed = (phase >= CONTRACT_OUTSIDE) & !contracted;
    if (any_lane(failed)) shrink(s, simplex, o, failed, order);
}

#include "steps.cl"
