"""Differential evolution after L-SHADE (Tanabe and Fukunaga), one population a lane."""

import math
from dataclasses import dataclass

from clsolvers.methods.base import Method
from clsolvers.search.context import Context, Round
from clsolvers.search.population import Population
from clsolvers.search.populations import make_population

_FIRST_STEPS = 2000  # a variable
_GROWTH = 3
_MOST_STEPS = 1 << 29
_MOST_MEMBERS = 600  # sorting them costs their square


@dataclass
class _Restarts:
    count: int = 0
    steps: int = 0  # of the run under way
    islands: int = 0
    began: float = 0.0
    steps_per_second: float = math.inf
    incumbent: float = math.inf


@dataclass(frozen=True, kw_only=True)
class DifferentialEvolution(Method):
    """`population` independent islands, each shrinking from `members` to 4 over `evaluations`.

    Mutation aims at one of the best `greediness` of an island's members. Under a budget, and
    without `evaluations`, each restart is longer than the last, and the final one ends with it.
    """

    name = "differential-evolution"
    kernel = "differential_evolution.cl"
    members: int | None = None
    evaluations: int | None = None
    greediness: float = 0.11

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("members", 4, 1 << 14)
        self._whole("evaluations", 1, _MOST_STEPS)
        self._real("greediness", 0, 1, "(]")

    def round(self, context: Context) -> Round:
        restarts = context.recall(_Restarts())
        while not context.is_spent:
            run = context.child(
                f"run{restarts.count}", start=None if restarts.count else context.start
            )
            if not restarts.steps:
                self._plan(run, restarts)
            islands = self.islands(run, restarts.islands, restarts.steps, restarts.incumbent)
            yield from islands.finish(restarts.steps)
            run.close()
            if not context.is_budgeted:
                return
            restarts.steps_per_second = max(islands.step, 1) / (
                context.accounts.elapsed - restarts.began
            )
            restarts.count += 1
            restarts.steps = 0
            context.accounts.totals.restarts += not context.is_spent

    def _plan(self, context: Context, restarts: _Restarts) -> None:
        steps = self.evaluations or _FIRST_STEPS * context.dim * _GROWTH ** min(restarts.count, 12)
        if context.on_host and context.seconds_left < math.inf and not restarts.count:
            steps = self.evaluations or 100 * context.dim  # to learn how fast the objective is
        rows = self._rows(context, self._members(context, steps))
        restarts.islands = self.population or context.affordable(
            "full", device=context.width, host=1, steps=steps, rows=rows
        )
        left = min(
            context.evals_left / restarts.islands, context.seconds_left * restarts.steps_per_second
        )
        if not self.evaluations and left < (1 + _GROWTH) * steps:
            steps = int(left)
        restarts.steps = min(max(steps, 1), _MOST_STEPS)
        restarts.began, restarts.incumbent = context.accounts.elapsed, context.accounts.best_merit

    def _members(self, context: Context, steps: int) -> int:
        """L-SHADE's 18 a variable suits 10,000 evaluations a variable; shorter runs need fewer."""
        suited = 18 * context.dim * math.sqrt(steps / (10_000 * context.dim))
        return self.members or int(max(min(suited, _MOST_MEMBERS, 2e6 / context.dim), 10))

    @staticmethod
    def _rows(context: Context, members: int) -> int:
        return members * (2 * context.dim + 4) + 12

    def islands(self, context: Context, size: int, steps: int, incumbent: float) -> Population:
        members = self._members(context, steps)
        options = {
            "greediness": self.greediness,
            "incumbent": incumbent,
            "members": members,
            "total_steps": steps,
        }
        return make_population(
            context,
            self,
            size=size,
            options=options,
            rows=self._rows(context, members),
            period=members,
            cost=60 * context.dim + 2 * members + 300,
        )
