"""Objectives of six variables in [-2, 2], written the ways that people write them."""

import cmath
import dataclasses
import functools
import math
import math as maths
import types
from collections import namedtuple
from math import exp
from math import sqrt as root

import numpy as np
import pandas as pd
import scipy.special
from numpy import sin
from scipy import stats
from scipy.optimize import rosen
from scipy.spatial.distance import pdist
from scipy.special import erf, expit, gammaln, logsumexp

DIM = 6
_rng = np.random.default_rng(5)
T = np.linspace(0.1, 2, 25)
Y = np.cos(3 * T)
A = _rng.normal(size=(6, 6))
B = _rng.normal(size=(13, 6))
FRAME = pd.DataFrame({"t": T, "y": Y})
SCRATCH = np.empty(6)
Pair = namedtuple("Pair", "first second")

IDIOMS = {}


def idiom(function):
    IDIOMS[function.__name__] = function
    return function


@idiom
def loops_and_builtins(x):
    a, b, *rest = x
    total = sum(v**2 for v in rest) + max(a, b, 0.5) - min(x) + abs(a) / len(x)
    for i, (p, q) in enumerate(zip(x, x[::-1], strict=True)):
        total += i * p * q
    return total + sum(x) + sorted(x)[1] + round(a, 1) + pow(b, 2) + divmod(a, 0.7)[1] + a // 0.3


@idiom
def math_module(x):
    import math as local

    terms = [math.sin(x[0]), maths.cos(x[1]), exp(x[2]), root(abs(x[3])), local.atan2(x[4], x[5])]
    extra = math.log(2.5 + x[0], 3) + math.hypot(x[0], x[1], 1) + math.floor(x[2]) + math.erf(x[3])
    return float(math.fsum(terms)) + extra + math.prod(v + 3 for v in x) * math.pi + sin(x[1])


@idiom
def conversions(x):
    y = np.atleast_1d(np.asarray(x, dtype=float)).astype(np.float64).copy()
    z = np.array([y[0], 2.0, float(y[1]) * 3, np.float64(y[2])])
    assert isinstance(y, np.ndarray) and isinstance(y[0], float)
    return (
        np.sum(z**2)
        + y.astype(int).sum()
        + int(x[3])
        + np.array(list(x)).dot(x.tolist())
        + x[0].item()
    )


@idiom
def filled_arrays(x):
    out, grid = np.zeros(8), np.empty((2, 6))
    for i in range(6):
        out[i + 1] = out[i] + x[i]
    grid[0], grid[1, :] = x, 2.0
    residual = Y.copy()
    residual -= x[0] * T
    ones = np.ones_like(x)
    ones[::2] *= x[1::2]
    SCRATCH[:] = x * 2
    return (
        out @ out
        + grid.sum()
        + residual @ residual
        + ones.sum()
        + np.full(3, x[0]).sum()
        + SCRATCH[2]
    )


@idiom
def views_share_memory(x):
    y = x * 1
    view, matrix = y[1:4], y.reshape(2, 3)
    view += 10
    matrix.T[0] = -x[:2]
    y[::-1][0] *= 3
    y[1:] += y[:-1]
    x[0] = 7
    return np.sum(y * np.arange(6)) + view[0] + x[0]


@idiom
def shapes(x):
    m = x.reshape(2, 3)
    wide = m[:, None, :] - m.T[None, :2, :1] * np.ones(3)
    joined = np.concatenate([x, [1.0, x[0]], np.roll(x, 2)])
    stacked = np.stack([x, x**2], axis=1) + np.column_stack([x, x]) + np.vstack([x, -x]).T
    return (
        wide.sum()
        + joined @ np.arange(14)
        + np.sum(stacked.ravel() * np.arange(12))
        + np.tile(x, 3)[7]
    )


@idiom
def constant_indices(x):
    mask = np.array([True, False, True, True, False, False])
    outer = np.outer(x, x + 1)
    picks = (
        outer[np.triu_indices(6, 1)].sum()
        + np.triu(outer).sum()
        + np.diag(outer) @ x
        + np.trace(outer)
    )
    return (
        picks + x[[4, 0, 0]].prod() + x[mask].sum() + np.diff(x, 2).sum() + np.take(x, [1, 2]).sum()
    )


@idiom
def products(x):
    m = x.reshape(3, 2)
    forms = (
        x @ A @ x + np.sum((B @ x) ** 2) + np.dot(x, B.T).max() + np.sum(m @ m.T) + np.inner(x, x)
    )
    small = np.array([[x[0], 1.0], [x[1], x[2]]]) @ np.array([x[3], 2.0])
    batched = np.matmul(x.reshape(1, 3, 2), np.stack([m.T, m.T + 1])).sum()
    return (
        forms
        + np.einsum("i,ij,kj->", x, A, B)
        + np.einsum("ij,kj", m, m)[0, 1]
        + small @ small
        + batched
    )


@idiom
def reductions(x):
    m = (B * x)[:12].reshape(3, 4, 6)
    axes = (
        m.sum(axis=1).max()
        + m.mean(axis=(0, 2))[1]
        + m.min(-1, keepdims=True).sum()
        + m.std(axis=0)[1, 2]
    )
    norms = (
        np.linalg.norm(x)
        + np.linalg.norm(x, 1)
        + np.linalg.norm(x, np.inf)
        + np.linalg.norm(m, axis=2).sum()
    )
    scans = np.cumsum(x) @ x + np.cumprod(x)[4] + np.cumsum(m, axis=1)[2, 2, 3]
    return (
        axes
        + norms
        + scans
        + np.var(x, ddof=1)
        + np.ptp(x)
        + np.average(x, weights=T[:6])
        + np.add.reduce(x)
    )


@idiom
def numerics(x):
    curves = np.polyval(x, T) + np.polyval([1, 2, 3], x[0]) + np.polynomial.polynomial.polyval(T, x)
    knots = (
        np.interp(x, T, Y).sum()
        + np.interp(T, np.linspace(0, 1.5, 6), x).sum()
        + np.interp(x[0], [-1, 1], [3, 5])
    )
    return (
        np.trapezoid(curves, T)
        + knots
        + np.clip(x, -1, x[0] + 3).sum()
        + np.convolve(x, [1, 2, 3], "same") @ x
    )


@idiom
def orderings(x):
    y = x.copy()
    y.sort()
    return (
        np.sort(x) @ np.arange(6)
        + y[1]
        + np.median(x)
        + np.argmax(x)
        + T[np.argmin(x)]
        + x[np.argsort(x)][2]
    )


@idiom
def special_functions(x):
    plain = (
        erf(x) + expit(x) + gammaln(x + 2.5) + scipy.special.ndtr(x) + scipy.special.xlogy(x, 3 + x)
    )
    normal = stats.norm.cdf(x[0]) + stats.norm.logpdf(Y, x[1], 3 + x[2]).sum()
    return (
        plain.sum()
        + logsumexp(x)
        + scipy.special.softmax(x)[0]
        + normal
        + scipy.special.gamma(x[0] + 3)
    )


@idiom
def other_ufuncs(x):
    y = x / 2.1
    trig = (
        np.tan(y)
        + np.arcsin(y)
        + np.arccos(y)
        + np.arctan(x)
        + np.tanh(x)
        + np.sinh(x)
        + np.cosh(x)
    )
    logs = (
        np.log1p(y)
        + np.expm1(x)
        + np.log10(x + 3)
        + np.log2(x + 3)
        + np.cbrt(x)
        + np.logaddexp(x, y)
    )
    steps = (
        np.sign(x)
        + np.ceil(x)
        + np.mod(x, -0.7)
        + np.heaviside(x, 0.5)
        + np.sinc(x)
        + np.fmax(x, np.nan)
    )
    return np.sum(
        trig + logs + steps + np.abs(x) ** 1.5 + 2**x + x**-2 + np.arctanh(y) + np.arcsinh(x)
    )


@idiom
def complex_numbers(x):
    z = x[0] + 1j * x[1]
    w = np.exp(1j * T * x[2]) / (1 + z * T) + np.sqrt(z - T) * np.log(z + 3) + (z + 3) ** 0.3
    out = np.zeros(25, dtype=complex)
    out[1:] = w[:-1] ** 2
    scalar = cmath.exp(complex(x[3], x[4])).imag + abs(np.cos(z)) + np.tanh(z).real
    return np.sum(np.abs(out) ** 2) + np.real(w.conj() @ out) + np.angle(z) + scalar + w.mean().imag


@idiom
def branches(x):
    if x[0] > 1.5 or (x[1] < -1.5 and not x[2] > 0):
        return np.inf
    if np.any(x > 1.95) or not all(v > -1.95 for v in x):
        return 1e6
    scale = 2 if -1 < x[3] < 1 else x[4]
    return scale * np.sum(x**2) + (x[5] > 0 and x[5])


def wall(v, limit):
    if v > limit:
        return (v - limit) ** 2
    elif -limit <= v <= limit:
        return 0
    elif v < -limit:
        return (-v - limit) ** 2


@idiom
def branches_in_a_helper(x):
    return sum(wall(v * w, 1) for v in x for w in T[::4])


@idiom
def branches_in_a_loop(x):
    total, count, pair, path = 0.0, 0, [0.0, 1.0], np.zeros((25, 2))
    view = path[:2, 1]
    for k, t in enumerate(T):
        v = x[k % 6] * t
        if v > 1 or not x[0] < 1.5:
            excess = v - 1
            total += excess**2
            path[k] = excess, t
        elif -0.5 < v <= 0.5 and k % 2:
            count += 1
            pair[0] = pair[1] * v
        else:
            view *= 0.9
            total, pair = total - abs(v), [pair[1], total]
    signed = sum(math.exp(v * t) if v * t < 0 else v * t for v in x for t in T[:4])
    return total + count + sum(pair) + np.sum(path * T[:, None]) + signed


@idiom
def changed_on_one_side_and_replaced_on_the_other(x):
    state = x[:3] * 1.0
    for k, t in enumerate(T):
        if x[k % 6] * t > 0.5:
            state[k % 3] += t
        else:
            state = state[::-1] * 0.9
    return np.sum(state * T[:3])


def note_if_positive(v, found):
    if v > 0:
        found.append(v)


@idiom
def branches_with_side_effects(x):
    found = [1.0]
    for v in x[:4]:
        note_if_positive(v, found)
    return sum(found) / len(found)


@idiom
def masks(x):
    y, z = x.copy(), np.zeros(6)
    y[y < 0] = 0
    z[x > 0] = np.log(x[x > 0])
    y[x > 1] *= 2
    chosen = (
        np.select([x < -1, x > 1], [x, -x], 3).sum()
        + np.sum(T[x[0] < T] ** 2)
        + np.count_nonzero(x > 0)
    )
    return (
        y.sum()
        + z.sum()
        + np.where((x > 0) & ~(x > 1), x, -1).sum()
        + chosen
        + np.mean(T[x[0] - 1 < T])
    )


class Base:
    weight = 2.0

    def term(self, v):
        return math.cos(v) * self.weight


class Model(Base):
    def __init__(self):
        self._target = 0.25  # a name that a proxy might have used
        self.data = {"t": [0.5, 1.5], "f": math.tanh}

    @property
    def times(self):
        return self.data["t"]

    @staticmethod
    def half(v):
        return float(v) / 2

    def term(self, v):
        return super().term(v) + self.data["f"](v)

    def __call__(self, x):
        self.last = self.half(x[0])
        return sum(self.term(v * t) for v in x for t in self.times) + self.last - self._target


@dataclasses.dataclass(frozen=True)
class Decay:
    size: float
    rate: float

    def at(self, t):
        return self.size * math.exp(-self.rate * t)


def with_options(scale, x, *, shift, helper=math.sin):
    return scale * helper(x[0] - shift) + x[1]


def closure_over(offsets):
    config = types.SimpleNamespace(offsets=offsets, function=math.exp)
    return lambda x: config.function(x[0]) + np.sum((x - config.offsets) ** 2)


@idiom
def objects_made_inside(x):
    pair = Pair(x[2], x[3])
    return (
        Decay(x[0], x[1]).at(0.5)
        + pair.first * pair.second
        + functools.reduce(lambda a, b: a * b, x)
    )


@idiom
def libraries(x):
    frame = np.sum((FRAME["y"] - x[0] * FRAME.t) ** 2) + np.sum(FRAME["t"].values * x[1])
    walls = np.vectorize(wall)(x, 0.5 + 0 * x)
    traced = np.cross(x[:3], x[3:]).sum() + np.kron(x[:2], x[2:4])[1] + np.poly1d([1, 2, 3])(x[0])
    seeded = np.random.default_rng(3).normal(size=6) @ x
    return frame + pdist(x.reshape(3, 2)).sum() + traced + seeded + 0 * walls.sum()


@idiom
def runge_kutta(x):
    def slope(y):
        return np.array([y[1], -(2.5 + x[0]) * np.sin(y[0]) - 0.1 * y[1]])

    y, h, path = np.array([x[1], 0.0]), 0.01, np.zeros((30, 2))
    for row in range(30):
        for _ in range(10):
            k1 = slope(y)
            k2 = slope(y + h / 2 * k1)
            k3 = slope(y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))
        path[row] = y
    return np.sum((path[:25, 0] - Y) ** 2)


@idiom
def loop_over_rows(x):
    total = 0.0
    for t in np.linspace(0, 1, 1500):
        total += (x[0] * math.exp(-x[1] * t) + x[2] - math.sin(t)) ** 2
    return total


@idiom
def time_steps_on_an_array(x):
    u = np.sin(T * x[0])
    for _ in range(400):
        u[1:-1] += (0.2 + 0.1 * np.tanh(x[1])) * (u[2:] - 2 * u[1:-1] + u[:-2]) - 0.001 * u[
            1:-1
        ] ** 3
    return u @ Y


@idiom
def triangular_loops(x):
    points = [x[i % 6] * (1 + i / 7) for i in range(45)]
    return sum(1 / (1 + (points[i] - points[j]) ** 2) for i in range(45) for j in range(i))


@idiom
def irregular_program(x):
    pick, values = np.random.default_rng(0).integers(0, 1000, (3000, 3)), list(x)
    for kind, i, j in pick:
        a, b = values[-1 - i % 6], values[j % len(values)]
        values.append(
            [
                lambda a, b: (a + b) / 2,
                lambda a, b: math.sin(a - b) / 2,
                lambda a, b: a * b / 3 + 0.1,
            ][kind % 3](a, b)
        )
    return sum(values[::50])


IDIOMS.update(
    callable_object=Model(),
    bound_method=Model().__call__,
    partial=functools.partial(with_options, 2.0, shift=0.5),
    closure=closure_over(A[0]),
    scipy_rosen=rosen,
    constant=lambda x: 3,
)
