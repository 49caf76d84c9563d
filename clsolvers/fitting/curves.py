"""`curve_fit`: SciPy's function, made global."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers import checks, methods
from clsolvers.fitting import errors
from clsolvers.fitting.data import parameter_names, read_data, read_limits
from clsolvers.objective.box import Box, Vector
from clsolvers.problem import as_problem
from clsolvers.result import Status
from clsolvers.solver import Supervision, solve

_EPS = float(np.finfo(np.float64).eps)
_MOST_POLISHING_STEPS = 60
_SCIPYS_METHODS = (None, "lm", "trf", "dogbox")


def _residuals(p: Any, model: Any, x: Any, y: Any, whitening: Any, is_correlated: bool) -> Any:
    predicted = model(x, *p)
    if np.size(predicted) != 1 and np.shape(predicted) != y.shape:
        raise ValueError(
            f"f(xdata, ...) has the shape {np.shape(predicted)}, but ydata has {y.shape}. "
            "xdata and ydata must have matching lengths."
        )
    misfit = predicted - y
    if whitening is None:
        return misfit
    return whitening @ np.ravel(misfit) if is_correlated else whitening * misfit


def _sum_of_squares(p: Any, *fit: Any) -> Any:
    return np.sum(_residuals(p, *fit) ** 2)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any,
    nan_policy: str | None = None,
    check_finite: bool = True,
    **minimize_arguments: Any,
) -> tuple[Vector, Vector]:
    """Fit `f(xdata, *params)` to `ydata` by least squares, anywhere within the bounds.

    Returns the parameters and their covariance. The arguments mean what they do in
    `scipy.optimize.curve_fit`, but `p0` is optional, and `bounds`, as (lows, highs) or `Bounds`, must
    be finite. Further arguments, such as `seed` and `time_limit`, go to `minimize`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of xdata and the parameters, not {f!r}")
    checks.flag("absolute_sigma", absolute_sigma)
    settings = dict(minimize_arguments)
    for name in settings.keys() & {
        "args",
        "x0",
        "vectorized",
        "jac",
        "maxfev",
        "max_nfev",
        "full_output",
    }:
        raise TypeError(
            f"curve_fit takes no {name}. Start with p0, and set a budget with time_limit or max_evals."
        )
    data, names = read_data(xdata, ydata, sigma, nan_policy, check_finite), parameter_names(f)
    limits, fit = read_limits(bounds, p0, names), (f, *data)
    problem = as_problem(
        _sum_of_squares,
        limits,
        fit,
        settings.pop("constraints", ()),
        settings.pop("integrality", None),
    )
    box = Box(limits, problem.integrality, "float64")
    if data.y.size < box.dim:
        raise ValueError(
            f"ydata has {data.y.size} values, which cannot determine {box.dim} parameters"
        )
    start = None if p0 is None else box.read_start(p0, "p0")
    method = settings.pop("method", None)
    method = "auto" if method in _SCIPYS_METHODS else method
    supervision = Supervision()
    with np.errstate(all="ignore"):  # the box will hold points at which the model overflows
        result = solve(
            problem,
            methods.resolve(method, settings.pop("options", None)),
            supervision,
            x0=start,
            **settings,
        )
        if result.status in (Status.NOT_FINITE, Status.INFEASIBLE) or not np.isfinite(result.fun):
            raise RuntimeError(f"Optimal parameters not found. {result.message}")
        pcov = np.zeros((len(limits),) * 2)
        if not box.dim:
            return result.x, pcov
        exact = supervision.normal_equations if result.dtype == "float64" else None
        equations = exact or functools.partial(_by_differences, fit=fit, box=box)
        may_move = (
            result.status <= Status.TARGET and not problem.constraints and not box.integer.any()
        )
        point, squares, matrix = _polished(box.searched(result.x), equations, box, may_move)
    inverse, undetermined = errors.inverted(matrix, _EPS)
    freedom = data.y.size - box.dim
    if undetermined.any():
        labels = [
            names[k] if k < len(names) else f"p[{k}]"
            for k in np.flatnonzero(box.free)[undetermined]
        ]
        _warn(
            f"the data cannot determine {', '.join(labels)}: other values fit as well. "
            "Remove a parameter, or fix it with equal bounds"
        )
    if not absolute_sigma and not freedom:
        _warn("there are no more values than parameters. Give sigma, with absolute_sigma=True")
        undetermined[:] = True
    inverse *= 1 if absolute_sigma else squares / max(freedom, 1)
    inverse[undetermined] = inverse[:, undetermined] = np.inf
    pcov[np.ix_(box.free, box.free)] = inverse
    return box.expand(point) if may_move else result.x, pcov


def _warn(cause: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(
        f"Covariance of the parameters could not be estimated: {cause}.",
        OptimizeWarning,
        stacklevel=3,
    )


def _polished(
    point: Vector, equations: Callable[[Vector], Vector], box: Box, may_move: bool
) -> tuple[Vector, float, Vector]:
    """The point, the sum of squares and J'J after Gauss-Newton steps, for as long as they shrink.

    A search compares values, and so places a minimum to half the digits that its gradient can.
    """
    kept, promised = None, np.inf
    for _ in range(_MOST_POLISHING_STEPS):
        squares, slope, matrix = errors.unpacked(equations(point), box.dim)
        free = ~(
            ((point <= box.search_low) & (slope > 0)) | ((point >= box.search_high) & (slope < 0))
        )
        step = -errors.inverted(matrix * np.outer(free, free), _EPS)[0] @ slope
        if kept and not (-slope @ step < promised and squares <= kept[1] * (1 + 1e-9)):
            break
        kept, promised = (point, float(squares), matrix), float(-slope @ step)
        if not may_move or not np.any(abs(step) > 1e-10 * abs(point)):
            break
        point = np.clip(point + step, box.search_low, box.search_high)
    assert kept
    return kept


def _by_differences(point: Vector, fit: tuple[Any, ...], box: Box) -> Vector:
    """The normal equations from Python's residuals. Steps stay within the box."""

    def residuals(at: Vector) -> Vector:
        return np.ravel(np.asarray(_residuals(box.expand(at), *fit), np.float64))

    here, columns, ranges = residuals(point), [], box.search_high - box.search_low
    lengths = np.minimum(np.cbrt(_EPS) * np.maximum(abs(point), 1e-6 * ranges), ranges / 4)
    for length, step in zip(lengths, np.diag(lengths), strict=True):
        up, down = np.all(point + step <= box.search_high), np.all(point - step >= box.search_low)
        if up and down:
            columns.append((residuals(point + step) - residuals(point - step)) / (2 * length))
        else:
            sign = 1 if up else -1
            near, far = residuals(point + sign * step), residuals(point + 2 * sign * step)
            columns.append(sign * (4 * near - far - 3 * here) / (2 * length))
    jacobian = np.array(columns)
    return np.concatenate(
        [[here @ here], jacobian @ here, (jacobian @ jacobian.T)[np.tril_indices(box.dim)]]
    )
