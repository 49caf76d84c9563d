"""Multi-walk pattern search (Zhu and Curry)."""

import math
from dataclasses import dataclass

from clsolvers import checks
from clsolvers.methods.base import Stagnation, SteppedMethod
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population

_PATIENCE = 24  # sweeps without a new best value
_UNBUDGETED_SWEEPS = 1000


@dataclass(frozen=True, kw_only=True)
class PatternSearch(SteppedMethod):
    """Independent walks that try each variable a step up and down, and halve a failing step.

    A walk whose step falls to `min_step` starts again from `step`. A round lasts `iterations`
    sweeps; by default, until the best value stops falling. With `halving="variable"`, each
    variable has a step of its own, which halves whenever both its trials fail.
    """

    name = "pattern-search"
    kernel = "pattern_search.cl"
    form = "moving"
    iterations: int | None = None
    halving: str = "sweep"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("iterations", 0)
        checks.choice("halving", self.halving, ("sweep", "variable"))

    def round(self, context: Context) -> Round:
        sweep = 2 * context.dim
        steps = 1 + sweep * (100 if self.iterations is None else self.iterations)
        rows = context.dim * (self.halving == "variable")
        size = self.population or context.affordable(
            "moving", device=64 * context.width, host=8, steps=steps, rows=rows
        )
        options = {**self.step_options(context), "per_variable": rows > 0}
        walks = make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            period=sweep,
        )
        if self.iterations is not None:
            yield from walks.finish(steps)
            return
        last = math.inf if context.is_budgeted else 1 + sweep * _UNBUDGETED_SWEEPS
        stagnation = context.recall(Stagnation())
        while walks.running and walks.step < last:
            yield from walks.advance(min(last - walks.step, _PATIENCE * sweep))
            walks.tally()
            if stagnation.lasted(walks.best, walks.step) >= _PATIENCE * sweep:
                return
            yield
