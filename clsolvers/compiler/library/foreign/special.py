"""`scipy.special`, beyond the primitives. Series are fitted to SciPy's own values when first needed."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsolvers.compiler.library import control
from clsolvers.compiler.library.complexes import join
from clsolvers.compiler.library.control import frozen
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse
from clsolvers.compiler.values.traced import (
    COMPLEX_UFUNCS,
    REAL_UFUNCS,
    is_complex,
    is_traced,
    operand,
    shape_of,
)

_FADDEEVA_TERMS = 36
_MOST_TERMS = 2000


@functools.cache
def _faddeeva_series() -> tuple[float, Any]:
    """Weideman's scale, and the coefficients of his rational series, highest first."""
    n = _FADDEEVA_TERMS
    scale, angles = math.sqrt(n / math.sqrt(2)), np.pi * np.arange(1 - 2 * n, 2 * n) / (2 * n)
    t = scale * np.tan(angles / 2)
    return scale, np.cos(np.outer(np.arange(n, 0, -1), angles)) @ (
        np.exp(-t * t) * (scale**2 + t * t)
    ) / (4 * n)


def _upper_faddeeva(x: Any, y: Any) -> Any:
    """w(x + iy) for y >= 0. Real coefficients allow a real recurrence, at half of Horner's cost."""
    scale, series = _faddeeva_series()
    size = 1 / ((scale + y) ** 2 + x * x)
    inverse = join((scale + y) * size, x * size)
    ratio = inverse * (2 * scale) - 1
    twice, square = 2 * ratio.real, ratio.real**2 + ratio.imag**2
    last, before = float(series[0]) * twice + float(series[1]), float(series[0])
    for coefficient in series[2:-1].tolist():
        last, before = twice * last + (coefficient - square * before), last
    polynomial = ratio * last + (float(series[-1]) - square * before)
    return (polynomial * inverse * 2 + 1 / math.sqrt(math.pi)) * inverse


def _wofz(z: Any) -> Any:
    accept_tolerance(1e-13)
    x, y = z.real, z.imag if is_complex(z) else np.zeros(shape_of(z))
    upper = _upper_faddeeva(x, abs(y))
    if not is_traced(y) and (np.asarray(y) >= 0).all():
        return upper
    below = y < 0
    mirrored = 2 * np.exp(join(where(below, y * y - x * x, 0), -2 * x * y)) - np.conj(upper)
    return where(below, mirrored, upper)


def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Any:
    accept_tolerance(1e-13)
    width = 1 / (where(sigma == 0, 1, sigma) * math.sqrt(2))
    profile = _upper_faddeeva(x * width, gamma * width).real * (width / math.sqrt(math.pi))
    return where(sigma == 0, gamma / math.pi / (x * x + gamma * gamma), profile)


def _halley(z: Any, w: Any, turns: int) -> Any:
    for _ in range(turns):
        excess = w - z * np.exp(-w)
        w = w - where(excess == 0, 0, excess / (w + 1 - (w + 2) * excess / (2 * w + 2)))
    return w


def _complex_lambertw(z: Any, k: int) -> Any:
    near = np.sqrt(2 * (math.e * z + 1)) * (-1 if k else 1)
    log = np.log(z) + 2j * math.pi * k
    w = log - np.log(log)
    if k == 0:
        w = where((abs(z) < 3) & (z.real > -0.6 * abs(z.imag) - 0.1), np.log(1 + z), w)
    meets_branch_point = k == 0 or (abs(k) == 1 and (z.imag * k < 0) | ((z.imag == 0) & (k < 0)))
    is_near = (abs(z + 1 / math.e) < (0.3 if k else 1.2)) & (
        (z.real <= -0.6 * abs(z.imag) - 0.1) | bool(k)
    )
    return _halley(z, where(is_near & meets_branch_point, -1 + near - near * near / 3, w), 6)


def _lambertw(z: Any, k: int = 0, tol: float = 1e-8) -> Any:
    accept_tolerance(1e-12)
    z = operand(z)
    fixed = frozen(z)
    if is_complex(z) or k:
        w = _complex_lambertw(fixed + 0j, k)
    else:
        near, log = np.sqrt(np.maximum(2 * (math.e * fixed + 1), 0)), np.log1p(fixed)
        start = where(
            fixed < -0.25,
            near * (1 + near * (11 / 72 * near - 1 / 3)) - 1,
            log * (1 - np.log1p(log) / (2 + log)),
        )
        real, is_beyond = _halley(fixed, start, 3), fixed < -1 / math.e
        w = control.only_if(
            np.any(is_beyond),
            lambda zero: where(
                is_beyond, _complex_lambertw(join(fixed + zero, np.zeros(shape_of(z))), 0), real
            ),
            real + 0j,
        )
    return control.with_slope(w, z, where(fixed == 0, 1, w / (fixed * (1 + w))))


def _digamma(x: Any) -> Any:
    """By recurrence up to the asymptotic series, and by reflection for negative arguments."""
    accept_tolerance(1e-14)
    z = where(x < 0, 1 - x, x)
    w = 1 / (z + 10)
    series = np.polyval(
        [-1 / 12, 691 / 32760, -1 / 132, 1 / 240, -1 / 252, 1 / 120, -1 / 12, 0], w * w
    )
    value = (
        np.log(z + 10)
        - w / 2
        + series
        - sum((2 * z + 9) / ((z + k) * (z + 9 - k)) for k in range(5))
    )
    return where(x < 0, value - math.pi / np.tan(math.pi * (x - np.rint(x))), value)


def _continued_fraction(terms: Callable[[Any], Sequence[tuple[Any, Any]]], first: Any) -> Any:
    """1 / (first + a1 / (b1 + a2 / ...)) by Lentz's method. `terms(n)` gives turn n's pairs (a, b)."""
    accept_tolerance(1e-12)
    eps = control.epsilon()

    def step(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        value, c, d, n = state
        for a, b in terms(n):
            c, d = b + a / c, 1 / (b + a * d)
            value = value * c * d
        # A few turns at least, since derivatives may converge later than the value.
        return (value, c, d, n + 1), np.any(abs(c * d - 1) > 2 * eps) | (n < 8)

    return control.while_loop(
        step, (1 / first, 1e30, 1 / first, 1.0), typical=20, most=_MOST_TERMS
    )[0][0]


def _incomplete_gammas(a: Any, x: Any) -> tuple[Any, Any]:
    """The lower and the upper share. Each has a continued fraction, for its own side of the peak."""
    is_low = x < a + 1
    y = where(np.isfinite(x), x, a + 1)

    def terms(n: Any) -> list[tuple[Any, Any]]:
        lower = [(-(a + n - 1) * y, a + 2 * n - 1), (n * y, a + 2 * n)]
        upper = [(-m * (m - a), y + 2 * m + 1 - a) for m in (2 * n - 1, 2 * n)]
        return [
            (where(is_low, p[0], q[0]), where(is_low, p[1], q[1]))
            for p, q in zip(lower, upper, strict=True)
        ]

    front = np.exp(a * np.log(x) - x - special.gammaln(a))
    share = where(
        (x == 0) | (x == np.inf), 0, front * _continued_fraction(terms, where(is_low, a, y + 1 - a))
    )
    share = where(a > 0, share, np.nan)
    return where(is_low, share, 1 - share), where(is_low, 1 - share, share)


def _betainc(a: Any, b: Any, x: Any) -> Any:
    is_low = x < (a + 1) / (a + b + 2)
    p, q, y = where(is_low, a, b), where(is_low, b, a), where(is_low, x, 1 - x)

    def terms(n: Any) -> list[tuple[Any, Any]]:
        odd = -(p + n - 1) * (p + q + n - 1) * y / ((p + 2 * n - 2) * (p + 2 * n - 1))
        return [(odd, 1), (n * (q - n) * y / ((p + 2 * n - 1) * (p + 2 * n)), 1)]

    front = np.exp(p * np.log(y) + q * np.log1p(-y) - special.betaln(a, b)) / p
    share = where(y == 0, 0, front * _continued_fraction(terms, np.ones(np.shape(y))))
    return where(is_low, share, 1 - share)


@functools.cache
def _series(function: Callable[[Any, Any], Any], order: int, degree: int) -> Any:
    return np.polynomial.chebyshev.chebinterpolate(lambda t: function(order, (t + 1) / 2), degree)


def _fitted(function: Callable[[Any, Any], Any], order: int, u: Any, degree: int) -> Any:
    """`function(order, u)` for u in [0, 1], by Clenshaw's recurrence."""
    accept_tolerance(1e-13)
    first, *others = _series(function, order, degree).tolist()
    twice = 4 * np.minimum(u, 1) - 2
    last, before = others[-1], 0.0
    for coefficient in others[-2::-1]:
        last, before = twice * last + (coefficient - before), last
    return twice * last / 2 + (first - before)


# Each of these is smooth on [0, 1].
# Small arguments x are 8 sqrt(u), 8u or 2 sqrt(u), and large ones 8 / u or 2 / u.
_SMOOTH: dict[str, Callable[[Any, Any], Any]] = {
    "small j": lambda n, u: special.jv(n, x := 8 * np.sqrt(u)) / x**n,
    "small y": lambda n, u: (
        (special.yv(n, x := 8 * np.sqrt(u)) - 2 / np.pi * np.log(x) * special.jv(n, x)) * x**n
    ),
    "large h": lambda n, u: special.hankel1e(n, 8 / u) * np.sqrt(8 / u),
    "small i": lambda n, u: special.ive(n, 8 * u) / (8 * u) ** n,
    "large i": lambda n, u: special.ive(n, 8 / u) * np.sqrt(8 / u),
    "small k": lambda n, u: (
        (special.kv(n, x := 2 * np.sqrt(u)) + (-1) ** n * np.log(x) * special.iv(n, x)) * x**n
    ),
    "large k": lambda n, u: special.kve(n, 2 / u) * np.sqrt(2 / u),
}


def _oscillating(kind: str, n: int, x: Any) -> Any:
    size = abs(x) if kind == "j" else x
    far = np.maximum(size, 8)
    wave = (
        _fitted(_SMOOTH["large h"], n, 8 / far, 16) * join(np.cos(far), np.sin(far)) / np.sqrt(far)
    )
    near = _fitted(_SMOOTH["small j"], n, x * x / 64, 16) * x**n
    if kind == "j":
        return where(size < 8, near, wave.real * np.sign(x) ** n)
    near = _fitted(_SMOOTH["small y"], n, x * x / 64, 17) / x**n + 2 / np.pi * np.log(x) * near
    return where(x == 0, -np.inf, where(size < 8, near, wave.imag))


def _scaled_i(n: int, x: Any) -> Any:
    far = np.maximum(abs(x), 8)
    large = _fitted(_SMOOTH["large i"], n, 8 / far, 24) / np.sqrt(far) * np.sign(x) ** n
    return where(abs(x) < 8, _fitted(_SMOOTH["small i"], n, abs(x) / 8, 29) * x**n, large)


def _scaled_k(n: int, x: Any) -> Any:
    near, far = np.minimum(x, 2), np.maximum(x, 2)
    regular = _fitted(_SMOOTH["small k"], n, near * near / 4, 11) / near**n
    small = (regular - (-1) ** n * np.log(near) * _BESSEL["iv"](n, near)) * np.exp(near)
    return where(
        x == 0,
        np.inf,
        where(x < 2, small, _fitted(_SMOOTH["large k"], n, 2 / far, 24) / np.sqrt(far)),
    )


_BESSEL: dict[str, Callable[[int, Any], Any]] = {
    "jv": functools.partial(_oscillating, "j"),
    "yv": functools.partial(_oscillating, "y"),
    "ive": _scaled_i,
    "kve": _scaled_k,
    "iv": lambda n, x: _scaled_i(n, x) * np.exp(abs(x)),
    "kv": lambda n, x: _scaled_k(n, x) * np.exp(-x),
}


def _of_order(name: str, order: Any, x: Any) -> Any:
    if is_traced(order) or np.ndim(order) or order not in (0, 1):
        refuse("Bessel functions compile for the orders 0 and 1")
    return _BESSEL[name](int(order), x)


def _log_ndtr(x: Any) -> Any:
    z = abs(x) * math.sqrt(0.5)
    tail = special.erfcx(z) / 2
    return where(x < 0, np.log(tail) - z * z, np.log1p(-tail * np.exp(-z * z)))


def _log_binomial(n: Any, k: Any) -> Any:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


REAL_UFUNCS.update(
    {name: functools.partial(_of_order, name) for name in _BESSEL},
    **{
        f"{name[0]}{n}{name[2:]}": functools.partial(_BESSEL[name], n)
        for name in _BESSEL
        for n in (0, 1)
    },
    yn=functools.partial(_of_order, "yv"),
    kn=functools.partial(_of_order, "kv"),
    wofz=_wofz,
    voigt_profile=_voigt_profile,
    dawsn=lambda x: _wofz(x).imag * (math.sqrt(math.pi) / 2),
    psi=_digamma,
    gammainc=lambda a, x: _incomplete_gammas(a, x)[0],
    gammaincc=lambda a, x: _incomplete_gammas(a, x)[1],
    betainc=_betainc,
    beta=lambda a, b: np.exp(special.betaln(a, b)),
    binom=lambda n, k: np.exp(_log_binomial(n, k)),
    loggamma=lambda x: where(x > 0, special.gammaln(x), np.nan),
    rgamma=lambda x: 1 / special.gamma(x),
    log_ndtr=_log_ndtr,
    exprel=lambda x: where(x == 0, 1, np.expm1(x) / x),
    rel_entr=lambda x, y: where((x < 0) | (y < 0), np.inf, special.xlogy(x, x / y)),
)
COMPLEX_UFUNCS.update(
    wofz=_wofz,
    erfcx=lambda z: _wofz(1j * z),
    erfc=lambda z: np.exp(-z * z) * _wofz(1j * z),
    erf=lambda z: 1 - special.erfc(z),
)

TABLE = {
    "lambertw": _lambertw,
    "factorial": lambda n, exact=False: where(operand(n) < 0, 0, special.gamma(operand(n) + 1)),
}
