"""The user's objective and constraints, called the way the user wrote them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from clsolvers.objective.box import Vector
from clsolvers.objective.constraints import Constraint, Ranking


class Assessment(NamedTuple):
    """What Python says of one point."""

    x: Vector
    value: float
    merit: float  # what searches compare: the value, unless the point is infeasible
    violation: float


def _numbers(returned: Any, count: int) -> list[float]:
    if isinstance(returned, float) and count == 1:
        return [float(returned)]
    try:
        array = np.asarray(returned)
        if array.dtype == object and returned is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"fun must return a real number, not {type(returned).__name__} {returned!r:.60}"
        )
    if array.size != count:
        wanted = "one number" if count == 1 else f"one number for each of {count} points"
        raise ValueError(
            f"fun must return {wanted} (a scalar), not an array of shape {array.shape}. "
            "For residuals, return np.sum(residuals**2)."
        )
    values: list[float] = array.astype(np.float64).ravel().tolist()
    return values


def one_number(returned: Any) -> float:
    return _numbers(returned, 1)[0]


@dataclass(frozen=True)
class Objective:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    ranking: Ranking
    vectorized: bool = False

    def value(self, x: Any) -> Any:
        """What `fun` returns for one point. This and the next two can be traced."""
        return self.fun(x[:, None].copy() if self.vectorized else x.copy(), *self.args)

    def excess(self, x: Any) -> Any:
        return self.ranking.excess(self.constraints, [c.violations(x) for c in self.constraints])

    def merit(self, x: Any) -> Any:
        value = self.value(x)
        return self.ranking.merit(value, self.excess(x)) if self.constraints else value

    def assess(self, points: Vector) -> list[Assessment]:
        """Call the user's functions at each row."""
        if self.vectorized:
            values = _numbers(self.fun(points.T.copy(), *self.args), len(points))
        else:
            values = [one_number(self.value(x)) for x in points]
        if not self.constraints:
            return [Assessment(x, f, f, 0.0) for x, f in zip(points, values, strict=True)]
        return [self._constrained(x, value) for x, value in zip(points, values, strict=True)]

    def assess_one(self, x: Vector) -> Assessment:
        value = self.value(x)
        value = float(value) if isinstance(value, float) else one_number(value)
        return self._constrained(x, value) if self.constraints else Assessment(x, value, value, 0.0)

    def _constrained(self, x: Vector, value: float) -> Assessment:
        with np.errstate(invalid="ignore"):
            violations = [constraint.violations(x) for constraint in self.constraints]
        merit = self.ranking.merit(value, self.ranking.excess(self.constraints, violations))
        worst = max(float(part.max(initial=0)) for part in violations)
        return Assessment(x, value, float(merit), worst)
