"""Hooke and Jeeves's search, and the two parallel direct searches built on it."""

from dataclasses import dataclass

from clsolvers import checks
from clsolvers.methods.base import Round, SteppedMethod
from clsolvers.methods.population import Population
from clsolvers.methods.task import Task

_UNBUDGETED_ITERATIONS = 5000  # a narrow valley can hold these methods for ever


def _walk_count(task: Task, period: int, rows: int, host: int) -> int:
    """One walk from a given start; otherwise as many as can converge."""
    if task.start is not None:
        return 1
    return task.affordable(
        "moving", device=16 * task.width, host=host, steps=200 * period, rows=rows
    )


def _finish(walks: Population) -> Round:
    if walks.task.is_budgeted:
        return walks.finish()
    return walks.finish(_UNBUDGETED_ITERATIONS * walks.period)


@dataclass(frozen=True, kw_only=True)
class HookeJeeves(SteppedMethod):
    """Walks that explore along the axes and then repeat the whole gain as a pattern move.

    Without `pattern_moves` this is one-at-a-time search. A walk ends below `min_step`.
    """

    name = "hooke-jeeves"
    pattern_moves: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("pattern_moves", self.pattern_moves)

    def round(self, task: Task) -> Round:
        period, rows = 1 + 2 * task.dim, task.dim
        size = self.population or _walk_count(task, period, rows, host=4)
        options = {**self.step_options(task), "pattern_moves": int(self.pattern_moves)}
        return _finish(
            Population(
                task,
                self.name,
                "hooke_jeeves.cl",
                size=size,
                options=options,
                form="moving",
                rows=rows,
                period=period,
                cost=20,
            )
        )


@dataclass(frozen=True, kw_only=True)
class ParallelDirectSearch(SteppedMethod):
    """Polls every variable at once, then merges the gainful moves: for slow objectives and workers.

    "2n+1" polls both directions; "n+1" polls one, and takes the other unseen where that fails.
    """

    name = "parallel-direct-search"
    poll: str = "2n+1"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("poll", self.poll, ("2n+1", "n+1"))

    def round(self, task: Task) -> Round:
        sides = 2 if self.poll == "2n+1" else 1
        period, rows = 2 + sides * task.dim, 2 * task.dim
        size = self.population or _walk_count(task, period, rows, host=1)
        options = {**self.step_options(task), "sides": sides}
        return _finish(
            Population(
                task,
                self.name,
                "direct_search.cl",
                size=size,
                options=options,
                form="moving",
                rows=rows,
                period=period,
                cost=30,
            )
        )
