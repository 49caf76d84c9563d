"""Lets tests step a method's kernel by hand and read its memory."""

import math

import numpy as np

from clsolvers import PatternSearch
from clsolvers.device import discovery
from clsolvers.device.layout import VALUE_ROW
from clsolvers.device.runtime import runtime_for
from clsolvers.objective.box import Box, read_bounds
from clsolvers.objective.compiling import compile_for_search
from clsolvers.objective.constraints import RANKINGS
from clsolvers.objective.function import Objective
from clsolvers.search.accounts import Accounts
from clsolvers.search.context import Allowance, Context, SharedState
from clsolvers.search.populations import make_population


def context_for(fun, bounds, *, dtype="float64", incremental=True, seed=0, start=None):
    box = Box(read_bounds(bounds), None, dtype)
    objective = Objective(fun, (), (), RANKINGS[dtype])
    accounts = Accounts(objective, box, None, None)
    runtime = runtime_for(discovery.choose(None), dtype)
    program, _ = compile_for_search(objective, box, runtime)
    shared = SharedState(accounts, runtime, program, None, incremental)
    return Context(shared, "", seed, Allowance(math.inf, 0, math.inf, start))


def walks(context, size, step=0.05, min_step=0.05 / 2**16):
    options = {"step": step, "min_step": min_step, "per_variable": 0}
    return make_population(
        context,
        PatternSearch(),
        size=size,
        options=options,
        period=2 * context.dim,
    )


def take_steps(population, count):
    list(population.finish(population.step + count))


def rows_of(population):
    layout = population.layout
    memory = population.runtime.download(
        population.memory, layout.padded(population.size) * population.rows
    )
    return layout.unpack(memory, population.rows)[: population.size].astype(float)


def vector(population, k=0, length=None):
    """Vector 0 is the point, 1 the record, and the method's own follow."""
    start = population.point_row + k * population.context.dim
    return rows_of(population)[:, start : start + (length or population.context.dim)]


def values_of(population):
    """With inf and NaN as themselves, not as the kernels rank them."""
    ranked = rows_of(population)[:, VALUE_ROW]
    largest = np.finfo(population.runtime.dtype).max
    return np.where(ranked == np.inf, np.nan, np.where(ranked == largest, np.inf, ranked))


def words_to_draw(population, count):
    """The words that each float64 search will draw next, by xoshiro256+ in NumPy."""
    a, b, c, d = np.ascontiguousarray(rows_of(population)[:, 4:8]).view(np.uint64).T.copy()
    draws = []
    for _ in range(count):
        draws.append(a + d)
        shifted = b << np.uint64(17)
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= shifted
        d = (d << np.uint64(45)) | (d >> np.uint64(19))
    return np.array(draws).T


def uniform(words):
    return (words >> np.uint64(12)) / 2.0**52


def coarse_pair(words):
    return [(words >> np.uint64(shift)) % np.uint64(2**30) / 2.0**30 for shift in (34, 4)]


class Recorder:
    """An objective that keeps every point and value."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x, *args):
        value = self.fun(x, *args)
        self.points.append(x.copy())
        self.values.append(value)
        return value
