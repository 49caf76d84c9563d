"""Pattern search step by step, incremental evaluation, and one lane against many."""

import numpy as np
import pytest
import rig

from clsolvers import compile_objective, minimize, problems

LOW, HIGH = np.array([-5.0, -2, 0, -3, 1]), np.array([4.0, 2, 3, -1, 9])


def bumpy(x):
    return np.sum((x - 0.7) ** 2 - 3 * np.cos(2.1 * x))


def terraced(x):
    """Full of ties, which exercise the rule that a trial is taken if it is no worse."""
    return np.sum(np.floor(abs(x[1:] - x[:-1] + 0.137) * 1.31))


def numpy_sweep(fun, x, step, first_step, min_step):
    """Figure 1 of Zhu and Curry."""
    value = before = fun(x)
    for j in range(len(x)):
        up, down = x.copy(), x.copy()
        up[j] = min(x[j] + step * (HIGH[j] - LOW[j]), HIGH[j])
        down[j] = max(x[j] - step * (HIGH[j] - LOW[j]), LOW[j])
        plus, minus = fun(up), fun(down)
        if min(plus, minus) <= value:
            x, value = (up, plus) if plus <= minus else (down, minus)
    step = step if value < before else step / 2
    return x, first_step if step <= min_step else step


@pytest.mark.parametrize("incremental", [True, False])
@pytest.mark.parametrize("fun", [bumpy, terraced])
def test_every_sweep_matches_numpy(fun, incremental):
    context = rig.context_for(fun, np.column_stack([LOW, HIGH]), incremental=incremental)
    walks = rig.walks(context, 21, step=0.125, min_step=0.125 / 16)
    rig.take_steps(walks, 1)
    states = [(x, 0.125) for x in rig.vector(walks)]
    steps_seen = set()
    for _ in range(30):
        rig.take_steps(walks, 10)
        states = [numpy_sweep(fun, x, step, 0.125, 0.125 / 16) for x, step in states]
        steps_seen.update(step for _, step in states)
        np.testing.assert_allclose(rig.vector(walks), [x for x, _ in states], atol=1e-13)
    assert len(steps_seen) == 4


def test_the_host_takes_the_same_steps_as_the_device(monkeypatch):
    monkeypatch.setattr("clsolvers.search.desk._MEMORY_BYTES", 0)  # it then repeats points too
    settings = {
        "method": "pattern-search",
        "options": {"population": 5, "iterations": 12},
        "seed": 3,
    }
    device = minimize(bumpy, np.column_stack([LOW, HIGH]), **settings)
    host = minimize(bumpy, np.column_stack([LOW, HIGH]), evaluate="host", **settings)
    assert device.nfev == host.nfev == 5 * (1 + 12 * 10)
    assert device.nit == host.nit == 12
    np.testing.assert_allclose(device.x, host.x, atol=1e-13)


def zero_factors(x):
    return np.prod(np.maximum(x, 0)) + np.sum((x - 1) ** 2)


def huge_and_infinite_terms(x):
    return np.sum(np.where(x > 1.5, np.inf, np.where(x < -1.5, 1e25, x**2))) + np.min(
        np.sqrt(x + 1.9)
    )


def pairs(x):
    i, j = np.triu_indices(6, 1)
    return np.sum(
        1 / (0.1 + np.sum((x.reshape(6, 2)[i] - x.reshape(6, 2)[j]) ** 2, axis=1))
    ) + np.sum(x**2)


@pytest.mark.parametrize(
    ("fun", "dtype"),
    [
        *(
            (problems.get(name).fun, "float64")
            for name in ("griewank", "penalty2", "schwefel-2.21")
        ),
        (problems.get("rosenbrock").fun, "float32"),
        (zero_factors, "float64"),
        (huge_and_infinite_terms, "float32"),
        (pairs, "float64"),
    ],
)
def test_incremental_values_match_full_ones(fun, dtype):
    assert compile_objective(fun, 12, dtype=dtype).incremental
    walks = rig.walks(rig.context_for(fun, [(-2, 2)] * 12, dtype=dtype), 64, step=0.2)
    for steps in (1, 5, 40, 333, 2000):
        rig.take_steps(walks, steps)
        with np.errstate(all="ignore"):
            full = [fun(x) for x in rig.vector(walks)]
        tolerance = 2000 * np.finfo(dtype).eps
        np.testing.assert_allclose(rig.values_of(walks), full, rtol=tolerance, atol=tolerance / 100)


def test_coupled_objectives_are_not_called_incremental():
    for name, rotate in (("schwefel-1.2", None), ("sphere", 1)):
        assert not compile_objective(problems.get(name, 20, rotate=rotate), 20).incremental


def test_ten_thousand_variables():
    problem = problems.get("sphere", 10_000, shift=1)
    result = minimize(
        problem, method="pattern-search", options={"population": 16, "iterations": 45}, seed=0
    )
    assert result.nfev == 16 * (1 + 45 * 20_000)
    assert result.fun < 1e-2


@pytest.mark.parametrize("incremental", [True, False])
def test_a_step_for_each_variable_matches_numpy(incremental):
    def fun(x):
        return np.sum((x - [0.37, -2.9, 1.23]) ** 2 * [1, 5, 0.1])

    x, steps = np.array([2.0, 2.0, -3.0]), np.full(3, 0.4)
    options = {"population": 1, "iterations": 25, "halving": "variable"}
    found = minimize(
        fun, [(-4, 4)] * 3, method="pattern-search", options=options, x0=x, incremental=incremental
    )
    for j in list(range(3)) * 25:
        best = min((x + sign * steps[j] * np.eye(3)[j] for sign in (1, -1)), key=fun)
        x, steps[j] = (best, steps[j]) if fun(best) < fun(x) else (x, steps[j] / 2)
    np.testing.assert_allclose(found.x, x, atol=1e-12)
