"""A search for small budgets: trust regions on quadratic models, in NumPy.

SciPy's COBYQA calls the objective itself and waits for each value, so it can neither propose in
batches nor be asked and told. May import what the other methods may.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clsolvers.methods.base import Method
from clsolvers.methods.surrogate.region import Proposal, Region
from clsolvers.objective.large_data import evaluator_for
from clsolvers.search.context import Context, Round
from clsolvers.search.shared_rows import AtOnce

MOST_VARIABLES = 200
_NEGLIGIBLE = 0.01  # of the way down to the best known value


@dataclass
class _Told:
    """A compiled objective's values, from which a resumed descent finds its way back."""

    incumbent: float
    centre: list[float]
    values: list[float] = field(default_factory=list)


@dataclass
class _Descents:
    count: int = 0


@dataclass(frozen=True, kw_only=True)
class Surrogate(Method):
    """Descents by a trust region, each step to the least point of a model of the values so far.

    `radius` is the first one, as a fraction of each range. A round has `restarts` further descents: from
    anywhere, or with `perturb`, half of them from near the best point. `population` limits the points
    that a descent has out at once.
    """

    name = "surrogate"
    prefers_host = True
    radius: float | None = None
    restarts: int = 3
    perturb: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._real("radius", 0, 0.5, "(]")
        self._whole("restarts", 0)
        self._flag("perturb")

    def round(self, context: Context) -> Round:
        if context.dim > MOST_VARIABLES:
            raise ValueError(
                f"method='surrogate' is limited to {MOST_VARIABLES} variables. Use 'auto'."
            )
        descents = context.recall(_Descents())
        while descents.count <= self.restarts and not context.is_spent:
            run = context.child(
                f"descent{descents.count}", start=None if descents.count else context.start
            )
            yield from self.descend(run)
            run.close()
            descents.count += 1

    def descend(self, context: Context) -> Generator[None, None, tuple[float, bool]]:
        """Returns the value at its end, and whether it got there by more than a few steps."""
        accounts, box, generator = (
            context.accounts,
            context.accounts.box,
            np.random.default_rng(context.seed),
        )
        low, ranges = box.search_low, box.search_high - box.search_low
        centre, nudge, best = (
            generator.uniform(0.05, 0.95, context.dim),
            generator.normal(0, 0.1, context.dim),
            accounts.best_point(),
        )
        if generator.random() < 0.5 and self.perturb and best is not None:
            centre = np.clip((best - low) / ranges + nudge, 0, 1)
        if context.start is not None:
            centre = (context.start - low) / ranges
        told = context.recall(_Told(accounts.best_merit, centre.tolist()))
        region = Region(
            np.array(told.centre), self.radius or (0.3 if context.start is None else 0.1), generator
        )
        for value in told.values:
            region.learn(region.propose(), _usable(context, value))
        host, desk = _evaluations(context), context.shared.desk
        awaited: list[tuple[Proposal, Any]] = []
        while not context.is_spent and not self._is_over(context, region, told.incumbent):
            if desk and len(awaited) >= (self.population or 2 * context.dim + 4):
                desk.is_blocked = True
            else:
                proposal = region.propose()
                is_start = context.start is not None and not region.trail and not awaited
                point = (
                    context.start
                    if is_start
                    else np.clip(low + proposal.point * ranges, low, box.search_high)
                )
                batch = host.submit(np.array([point]), self.name, "full")
                awaited.append((proposal, batch))
                context.charge(batch.fresh)
                accounts.totals.work += batch.fresh if desk else 1e-3
                accounts.totals.iterations += 1
                accounts.entries += 1
                if not desk:
                    told.values.append(float(batch.outputs[0, 0]))
            yield
            for proposal, batch in [each for each in awaited if not each[1].missing]:
                value = float(batch.outputs[0, 0])
                region.learn(proposal, _usable(context, value))
            awaited = [each for each in awaited if each[1].missing]
        return region.value, len(set(region.trail)) > 4

    @staticmethod
    def _is_over(context: Context, region: Region, incumbent: float) -> bool:
        window = 4 * context.dim + 6 + 3 * len(region.pending)
        if len(region.trail) <= window + context.dim:
            return False
        incumbent = (
            min(incumbent, context.accounts.best_merit) if context.shared.desk else incumbent
        )
        negligible = max(_NEGLIGIBLE * (region.value - incumbent), 1e-15 * abs(region.value))
        return (
            region.reach < 10 * context.resolution
            or not region.trail[-window] - region.value > negligible
        )


def _usable(context: Context, merit: float) -> float:
    """No model can follow NaN, or the jump to an infeasible point."""
    objective = context.accounts.objective
    return (
        merit
        if abs(merit) < (objective.ranking.ceiling if objective.constraints else math.inf)
        else math.inf
    )


def _evaluations(context: Context) -> Any:
    if context.shared.host:
        return context.shared.host
    assert context.shared.program
    with context.accounts.compiling():
        return AtOnce(context.accounts, evaluator_for(context.runtime, context.shared.program))
