"""A local finish for constrained problems on the host, by SciPy's SLSQP.

Ranking by feasibility creeps along a curved equality constraint; a linearisation follows it.
"""

import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from clsolvers.methods.base import Method
from clsolvers.objective.box import Vector
from clsolvers.search.context import Context, Round

_MARGIN = 1e-9  # keeps the answer inside inequalities, which SLSQP meets only to rounding


class _Over(Exception):
    pass


@dataclass(frozen=True, kw_only=True)
class SQP(Method):
    """Starts from the best point if another method found it, and otherwise at random."""

    name = "slsqp"
    MOST_VARIABLES: ClassVar[int] = 100

    def round(self, context: Context) -> Round:
        """SciPy wants to call the objective, so it runs in a thread that takes turns with this one."""
        with context.accounts.compiling():
            from scipy.optimize import minimize

        desk = context.shared.desk
        assert desk
        questions: queue.SimpleQueue[Vector | BaseException] = queue.SimpleQueue()
        answers: queue.SimpleQueue[float | None] = queue.SimpleQueue()

        def value_at(x: Vector) -> float:
            questions.put(x)
            if (answer := answers.get()) is None:
                raise _Over
            return answer

        def descend() -> None:
            try:
                with np.errstate(all="ignore"):
                    if local.calibrate():
                        options = {"maxiter": 60, "ftol": 1e-13, "eps": 1e-8}
                        bounds = [(0, 1)] * len(local.start)
                        solver: Any = minimize
                        solver(
                            local.objective,
                            local.start,
                            method="SLSQP",
                            bounds=bounds,
                            constraints=local.constraints(),
                            options=options,
                        )
                raise _Over
            except BaseException as error:
                questions.put(error)

        local = _LocalProblem(context, self.name, value_at)
        threading.Thread(target=descend, daemon=True).start()
        try:
            while (
                not isinstance(question := questions.get(), BaseException) and not context.is_spent
            ):
                batch = desk.submit_whole(question[None], self.name)
                context.charge(batch.fresh)
                yield from desk.wait(batch)
                answers.put(batch.assessments[0].value)
        finally:
            answers.put(None)
        context.accounts.entries += 1
        if isinstance(question, BaseException) and not isinstance(question, _Over):
            raise question


class _LocalProblem:
    """The continuous variables on the unit cube, with the integers held."""

    def __init__(self, context: Context, method: str, value_at: Callable[[Vector], float]) -> None:
        self._context, self._value_at = context, value_at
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
        return (self._value_at(self._x(unit)) - self._offset) / self._scale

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
