"""NumPy, SciPy and `math` functions of traced values.

A function that is in neither table is traced through its own Python source, if it has any.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.library import complexes, orderings, products, slicing
from clsolvers.compiler.library.movers import MOVERS, astype
from clsolvers.compiler.library.reductions import reduce, scan, take
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import refuse
from clsolvers.compiler.values.traced import (
    REAL_UFUNCS,
    Selection,
    Traced,
    is_complex,
    operand,
    shape_of,
)


def _reduction(operation: str) -> Callable[..., Any]:
    def run(
        a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, **rest: Any
    ) -> Any:
        if rest.pop("out", None) is not None or set(rest) - {"initial"}:
            refuse("of a reduction's options, only axis, keepdims and initial compile")
        found = reduce(operation, a, axis, keepdims)
        return getattr(np, operation)(found, rest["initial"]) if rest else found

    return run


_sum = _reduction("add")


def _count(a: Any, axis: Any) -> Any:
    if isinstance(a, Selection) or axis is None:
        return a.size
    return math.prod(a.shape[k] for k in np.atleast_1d(axis))


def _mean(a: Any, axis: Any = None, dtype: Any = None, **options: Any) -> Any:
    a = operand(a)
    return _sum(a, axis, **options) / _count(a, axis)


def _var(a: Any, axis: Any = None, dtype: Any = None, *, ddof: float = 0, **options: Any) -> Any:
    a = operand(a)
    deviations = a - _mean(a, axis, keepdims=axis is not None)
    return _sum(_squared(deviations), axis, **options) / (_count(a, axis) - ddof)


def _squared(a: Any) -> Any:
    return a.real**2 + a.imag**2 if is_complex(a) else a**2


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = operand(x)
    of_matrix = np.size(axis) == 2 or (axis is None and not isinstance(x, Selection) and x.ndim > 1)
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return np.sqrt(reduce("add", _squared(x), axis, keepdims))
    if of_matrix and axis is None and ord in (1, np.inf):
        return reduce("maximum", reduce("add", abs(x), 0 if ord == 1 else 1))
    if of_matrix:
        refuse("of the matrix norms, Frobenius's, 1 and inf compile")
    if abs(ord) == np.inf:
        return reduce("maximum" if ord > 0 else "minimum", abs(x), axis, keepdims)
    if ord == 0:
        return reduce("add", x != 0, axis, keepdims)
    return reduce("add", abs(x) ** ord, axis, keepdims) ** (1 / ord)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, bound in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if bound is None else limit(operand(a), operand(bound))
    return a


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    a = np.moveaxis(operand(a), axis, 0)

    def edge(name: str) -> list[Any]:
        if name not in ends:
            return []
        end = operand(ends[name])
        return [np.moveaxis(end, axis, 0) if shape_of(end) else end + np.zeros((1, *a.shape[1:]))]

    a = np.concatenate([*edge("prepend"), a, *edge("append")])
    for _ in range(n):
        a = a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _polyval(p: Any, x: Any) -> Any:
    x = operand(x)
    return functools.reduce(lambda y, c: y * x + c, operand(p), np.zeros(shape_of(x)))


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(operand(y), axis, -1)
    if x is not None:
        x = operand(x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return reduce("add", dx * (y[..., 1:] + y[..., :-1]), -1) / 2


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = operand(a)
    peak = reduce("maximum", a, axis, keepdims=True)
    peak = where(np.isfinite(peak), peak, 0)
    terms = np.exp(a - peak) if b is None else np.exp(a - peak) * operand(b)
    found = np.log(reduce("add", terms, axis, keepdims=True)) + peak
    return found if keepdims else np.squeeze(found, axis)


def _round(a: Any, decimals: int = 0) -> Any:
    if not decimals:
        return np.rint(a)
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    found = where(x == np.inf, largest if posinf is None else posinf, where(x != x, nan, x))
    found = where(x == -np.inf, -largest if neginf is None else neginf, found)
    if not copy:
        x[...] = found
    return found


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start) + start


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = list(zip(condlist, choicelist, strict=True))[::-1]
    return functools.reduce(
        lambda otherwise, pair: where(pair[0], pair[1], otherwise), pairs, default
    )


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape:
        return products.tensordot(a, weights, (axis, 0)) / weights.sum()
    return reduce("add", a * weights, axis) / reduce("add", weights, axis)


def _corrcoef(x: Any, y: Any = None) -> Any:
    rows = np.atleast_2d(operand(x)) if y is None else np.vstack([operand(x), operand(y)])
    centred = rows - _mean(rows, 1, keepdims=True)
    unit = centred / _norm(centred, axis=1, keepdims=True)
    return np.clip(unit @ unit.T, -1, 1)


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        refuse("numpy.where compiles with three arguments; index with the mask itself instead")
    return where(condition, *choices)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = operand(a), operand(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _without_nan(a: Any, filler: float) -> Any:
    return where(np.isnan(operand(a)), filler, a)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "prod": _reduction("multiply"),
    **dict.fromkeys(("max", "amax"), _reduction("maximum")),
    **dict.fromkeys(("min", "amin"), _reduction("minimum")),
    "ptp": lambda a, axis=None: reduce("maximum", a, axis) - reduce("minimum", a, axis),
    "any": lambda a, *args, **options: _sum(operand(a) != 0, *args, **options) > 0,
    "all": lambda a, *args, **options: _sum(operand(a) == 0, *args, **options) == 0,
    "count_nonzero": lambda a, axis=None: _sum(operand(a) != 0, axis),
    "nansum": lambda a, axis=None: _sum(_without_nan(a, 0), axis),
    "nanmean": lambda a, axis=None: _sum(_without_nan(a, 0), axis) / _sum(a == a, axis),
    "mean": _mean,
    "average": _average,
    "var": _var,
    "std": lambda *args, **options: np.sqrt(_var(*args, **options)),
    "norm": _norm,
    "corrcoef": _corrcoef,
    "cumsum": functools.partial(scan, "add"),
    "cumprod": functools.partial(scan, "multiply"),
    "dot": products.dot,
    "matmul": products.matmul,
    "tensordot": products.tensordot,
    "einsum": products.einsum,
    "inner": lambda a, b: products.tensordot(a, b, (-1, -1)),
    "vdot": lambda a, b: products.dot(np.conj(operand(a)).ravel(), operand(b).ravel()),
    "vecdot": lambda a, b: products.einsum("...i,...i", np.conj(operand(a)), b),
    "outer": lambda a, b: operand(a).reshape(-1, 1) * operand(b).reshape(-1),
    "trace": lambda a: reduce("add", np.diagonal(a), -1),
    "cross": products.cross,
    "convolve": products.convolve,
    "where": _where,
    "select": _select,
    "clip": _clip,
    "diff": _diff,
    "polyval": _polyval,
    "sort": orderings.sort,
    "ndarray.sort": orderings.sort_in_place,
    "argsort": functools.partial(orderings.sort, indices=True),
    "median": orderings.median,
    "argmin": orderings.argmin,
    "argmax": lambda a, axis=None: orderings.argmin(-operand(a), axis),
    "searchsorted": orderings.searchsorted,
    "take": take,
    "interp": orderings.interp,
    **dict.fromkeys(("trapezoid", "trapz"), _trapezoid),
    **dict.fromkeys(("round", "around"), _round),
    **dict.fromkeys(("conj", "conjugate"), np.conjugate),
    "fix": np.trunc,
    "sinc": lambda x: where(x == 0, 1, np.sin(np.pi * x) / (np.pi * x)),
    "angle": lambda z, deg=False: np.arctan2(z.imag, z.real) * (180 / np.pi if deg else 1),
    "nan_to_num": _nan_to_num,
    "linspace": _linspace,
    "isclose": _isclose,
    "allclose": lambda *args, **options: np.all(_isclose(*args, **options)),
    "isscalar": lambda a: isinstance(a, Traced) and not isinstance(a, Selection) and not a.ndim,
    "astype": astype,
    "polynomial.polyval": lambda x, c: _polyval(operand(c)[::-1], x),
    "scipy.logsumexp": _logsumexp,
    "scipy.softmax": lambda x, axis=None: np.exp(x - _logsumexp(x, axis, keepdims=True)),
    "scipy.log_softmax": lambda x, axis=None: x - _logsumexp(x, axis, keepdims=True),
    "scipy.norm": _norm,
    "scipy.trapezoid": _trapezoid,
    "_operator.getitem": slicing.read,
    "_operator.setitem": slicing.write,
    **{
        f"math.{name}": getattr(np, name)
        for name in """sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan asin acos atan atan2 sinh
            cosh tanh asinh acosh atanh fabs floor ceil trunc fmod copysign pow degrees
            radians isnan isinf isfinite""".split()
    },
    **{f"math.{name}": REAL_UFUNCS[name] for name in ("erf", "erfc", "gamma")},
    "math.lgamma": REAL_UFUNCS["gammaln"],
    "math.log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "math.hypot": lambda *sides: functools.reduce(np.hypot, sides, 0),
    "math.dist": lambda p, q: _norm(operand(p) - operand(q)),
    "math.fsum": lambda terms: _sum(list(terms)),
    "math.prod": lambda terms, start=1: functools.reduce(np.multiply, terms, start),
    **{
        f"cmath.{name}": (lambda f: lambda z: f(z + 0j))(getattr(np, name))
        for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "cmath.phase": np.angle,
    "cmath.rect": lambda r, angle: complexes.join(r * np.cos(angle), r * np.sin(angle)),
}


def table_name(function: Any) -> str | None:
    """The function's key in MOVERS or FUNCTIONS, if it has one."""
    name = getattr(function, "__name__", "")
    module = getattr(function, "__module__", None) or ""
    if getattr(function, "__objclass__", None) is np.ndarray:
        keys = [f"ndarray.{name}", name]
    elif (
        isinstance(function, np.ufunc)
        or getattr(np, name, None) is function
        or module.startswith(("numpy.linalg", "numpy.lib.stride_tricks"))
    ):
        keys = [name]
    elif module.startswith("numpy"):
        keys = [f"{module.rpartition('.')[2]}.{name}"]
    else:
        keys = [f"{module.partition('.')[0]}.{name}"]
    return next((key for key in keys if key in FUNCTIONS or key in MOVERS), None)


def vectorized(function: Callable[..., Any], *args: Any) -> Any:
    """What `numpy.vectorize(function)` does."""
    operands = [operand(arg) for arg in args]
    shape = np.broadcast_shapes(*map(shape_of, operands))
    columns = [np.broadcast_to(value, shape).ravel() for value in operands]
    return operand(list(itertools.starmap(function, zip(*columns, strict=True)))).reshape(shape)
