import numpy as np
import pytest
from rig import context_for
from scipy import optimize

import clsolvers
from clsolvers.objective.large_data import large_data
from clsolvers.result import Status

BOUNDS = ([0, 0, 0], [10, 3, 12])
TRUTH = [2.5, 0.3, 7.0]
TIGHT = {"xtol": 1e-14, "ftol": 1e-14}


def wave(t, height, decay, frequency):
    return height * np.exp(-decay * t) * np.sin(frequency * t)


def data(rows=80):
    t = np.linspace(0, 6, rows)
    return t, wave(t, *TRUTH) + np.random.default_rng(0).normal(0, 0.1, rows)


def assert_same_fit(found, expected):
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-6)
    scale = np.sqrt(np.outer(np.diag(expected[1]), np.diag(expected[1])))
    np.testing.assert_allclose(found[1] / scale, expected[1] / scale, atol=1e-4)


T, Y = data()


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    "sigma",
    [None, 0.3, 0.1 + T / 20, 0.01 * np.exp(-10 * abs(T - T[:, None]))],
    ids=["none", "one", "each", "matrix"],
)
def test_parameters_and_covariance_are_scipys(sigma, absolute):
    found = clsolvers.curve_fit(wave, T, Y, None, sigma, absolute, bounds=BOUNDS, seed=0)
    assert_same_fit(found, optimize.curve_fit(wave, T, Y, TRUTH, sigma, absolute, **TIGHT))


def test_on_the_host_and_with_rows_left_out():
    y = np.where(np.arange(80) % 9, Y, np.nan)
    found = clsolvers.curve_fit(
        wave,
        T,
        y,
        [2, 1, 6.8],
        bounds=optimize.Bounds(0, 12),
        nan_policy="omit",
        evaluate="host",
        seed=0,
    )
    assert_same_fit(found, optimize.curve_fit(wave, T, y, TRUTH, nan_policy="omit", **TIGHT))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ydata": np.where(T > 3, np.nan, Y)}, r"ydata\[40\].*nan_policy='omit'"),
        ({"xdata": T[:-1]}, "matching lengths"),
        ({"sigma": T[:5]}, "sigma has the shape"),
        ({"sigma": T}, "sigma must be positive"),
        ({"xdata": T[:2], "ydata": Y[:2]}, "cannot determine 3 parameters"),
        ({"bounds": (0, np.inf)}, "not finite"),
        ({"p0": [1, 1, 99]}, r"p0\[2\]"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        clsolvers.curve_fit(wave, **{"xdata": T, "ydata": Y, "bounds": BOUNDS, **change})


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    def line(t, gain, slope, level):
        return gain * slope * t + level

    with pytest.warns(optimize.OptimizeWarning, match="cannot determine gain, slope:"):
        _, pcov = clsolvers.curve_fit(line, T, 2 * T + Y, bounds=(-5, 5), seed=0)
    assert np.isinf(np.diag(pcov)).tolist() == [True, True, False]


def test_many_rows_give_scipys_fit_every_time():
    t, y = data(100_003)
    found, again = (clsolvers.curve_fit(wave, t, y, bounds=BOUNDS, seed=0) for _ in range(2))
    assert_same_fit(found, optimize.curve_fit(wave, t, y, TRUTH, **TIGHT))
    assert found[0].tolist() == again[0].tolist()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "summary",
    [lambda r: np.sum(r**2), lambda r: np.max(abs(r)), np.var, lambda r: np.mean(np.log1p(r**2))],
    ids=["squares", "largest", "variance", "robust"],
)
def test_lanes_share_a_sum_accurately(summary, dtype):
    t, y = data(300_007)

    def fun(p):
        return summary(wave(t, *p) - y)

    context = context_for(fun, np.transpose(BOUNDS), dtype=dtype)
    points = np.array([[1, 0.25, 2], [3, 0.5, 7]])
    found = large_data(context.runtime, context.shared.program).evaluator("full")(points)
    np.testing.assert_allclose(found, list(map(fun, points)), rtol=40 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", ["auto", "cma-es", "l-bfgs"])
def test_budgets_hold_on_many_rows(method):
    t, y = data(100_003)

    def fun(p):
        return np.sum(abs(wave(t, *p) - y))

    capped = clsolvers.minimize(fun, np.transpose(BOUNDS), method=method, max_evals=150, seed=0)
    assert capped.nfev == 150 and capped.fun == fun(capped.x)
    timed = clsolvers.minimize(fun, np.transpose(BOUNDS), method=method, time_limit=0.05, seed=0)
    assert timed.status == Status.TIME_LIMIT and timed.fun == fun(timed.x)


def test_the_manuals_recipe_for_a_plain_sum_of_squares():
    t = np.linspace(0, 4, 30)
    y = 2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.05, 30)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) - y

    bounds = [(0, 5), (0, 5)]
    x = clsolvers.minimize(lambda p: np.sum(residuals(p) ** 2), bounds, seed=0).x
    _, pcov = clsolvers.curve_fit(
        lambda _, *p: residuals(np.array(p)), None, 0 * y, x, bounds=np.transpose(bounds)
    )
    _, expected = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y)
    np.testing.assert_allclose(pcov, expected, rtol=1e-4)
