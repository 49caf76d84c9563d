"""What must not compile, what must not be frozen, and what tracing must leave alone."""

import itertools
import math
import random
import threading
import time
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import clsolvers
from clsolvers import HostFallbackWarning, OpenCLObjective, TraceError, compile_objective, minimize

GENERATOR = np.random.default_rng(0)
TICKETS = itertools.count()
calls = 0


def drifting(x):
    global calls
    calls += 1
    return x[0] + (1000 if calls > 10**6 else 0)


class Remembering:
    def __init__(self):
        self.seen = []

    def __call__(self, x):
        self.seen.append(1)
        return x[0] + len(self.seen) // 10**6


def growing(x):
    seen = [abs(x[0]) + 1]
    while seen[-1] > 1.001:
        seen.append(seen[-1] ** 0.5)
    return sum(seen)


def many_branches(x):
    class Total:
        value = 0.0

    for k in range(30):
        if x[0] * k > x[1]:
            Total.value += k
    return Total.value


def tally(found, value):
    found.append(value)
    return value


def many_branches_with_side_effects(x):
    found, last = [], 0.0
    for k in range(30):
        if x[0] * k > x[1]:
            last = tally(found, k)
    return len(found) + last


def swallowing(x):
    try:
        return np.linalg.eigvals(np.outer(x, x))[0]
    except BaseException:
        return 0.0


def guarded(x):
    if x[0] > 100:
        raise ValueError("too large")
    return x[0]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x[0] + 1e-30 * np.random.rand(), "random"),
        (lambda x: x[0] + (random.random() < 1e-9), "random"),
        (lambda x: x[0] + 0 * GENERATOR.normal(), "random"),
        (lambda x: x[0] + 0 * np.random.default_rng().normal(), "random"),
        (lambda x: x[0] + next(TICKETS) // 10**6, "changes from call to call"),
        (lambda x: x[0] + 0 * time.time(), "outside the function"),
        (drifting, "`calls`, which changes"),
        (Remembering(), "changes from call to call"),
        (growing, "different kinds or sizes"),
        (many_branches, "more than 256 paths"),
        (many_branches_with_side_effects, "side effects"),
        (swallowing, "numpy.linalg.eigvals"),
        (guarded, "too large"),
        (lambda x: [1.0, 2.0][int(x[0])], "numpy.where"),
        (lambda x: solve_ivp(lambda t, y: -x[0] * y, [0, 1], [1], events=[]).y[0, -1], "events"),
        (lambda x: np.sort(np.tile(x, 200))[0], "up to 256"),
        (lambda x: float(f"{x[0]:.2f}"), "text"),
    ],
)
def test_refusals_name_the_line_and_the_cause(function, reason):
    with pytest.raises(TraceError, match=r"test_tracing\.py, line \d+") as caught:
        compile_objective(function, 2)
    assert reason in str(caught.value)


def test_fallback_warns_once_and_solves():
    def objective(x):
        return abs(np.prod(np.linalg.eigvals(np.diag(x - 1)))) ** 2 + np.sum((x - 1) ** 2)

    line = objective.__code__.co_firstlineno + 1
    with pytest.warns(HostFallbackWarning, match=f"line {line}") as caught:
        result = minimize(objective, [(-2, 2)] * 2, method="nelder-mead", seed=0)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.evaluated_on == "host" and result.fun < 1e-12
    with pytest.raises(TraceError):
        minimize(objective, [(-2, 2)] * 2, evaluate="device")


def test_a_function_that_behaves_differently_when_traced_is_caught():
    with pytest.raises(TraceError, match="where Python gives"):
        compile_objective(lambda x: x[0] + (type(x) is np.ndarray), 2)


def test_a_search_that_finds_a_disagreement_says_so():
    def objective(x):
        return np.sum(x**2) + (type(x) is np.ndarray) * (np.sum(x**2) < 1e-4)

    with pytest.warns(clsolvers.AccuracyWarning, match="misled"):
        result = minimize(objective, [(-1, 2)] * 2, method="pattern-search", seed=0)
    assert result.fun == objective(result.x)


def test_counters_and_logs_compile_and_never_hold_traced_values():
    log, tally, state = [], {"calls": 0}, np.zeros(2)

    def objective(x):
        tally["calls"] += 1
        log.append(x[0])
        state[:] = x
        return state @ state

    assert compile_objective(objective, 2)([[3, 4]]) == [25]
    assert 0 < tally["calls"] == len(log) < 20
    assert all(type(value) is np.float64 for value in log) and np.isfinite(state).all()


def test_changed_data_is_seen_without_a_new_build():
    centre = np.array([0.3, -0.4, 0.9])

    def objective(x, scale):
        return scale * np.sum((x - centre) ** 2)

    sources = set()
    for scale in (1.5, 2.5):
        centre += 0.25
        sources.add(compile_objective(objective, 3, args=(scale,)).source)
        result = minimize(objective, [(-2, 2)] * 3, args=(scale,), method="pattern-search", seed=0)
        np.testing.assert_allclose(result.x, centre, atol=1e-8)
    assert len(sources) == 1


def test_other_threads_see_the_real_modules_during_a_trace():
    originals = (np.zeros, np.asarray, math.exp, float)
    done, problems = threading.Event(), []

    def long_objective(x):
        return sum(math.exp(x[0] * k / 5000) + float(np.zeros(1)[0]) for k in range(5000))

    def watch():
        while not done.wait(0.001):
            if (np.zeros, np.asarray, math.exp, float) != originals or type(
                np.zeros(1)
            ) is not np.ndarray:
                problems.append("patched")
            problems.extend(["globals"] if long_objective.__globals__["math"] is not math else [])

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        compiled = compile_objective(long_objective, 1)
    finally:
        done.set()
        thread.join()
    assert not problems
    assert compiled([[0.5]])[0] == pytest.approx(long_objective([0.5]))


def test_source_does_not_grow_with_dimension_or_data():
    def fit(x, t):
        return np.sum((np.polyval(x[:3], t) - t) ** 2) + np.sum(np.cos(x[1:] - x[:-1]))

    small = compile_objective(fit, 2000, args=(np.linspace(0, 1, 5000),)).source
    large = compile_objective(fit, 10_000, args=(np.linspace(0, 1, 50_000),)).source
    assert len(large.splitlines()) == len(small.splitlines())
    assert "REPEAT(i0, 9999)" in large  # unrolled, an odd loop takes half a minute to build


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_million_rows(dtype):
    t = np.linspace(0, 5, 10**6)
    y = 2 * np.exp(-0.7 * t)

    def objective(p):
        return np.sum((p[0] * np.exp(-p[1] * t) - y) ** 2)

    tracemalloc.start()
    result = minimize(
        objective,
        [(0, 5)] * 2,
        method="particle-swarm",
        options={"population": 200_000},
        time_limit=0.3,
        dtype=dtype,
        seed=0,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.evaluated_on == "device" and result.fun == objective(result.x)
    assert 0 < result.nfev < 200_000  # the limit cut the very first step short
    assert peak < 30 * t.nbytes


def test_opencl_objective():
    source = """
        real objective(const real *x, int n) {
            real total = 0;
            for (int i = 0; i < n; i++) total += x[i] > i ? x[i] - i : (i - x[i]) * 2;
            return total;
        }"""
    objective = OpenCLObjective(source)
    assert compile_objective(objective, 3)([[1, 0, 2], [0, 1, 5]]).tolist() == [3, 3]
    result = minimize(objective, [(-4, 4), (1, 1), (-4, 4)], method="pattern-search", seed=0)
    np.testing.assert_allclose(result.x, [0, 1, 2], atol=1e-8)
    assert result.evaluated_on == "device" and result.fun == objective(result.x)
    with pytest.raises(ValueError, match=r"OpenCLObjective:1.*nonsense|nonsense"):
        compile_objective(
            OpenCLObjective("real objective(const real *x, int n) { return nonsense; }"), 2
        )
