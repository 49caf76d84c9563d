"""Sums of squares are found however they are spelt, and their normal equations are NumPy's."""

import numpy as np
import pytest
from rig import context_for
from scipy import optimize, stats

import clsolvers
from clsolvers.fitting.errors import unpacked
from clsolvers.objective.large_data import evaluator_for

T = np.linspace(0.1, 4, 37)
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, 37)
Y = 2 * np.exp(-0.7 * T) + 0.3 + np.random.default_rng(0).normal(0, 0.02, 37)
BOX = [(0, 10), (0, 5), (-3, 3)]


def r(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def weighted(p):
    return np.sqrt(WEIGHTS) * r(p)


def in_a_loop(p):
    total = 0
    for t, y in zip(T, Y, strict=True):
        total += (p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2
    return total


SPELLINGS = {
    "sum": (lambda p: np.sum(r(p) ** 2), r),
    "product": (lambda p: (r(p) * r(p)).sum(), r),
    "matmul": (lambda p: r(p) @ r(p), r),
    "norm": (lambda p: np.linalg.norm(r(p)), r),
    "root of a mean": (lambda p: np.sqrt(np.mean(np.square(r(p)))), r),
    "absolute": (lambda p: 0.5 * np.sum(abs(r(p)) ** 2) - 7, r),
    "loop": (in_a_loop, r),
    "weights": (lambda p: np.sum(WEIGHTS * r(p) ** 2), weighted),
    "likelihood": (lambda p: -np.sum(stats.norm.logpdf(r(p), 0, WEIGHTS**-0.5)), weighted),
    "ridge": (lambda p: r(p) @ r(p) + 0.01 * np.sum(p**2), lambda p: np.r_[r(p), 0.1 * p]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_few_steps_reach_scipys_minimum(spelling):
    fun, residuals = SPELLINGS[spelling]
    expected = optimize.least_squares(residuals, [1, 1, 1], xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    found = clsolvers.minimize(fun, BOX, method="levenberg-marquardt", x0=[1, 1, 1])
    np.testing.assert_allclose(found.x, expected, rtol=1e-6)
    assert found.nfev < 30


def test_the_normal_equations_are_exact():
    context, p = context_for(SPELLINGS["weights"][0], BOX), np.array([1.5, 0.4, -0.2])
    evaluator = evaluator_for(context.runtime, context.shared.program, "squares")
    squares, slope, matrix = unpacked(evaluator.outputs(p[None])[0, 1:], 3)
    jacobian = np.array([weighted(p + 1e-30j * step).imag * 1e30 for step in np.eye(3)])
    np.testing.assert_allclose(squares, weighted(p) @ weighted(p), rtol=1e-13)
    np.testing.assert_allclose(slope, jacobian @ weighted(p), rtol=1e-13)
    np.testing.assert_allclose(matrix, jacobian @ jacobian.T, rtol=1e-13)


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: np.sum(abs(r(p))),
        lambda p: -np.sum(r(p) ** 2),
        lambda p: np.sum((WEIGHTS - 1) * r(p) ** 2),
        lambda p: np.sum(r(p) ** 2) + p[0],
    ],
)
def test_other_objectives_are_refused(fun):
    with pytest.raises(ValueError, match="needs a sum of squares"):
        clsolvers.minimize(fun, BOX, method="levenberg-marquardt")


def test_a_minimum_on_a_bound():
    box = [(0, 1.5), *BOX[1:]]
    expected = optimize.least_squares(
        r, [1, 1, 1], bounds=np.transpose(box), xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    found = clsolvers.minimize(SPELLINGS["sum"][0], box, method="levenberg-marquardt", seed=0)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-6)


def test_auto_finds_a_rate_nine_decades_below_its_bound():
    t = np.geomspace(1e3, 1e6, 30)
    found = clsolvers.minimize(
        lambda p: np.sum((p[0] * np.exp(-p[1] * t) - 3 * np.exp(-2e-5 * t)) ** 2),
        [(0, 10), (1e-8, 1e4)],
        seed=0,
    )
    np.testing.assert_allclose(found.x, [3, 2e-5], rtol=1e-8)
    assert found.found_by == "levenberg-marquardt"
