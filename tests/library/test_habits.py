"""Loops of unknown length, failures, and other libraries' containers, as people use them."""

import copy
import math

import forms
import lmfit
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize

from clsolvers import HostFallbackWarning, compile_objective, minimize

POINTS = np.random.default_rng(0).uniform(0.2, 2, (20, 3))
DIRECTION = np.array([0.3, -1.1, 0.7])
OLD_STYLE = "%.2f"
BOX = [(0.2, 2)] * 3
T = np.linspace(0, 3, 30)
FRAME = pd.DataFrame({"t": T, "y": np.where(T > 2.8, np.nan, np.exp(-T)), "site": list("ab") * 15})


def halving(x):
    v, turns = 50 * x[0], 0
    while v > x[1]:
        v, turns = v / 2, turns + 1
    return v * x[2] + turns


def newton_with_a_break(x):
    root = x[2]
    for _ in range(100):
        step = (root**3 + x[0] * root - x[1]) / (3 * root**2 + x[0])
        root -= step
        if abs(step) < 1e-13:
            break
    else:
        raise RuntimeError("no convergence")
    return root


def returning_helper(x):
    def fixed_point(a):
        v, count = 0.0, 0
        while True:
            new, count = a * math.cos(v) / 3, count + 1
            if abs(new - v) < 1e-14:
                return new, a
            if count > 500:
                raise ValueError("too slow")
            v = new

    return sum(fixed_point(a)[0] for a in x)


def array_in_place(x):
    field, change, last = np.zeros(20), np.inf, None
    field[0] = x[0]
    while change > 1e-13 and field[1] < 100:
        last = field.copy()
        field[1:-1] = (field[2:] + field[:-2] + x[1]) / (3 + x[2])
        change = np.max(np.abs(field - last))
    return field @ last


def nested(x):
    total, k = 0.0, 1
    while k < 4 * x[0]:
        term = x[1]
        while term > 1e-3:
            total += term * x[2]
            term /= k + 1
        k += 1
    return total


def skipping_and_leaving(x):
    total, state = 0.0, [0.0, 1.0]
    for k, t in enumerate(T):
        if t * x[0] < 0.5:
            continue
        state[0] += x[1] * state[1] * T[k]
        if state[0] > 9:
            break
        total += state[0] * x[2]
    return total + state[0]


def endless_on_the_other_branch(x):
    if x[0] < 1:
        return x[1]
    v = x[2]
    while v < 30:
        v *= x[0] + 0.1 if x[0] > 1 else 0
    return v


def singular_is_caught(x):
    try:
        return np.sum(linalg.cholesky(np.array([[x[0], 1], [1, x[1]]])))
    except np.linalg.LinAlgError:
        return 7 * x[2]


def a_failed_bracket_is_caught(x):
    try:
        return optimize.brentq(lambda t: t * t - x[0], 0, 1)
    except ValueError:
        return -x[1]


def blowing_up(x):
    run = integrate.solve_ivp(lambda t, y: x[0] * y**2, (0, 1), [x[1]], t_eval=[0.5, 1])
    return np.sum(1 / run.y) if run.success else -x[2]


def series(x):
    level = pd.Series(0.0, index=FRAME.index)
    for k in range(1, len(level)):
        level[k] = x[0] / 3 * level.iloc[k - 1] + FRAME.t.iloc[k]
    return np.sum((level.shift(1) - FRAME["y"][3:]) ** 2) + (level * x[1]).diff().abs().mean()


def frame(x):
    table = FRAME.copy()
    table["fit"] = x[0] * np.exp(-x[1] * table.t)
    table["miss"] = table.fit - table.y
    own = table[table["site"] == "a"]
    return (
        own["miss"].std()
        + np.dot(table["fit"].values, T)
        + table[["fit", "miss"]].max().sum()
        + FRAME.groupby("site").t.sum()["b"]
    )


def decay(t, height, rate=1.0):
    return height * np.exp(-rate * t)


MODEL = lmfit.Model(decay, prefix="a_") + lmfit.models.GaussianModel(independent_vars=["x"])
PARAMETERS = MODEL.make_params(a_height=1, center=1, sigma=0.4, amplitude=2)
PARAMETERS["a_rate"].set(min=0.5)
PARAMETERS["amplitude"].set(expr="2 * a_height")


def lmfit_parameters(x):
    own = copy.deepcopy(PARAMETERS)
    own["a_height"].value, own["a_rate"].value = x[:2]
    own["center"].set(value=x[2])
    return np.sum(MODEL.eval(own, t=T, x=T) ** 2) + own.valuesdict()["fwhm"] + own["center"] * 2


def lmfit_inside(x):
    table, model = lmfit.Parameters(), lmfit.Model(decay)
    table.add("height", value=x[0], max=1.5)
    return np.sum(model.eval(table, t=T)) + np.sum(
        model.eval(model.make_params(height=x[1], rate=x[2]), t=T)
    )


def windows(x):
    start, shifted = int(10 * x[0]), np.zeros(30)
    shifted[start:] = x[1]
    shifted[start] += 1
    return np.sum((T * x[2])[start : start + 4] * T[:4]) + np.sum(T[:start]) + shifted @ T


@numba.njit
def jitted(x, times):
    total = 0.0
    for k in numba.prange(len(times)):
        total += math.exp(-x[0] * times[k]) * x[1]
    return total


BUFFER = np.arange(4.0)


def partly_rewritten_data(x):
    BUFFER[1:3] = x[:2]
    return BUFFER @ BUFFER


def solver_of_constants(x):
    return (
        x[0] * optimize.minimize_scalar(lambda t: (t - 2) ** 2).x + integrate.quad(np.sin, 0, 1)[0]
    )


CASES = [
    *(halving, newton_with_a_break, returning_helper, array_in_place, nested, skipping_and_leaving),
    *(
        endless_on_the_other_branch,
        singular_is_caught,
        a_failed_bracket_is_caught,
        blowing_up,
        series,
        frame,
    ),
    *(lmfit_parameters, lmfit_inside, windows, partly_rewritten_data, solver_of_constants),
]


@pytest.mark.parametrize("function", [*CASES, lambda x: jitted(x, T)])
def test_value_and_gradient(function):
    expected = forms.in_python(function, POINTS)
    np.testing.assert_allclose(forms.values(function, POINTS), expected, rtol=1e-9)
    slopes = forms.slopes_along(DIRECTION, function, POINTS, fused_too=False)
    expected = forms.differences_along(DIRECTION, function, POINTS, 1e-7)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-5)


def never_ending(x):
    v = 0.0
    while x[0] > 1.5 or v < x[1]:
        v += 0.1
    return (x[0] - 1) ** 2 + (x[2] - 1) ** 2 + (v > 9)


def test_a_loop_that_never_ends_gives_nan_and_the_search_goes_on():
    found = forms.values(never_ending, POINTS)
    np.testing.assert_array_equal(np.isnan(found), POINTS[:, 0] > 1.5)
    result = minimize(never_ending, BOX, method="cma-es", max_evals=2000, seed=0)
    assert result.evaluated_on == "device" and result.fun < 1e-3


def test_a_singular_matrix_without_a_handler_gives_nan():
    def inverse(x):
        return np.sum(np.linalg.inv(np.array([[1, 2], [2, np.floor(x[0]) + 3]])))

    np.testing.assert_array_equal(np.isnan(forms.values(inverse, POINTS)), POINTS[:, 0] >= 1)
    assert minimize(inverse, BOX, seed=0).fun == pytest.approx(0)


def test_one_solve_serves_both_sides_of_a_branch():
    assert compile_objective(blowing_up, 3).source.count("while (") == 1


def test_printing_is_left_out_with_one_warning(capsys):
    def chatty(x):
        print(f"at {x[0]:.3f}", OLD_STYLE % x[1], np.round(x, 2))
        return x @ x

    with pytest.warns(UserWarning, match=r"test_habits.py, line \d+: .* does not print") as caught:
        result = minimize(chatty, BOX, seed=0)
    assert len(caught) == 1 and result.evaluated_on == "device"
    assert len(capsys.readouterr().out.splitlines()) < 15 < result.nfev


@pytest.mark.parametrize(
    "function",
    [
        lambda x: optimize.minimize_scalar(lambda t: (t - x[0]) ** 2 + x[1]).fun,
        lambda x: optimize.fsolve(lambda t: t - float(f"{x[0]:.3f}"), 1.0)[0],
        lambda x: len(integrate.solve_ivp(lambda t, y: -x[0] * y, (0, 1), [1]).t) * 1.0,
        lambda x: lmfit.Model(decay).fit(np.exp(-T) * x[0], t=T, height=1).chisqr,
    ],
)
def test_a_fallback_names_the_users_line_and_prints_nothing(function, capfd):
    with pytest.warns(HostFallbackWarning, match=r"test_habits.py, line \d+") as caught:
        minimize(function, BOX, max_evals=3)
    assert len(caught) == 1 and capfd.readouterr() == ("", "")


def test_sums_written_as_loops_are_incremental():
    def chain(x):
        total = 10 * len(x)
        for k in range(len(x) - 1):
            total += (k + 1) * (x[k + 1] - x[k] ** 2) ** 2 - 10 * math.cos(2 * math.pi * x[k])
        return total

    points = np.random.default_rng(0).normal(size=(9, 12))
    compiled = compile_objective(chain, 12)
    assert compiled.incremental
    np.testing.assert_allclose(compiled(points), forms.in_python(chain, points), rtol=1e-13)
