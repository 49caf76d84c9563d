"""`auto` on very many rows: it explores samples of them, and finishes on all."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clsolvers.compiler.graph.large_sums import LARGE_FROM
from clsolvers.methods.base import Method
from clsolvers.objective.box import Vector
from clsolvers.search.accounts import Accounts
from clsolvers.search.context import Allowance, Context, Round, SharedState
from clsolvers.search.shared_rows import SharedRows

_FIRST_ROWS = 512
_MOST_ROWS = LARGE_FROM // 2
_EXPLORING_SHARE = 0.6  # of what is left of the budget
_SAME_BASIN = 0.01  # of a range


@dataclass
class _Samples:
    count: int = 0
    is_explored: bool = False
    start: list[float] | None = None  # where the present sample's search ended


def search_by_samples(
    context: Context, rows: SharedRows, explorer: Method, finisher: Method
) -> Round:
    """A sample can miss a narrow feature. So samples grow, until one finds nothing new."""
    samples, accounts = context.recall(_Samples()), context.accounts
    while not context.is_spent:
        size = min(_FIRST_ROWS << 2 * min(samples.count, 8), _MOST_ROWS)
        if not samples.is_explored:
            known = accounts.best_point()
            share = context.child(
                f"sample{samples.count}",
                start=known if samples.count else context.start,
                share=_EXPLORING_SHARE,
            )
            found = None
            for found in _explore(share, rows, explorer, size):  # noqa: B007
                yield
            share.close()
            if context.is_spent:
                return
            if samples.count and _is_same_basin(context, found, known):
                if not context.is_budgeted:
                    return
                samples.count += 1
                continue
            samples.is_explored, samples.start = True, None if found is None else found.tolist()
        before = accounts.best_merit
        finish = context.child(
            f"finish{samples.count}",
            start=None if samples.start is None else np.array(samples.start),
        )
        yield from finisher.round(finish)
        finish.close()
        samples.count, samples.is_explored = samples.count + 1, False
        is_new = before - accounts.best_merit > 1e-9 * abs(accounts.best_merit)
        if not context.is_budgeted and samples.count > 1 and (not is_new or size == _MOST_ROWS):
            return


def _is_same_basin(context: Context, point: Vector | None, other: Vector | None) -> bool:
    if point is None or other is None:
        return False
    box = context.accounts.box
    return bool(np.all(abs(point - other) <= _SAME_BASIN * (box.search_high - box.search_low)))


def _explore(
    context: Context, rows: SharedRows, explorer: Method, size: int
) -> Iterator[Vector | None]:
    """Yields the sample's best point so far. Now and then that is evaluated on all the rows, so that
    a search which is stopped has something to show."""
    accounts, data = context.accounts, rows.data
    with accounts.compiling():
        program = data.program.sampled(size, context.seed)
    own = Accounts(
        accounts.objective,
        accounts.box,
        accounts.time_limit and max(context.seconds_left, 0),
        None,
        should_stop=lambda _: accounts.interrupted,
    )
    shared = SharedState(own, data.runtime, program, None, incremental=False)
    start = None if context.start is None else context.start.tolist()
    allowance = Allowance(max(context.evals_left - 1, 1), 0, math.inf, start, is_cap=True)
    sample = Context(shared, "", context.seed, allowance)
    counted, built, due, tried = 0, 0.0, 0.0, None
    for is_over in itertools.chain((False for _ in explorer.round(sample)), [True]):
        is_over |= own.out_of_time()
        shared.tally()
        accounts.totals.nfev += own.totals.nfev - counted
        accounts.compile_time += own.compile_time - built
        context.charge(own.totals.nfev - counted)
        counted, built, best = own.totals.nfev, own.compile_time, own.best_point()
        if (
            best is not None
            and own.leader is not tried
            and (is_over or own.totals.work >= due)
            and context.evals_left > 0
        ):
            due, tried = own.totals.work + 4 * data.evaluator("full").seconds, own.leader
            rows.submit(best[None], tried.method if tried else "", "full")
            context.charge(1)
            sample.charge(1)
        accounts.entries += 1
        yield best
        if is_over:
            return
