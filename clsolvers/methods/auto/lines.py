"""For a black box that is a sum of one function a variable: a global search along each axis.

Each search takes turns between the parabola that promises most, and the interval where a better value
needs the least curvature (Baudis and Posik's Brent-STEP).
"""

import itertools
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from clsolvers.methods.base import Method
from clsolvers.objective.box import Vector
from clsolvers.search.context import Context, Round

_TESTS = 3
_PATIENCE = 200  # samples of an axis, without a gain
_ROUNDING = 1e-11  # of the values


@dataclass(frozen=True, kw_only=True)
class Lines(Method):
    """Ends after a few evaluations if the variables interact."""

    name = "line-searches"

    def round(self, context: Context) -> Round:
        box, base = context.accounts.box, context.accounts.best_point()
        if base is None or not (yield from self._is_separable(context)):
            return
        level = context.accounts.best_merit
        lines = [
            _Line(low, high, x, level)
            for low, high, x in zip(box.search_low, box.search_high, base, strict=True)
        ]
        for turn in itertools.count():
            places = {j: line.next(turn) for j, line in enumerate(lines) if line.is_open}
            if not places or context.is_spent:
                return
            # All start from the same base, so they can run side by side. The last joins their gains.
            points = np.array([*(base for _ in places), [line.best for line in lines]])
            points[range(len(places)), list(places)] = list(places.values())
            values = yield from self._values(context, points)
            for (j, place), value in zip(places.items(), values, strict=False):
                lines[j].learn(place, value)

    def _is_separable(self, context: Context) -> Generator[None, None, bool]:
        """Two points' values then add up to the same, whichever coordinates they exchange."""
        box, generator = context.accounts.box, np.random.default_rng(context.seed)
        for _ in range(_TESTS):
            pair = generator.uniform(box.search_low, box.search_high, (2, context.dim))
            kept = generator.permutation(context.dim) % 2 == 0
            points = np.vstack([pair, np.where(kept, pair, pair[::-1])])
            values = yield from self._values(context, points)
            if not np.isfinite(values).all() or not (
                abs(values @ [1, 1, -1, -1]) < 1e-6 * np.ptp(values)
            ):
                return False
        return True

    def _values(self, context: Context, points: Vector) -> Generator[None, None, Vector]:
        desk = context.shared.desk
        assert desk
        batch = desk.submit(points[: int(min(len(points), context.evals_left))], self.name)
        context.charge(batch.fresh)
        context.accounts.totals.work += batch.fresh
        context.accounts.entries += 1
        yield from desk.wait(batch)
        values = np.full(len(points), np.nan)
        values[: len(batch.trials)] = batch.outputs[:, 0]
        return values


class _Line:
    def __init__(self, low: float, high: float, place: float, value: float) -> None:
        self._places, self._values = np.array([place]), np.array([value])
        self._first = [each for each in (low, high, (low + high) / 2) if each != place]
        self._resolution, self._failures = 1e-10 * (high - low), 0

    @property
    def best(self) -> float:
        return float(self._places[self._values.argmin()])

    @property
    def is_open(self) -> bool:
        return self._failures < _PATIENCE

    @property
    def _goal(self) -> float:
        least = float(self._values.min())
        return least - _ROUNDING * max(abs(least), 1e-6 * np.ptp(self._values))

    def next(self, turn: int) -> float:
        if self._first:
            return self._first.pop()
        x, y = self._places, self._values - self._goal
        widths = np.diff(x)
        with np.errstate(all="ignore"):
            slopes = np.diff(y) / widths
            bends = np.diff(slopes) / (x[2:] - x[:-2])
            shifts = -(slopes[:-1] + bends * widths[:-1]) / (2 * bends)
            is_dip = (slopes[:-1] < 0) & (slopes[1:] > 0) & (abs(shifts) > self._resolution)
            promised = np.where(is_dip, y[1:-1] - bends * shifts**2, np.inf)
            ease = widths / (np.sqrt(y[:-1]) + np.sqrt(y[1:])) * (widths > self._resolution)
        if turn % 4 and promised.min(initial=np.inf) < 0:
            return float((x[1:-1] + shifts)[promised.argmin()])
        k = np.nan_to_num(ease).argmax() if turn % 4 else widths.argmax()
        return float(x[k] + widths[k] / 2)

    def learn(self, place: float, value: float) -> None:
        self._failures = 0 if value < self._goal else self._failures + 1
        if place not in self._places:
            k = np.searchsorted(self._places, place)
            usable = value if np.isfinite(value) else self._values.max()
            self._places = np.insert(self._places, k, place)
            self._values = np.insert(self._values, k, usable)
