"""The common distributions of `scipy.stats`, and `pearsonr`."""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from clsolvers.compiler.library.factorisations import substitute
from clsolvers.compiler.library.foreign import table_of
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse, unsupported
from clsolvers.compiler.values.traced import (
    operand,
)

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_gammaln, _xlogy, _xlog1py = special.gammaln, special.xlogy, special.xlog1py
table_of("scipy.special")


def _are_positive(*shapes: Any) -> Any:
    return functools.reduce(np.logical_and, [shape > 0 for shape in shapes], True)


class _Family(NamedTuple):
    """Functions of the standardised value and the shapes. They need only be right inside the support."""

    log_density: Callable[..., Any]
    below: Callable[..., Any] | None = None
    above: Callable[..., Any] | None = None  # by default, what `below` leaves
    low: float = -np.inf
    high: Any = np.inf  # a number, or a function of the shapes
    allows: Callable[..., Any] = _are_positive


def _students_tail(z: Any, df: Any) -> Any:
    tail = special.betainc(df / 2, 0.5, df / (df + z * z)) / 2
    return where(z > 0, tail, 1 - tail)


def _gamma(to_shape: Callable[[Any], Any], rate: float) -> _Family:
    return _Family(
        lambda z, s: (
            _xlogy(to_shape(s) - 1, z * rate) - z * rate - _gammaln(to_shape(s)) + math.log(rate)
        ),
        lambda z, s: special.gammainc(to_shape(s), z * rate),
        lambda z, s: special.gammaincc(to_shape(s), z * rate),
        low=0,
    )


def _by_hazard(
    log_hazard: Callable[..., Any], total: Callable[..., Any], low: float = 0
) -> _Family:
    """`total` is the cumulative hazard."""
    return _Family(
        lambda *a: log_hazard(*a) - total(*a),
        lambda *a: -np.expm1(-total(*a)),
        lambda *a: np.exp(-total(*a)),
        low,
    )


def _is_chance(p: Any) -> Any:
    return np.logical_and(p >= 0, p <= 1)


def _extreme(z: Any, c: Any) -> Any:
    """The logarithm of minus the logarithm of the cdf."""
    return where(c == 0, -z, np.log1p(np.maximum(-c * z, -1)) / where(c == 0, 1, c))


_CONTINUOUS = {
    "norm": _Family(
        lambda z: -z * z / 2 - _LOG_ROOT_TWO_PI, special.ndtr, lambda z: special.ndtr(-z)
    ),
    "halfnorm": _Family(
        lambda z: -z * z / 2 + math.log(2) - _LOG_ROOT_TWO_PI,
        lambda z: special.erf(z / 2**0.5),
        low=0,
    ),
    "lognorm": _Family(
        lambda z, s: where(
            z > 0, -((np.log(z) / s) ** 2) / 2 - np.log(s * z) - _LOG_ROOT_TWO_PI, -np.inf
        ),
        lambda z, s: special.ndtr(np.log(z) / s),
        lambda z, s: special.ndtr(-np.log(z) / s),
        low=0,
    ),
    "skewnorm": _Family(
        lambda z, a: math.log(2) - z * z / 2 - _LOG_ROOT_TWO_PI + special.log_ndtr(a * z),
        allows=np.isfinite,
    ),
    "t": _Family(
        lambda z, df: (
            _gammaln((df + 1) / 2)
            - _gammaln(df / 2)
            - np.log(df * np.pi) / 2
            - (df + 1) / 2 * np.log1p(z * z / df)
        ),
        lambda z, df: _students_tail(-z, df),
        _students_tail,
    ),
    "cauchy": _Family(
        lambda z: -np.log1p(z * z) - math.log(np.pi), lambda z: np.arctan2(1, -z) / np.pi
    ),
    "laplace": _Family(
        lambda z: -abs(z) - math.log(2),
        lambda z: where(z > 0, 1 - np.exp(-abs(z)) / 2, np.exp(-abs(z)) / 2),
    ),
    "logistic": _Family(
        lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))),
        special.expit,
        lambda z: special.expit(-z),
    ),
    "uniform": _Family(lambda z: 0 * z, lambda z: z, low=0, high=1),
    "beta": _Family(
        lambda z, a, b: _xlogy(a - 1, z) + _xlog1py(b - 1, -z) - special.betaln(a, b),
        lambda z, a, b: special.betainc(a, b, z),
        low=0,
        high=1,
    ),
    "gamma": _gamma(lambda a: a, 1),
    "chi2": _gamma(lambda df: df / 2, 0.5),
    "invgamma": _Family(
        lambda z, a: where(z > 0, -(a + 1) * np.log(z) - 1 / z - _gammaln(a), -np.inf),
        lambda z, a: special.gammaincc(a, 1 / z),
        low=0,
    ),
    "expon": _by_hazard(lambda z: 0, lambda z: z),
    "rayleigh": _by_hazard(np.log, lambda z: z * z / 2),
    "weibull_min": _by_hazard(lambda z, c: np.log(c) + _xlogy(c - 1, z), lambda z, c: z**c),
    "pareto": _by_hazard(lambda z, b: np.log(b / z), lambda z, b: b * np.log(z), low=1),
    "gumbel_r": _Family(
        lambda z: -z - np.exp(-z), lambda z: np.exp(-np.exp(-z)), lambda z: -np.expm1(-np.exp(-z))
    ),
    "genextreme": _Family(
        lambda z, c: where(c * z < 1, (1 - c) * _extreme(z, c) - np.exp(_extreme(z, c)), -np.inf),
        lambda z, c: np.exp(-np.exp(_extreme(z, c))),
        allows=np.isfinite,
    ),
    "vonmises": _Family(
        lambda z, kappa: kappa * (np.cos(z) - 1) - np.log(2 * np.pi * special.i0e(kappa))
    ),
}
_DISCRETE = {
    "poisson": _Family(
        lambda k, mu: _xlogy(k, mu) - mu - _gammaln(k + 1),
        lambda k, mu: special.gammaincc(k + 1, mu),
        lambda k, mu: special.gammainc(k + 1, mu),
        low=0,
        allows=lambda mu: mu >= 0,
    ),
    "binom": _Family(
        lambda k, n, p: (
            _gammaln(n + 1)
            - _gammaln(k + 1)
            - _gammaln(n - k + 1)
            + _xlogy(k, p)
            + _xlog1py(n - k, -p)
        ),
        lambda k, n, p: special.betainc(np.maximum(n - k, 1), k + 1, 1 - p),
        low=0,
        high=lambda n, p: n,
        allows=lambda n, p: _is_chance(p),
    ),
    "nbinom": _Family(
        lambda k, n, p: (
            _gammaln(n + k) - _gammaln(k + 1) - _gammaln(n) + n * np.log(p) + _xlog1py(k, -p)
        ),
        lambda k, n, p: special.betainc(n, k + 1, p),
        low=0,
        allows=lambda n, p: (n > 0) & _is_chance(p),
    ),
    "bernoulli": _Family(
        lambda k, p: _xlogy(k, p) + _xlog1py(1 - k, -p),
        lambda k, p: 1 - p + 0 * k,
        low=0,
        high=1,
        allows=_is_chance,
    ),
    "geom": _Family(
        lambda k, p: _xlog1py(k - 1, -p) + np.log(p),
        lambda k, p: -np.expm1(k * np.log1p(-p)),
        low=1,
        allows=_is_chance,
    ),
}
_METHODS = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf")


def _evaluate(method: str, distribution: Any, x: Any, *args: Any, **options: Any) -> Any:
    is_discrete = distribution.name in _DISCRETE
    family = (_DISCRETE if is_discrete else _CONTINUOUS).get(distribution.name)
    is_density = method.endswith(("pdf", "pmf"))
    if family is None or not (is_density or family.below):
        refuse(unsupported(f"scipy.stats.{distribution.name}.{method}"))
    accept_tolerance(1e-14)
    names = [*(distribution.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, args, strict=False)), **options}
    *shapes, loc, scale = (operand(given[name]) for name in names)
    z = (operand(x) - loc) / scale
    high = family.high(*shapes) if callable(family.high) else family.high
    inside = np.clip(z, family.low, high) if family.low > -np.inf else z

    def beyond(under: Any, over: Any, is_over: Any, value: Any) -> Any:
        value = value if high is np.inf else where(is_over, over, value)
        return value if family.low == -np.inf else where(z < family.low, under, value)

    if is_density:
        value = beyond(
            -np.inf, -np.inf, z > high, family.log_density(inside, *shapes) - np.log(scale)
        )
        value = where(z == np.floor(z), value, -np.inf) if is_discrete else value
        value = value if method.startswith("log") else np.exp(value)
    elif distribution.name == "norm" and method.startswith("log"):
        value = special.log_ndtr(z if method == "logcdf" else -z)
    else:
        inside, is_below = np.floor(inside) if is_discrete else inside, method.endswith("cdf")
        assert family.below
        value = (
            family.above(inside, *shapes)
            if family.above and not is_below
            else family.below(inside, *shapes)
        )
        value = beyond(
            1 - is_below, int(is_below), z >= high, value if is_below or family.above else 1 - value
        )
        value = np.log(value) if method.startswith("log") else value
    return where(np.logical_and(scale > 0, family.allows(*shapes)), value, np.nan)


def _of_frozen(method: str, fixed: Any, x: Any) -> Any:
    return _evaluate(method, fixed.dist, x, *fixed.args, **fixed.kwds)


def _freeze(distribution: Any, *args: Any, **options: Any) -> Any:
    fixed = SimpleNamespace(dist=distribution, args=args, kwds=options)
    return SimpleNamespace(
        **{name: functools.partial(_of_frozen, name, fixed) for name in _METHODS}
    )


def _normal_log_density(
    x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False
) -> Any:
    x, cov = operand(x), operand(cov)
    dim = np.size(operand(mean)) if mean is not None else np.shape(cov)[0] if np.ndim(cov) else 1
    offsets = (x - (0 if mean is None else operand(mean))).reshape(-1, dim)
    matrix = cov if np.ndim(cov) == 2 else cov * np.eye(dim)
    lower = np.linalg.cholesky(matrix)
    whitened = substitute(lower, offsets.T)
    value = (
        -np.sum(whitened**2, 0) / 2 - np.sum(np.log(np.diagonal(lower))) - dim * _LOG_ROOT_TWO_PI
    )
    return np.squeeze(value.reshape(x.shape[:-1] if dim > 1 else np.shape(x)))


def _freeze_normal(_: Any, mean: Any = None, cov: Any = 1, **__: Any) -> Any:
    return SimpleNamespace(
        logpdf=lambda x: _normal_log_density(x, mean, cov),
        pdf=lambda x: np.exp(_normal_log_density(x, mean, cov)),
    )


class _Correlation(NamedTuple):
    statistic: Any
    pvalue: Any

    @property
    def correlation(self) -> Any:
        return self.statistic


def _pearsonr(x: Any, y: Any) -> _Correlation:
    r = np.corrcoef(operand(x), operand(y))[0, 1]
    return _Correlation(r, special.betainc(len(x) / 2 - 1, 0.5, (1 - r) * (1 + r)))


TABLE = {
    **{
        f"{kind}.{name}": functools.partial(_evaluate, name)
        for kind in ("rv_continuous", "rv_discrete")
        for name in _METHODS
    },
    **{f"rv_frozen.{name}": functools.partial(_of_frozen, name) for name in _METHODS},
    **dict.fromkeys(("rv_generic.__call__", "rv_generic.freeze"), _freeze),
    "multivariate_normal_gen.logpdf": lambda _, *args, **options: _normal_log_density(
        *args, **options
    ),
    "multivariate_normal_gen.pdf": lambda _, *args, **options: np.exp(
        _normal_log_density(*args, **options)
    ),
    "multivariate_normal_gen.__call__": _freeze_normal,
    "multivariate_normal_frozen.logpdf": lambda d, x: _normal_log_density(x, d.mean, d.cov),
    "multivariate_normal_frozen.pdf": lambda d, x: np.exp(_normal_log_density(x, d.mean, d.cov)),
    "pearsonr": _pearsonr,
}
