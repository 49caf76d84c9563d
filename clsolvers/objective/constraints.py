"""Constraints in SciPy's forms, and how they enter the one number that methods compare."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from clsolvers import checks
from clsolvers.objective.box import Vector


@dataclass(frozen=True)
class Constraint:
    """low <= fun(x, *args) <= high."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    low: Vector
    high: Vector

    def values(self, x: Any) -> Any:
        return np.ravel(np.asarray(self.fun(x.copy(), *self.args), dtype=np.float64))

    def violations(self, x: Any) -> Any:
        """How far each component is outside its limits; inf where it is NaN."""
        values = self.values(x)
        if self.low.size > 1 and self.low.size != values.size:
            raise ValueError(
                f"constraints: a function gives {values.size} values for {self.low.size} limits"
            )
        outside = np.where(values < self.low, self.low - values, 0)
        outside = np.where(values > self.high, values - self.high, outside)
        return np.where(values == values, outside, np.inf)


def _linear(x: Any, matrix: Vector) -> Any:
    return matrix @ x


def _read_one(given: Any, dim: int, name: str) -> Constraint:
    if isinstance(given, Constraint):
        return given
    args: Any = ()
    if isinstance(given, Mapping):
        for key in given:
            checks.choice(f"{name}: key", key, ("type", "fun", "args", "jac"))
        checks.choice(f"{name}['type']", str(given.get("type")).lower(), ("eq", "ineq"))
        fun, args = given.get("fun"), given.get("args", ())
        low, high = 0.0, 0.0 if given["type"].lower() == "eq" else np.inf
    elif hasattr(given, "lb") and hasattr(given, "ub"):
        fun, low, high = getattr(given, "fun", np.asarray), given.lb, given.ub
        if hasattr(given, "A"):
            matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
            if matrix.shape[1] != dim:
                raise ValueError(f"{name}: A has {matrix.shape[1]} columns for {dim} variables")
            fun, args = _linear, (np.array(matrix, np.float64),)
    else:
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict such as "
            f"{{'type': 'ineq', 'fun': g}} for g(x) >= 0, not {given!r}"
        )
    if not callable(fun):
        raise TypeError(f"{name} needs a callable 'fun', not {fun!r}")
    lows, highs = (np.array(limit, np.float64).ravel() for limit in np.broadcast_arrays(low, high))
    if not (lows <= highs).all():
        raise ValueError(f"{name}: each lower limit must be at most its upper limit")
    return Constraint(fun, tuple(args) if isinstance(args, tuple | list) else (args,), lows, highs)


def read_constraints(given: Any, dim: int) -> tuple[Constraint, ...]:
    if not isinstance(given, list | tuple):
        return () if given is None else (_read_one(given, dim, "constraints"),)
    return tuple(_read_one(one, dim, f"constraints[{k}]") for k, one in enumerate(given))


class Ranking(NamedTuple):
    """Puts every infeasible point above every feasible one, within a single number.

    Feasible points keep their value, up to `ceiling`. The range above it orders the infeasible ones
    by their violation. So methods need to know nothing of constraints.
    """

    tolerance: float  # a point is feasible if nothing is violated by more
    ceiling: float
    scale: float
    least: float
    most: float

    def slack(self, low: Vector, high: Vector) -> Vector:
        return np.where(low == high, 0.99 * self.tolerance, 0)

    def excess(self, constraints: tuple[Constraint, ...], violations: list[Any]) -> Any:
        """The total violation that searches try to remove. Only equalities get any slack."""
        total = 0
        for constraint, outside in zip(constraints, violations, strict=True):
            slack = self.slack(constraint.low, constraint.high)
            total = total + np.sum(np.maximum(outside - slack, 0))
        return total

    def merit(self, value: Any, excess: Any) -> Any:
        infeasible = self.scale * np.sqrt(np.clip(excess, self.least, self.most))
        return np.where(excess > 0, infeasible, np.minimum(value, self.ceiling))


RANKINGS = {
    "float64": Ranking(tolerance=1e-6, ceiling=1e200, scale=1e250, least=1e-60, most=1e100),
    "float32": Ranking(tolerance=1e-4, ceiling=1e18, scale=1e27, least=1e-16, most=1e20),
}
