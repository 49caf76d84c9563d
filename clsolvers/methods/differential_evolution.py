"""Differential evolution after L-SHADE (Tanabe and Fukunaga)."""

import math
from dataclasses import dataclass
from typing import ClassVar

from clsolvers.methods.base import Method
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population
from clsolvers.search.populations.teams import TeamKernels, Teams, default_teams, seats_for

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
    `side_by_side` gives each member a lane, and not each island: the default on a GPU.
    """

    name = "differential-evolution"
    kernel = "differential_evolution.cl"
    teams: ClassVar[TeamKernels] = TeamKernels(name, "de_members.cl", "de_confer.cl")
    members: int | None = None
    evaluations: int | None = None
    greediness: float = 0.11
    side_by_side: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("members", 4, 1 << 14)
        self._whole("evaluations", 1, _MOST_STEPS)
        self._real("greediness", 0, 1, "(]")
        self._flag("side_by_side")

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
            taken = run.spent / restarts.islands if isinstance(islands, Teams) else islands.step
            restarts.steps_per_second = max(taken, 1) / max(
                context.accounts.now - restarts.began, 1e-9
            )
            restarts.count += 1
            restarts.steps = 0
            context.accounts.totals.restarts += not context.is_spent

    def _plan(self, context: Context, restarts: _Restarts) -> None:
        steps = self.evaluations or _FIRST_STEPS * context.dim * _GROWTH ** min(restarts.count, 12)
        if context.on_host and context.seconds_left < math.inf and not restarts.count:
            steps = self.evaluations or 100 * context.dim  # to learn how fast the objective is
        members = self._members(context, steps)
        restarts.islands = self.population or (
            default_teams(context, members, steps / members, 4 * context.dim + 8)
            if self._in_teams(context)
            else context.affordable(
                "full", device=context.width, host=1, steps=steps, rows=self._rows(context, members)
            )
        )
        left = min(
            context.evals_left / restarts.islands, context.seconds_left * restarts.steps_per_second
        )
        if not self.evaluations and left < (1 + _GROWTH) * steps:
            steps = int(left)
        restarts.steps = min(max(steps, 1), _MOST_STEPS)
        restarts.began, restarts.incumbent = context.accounts.now, context.accounts.best_merit

    def _members(self, context: Context, steps: int) -> int:
        """L-SHADE's 18 a variable suits 10,000 evaluations a variable; shorter runs need fewer."""
        suited = 18 * context.dim * math.sqrt(steps / (10_000 * context.dim))
        least = max(10, min(1 if self.population else context.breadth, steps // 20))
        return self.members or int(max(min(suited, _MOST_MEMBERS, 2e6 / context.dim), least))

    def _in_teams(self, context: Context) -> bool:
        wanted = context.on_gpu if self.side_by_side is None else self.side_by_side
        return wanted and not context.on_host and not context.shared.cases

    def _rows(self, context: Context, members: int) -> int:
        elite = max(int(self.greediness * members) + 1, 2)  # the kernel may round upwards
        return (2 * members + elite) * context.dim + 3 * members + 12

    def islands(self, context: Context, size: int, steps: int, incumbent: float) -> Population:
        members = self._members(context, steps)
        options = {
            "greediness": self.greediness,
            "incumbent": incumbent,
            "members": members,
            "total_steps": steps,
        }
        cost = 40 * context.dim + members // 2 + 300
        if self._in_teams(context):
            table = 32 + 7 * seats_for(members)
            return Teams(
                context,
                self.teams,
                teams=size,
                table=table,
                options=options,
                rows=4 * context.dim,
                cost=cost,
                started=1,
            )
        return make_population(
            context,
            self,
            size=size,
            options=options,
            rows=self._rows(context, members),
            period=members,
            cost=cost,
        )
