"""`quad` and the fixed rules of `scipy.integrate`."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.control import call_back, frozen
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse, unsupported
from clsolvers.compiler.values.traced import (
    from_cells,
    is_traced,
    operand,
    shape_of,
)

_MOST_PANELS = 600


@functools.cache
def _kronrod() -> tuple[Any, Any, Any]:
    """Kronrod's 21 nodes on [-1, 1], their weights, and those of the 10 among them that are Gauss's.

    The 11 others are the roots of the polynomial that, times P10, is orthogonal to all lower degrees.
    """
    legendre = np.polynomial.legendre
    gauss, gauss_weights = legendre.leggauss(10)
    fine, fine_weights = legendre.leggauss(20)
    basis = legendre.legvander(fine, 11)
    moments = (basis.T * (fine_weights * basis[:, 10])) @ basis
    series = np.append(np.linalg.solve(moments[:11, :11], -moments[:11, 11]), 1)
    nodes = np.sort(np.append(gauss, legendre.legroots(series).real))
    weights = np.linalg.solve(legendre.legvander(nodes, 20).T, 2 * np.eye(21)[0])
    coarse = np.zeros(21)
    coarse[1::2] = gauss_weights
    return nodes, weights, coarse


def _adaptive(
    f: Callable[[Any], Any], low: Any, high: Any, epsabs: float, epsrel: float
) -> tuple[Any, Any]:
    """Goes from left to right, halving a panel until it is accurate. That visits the panels of
    bisection, with no stack. Positions are shares of the whole, and so exact."""
    eps = control.epsilon()

    def panel(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        done, width, total, error, guess = state
        half = (high - low) * (width / 2)
        middle = low + (high - low) * done + half

        def add(sums: Any, node: Any, weight: Any, coarse: Any) -> tuple[Any, None]:
            value = f(middle + half * node)
            return (
                sums[0] + weight * value,
                sums[1] + coarse * value,
                sums[2] + weight * abs(value),
            ), None

        (fine, coarse, size), _ = control.scan(add, (0.0, 0.0, 0.0), *_kronrod())
        area, size, gap = fine * half, frozen(size * abs(half)), frozen(abs((fine - coarse) * half))
        ratio = np.minimum(200 * gap / size, 1)
        estimate = where(size == 0, 0, size * ratio * np.sqrt(ratio))  # QUADPACK's
        guess = where(width == 1, abs(frozen(area)), guess)
        allowed = np.maximum(epsrel * np.maximum(guess, abs(frozen(total))), epsabs) * np.maximum(
            width, 1 / 16
        )
        is_finest = (
            (abs(half) < 500 * eps * abs(middle)) | (width < 64 * eps * done) | (width < 1e-30)
        )
        is_good = ~(estimate > np.maximum(allowed, 50 * eps * size)) | is_finest
        done = where(is_good, done + width, done)
        may_double = np.floor(done / (2 * width)) * (2 * width) == done
        width = where(is_good, where(may_double, 2 * width, width), width / 2)
        return (
            done,
            width,
            total + where(is_good, area, 0),
            error + where(is_good, estimate, 0),
            guess,
        ), done < 1

    (done, _, total, error, _), _ = control.while_loop(
        panel, (0.0, 1.0, 0.0, 0.0, 0.0), typical=5, most=_MOST_PANELS
    )
    return where(done < 1, np.nan, total), error


def _quad(
    func: Any,
    a: Any,
    b: Any,
    args: Any = (),
    full_output: Any = 0,
    epsabs: float = 1.49e-8,
    epsrel: float = 1.49e-8,
    limit: int = 50,
    points: Any = None,
    weight: Any = None,
    **_: Any,
) -> tuple[Any, ...]:
    if weight is not None:
        refuse(unsupported("quad with a weight"))
    accept_tolerance(max(epsabs, epsrel))
    args = args if isinstance(args, tuple) else (args,)
    a, b = (operand(end).reshape(()) if shape_of(end) else end for end in (a, b))

    def f(x: Any) -> Any:
        return call_back(lambda x: func(x, *args), x).reshape(())

    endless = [not is_traced(end) and bool(np.isinf(end)) for end in (a, b)]
    if all(endless):
        pieces = [(lambda u: (f((1 - u) / u) + f((u - 1) / u)) * (np.sign(b) / (u * u)), 0.0, 1.0)]
    elif any(endless):
        near, side = (b, np.sign(a)) if endless[0] else (a, np.sign(b))
        pieces = [
            (
                lambda u: (
                    f(near + side * (1 - u) / u) * ((-side if endless[0] else side) / (u * u))
                ),
                0.0,
                1.0,
            )
        ]
    else:
        inner = [] if points is None else list(np.sort(np.clip(operand(list(points)), a, b)))
        pieces = [(f, low, high) for low, high in itertools.pairwise([a, *inner, b])]
    areas, errors = zip(*(_adaptive(*piece, epsabs, epsrel) for piece in pieces), strict=True)
    return (sum(areas), sum(errors), {})[: 3 if full_output else 2]


def _dblquad(
    func: Any, a: Any, b: Any, gfun: Any, hfun: Any, args: Any = (), **tolerances: Any
) -> tuple[Any, ...]:
    def inner(x: Any) -> Any:
        ends = (end(x) if callable(end) else end for end in (gfun, hfun))
        return _quad(func, next(ends), next(ends), (x, *args), **tolerances)[0]

    return _quad(inner, a, b, **tolerances)


def _fixed_quad(func: Any, a: Any, b: Any, args: Any = (), n: int = 5) -> tuple[Any, None]:
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (b - a) / 2 * np.sum(
        weights * func(from_cells((b - a) * (nodes + 1) / 2 + a), *args), axis=-1
    ), None


def _spacings(y: Any, x: Any, dx: Any, axis: int) -> tuple[Any, Any]:
    y = np.moveaxis(operand(y), axis, -1)
    if x is None:
        return y, dx * np.ones(y.shape[-1] - 1)
    x = operand(x)
    return y, np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)


def _simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    """A parabola over each two intervals. One that is left over takes the last three points'."""
    y, h = _spacings(y, x, dx, axis)
    n = y.shape[-1]
    if n < 3:
        return np.sum(h * (y[..., 1:] + y[..., :-1]), -1) / 2
    end = n - 1 - (n - 1) % 2
    a, b = h[..., 0:end:2], h[..., 1:end:2]
    heights = (
        y[..., 0:end:2] * (2 - b / a)
        + y[..., 1:end:2] * ((a + b) ** 2 / (a * b))
        + y[..., 2 : end + 1 : 2] * (2 - a / b)
    )
    total = np.sum((a + b) / 6 * heights, -1)
    if n % 2:
        return total
    a, b = h[..., -2], h[..., -1]
    return total + b / 6 * (
        y[..., -1] * (2 * b + 3 * a) / (a + b)
        + y[..., -2] * (b + 3 * a) / a
        - y[..., -3] * b * b / (a * (a + b))
    )


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    y, h = _spacings(y, x, dx, axis)
    sums = np.cumsum(h * (y[..., 1:] + y[..., :-1]) / 2, -1)
    if initial is not None:
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], -1)
    return np.moveaxis(sums, -1, axis)


TABLE = {
    "quad": _quad,
    "dblquad": _dblquad,
    "fixed_quad": _fixed_quad,
    "simpson": _simpson,
    "cumulative_trapezoid": _cumulative_trapezoid,
}
