"""A local finish for constrained problems, by SciPy's SLSQP on the host.

Ranking by feasibility creeps along a curved equality constraint; a linearisation follows it.
"""

import contextlib
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from clsolvers.methods.base import Method
from clsolvers.objective.box import Vector
from clsolvers.search.context import Context, Round

_MARGIN = 1e-9  # keeps the answer inside inequalities, which SLSQP meets only to rounding
_SECONDS_PER_CALL = 1e-4  # what a Python call counts for among a device's modelled work


class _Spent(Exception):
    pass


@dataclass(frozen=True, kw_only=True)
class SQP(Method):
    """Starts from the best point if another method found it, and otherwise at random."""

    name = "slsqp"
    MOST_VARIABLES: ClassVar[int] = 100

    def round(self, context: Context) -> Round:
        with context.accounts.compiling():
            from scipy.optimize import minimize

        context.shared.tally()
        local = _LocalProblem(context, self.name)
        with contextlib.suppress(_Spent), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            if local.calibrate():
                minimize(
                    local.objective,
                    local.start,
                    method="SLSQP",
                    bounds=[(0, 1)] * len(local.start),
                    constraints=local.constraints(),
                    options={"maxiter": 60, "ftol": 1e-13, "eps": 1e-8},
                )
        context.accounts.totals.work += context.spent * (
            1 if context.on_host else _SECONDS_PER_CALL
        )
        context.accounts.entries += 1
        yield from ()


class _LocalProblem:
    """The continuous variables on the unit cube, with the integers held."""

    def __init__(self, context: Context, method: str) -> None:
        self._context, self._method = context, method
        box, leader, best = (
            context.accounts.box,
            context.accounts.leader,
            context.accounts.best_point(),
        )
        self._moving = ~box.integer[box.free]
        self._low, self._high = box.search_low[self._moving], box.search_high[self._moving]
        self._point = np.random.default_rng(context.seed).uniform(box.search_low, box.search_high)
        if best is not None and leader and leader.method != method and context.seed % 2:
            self._point = best
        self.start = (self._point[self._moving] - self._low) / (self._high - self._low)
        self._offset, self._scale = 0.0, 1.0

    def _x(self, unit: Vector) -> Vector:
        point = self._point.copy()
        point[self._moving] = np.clip(
            self._low + np.nan_to_num(unit) * (self._high - self._low), self._low, self._high
        )
        x: Vector = self._context.accounts.box.expand(point)
        return x

    def objective(self, unit: Vector) -> float:
        context = self._context
        if context.evals_left < 1 or context.accounts.reason_to_stop() is not None:
            raise _Spent
        found = context.accounts.objective.assess(self._x(unit)[None])[0]
        context.accounts.record(found, self._method)
        context.charge(1)
        return (found.value - self._offset) / self._scale

    def calibrate(self) -> bool:
        """Measure the objective in its own change over the box, whatever its units."""
        self._offset = self.objective(self.start)
        change = abs(self.objective(self.start + 0.01 * np.sign(0.5001 - self.start)))
        self._scale = 100 * change or 1.0
        return bool(np.isfinite(self._offset) and np.isfinite(self._scale))

    def constraints(self) -> Any:
        limits = self._context.accounts.objective.constraints

        def slacks(unit: Vector, equalities: bool) -> Vector:
            x, parts = self._x(unit), []
            for limit in limits:
                values, low, high = np.broadcast_arrays(limit.values(x), limit.low, limit.high)
                if equalities:
                    parts.append((values - low)[low == high])
                else:
                    parts.append((values - low)[(low < high) & (low > -np.inf)] - _MARGIN)
                    parts.append((high - values)[(low < high) & (high < np.inf)] - _MARGIN)
            return np.concatenate(parts)

        kinds = [
            {"type": "eq", "fun": slacks, "args": (True,)},
            {"type": "ineq", "fun": slacks, "args": (False,)},
        ]
        return [kind for kind in kinds if len(slacks(self.start, kind["type"] == "eq"))]
