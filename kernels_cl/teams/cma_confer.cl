/* What a team of CMA-ES does between generations; see team.cl. Lanes take neighbouring columns, so
 * every sum keeps its order. Each work-item works out the few scalars for itself. */

#include "group.cl"
#include "cma_table.cl"

#define EACH_FIELD(DO) \
    DO(1, sigma) DO(2, decay) DO(3, best) DO(4, stagnant) DO(5, median) DO(6, flat)
#define LOAD_FIELD(k, name) es.name = t.header[k];
#define STORE_FIELD(k, name) t.header[k] = first_lane(es.name);
#define DIAGONAL(matrix, i) (matrix)[(i) + (o->diagonal ? 0 : (i) * t.pitch)]

INLINE scalar draw(const Conference *c, uint which) {
    return (splitmix(c->seed, ((ulong)get_group_id(0) << 32) + ~which) >> 40) * K(0x1p-24);
}

INLINE void start_team(Table t, const Options *o, const Conference *c, __global const scalar *box) {
    EACH_SHARED(k, (t.samples - t.mean) + seats_for(o->members) * t.pitch) t.mean[k] = 0;
    together();
    EACH_SHARED(i, c->dim) {
        const scalar given = (box[2 * c->dim + i] - box[i]) / (box[c->dim + i] - box[i]);
        t.mean[i] = first_lane(unfold(c->has_start ? given : draw(c, 1 + i)));
        DIAGONAL(t.covariance, i) = DIAGONAL(t.factor, i) = 1;
    }
    EACH_SHARED(k, o->members) t.values[k] = (scalar)INFINITY, t.norms[k] = 1;
    together();
}

/* A member that was folded back lands nearer the centre than it was drawn, and so ranks too well.
 * On a rugged function that holds the mean at a bound when the minimum is merely near it. So the
 * ranks are regressed on the distance, and each is put back by what its member has been spared. */
INLINE void undo_folding(Table t, uint members) {
    scalar mean = 0, spared = 0, variance = 0, covariance = 0;
    REPEAT(k, members) mean += t.landed[k], spared += t.drawn[k] - t.landed[k];
    mean /= members;
    if (!(spared > K(0.01) * members)) return;
    REPEAT(rank, members) {
        const scalar offset = t.landed[(uint)t.order[rank]] - mean;
        variance += offset * offset;
        covariance += offset * (rank - K(0.5) * members);
    }
    const scalar slope = covariance > 0 ? covariance / variance : 0;
    together();
    EACH_SHARED(rank, members) {
        const uint k = (uint)t.order[rank];
        t.weights[rank] = rank + slope * (t.drawn[k] - t.landed[k]);
    }
    together();
    sort_in_group(t.weights, t.order, members);
}

/* Sorts the values, and moves the mean by equations 41 and 42. */
INLINE void recombine(Table t, const Options *o, uint dim, scalar sigma) {
    EACH_SHARED(k, o->members) t.order[k] = k;
    together();
    sort_in_group(t.values, t.order, o->members);
    undo_folding(t, o->members);
    EACH_SHARED(rank, o->members) {
        const uint k = (uint)t.order[rank];
        t.weights[k] = first_lane(weight_of(o, dim, (scalar)rank, t.norms[k]));
    }
    together();
    EACH_SHARED(span, t.pitch / LANES) {
        const uint j = span * LANES;
        real y = ZERO;
        REPEAT(rank, o->members / 2) {
            const uint k = (uint)t.order[rank];
            y += t.weights[k] * SPAN(t.samples, k * t.pitch + j);
        }
        SPAN(t.shift, j) = SPAN(t.unsolved, j) = y;
        SPAN(t.mean, j) += sigma * y;
    }
    together();
}

/* Equation 43. Returns the path's squared length. */
INLINE scalar extend_sigma_path(Table t, const Options *o, uint dim) {
    REPEAT(j, o->diagonal ? 0 : dim) {
        const scalar solved = t.unsolved[j] / DIAGONAL(t.factor, j);
        EACH_SHARED(k, dim - j - 1)
            t.unsolved[j + 1 + k] -= t.factor[(j + 1 + k) * t.pitch + j] * solved;
        together();
    }
    const scalar gain = first_lane(to_sigma_path(o));
    EACH_SHARED(i, dim)
        t.sigma_path[i] =
            (1 - o->c_sigma) * t.sigma_path[i] + gain * (t.unsolved[i] / DIAGONAL(t.factor, i));
    together();
    scalar squared = 0;
    REPEAT(i, dim) squared += t.sigma_path[i] * t.sigma_path[i];
    return squared;
}

/* Equations 45 and 47, four rows of the lower triangle at a time. */
INLINE void adapt_covariance(Table t, const Options *o, uint dim, Rates rates) {
    EACH_SHARED(i, dim)
        t.c_path[i] = (1 - o->c_c) * t.c_path[i] + first_lane(rates.to_c_path) * t.shift[i];
    together();
    const uint spans = t.pitch / LANES;
    EACH_SHARED(span, o->diagonal ? spans : 0) {
        const uint j = span * LANES;
        real sum = ZERO;
        REPEAT(k, o->members) {
            const real y = SPAN(t.samples, k * t.pitch + j);
            sum += t.weights[k] * y * y;
        }
        const real path = SPAN(t.c_path, j);
        SPAN(t.covariance, j) =
            rates.kept * SPAN(t.covariance, j) + o->c_1 * path * path + o->c_mu * sum;
    }
    EACH_SHARED(block, o->diagonal ? 0 : (dim + 3) / 4 * spans) {
        const uint i = block / spans * 4, j = block % spans * LANES;
        if (j > i + 3) continue;
        real sums[4] = {ZERO, ZERO, ZERO, ZERO};
        REPEAT(k, o->members) {
            __global scalar *y = t.samples + k * t.pitch;
            const real weighted = t.weights[k] * SPAN(y, j);
            EACH_OF_FOUR(m) sums[m] += y[i + m] * weighted;
        }
        EACH_OF_FOUR(m) {
            __global scalar *row = t.covariance + (i + m) * t.pitch;
            SPAN(row, j) = rates.kept * SPAN(row, j) +
                           o->c_1 * t.c_path[i + m] * SPAN(t.c_path, j) + o->c_mu * sums[m];
        }
    }
    together();
}

INLINE scalar left_of(Table t, uint i, uint j) {
    __global const scalar *a = t.factor + i * t.pitch, *b = t.factor + j * t.pitch;
    scalar left = t.covariance[i * t.pitch + j];
    REPEAT(k, j) left -= a[k] * b[k];
    return left;
}

/* Returns whether the matrix is still positive definite. */
INLINE bool factorise(Table t, const Options *o, uint dim) {
    bool sound = true;
    EACH_SHARED(i, o->diagonal ? dim : 0)
        t.factor[i] = first_lane(real_sqrt(greater(t.covariance[i], SMALLEST)));
    REPEAT(j, o->diagonal ? 0 : dim) {
        const scalar pivot = left_of(t, j, j);
        sound &= pivot > EPSILON * DIAGONAL(t.covariance, j);
        const scalar root = sound ? first_lane(real_sqrt(pivot)) : 1;
        EACH_SHARED(k, dim - j)
            t.factor[(j + k) * t.pitch + j] = k ? left_of(t, j + k, j) / root : root;
        together();
    }
    return sound;
}

__kernel void confer(__global scalar *tables, __global const scalar *box, Options options,
                     Conference c) {
    const Options *o = &options;
    const Table t = table_of(tables, get_group_id(0), c.dim, o);
    if (!c.teams || (c.generation && !IS_LIVE(t.header))) return;
    Strategy es;
    mask live = EVERY_LANE;
    if (c.generation == 0) {
        start_strategy(&es, o, draw(&c, 0));
        start_team(t, o, &c, box);
    } else {
        EACH_FIELD(LOAD_FIELD)
        recombine(t, o, c.dim, SIGMA(t));
        live = is_promising(&es, o, t.values[0], t.values[o->members / 2], INF);
        adapt_covariance(t, o, c.dim, adapt_sigma(&es, o, c.dim, extend_sigma_path(t, o, c.dim)));
        real widest = ZERO;
        REPEAT(i, c.dim) widest = greater(DIAGONAL(t.covariance, i), widest);
        live &= limit_reach(&es, o, widest);
        if (c.generation % o->factor_every == 0) live &= lanes_if(factorise(t, o, c.dim));
    }
    EACH_SHARED(i, c.dim) {
        t.centre[i] = first_lane(fold(t.mean[i]));
        t.precision[i] =
            first_lane(ONE / greater(es.sigma * es.sigma * DIAGONAL(t.covariance, i), SMALLEST));
    }
    if (ME != 0) return;
    EACH_FIELD(STORE_FIELD)
    IS_LIVE(t.header) = any_lane(live);
}
