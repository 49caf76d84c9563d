"""NumPy, SciPy and `math` functions of traced values.

A function that is in neither table is traced through its own Python source, if it has any.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler import complexes
from clsolvers.compiler.reductions import contract, reduce, scan, take
from clsolvers.compiler.session import refuse, unsupported
from clsolvers.compiler.ufuncs import as_float, where
from clsolvers.compiler.values import (
    REAL_UFUNCS,
    Array,
    Selection,
    Traced,
    from_cells,
    is_boolean,
    is_complex,
    is_traced,
    operand,
    plain,
    shape_of,
    to_cells,
)

MOST_SORTED = 256
_COMPARED_KNOTS = 16  # longer tables are bisected

# Functions that only move elements about, and which of their arguments hold the elements.
# NumPy runs these itself, on the cells.
MOVERS: dict[str, tuple[int | str, ...]] = {
    **dict.fromkeys(
        [
            "array",
            "asarray",
            "asanyarray",
            "ascontiguousarray",
            "asfortranarray",
            "asarray_chkfinite",
            "copy",
            "reshape",
            "ravel",
            "flatten",
            "squeeze",
            "expand_dims",
            "transpose",
            "matrix_transpose",
            "swapaxes",
            "moveaxis",
            "rollaxis",
            "flip",
            "fliplr",
            "flipud",
            "rot90",
            "roll",
            "tile",
            "repeat",
            "resize",
            "broadcast_to",
            "concatenate",
            "concat",
            "stack",
            "hstack",
            "vstack",
            "dstack",
            "column_stack",
            "block",
            "split",
            "array_split",
            "hsplit",
            "vsplit",
            "unstack",
            "delete",
            "diag",
            "diagflat",
            "diagonal",
            "triu",
            "tril",
            "compress",
            "real",
            "imag",
            "shape",
            "size",
            "ndim",
            "item",
            "tolist",
            "iscomplexobj",
            "isrealobj",
            "zeros_like",
            "ones_like",
            "sliding_window_view",
            "take_along_axis",
        ],
        (0,),
    ),
    **dict.fromkeys(
        ("atleast_1d", "atleast_2d", "atleast_3d", "meshgrid", "broadcast_arrays", "result_type"),
        (0, 1, 2, 3),
    ),
    **dict.fromkeys(("fill", "fill_diagonal", "copyto"), (0, 1)),
    "append": (0, 1, "values"),
    "insert": (0, 2, "values"),
    "full": (1, "fill_value"),
    "full_like": (0, 1, "fill_value"),
    "pad": (0, "constant_values"),
}
_COPYING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")


def move(function: Any, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    holders = MOVERS[name]
    converted: dict[Any, Any] = {}
    for key, value in (*enumerate(args), *options.items()):
        if key not in holders and is_traced(value):
            refuse(unsupported(f"numpy.{name}"))
        converted[key] = to_cells(value) if key in holders else plain(value)
    if name == "pad" and converted.get(2, options.get("mode", "constant")) not in _COPYING_PADS:
        refuse(unsupported("this mode of numpy.pad"))
    # Any other type than float64 would destroy the cells, so conversion comes afterwards.
    dtype = converted.pop("dtype", None)
    if name.startswith(("array", "as")) and name != "array_split":
        dtype = converted.pop(1, dtype)
    if isinstance(converted.get(0), float) or name == "full_like":
        converted[0] = np.asarray(converted[0], complex if is_complex(converted[0]) else float)
    positional = [converted.pop(k) for k in range(len(args)) if k in converted]
    boolean = is_boolean([args[k] for k in holders if isinstance(k, int) and k < len(args)])
    found = from_cells(function(*positional, **converted), boolean)
    return found if dtype is None else astype(found, dtype, copy=False)


def astype(a: Any, dtype: Any, copy: bool = True, **_: Any) -> Any:
    if not is_traced(a):
        return from_cells(np.asarray(a).astype(dtype))
    kind = np.dtype(dtype).kind
    if isinstance(a, Selection):
        return Selection(astype(a.values, dtype), a.mask)
    if kind == a.dtype.kind:
        return a.copy() if copy else a
    if kind not in "bcfiu":
        refuse(unsupported(f"the type {np.dtype(dtype)}"))
    if kind in "bc":
        return a != 0 if kind == "b" else a + 0j
    return as_float(a.real) if kind == "f" or a.boolean else np.trunc(a.real)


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
    if of_matrix:
        refuse("of the matrix norms, only Frobenius's compiles")
    if abs(ord) == np.inf:
        return reduce("maximum" if ord > 0 else "minimum", abs(x), axis, keepdims)
    if ord == 0:
        return reduce("add", x != 0, axis, keepdims)
    return reduce("add", abs(x) ** ord, axis, keepdims) ** (1 / ord)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = operand(a), operand(b)
    first, second = list(range(len(shape_of(a)))), [-1 - k for k in range(len(shape_of(b)))]
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    for i, j in zip(*pairs, strict=True):
        if a.shape[i] != b.shape[j]:
            raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned")
        second[j] = first[i]
    free = [label for label in first + second if (label in first) != (label in second)]
    return contract((a, b), (first, second), free)


def _dot(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if isinstance(a, Selection):
        return reduce("add", a * b)
    if not shape_of(a) or not shape_of(b):
        return a * b
    return _tensordot(a, b, (-1, max(b.ndim - 2, 0)))


def _matmul(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if isinstance(a, Selection) or b.ndim <= 2 or a.ndim == 1:
        return _dot(a, b)
    return _einsum("...ij,...jk->...ik", a, b)


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        refuse("numpy.einsum compiles with its subscripts in a string")
    operands = tuple(map(operand, operands))
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")

    def labelled(letters: str, ndim: int) -> list[Any]:
        before, dots, after = letters.partition("...")
        return [*before, *range(len(before + after) - ndim if dots else 0, 0), *after]

    labels = [
        labelled(s, len(shape_of(v))) for s, v in zip(inputs.split(","), operands, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    batch = len({label for names in labels for label in names if isinstance(label, int)})
    return contract(operands, labels, labelled(output, batch + len(output.replace("...", ""))))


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


def _cross(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        refuse("numpy.cross compiles for vectors of three elements")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def _polyval(p: Any, x: Any) -> Any:
    x = operand(x)
    return functools.reduce(lambda y, c: y * x + c, operand(p), np.zeros(shape_of(x)))


def _ranks(a: Any) -> Any:
    """Each element's place once the last axis is sorted: stable, with NaN last."""
    n = a.shape[-1]
    if n > MOST_SORTED:
        refuse(f"sorting compiles for up to {MOST_SORTED} elements, not {n}")
    mine, other = a[..., :, None], a[..., None, :]
    earlier = np.tri(n, k=-1, dtype=bool)
    before = where(
        earlier,
        (other <= mine) | (mine != mine),
        (other < mine) | ((mine != mine) & (other == other)),
    )
    return reduce("add", before, -1)


def _sort(a: Any, axis: int | None = -1, kind: Any = None, *, indices: bool = False) -> Any:
    a = operand(a).ravel() if axis is None else np.moveaxis(operand(a), axis, -1)
    places = np.arange(a.shape[-1])
    hits = _ranks(a)[..., None, :] == places[:, None]
    found = reduce("add", where(hits, places if indices else a[..., None, :], 0), -1)
    return np.moveaxis(found, -1, axis or 0)


def _sort_in_place(a: Array, axis: int = -1) -> None:
    a[...] = _sort(a, axis)


def _median(a: Any, axis: int | None = None) -> Any:
    ordered = np.moveaxis(_sort(a, axis), axis or 0, 0)
    middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    return where(np.isnan(ordered[-1]), np.nan, middle)


def _argmin(a: Any, axis: int | None = None) -> Any:
    a = operand(a).ravel() if axis is None else np.moveaxis(operand(a), axis, -1)
    found = (a == reduce("minimum", a, -1, keepdims=True)) | (a != a)
    return reduce("minimum", where(found, np.arange(a.shape[-1]), np.inf), -1)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    a, v = operand(a), operand(v)

    def passed(knot: Any, value: Any) -> Any:
        return np.logical_not(value <= knot if side == "left" else value < knot)

    if isinstance(a, Traced) or len(a) <= _COMPARED_KNOTS:
        return reduce("add", passed(a, np.expand_dims(v, -1)), -1)
    count: Any = 0
    for bit in reversed(range(len(a).bit_length())):
        further = np.minimum(count + (1 << bit), len(a))
        count = where(passed(take(a, further - 1), v), further, count)
    return count


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = operand(x), operand(xp), operand(fp)
    if len(xp) == 1:
        inside = fp[0] + np.zeros(shape_of(x))
    else:
        segment = np.searchsorted(xp[1:-1], x, side="right")
        slopes = np.diff(fp) / np.diff(xp)
        inside = take(slopes, segment) * (x - take(xp, segment)) + take(fp, segment)
    inside = where(
        x >= xp[-1], where(x > xp[-1], fp[-1] if right is None else right, fp[-1]), inside
    )
    return where(x < xp[0], fp[0] if left is None else left, inside)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(operand(y), axis, -1)
    if x is not None:
        x = operand(x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return reduce("add", dx * (y[..., 1:] + y[..., :-1]), -1) / 2


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    v, a = sorted((operand(a), operand(v)), key=len)
    n = len(v)
    windows = np.arange(len(a) + n - 1)[:, None] + np.arange(n)
    start, count = {
        "full": (0, None),
        "same": ((n - 1) // 2, len(a)),
        "valid": (n - 1, len(a) - n + 1),
    }[mode]
    return _dot(np.pad(a, n - 1)[windows[start:][:count]], v[::-1])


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
        return _tensordot(a, weights, (axis, 0)) / weights.sum()
    return reduce("add", a * weights, axis) / reduce("add", weights, axis)


def _pdist(points: Any, metric: str = "euclidean") -> Any:
    i, j = np.triu_indices(len(points), 1)
    return _distances(points[i] - points[j], metric)


def _distances(differences: Any, metric: str) -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        refuse(unsupported(f"the metric {metric!r}"))
    squares = reduce("add", differences**2, -1)
    return np.sqrt(squares) if metric == "euclidean" else squares


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        refuse("numpy.where compiles with three arguments; index with the mask itself instead")
    return where(condition, *choices)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = operand(a), operand(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _normal(formula: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def run(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
        x, loc, scale = operand(x), operand(loc), operand(scale)
        return where(scale > 0, formula((x - loc) / scale, scale), np.nan)

    return run


def _without_nan(a: Any, filler: float) -> Any:
    return where(np.isnan(operand(a)), filler, a)


_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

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
    "cumsum": functools.partial(scan, "add"),
    "cumprod": functools.partial(scan, "multiply"),
    "dot": _dot,
    "matmul": _matmul,
    "tensordot": _tensordot,
    "einsum": _einsum,
    "inner": lambda a, b: _tensordot(a, b, (-1, -1)),
    "vdot": lambda a, b: _dot(np.conj(operand(a)).ravel(), operand(b).ravel()),
    "vecdot": lambda a, b: _einsum("...i,...i", np.conj(operand(a)), b),
    "outer": lambda a, b: operand(a).reshape(-1, 1) * operand(b).reshape(-1),
    "trace": lambda a: reduce("add", np.diagonal(a), -1),
    "cross": _cross,
    "convolve": _convolve,
    "where": _where,
    "select": _select,
    "clip": _clip,
    "diff": _diff,
    "polyval": _polyval,
    "sort": _sort,
    "ndarray.sort": _sort_in_place,
    "argsort": functools.partial(_sort, indices=True),
    "median": _median,
    "argmin": _argmin,
    "argmax": lambda a, axis=None: _argmin(-operand(a), axis),
    "searchsorted": _searchsorted,
    "take": take,
    "interp": _interp,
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
    "scipy.pdist": _pdist,
    "scipy.cdist": lambda a, b, metric="euclidean": _distances(a[:, None] - b[None], metric),
    "norm_gen.cdf": _normal(lambda z, scale: REAL_UFUNCS["ndtr"](z)),
    "norm_gen.sf": _normal(lambda z, scale: REAL_UFUNCS["ndtr"](-z)),
    "norm_gen.pdf": _normal(lambda z, scale: np.exp(-z * z / 2 - _LOG_ROOT_TWO_PI) / scale),
    "norm_gen.logpdf": _normal(lambda z, scale: -z * z / 2 - _LOG_ROOT_TWO_PI - np.log(scale)),
    **{
        f"math.{name}": getattr(np, name)
        for name in [
            "sqrt",
            "cbrt",
            "exp",
            "exp2",
            "expm1",
            "log2",
            "log10",
            "log1p",
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "atan2",
            "sinh",
            "cosh",
            "tanh",
            "asinh",
            "acosh",
            "atanh",
            "fabs",
            "floor",
            "ceil",
            "trunc",
            "fmod",
            "copysign",
            "pow",
            "degrees",
            "radians",
            "isnan",
            "isinf",
            "isfinite",
        ]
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
    owner = getattr(function, "__self__", None)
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
        keys = [f"{module.partition('.')[0]}.{name}", f"{type(owner).__name__}.{name}"]
    return next((key for key in keys if key in FUNCTIONS or key in MOVERS), None)


def vectorized(function: Callable[..., Any], *args: Any) -> Any:
    """What `numpy.vectorize(function)` does."""
    operands = [operand(arg) for arg in args]
    shape = np.broadcast_shapes(*map(shape_of, operands))
    columns = [np.broadcast_to(value, shape).ravel() for value in operands]
    return operand(list(itertools.starmap(function, zip(*columns, strict=True)))).reshape(shape)
