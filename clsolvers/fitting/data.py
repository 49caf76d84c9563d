"""Reads the data, the weights and the bounds of `curve_fit`, by SciPy's rules."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from clsolvers import checks
from clsolvers.objective.box import Vector, read_bounds


class Data(NamedTuple):
    """`whitening` makes residuals independent and of unit variance: None, factors or a matrix."""

    x: Any
    y: Vector
    whitening: Vector | None
    is_correlated: bool


def _numbers(name: str, given: Any) -> Vector:
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex; fit real and imaginary parts as separate rows")
        return np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error})") from None


def _check_finite(name: str, array: Vector) -> None:
    wrong = ~np.isfinite(array)
    if wrong.any():
        place = ", ".join(map(str, np.unravel_index(wrong.argmax(), array.shape)))
        remedy = (
            "Pass nan_policy='omit' to leave such rows out"
            if np.isnan(array).any()
            else "Leave such rows out"
        )
        raise ValueError(
            f"{name} holds NaN or inf, at {name}[{place}] and {wrong.sum() - 1:,} other places. {remedy}."
        )


def read_data(xdata: Any, ydata: Any, sigma: Any, nan_policy: Any, check_finite: bool) -> Data:
    if nan_policy is not None:
        checks.choice("nan_policy", nan_policy, ("raise", "omit"))
    y = _numbers("ydata", ydata)
    # As in SciPy, any other object goes to the model as it is.
    is_array = isinstance(xdata, list | tuple | np.ndarray) or hasattr(xdata, "iloc")
    x = _numbers("xdata", xdata) if is_array and not hasattr(xdata, "columns") else xdata
    if not y.size:
        raise ValueError("ydata is empty")
    sigma = None if sigma is None else _numbers("sigma", sigma)
    if sigma is not None and sigma.size > 1 and sigma.shape not in (y.shape, (y.size,) * 2):
        raise ValueError(
            f"sigma has the shape {sigma.shape}, but ydata has {y.size:,} values: give one number, "
            "one for each value, or their covariance matrix"
        )
    is_correlated = sigma is not None and sigma.size > 1 and sigma.shape != y.shape
    if nan_policy == "omit":
        if not isinstance(x, np.ndarray) or y.ndim != 1 or x.shape[-1:] != y.shape:
            raise ValueError(
                f"nan_policy='omit' needs xdata's last axis to have ydata's length; their shapes are "
                f"{np.shape(x)} and {y.shape}"
            )
        kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, len(y)).any(axis=0))
        if not kept.any():
            raise ValueError("every row of xdata and ydata holds NaN")
        x, y = x[..., kept], y[kept]
        if sigma is not None and sigma.size > 1:
            sigma = sigma[np.ix_(kept, kept)] if is_correlated else sigma[kept]
    _check_finite("ydata", y)
    if isinstance(x, np.ndarray) and (check_finite or nan_policy == "raise"):
        _check_finite("xdata", x)
    return Data(x, y, None if sigma is None else _whitening(sigma, is_correlated), is_correlated)


def _whitening(sigma: Vector, is_correlated: bool) -> Vector:
    if not is_correlated:
        if not (sigma > 0).all():
            raise ValueError(f"sigma must be positive, but holds {sigma[~(sigma > 0)].flat[0]}")
        return 1 / (sigma.reshape(()) if sigma.size == 1 else sigma)
    try:
        if np.isfinite(sigma).all():
            return np.asarray(np.linalg.inv(np.linalg.cholesky(sigma)), np.float64)
    except np.linalg.LinAlgError:
        pass
    raise ValueError("sigma, as a covariance matrix, must be finite and positive definite")


def parameter_names(model: Callable[..., Any]) -> list[str]:
    """Those after the first, as far as its signature tells."""
    try:
        listed = list(inspect.signature(model).parameters.values())[1:]
    except (TypeError, ValueError):
        return []
    return [p.name for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def read_limits(bounds: Any, p0: Any, names: list[str]) -> Vector:
    """(low, high) for each parameter."""
    form = "bounds must be (lows, highs), each a number or one for each parameter, or a Bounds"
    try:
        given = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        lows, highs = (np.atleast_1d(np.asarray(each, np.float64)) for each in given)
    except (TypeError, ValueError):
        raise ValueError(f"{form}; for (low, high) pairs, pass numpy.transpose(pairs)") from None
    listed = max(lows.size, highs.size)
    count = np.size(p0) if p0 is not None else listed if listed > 1 else len(names)
    if not count:
        raise ValueError("The number of parameters is unknown: give p0, or bounds for each")
    if not {lows.shape, highs.shape} <= {(1,), (count,)}:
        raise ValueError(
            f"{form}; there are {count} parameters, {lows.size} lows and {highs.size} highs"
        )
    return read_bounds(np.column_stack([np.broadcast_to(each, count) for each in (lows, highs)]))
