"""One attempted step of each ODE method, with its error and its interpolant.

The explicit methods' coefficients are read from SciPy, and their errors measured as SciPy documents,
so that both take the same steps.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate

from clsolvers.compiler.library import control
from clsolvers.compiler.library.control import in_one_piece
from clsolvers.compiler.library.factorisations import eliminate, side_by_side
from clsolvers.compiler.library.ufuncs import where

Slope = Callable[[Any, Any], Any]


class Attempt(NamedTuple):
    y: Any
    slope: Any  # at y
    error: Any  # in units of the tolerance
    dense: list[Any]  # what `interpolate` needs
    stiffness: Any = 0.0  # the step times the fastest rate


def rms(v: Any) -> Any:
    return np.sqrt(np.sum(v * v) / v.size)


def _mix(weights: Sequence[float], vectors: Sequence[Any]) -> Any:
    return functools.reduce(
        operator.add, (v * float(w) for w, v in zip(weights, vectors, strict=False) if w)
    )


class RungeKutta:
    """An embedded pair whose last stage is the next step's first."""

    def __init__(self, name: str) -> None:
        self.table = getattr(scipy.integrate, name)
        self.error_order: int = self.table.error_estimator_order
        self.dense_count: int = 7 if name == "DOP853" else self.table.P.shape[1]

    def stages(self, f: Slope, t: Any, y: Any, slope: Any, h: Any) -> tuple[list[Any], Any, Any]:
        """Their slopes, the new point, and the point of the stage before it."""
        k = [slope]
        for row, c in zip(self.table.A[1:], self.table.C[1:], strict=True):
            point = y + _mix(row, k) * h
            k.append(f(t + float(c) * h, point))
        new = y + _mix(self.table.B, k) * h
        return [*k, f(t + h, new)], new, point

    def attempt(
        self, f: Slope, t: Any, y: Any, slope: Any, h: Any, scale: Callable[[Any], Any]
    ) -> Attempt:
        k, new, before = self.stages(f, t, y, slope, h)
        error = rms(_mix(self.table.E, k) * h / scale(new))
        stiffness = abs(h) * rms(k[-1] - k[-2]) / rms(new - before)
        return Attempt(
            new, k[-1], error, [_mix(column, k) * h for column in self.table.P.T], stiffness
        )

    def interpolate(self, dense: list[Any], s: Any) -> Any:
        """The change over the share `s` of the step."""
        return functools.reduce(
            lambda total, part: (total + part) * s, dense[-2::-1], dense[-1] * s
        )


class _Alternating:
    def interpolate(self, dense: list[Any], s: Any) -> Any:
        """Nested in s and 1 - s by turns, as Hairer writes his interpolants."""
        total: Any = 0
        for k in reversed(range(len(dense))):
            total = (total + dense[k]) * (1 - s if k % 2 else s)
        return total


class DormandPrince853(_Alternating, RungeKutta):
    def attempt(
        self, f: Slope, t: Any, y: Any, slope: Any, h: Any, scale: Callable[[Any], Any]
    ) -> Attempt:
        k, new, _ = self.stages(f, t, y, slope, h)
        fifth, third = (
            np.sum((_mix(e, k) / scale(new)) ** 2) for e in (self.table.E5, self.table.E3)
        )
        error = where(fifth == 0, 0, abs(h) * fifth / np.sqrt((fifth + 0.01 * third) * y.size))
        end = k[-1]
        for row, c in zip(self.table.A_EXTRA, self.table.C_EXTRA, strict=True):
            k.append(f(t + float(c) * h, y + _mix(row, k) * h))
        change = new - y
        dense = [change, slope * h - change, 2 * change - (end + slope) * h]
        return Attempt(new, end, error, dense + [_mix(row, k) * h for row in self.table.D])


class Rodas(_Alternating):
    """Hairer and Wanner's stiffly accurate Rosenbrock method of order 4, with the graph's Jacobian."""

    error_order = 3
    dense_count = 3
    _GAMMA = 0.25
    _TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
    _DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
    _FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
    _POINTS = (
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _FIFTH,
        (*_FIFTH, 1),
    )
    _COUPLINGS = (
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    )
    _DENSE = (
        (
            10.12623508344586,
            -7.487995877610167,
            -34.80091861555747,
            -7.992771707568823,
            1.025137723295662,
        ),
        (
            -0.6762803392801253,
            6.087714651680015,
            16.43084320892478,
            24.76722511418386,
            -6.594389125716872,
        ),
    )

    def attempt(
        self, f: Slope, t: Any, y: Any, slope: Any, h: Any, scale: Callable[[Any], Any]
    ) -> Attempt:
        slope, derivatives = control.with_jacobian(
            lambda both: f(both[-1], both[:-1]), np.append(y, t)
        )
        matrix = in_one_piece(np.eye(len(y)) / (self._GAMMA * h) - derivatives[:, :-1])
        inverse = eliminate(side_by_side(matrix, np.eye(len(y))))[0]
        drift = derivatives[:, -1] * h
        k = [inverse @ in_one_piece(slope + drift * self._DRIFTS[0])]
        for n, (row, couplings) in enumerate(zip(self._POINTS, self._COUPLINGS, strict=True), 1):
            point = y + _mix(row, k)
            side = f(t + self._TIMES[n] * h, point) + _mix(couplings, k) / h
            k.append(
                inverse @ in_one_piece(side + drift * self._DRIFTS[n] if self._DRIFTS[n] else side)
            )
        new = point + k[-1]
        return Attempt(
            new, slope, rms(k[-1] / scale(new)), [new - y, *(_mix(row, k) for row in self._DENSE)]
        )


Stepper = RungeKutta | Rodas
