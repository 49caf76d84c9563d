"""CMA-ES with growing and small restarts (Hansen's BIPOP)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from clsolvers.methods.base import Method
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population
from clsolvers.search.populations.teams import TeamKernels, Teams, default_teams, seats_for

LARGEST_FULL_COVARIANCE = 150
_MOST_DOUBLINGS = 8
_SIDE_BY_SIDE_FROM = 200  # members, on a CPU: a generation then outlasts its two launches


@dataclass
class _Restarts:
    count: int = 0
    doublings: int = 0
    large_evals: int = 0
    small_evals: int = 0
    incumbent: float = math.inf


@dataclass(frozen=True, kw_only=True)
class CMAES(Method):
    """`population` independent strategies, each sampling `members` points a generation.

    Under a budget they restart, in turn with twice the members and with few members and a small
    step. `sigma` is the first step, as a fraction of each range. `diagonal` learns only the
    variables' scales, and is the default above 150 variables. `side_by_side` gives each member a
    lane, and not each strategy: the default on a GPU, and for many members.
    """

    name = "cma-es"
    kernel = "cma_es.cl"
    teams: ClassVar[TeamKernels] = TeamKernels(name, "cma_members.cl", "cma_confer.cl")
    members: int | None = None
    sigma: float | None = None
    diagonal: bool | None = None
    side_by_side: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("members", 4, 1 << 14)
        self._real("sigma", 0, 1, "(]")
        self._flag("diagonal")
        self._flag("side_by_side")

    def round(self, context: Context) -> Round:
        fewest = seats_for(1) if context.on_gpu else 1 if self.population else context.breadth
        first = self.members or max(4 + int(3 * math.log(context.dim)), fewest)
        restarts = context.recall(_Restarts(incumbent=context.accounts.best_merit))
        while not context.is_spent:
            run = context.child(
                f"run{restarts.count}", start=None if restarts.count else context.start
            )
            small = (
                first < _SIDE_BY_SIDE_FROM
                and restarts.doublings > (4 if context.on_host else 1)
                and restarts.small_evals < restarts.large_evals / 2
            )
            growth = 2.0 ** (restarts.doublings % (_MOST_DOUBLINGS + 1))
            if small:
                growth = max(growth / 4, 1) ** (np.random.default_rng(run.seed).uniform() ** 2)
            members = min(int(first * growth), 1 << 14)
            strategies = self.strategies(run, members, small, restarts.incumbent)
            generations = 1000 + 200 * (context.dim + 3) ** 2 / math.sqrt(members)
            yield from strategies.finish(strategies.period * int(generations))
            run.close()
            if not context.is_budgeted:
                return
            restarts.count += 1
            restarts.incumbent = context.accounts.best_merit
            # The host can afford few runs, and a second one of twice the size seldom does better.
            restarts.doublings += (not small) + (context.on_host and restarts.count == 1)
            restarts.small_evals += run.spent * small
            restarts.large_evals += run.spent * (not small)
            context.accounts.totals.restarts += not context.is_spent

    def strategies(
        self, context: Context, members: int, small: bool, incumbent: float
    ) -> Population:
        n = context.dim
        diagonal = n > LARGEST_FULL_COVARIANCE if self.diagonal is None else bool(self.diagonal)
        rates = learning_rates(n, members, diagonal)
        wide = 0.2 if context.on_host else 0.25
        options = {
            **rates,
            "sigma": self.sigma or (wide if context.start is None else 0.1),
            "sigma_spread": 0.01 if small else 1.0,
            "xtol": context.resolution / 10,
            "incumbent": incumbent,
            "negligible": 1e-3 if context.on_host else 1e-5,
            "members": members,
            "diagonal": diagonal,
            "factor_every": 1
            if diagonal
            else max(int(0.5 / (n * (rates["c_1"] + rates["c_mu"]))), 1),
            "patience": int(100 + 100 * n**1.5 / members),
        }
        matrix = n if diagonal else n * (n + 1) // 2
        generations = 100 + 30 * n + n * n
        is_large = context.on_gpu or members >= _SIDE_BY_SIDE_FROM
        if not context.on_host and (is_large if self.side_by_side is None else self.side_by_side):
            pitch = n + -n % max(context.runtime.layout.lanes, 4)
            seats = seats_for(members)
            table = 32 + (7 + seats) * pitch + 6 * seats + 2 * pitch * (1 if diagonal else pitch)
            teams = self.population or default_teams(
                context, members, 100 + 10 * n, n + table // seats
            )
            cost = 60 * n + 4 * matrix + 1000
            return Teams(
                context,
                self.teams,
                teams=teams,
                table=table,
                options=options,
                rows=n + 1,
                cost=cost,
                started=0,
            )
        rows = 4 * n + (4 + n) * (members + -members % 4) + 2 * matrix
        size = self.population or context.affordable(
            "full", device=context.width, host=1, steps=members * generations, rows=rows
        )
        cost = 60 * n + 4 * matrix + 3 * members
        return make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            period=members,
            cost=cost,
            started=size,
        )


def learning_rates(n: int, members: int, diagonal: bool) -> dict[str, float]:
    """Equations 49 to 58 of Hansen's tutorial."""
    log_middle = math.log((members + 1) / 2)
    raw = log_middle - np.log(np.arange(1, members + 1))
    positive, negative = raw[raw > 0], raw[raw < 0]
    mu_eff = float(positive.sum() ** 2 / (positive**2).sum())
    mu_eff_negative = float(negative.sum() ** 2 / (negative**2).sum())
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    # A diagonal has n unknowns instead of n^2 / 2, and can be learnt that much faster.
    speed = (n + 2) / 3 if diagonal else 1
    c_1 = min(speed * 2 / ((n + 1.3) ** 2 + mu_eff), 0.5)
    c_mu = min(1 - c_1, speed * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
    negative_sum = min(
        1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
    )
    return {
        "mu_eff": mu_eff,
        "c_sigma": c_sigma,
        "d_sigma": 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma,
        "c_c": (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n),
        "c_1": c_1,
        "c_mu": c_mu,
        "expected_norm": math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)),
        "log_middle": log_middle,
        "positive_scale": float(1 / positive.sum()),
        "negative_scale": float(negative_sum / -negative.sum()),
        "weight_sum": 1 - negative_sum,
    }
