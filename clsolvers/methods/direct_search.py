"""Hooke and Jeeves's search, and the two parallel direct searches built on it."""

from dataclasses import dataclass

from clsolvers import checks
from clsolvers.methods.base import SteppedMethod
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population

_UNBUDGETED_ITERATIONS = 5000  # a narrow valley can hold these methods for ever


def _walk_count(context: Context, period: int, rows: int, host: int) -> int:
    """One walk from a given start; otherwise as many as can converge."""
    if context.start is not None:
        return 1
    return context.affordable(
        "moving", device=16 * context.width, host=host, steps=200 * period, rows=rows
    )


def _finish(walks: Population) -> Round:
    if walks.context.is_budgeted:
        return walks.finish()
    return walks.finish(_UNBUDGETED_ITERATIONS * walks.period)


@dataclass(frozen=True, kw_only=True)
class HookeJeeves(SteppedMethod):
    """Walks that explore along the axes and then repeat the whole gain as a pattern move.

    Without `pattern_moves` this is one-at-a-time search. A walk ends below `min_step`.
    """

    name = "hooke-jeeves"
    kernel = "hooke_jeeves.cl"
    form = "moving"
    pattern_moves: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("pattern_moves", self.pattern_moves)

    def round(self, context: Context) -> Round:
        period, rows = 1 + 2 * context.dim, context.dim
        size = self.population or _walk_count(context, period, rows, host=4)
        options = {**self.step_options(context), "pattern_moves": int(self.pattern_moves)}
        return _finish(
            make_population(
                context,
                self,
                size=size,
                options=options,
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
    kernel = "direct_search.cl"
    form = "moving"
    keeps_waves = True
    poll: str = "2n+1"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("poll", self.poll, ("2n+1", "n+1"))

    def round(self, context: Context) -> Round:
        sides = 2 if self.poll == "2n+1" else 1
        period, rows = 2 + sides * context.dim, 2 * context.dim
        size = self.population or _walk_count(context, period, rows, host=1)
        options = {**self.step_options(context), "sides": sides}
        return _finish(
            make_population(
                context,
                self,
                size=size,
                options=options,
                rows=rows,
                period=period,
                cost=30,
            )
        )
