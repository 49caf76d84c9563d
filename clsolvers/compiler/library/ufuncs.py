"""Elementwise NumPy and SciPy functions of real numbers, in terms of the primitives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.graph.operations import OPERATIONS
from clsolvers.compiler.values.session import refuse
from clsolvers.compiler.values.traced import (
    REAL_UFUNCS,
    Traced,
    apply,
    from_cells,
    is_boolean,
    primitive,
    shape_of,
    to_cells,
)

_LARGEST_UNROLLED_POWER = 20


def where(condition: Any, a: Any, b: Any) -> Any:
    return apply(np.where, condition, a, b)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return primitive("where", condition, a, b, boolean=is_boolean(a) and is_boolean(b))


def as_float(value: Any) -> Any:
    return from_cells(np.array(to_cells(value), float))


def whole_power(base: Any, exponent: Any) -> Any | None:
    """base ** exponent by multiplications, if the exponent is one small whole number."""
    if isinstance(exponent, Traced) or shape_of(exponent) or np.iscomplexobj(exponent):
        return None
    if abs(exponent) > _LARGEST_UNROLLED_POWER or exponent % 1 != 0:
        return None
    if exponent < 0:
        return 1 / whole_power(base, -exponent)  # type: ignore[operator]
    if exponent == 0:
        return from_cells(np.ones(base.shape))
    if exponent == 1:
        return base * 1
    half = base if exponent < 4 else whole_power(base, exponent // 2)
    assert half is not None
    return half * half * base if exponent % 2 else half * half


def _power(base: Any, exponent: Any) -> Any:
    product = whole_power(as_float(base) if is_boolean(base) else base, exponent)
    if product is not None:
        return product
    if not isinstance(exponent, Traced) and not shape_of(exponent) and exponent == 0.5:
        return np.sqrt(base)
    return primitive("power", base, exponent)


def _truth(value: Any) -> Any:
    return value if is_boolean(value) else value != 0


def _and(a: Any, b: Any) -> Any:
    return where(_truth(a), _truth(b), False)


def _or(a: Any, b: Any) -> Any:
    return where(_truth(a), True, _truth(b))


def _of_booleans(logical: Callable[..., Any], other: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: logical(*args) if all(map(is_boolean, args)) else other(*args)


def _bitwise(*_: Any) -> Any:
    refuse("bitwise operators compile only for comparisons and other booleans")


def _divmod(a: Any, b: Any) -> tuple[Any, Any]:
    """As NumPy and Python define it: the remainder has the divisor's sign."""
    rest = np.fmod(a, b)
    wrong_sign = (rest != 0) & ((rest < 0) != (b < 0))
    quotient = np.rint((a - rest) / b) - wrong_sign
    return where(b == 0, np.divide(a, b), quotient), where(wrong_sign, rest + b, rest)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + where(a == b, math.log(2), np.log1p(np.exp(-abs(a - b))))


def _times_unless_zero(x: Any, factor: Any) -> Any:
    return where((x == 0) & (factor == factor), 0, x * factor)


def _ndtr(x: Any) -> Any:
    return 0.5 * primitive("erfc", x * -math.sqrt(0.5))


def _gammaln(x: Any) -> Any:
    return primitive("gammaln", x) if isinstance(x, Traced) else np.vectorize(math.lgamma)(x)


def _betaln(a: Any, b: Any) -> Any:
    return _gammaln(a) + _gammaln(b) - _gammaln(a + b)


def _sign(x: Any) -> Any:
    return where(x > 0, 1, where(x < 0, -1, abs(x)))


REAL_UFUNCS.update({name: functools.partial(primitive, name) for name in OPERATIONS})
REAL_UFUNCS.update(
    add=_of_booleans(_or, REAL_UFUNCS["add"]),
    multiply=_of_booleans(_and, REAL_UFUNCS["multiply"]),
    maximum=_of_booleans(_or, REAL_UFUNCS["maximum"]),
    minimum=_of_booleans(_and, REAL_UFUNCS["minimum"]),
    where=_where,
    power=_power,
    float_power=_power,
    positive=as_float,
    conjugate=as_float,
    fabs=abs,
    square=lambda x: x * x,
    reciprocal=lambda x: 1 / x,
    sign=_sign,
    signbit=lambda x: np.copysign(1, x) < 0,
    heaviside=lambda x, at_zero: where(x == 0, at_zero, np.maximum(_sign(x), 0)),
    greater=lambda a, b: primitive("less", b, a),
    greater_equal=lambda a, b: primitive("less_equal", b, a),
    isnan=lambda x: x != x,
    isinf=lambda x: abs(x) == np.inf,
    isfinite=lambda x: abs(x) < np.inf,
    fmax=lambda a, b: where((a > b) | (b != b), a, b),
    fmin=lambda a, b: where((a < b) | (b != b), a, b),
    logical_and=_and,
    logical_or=_or,
    logical_not=lambda x: x == 0,
    logical_xor=lambda a, b: _truth(a) != _truth(b),
    bitwise_and=_of_booleans(_and, _bitwise),
    bitwise_or=_of_booleans(_or, _bitwise),
    bitwise_xor=_of_booleans(np.not_equal, _bitwise),
    invert=_of_booleans(np.logical_not, _bitwise),
    divmod=_divmod,
    floor_divide=lambda a, b: _divmod(a, b)[0],
    remainder=lambda a, b: _divmod(a, b)[1],
    deg2rad=lambda x: x * (math.pi / 180),
    radians=np.deg2rad,
    rad2deg=lambda x: x * (180 / math.pi),
    degrees=np.rad2deg,
    logaddexp=_logaddexp,
    # scipy.special
    expit=lambda x: 1 / (1 + np.exp(-x)),
    log_expit=lambda x: -_logaddexp(0, -x),
    logit=lambda p: np.log(p / (1 - p)),
    exp10=lambda x: 10.0**x,
    ndtr=_ndtr,
    xlogy=lambda x, y: _times_unless_zero(x, np.log(where(x == 0, y * 0 + 1, y))),
    xlog1py=lambda x, y: _times_unless_zero(x, np.log1p(where(x == 0, y * 0, y))),
    entr=lambda x: where(x < 0, -np.inf, where(x == 0, 0, -x * np.log(x))),
    huber=lambda d, r: where(d < 0, np.inf, where(abs(r) <= d, r * r / 2, d * (abs(r) - d / 2))),
    betaln=_betaln,
)
