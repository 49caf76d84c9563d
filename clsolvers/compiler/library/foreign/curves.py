"""Interpolation in one variable. Every curve becomes a piecewise polynomial, whichever of its points,
its heights and the places where it is read depend on the variables.
"""

import functools
import math
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import interpolate

from clsolvers.compiler.library import control
from clsolvers.compiler.library.foreign.linear_algebra import solve
from clsolvers.compiler.library.orderings import MOST_SORTED
from clsolvers.compiler.library.reductions import take
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import refuse, unsupported
from clsolvers.compiler.values.traced import (
    StandIn,
    from_cells,
    is_traced,
    operand,
    plain,
)


class _Piecewise(StandIn):
    """`coefficients` has a row a power, highest first, a column a piece, and then the values' axes.

    Beyond the ends it goes on as its last pieces do, unless `outside` holds two values for there.
    """

    def __init__(
        self, x: Any, coefficients: Any, outside: Any = None, axis: int = 0, side: Any = "right"
    ) -> None:
        self.x, self.c = x, coefficients
        self._outside, self._axis, self._side = outside, axis, side

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        if nu:
            return self.derivative(nu)(x, 0, extrapolate)
        t, trailing = operand(x) * 1.0, (..., *[None] * (self.c.ndim - 2))
        outside = (np.nan, np.nan) if extrapolate is False else self._outside
        if outside == "periodic":
            t, outside = self.x[0] + (t - self.x[0]) % (self.x[-1] - self.x[0]), None
        piece = (
            np.searchsorted(self.x[1:-1], t, side=self._side)
            if len(self.x) > 2
            else np.zeros(np.shape(t), int)
        )
        offset = (t - take(self.x, piece, 0))[trailing]
        value = functools.reduce(
            lambda total, row: total * offset + row, (take(row, piece, 0) for row in self.c)
        )
        if outside is not None:
            value = where(
                (t < self.x[0])[trailing],
                outside[0],
                where((t > self.x[-1])[trailing], outside[1], value),
            )
        axes = range(np.ndim(t))
        value = np.moveaxis(value, axes, [self._axis + k for k in axes]) if self._axis else value
        return from_cells(value)

    def derivative(self, nu: int = 1) -> "_Piecewise":
        rows = list(self.c)
        for _ in range(nu):
            rows = [row * (len(rows) - 1 - k) for k, row in enumerate(rows[:-1])] or [rows[0] * 0]
        return _Piecewise(self.x, np.stack(rows), self._outside, self._axis, self._side)


def _of_spline(t: Any, c: Any, k: int) -> tuple[Any, Any]:
    """A plain B-spline's breaks and coefficients."""
    spline = interpolate.BSpline(t, c, k)
    breaks = np.unique(t[k : len(t) - k])
    return breaks, np.stack([spline(breaks[:-1], n) / math.factorial(n) for n in range(k, -1, -1)])


def _from_basis(breaks: Any, basis: Any, heights: Any) -> tuple[Any, Any]:
    """A curve is linear in its heights, so SciPy's curves through unit heights give all others."""
    return breaks, np.tensordot(basis, heights, 1)


def _hermite(x: Any, y: Any, slopes: Any) -> Any:
    h = np.diff(x).reshape(-1, *[1] * (y.ndim - 1))
    chord = np.diff(y, axis=0) / h
    bend = (slopes[:-1] + slopes[1:] - 2 * chord) / h
    return np.stack([bend / h, (chord - slopes[:-1]) / h - bend, slopes[:-1], y[:-1]])


def _cubic(x: Any, y: Any, bc_type: Any = "not-a-knot") -> Any:
    """The coefficients, from the equations for the slopes that make the second derivative continuous."""
    n, trailing = len(x), (..., *[None] * (y.ndim - 1))
    named = {"natural": (2, 0.0), "clamped": (1, 0.0)}
    ends = [
        named.get(e, e) if isinstance(e, str) else e
        for e in ((bc_type,) * 2 if isinstance(bc_type, str) else bc_type)
    ]
    if n < 4 or "periodic" in ends:
        if is_traced(x) or is_traced(ends):
            refuse(unsupported("a spline that is periodic, or has under four points,"))
        unit = np.eye(n)
        unit[-1] = unit[0] if "periodic" in ends else unit[-1]
        return np.tensordot(interpolate.CubicSpline(x, unit, bc_type=bc_type).c, y, 1)
    h = np.diff(x)
    chord = np.diff(y, axis=0) / h[trailing]

    def end_row(end: Any, h: Any, chord: Any, sign: int) -> tuple[Any, Any, Any]:
        """The factors of the outer slope and of its neighbour, and the right-hand side."""
        if end == "not-a-knot":
            span = h[0] + h[1]
            return h[1], span, ((h[0] + 2 * span) * h[1] * chord[0] + h[0] ** 2 * chord[1]) / span
        if end[0] == 1:
            return 1.0, 0.0, end[1] + np.zeros(y.shape[1:])
        return 2.0, 1.0, 3 * chord[0] - sign * end[1] * h[0] / 2

    first, last = end_row(ends[0], h, chord, 1), end_row(ends[1], h[::-1], chord[::-1], -1)
    matrix, inner = from_cells(np.zeros((n, n))), np.arange(1, n - 1)
    matrix[0, :2], matrix[-1, -2:] = list(first[:2]), list(last[1::-1])
    matrix[inner, inner - 1], matrix[inner, inner], matrix[inner, inner + 1] = (
        h[1:],
        2 * (h[:-1] + h[1:]),
        h[:-1],
    )
    middle = 3 * (h[1:][trailing] * chord[:-1] + h[:-1][trailing] * chord[1:])
    sides = np.concatenate([first[2][None], middle, last[2][None]])
    return _hermite(x, y, solve(matrix, sides.reshape(n, -1)).reshape(y.shape))


def _cubic_spline(
    x: Any, y: Any, axis: int = 0, bc_type: Any = "not-a-knot", extrapolate: Any = None
) -> _Piecewise:
    x, y = operand(x) * 1.0, np.moveaxis(operand(y), axis, 0) * 1.0
    coefficients = _ascending(x, _cubic(x, y, bc_type))
    is_periodic = extrapolate == "periodic" or (extrapolate is None and bc_type == "periodic")
    outside = "periodic" if is_periodic else (np.nan, np.nan) if extrapolate is False else None
    return _Piecewise(x, coefficients, outside, axis % y.ndim)


def _ascending(x: Any, value: Any) -> Any:
    return control.fail_if(
        np.logical_not(np.all(np.diff(x) > 0)), ValueError("`x` must be strictly increasing"), value
    )


def _pchip(x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> _Piecewise:
    """Fritsch and Butland's harmonic means, with Moler's one-sided slopes at the ends."""
    x, y = operand(x) * 1.0, np.moveaxis(operand(y), axis, 0) * 1.0
    h = np.diff(x).reshape(-1, *[1] * (y.ndim - 1))
    chord = np.diff(y, axis=0) / h

    def end(h: Any, m: Any) -> Any:
        slope = ((2 * h[:1] + h[1:2]) * m[:1] - h[:1] * m[1:2]) / (h[:1] + h[1:2])
        overshoots = (m[:1] * m[1:2] <= 0) & (abs(slope) > 3 * abs(m[:1]))
        return where(slope * m[:1] <= 0, 0, where(overshoots, 3 * m[:1], slope))

    early, late = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    mean = (early + late) * chord[:-1] * chord[1:] / (early * chord[1:] + late * chord[:-1])
    parts = [end(h, chord), where(chord[:-1] * chord[1:] > 0, mean, 0), end(h[::-1], chord[::-1])]
    slopes = np.concatenate(parts if len(x) > 2 else [chord, chord])
    outside = (np.nan, np.nan) if extrapolate is False else None
    return _Piecewise(x, _ascending(x, _hermite(x, y, slopes)), outside, axis % y.ndim)


def _through(x: Any, y: Any, degree: int) -> tuple[Any, Any]:
    """The breaks and coefficients of the interpolating spline with SciPy's default knots."""
    if degree == 1:
        return x, np.stack(
            [np.diff(y, axis=0) / np.diff(x).reshape(-1, *[1] * (y.ndim - 1)), y[:-1]]
        )
    if not is_traced(x):
        return _from_basis(
            *_of_spline(*interpolate.make_interp_spline(x, np.eye(len(x)), degree).tck), y
        )
    if degree != 3:
        refuse("where a spline's points depend on the variables, it must be linear or cubic")
    return x, _ascending(x, _cubic(x, y))


def _interp1d(
    x: Any,
    y: Any,
    kind: Any = "linear",
    axis: int = -1,
    copy: bool = True,
    bounds_error: Any = None,
    fill_value: Any = np.nan,
    assume_sorted: bool = False,
) -> Callable[[Any], Any]:
    x, y = operand(x) * 1.0, np.moveaxis(operand(y), axis, 0) * 1.0
    if not assume_sorted and (not is_traced(x) or len(x) <= MOST_SORTED // 4):
        order = np.argsort(x)
        x, y = take(x, order, 0), take(y, order, 0)
    extends = isinstance(fill_value, str)
    outside = (
        None if extends else fill_value if isinstance(fill_value, tuple) else (fill_value,) * 2
    )
    if kind in ("nearest", "nearest-up", "previous", "zero", "next"):
        inner = (
            (x[1:] + x[:-1]) / 2
            if kind.startswith("nearest")
            else x[:-1]
            if kind == "next"
            else x[1:]
        )
        pieces, side = (
            (np.concatenate([x[:1], inner, x[-1:]]), y[None]),
            "left" if kind in ("nearest", "next") else "right",
        )
    else:
        pieces, side = (
            _through(x, y, {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}.get(kind, kind)),
            "right",
        )
    curve = _Piecewise(*pieces, outside, axis % y.ndim, side)

    def read(t: Any) -> Any:
        if extends or bounds_error is False:
            return curve(t)
        is_outside = np.any((operand(t) < x[0]) | (operand(t) > x[-1]))
        return control.fail_if(
            is_outside, ValueError("A value is outside the interpolation range"), curve(t)
        )

    return read


def _read_interp1d(f: Any, t: Any) -> Any:
    kind = f._spline.k if f._kind == "spline" else f._kind
    fill = f.fill_value if isinstance(f.fill_value, str | tuple) else np.asarray(f.fill_value)
    return _interp1d(f.x, f.y, kind or "zero", f.axis, True, f.bounds_error, fill, True)(t)


def _outside(curve: Any) -> Any:
    return (
        "periodic"
        if curve.extrapolate == "periodic"
        else None
        if curve.extrapolate
        else (np.nan, np.nan)
    )


def _b_spline(t: Any, c: Any, k: int, extrapolate: Any = True, axis: int = 0) -> _Piecewise:
    if is_traced(t):
        refuse(unsupported("a B-spline's knots"))
    knots = operand(t) * 1.0
    count = len(knots) - k - 1
    pieces = _from_basis(
        *_of_spline(knots, np.eye(count), k), np.moveaxis(operand(c), axis, 0)[:count]
    )
    return _Piecewise(*pieces, _outside(SimpleNamespace(extrapolate=extrapolate)), axis)


def _splrep(
    x: Any,
    y: Any,
    w: Any = None,
    xb: Any = None,
    xe: Any = None,
    k: Any = 3,
    task: Any = 0,
    s: Any = None,
    t: Any = None,
    per: Any = 0,
    **_: Any,
) -> Any:
    """In place of (t, c, k), something that only `splev` reads."""
    x, y = operand(x) * 1.0, operand(y) * 1.0
    smooths = t is None and (w is not None if s is None else s != 0)
    if smooths or is_traced((w, t)) or (is_traced(x) and (per or t is not None)):
        refuse(unsupported("a smoothing spline"))
    if is_traced(x):
        return _Piecewise(*_through(x, y, k))
    units = np.eye(len(x))
    with warnings.catch_warnings(action="ignore"):  # a periodic spline ignores its last height
        fits = [
            interpolate.splrep(x, unit, plain(w), xb, xe, k, task, s, plain(t), per)
            for unit in units
        ]
    return _b_spline(fits[0][0], np.transpose([fit[1] for fit in fits]) @ y, k)


def _splev(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    curve = tck if isinstance(tck, _Piecewise) else _b_spline(*getattr(tck, "tck", tck))
    ext = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    x, low, high = operand(x), curve.x[0], curve.x[-1]
    value = curve(np.clip(x, low, high) if ext == 3 else x, der)
    return (
        where((x < low) | (x > high), 0 if ext == 1 else np.nan, value) if ext in (1, 2) else value
    )


def _univariate(
    x: Any,
    y: Any,
    w: Any = None,
    bbox: Any = None,
    k: int = 3,
    s: Any = None,
    ext: Any = 0,
    **_: Any,
) -> Any:
    curve = _splrep(x, y, w, k=k, s=len(x) if s is None else s)
    return lambda t, nu=0: _splev(t, curve, nu, ext)


TABLE = {
    "interp1d": _interp1d,
    "interp1d.__call__": _read_interp1d,
    "CubicSpline": _cubic_spline,
    "PchipInterpolator": _pchip,
    "PPoly.__call__": lambda p, *args, **options: _Piecewise(p.x, p.c, _outside(p), p.axis)(
        *args, **options
    ),
    "BSpline": _b_spline,
    "BSpline.__call__": lambda b, *args, **options: _Piecewise(
        *_of_spline(*b.tck), _outside(b), b.axis
    )(*args, **options),
    "make_interp_spline": lambda x, y, k=3: _Piecewise(
        *_through(operand(x) * 1.0, operand(y) * 1.0, k)
    ),
    "splrep": _splrep,
    "splev": _splev,
    "UnivariateSpline": _univariate,
    "InterpolatedUnivariateSpline": lambda x, y, k=3, ext=0: _univariate(x, y, k=k, s=0, ext=ext),
    "UnivariateSpline.__call__": lambda u, x, nu=0, ext=None: _splev(
        x, u._eval_args, nu, u.ext if ext is None else ext
    ),
}
