"""Every method keeps the promises, on the device and on the host."""

import math
import os
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rig import Recorder

import clsolvers
from clsolvers.device.builder import machine_cores
from clsolvers.methods import REGISTRY
from clsolvers.result import Status
from clsolvers.search import desk

METHODS = [*REGISTRY, "annealing+nelder-mead"]
ON_HOST = [name for name in METHODS if name != "levenberg-marquardt"]
BOX = [(-2.0, 3.0), (0.1, 0.7), (-1.3, -0.3)]
CENTRE = np.array([1.1, 0.25, -0.9])


def landscape(x, p):
    """One build serves every test: p holds a scale, an offset, the minimum, and where NaN and inf begin."""
    z = x - p[2:5]
    walled = np.where(x > p[5:8], np.nan, np.where(x < p[8:11], np.inf, z))
    return p[0] * np.sum(walled**2 + 0.1 * (z**2) ** 2) + p[1]


def shaped(scale=1.0, offset=0.0, centre=CENTRE, nan_above=np.inf, inf_below=-np.inf):
    return (
        np.array([scale, offset, *centre, nan_above, np.inf, np.inf, inf_below, -np.inf, -np.inf]),
    )


@pytest.fixture(
    params=[*((m, "device") for m in METHODS), *((m, "host") for m in ON_HOST)],
    ids="-".join,
    scope="module",
)
def solve(request):
    method, evaluate = request.param

    def run(fun=landscape, bounds=BOX, **arguments):
        defaults = {"args": shaped(), "seed": 0, "max_evals": run.enough}
        result = clsolvers.minimize(
            fun, bounds, method=method, evaluate=evaluate, **{**defaults, **arguments}
        )
        assert result.evaluated_on == evaluate
        return result

    run.on_host = evaluate == "host"
    run.enough = 400 if method == "surrogate" else 1200 if run.on_host else 100_000
    return run


def assert_sound(result, args):
    assert result.fun == landscape(result.x, *args)
    assert all(low <= x <= high for x, (low, high) in zip(result.x, BOX, strict=True))
    evaluations, seconds, values = result.history.T
    assert (
        (np.diff(evaluations) >= 0).all()
        and (np.diff(seconds) >= 0).all()
        and (values[1:] <= values[:-1]).all()
    )
    assert (evaluations[-1], values[-1]) == (result.nfev, result.fun)


def test_finds_the_minimum_whatever_the_scale_and_offset(solve):
    for scale, offset in ((1.0, 0.0), (2.0**-70, 0.0), (2.0**70, 0.0), (1.0, -1000.0)):
        result = solve(args=shaped(scale, offset))
        assert_sound(result, shaped(scale, offset))
        assert result.success and result.nfev == solve.enough and result.status == Status.MAX_EVALS
        np.testing.assert_allclose(result.x, CENTRE, atol=0.05 if solve.on_host else 1e-3)


@settings(max_examples=6)
@given(
    max_evals=st.integers(1, 400),
    population=st.sampled_from([None, 1, 7, 100]),
    seed=st.integers(0, 99),
)
def test_max_evals_is_exact_and_the_best_point_is_kept(solve, max_evals, population, seed):
    fun = Recorder(landscape) if solve.on_host else landscape
    result = solve(fun, max_evals=max_evals, seed=seed, options={"population": population})
    assert result.nfev == max_evals
    assert_sound(result, shaped())
    if solve.on_host:
        assert len(fun.values) == max_evals and result.fun == min(fun.values)


def test_never_worse_than_x0(solve):
    for max_evals in (1, 50):
        result = solve(x0=CENTRE, max_evals=max_evals)
        assert result.fun == 0 and result.nfev == max_evals


def test_stays_inside_a_box_that_float32_cannot_hold(solve):
    outside = shaped(centre=[9, -9, 9])
    fun = Recorder(landscape) if solve.on_host else landscape
    result = solve(fun, args=outside, dtype="float32")
    assert_sound(result, outside)
    np.testing.assert_allclose(result.x, [3, 0.1, -0.3], atol=0.05)
    if solve.on_host:
        assert (np.transpose(BOX)[0] <= fun.points).all() and (
            fun.points <= np.transpose(BOX)[1]
        ).all()


def test_nan_ranks_last_and_inf_is_a_value(solve):
    patchy = shaped(nan_above=1.6, inf_below=-0.5)
    result = solve(args=patchy)
    assert_sound(result, patchy)
    assert result.fun < 0.01

    only_inf = solve(
        args=shaped(nan_above=0, inf_below=0), max_evals=600, options={"population": 16}
    )
    assert only_inf.fun == np.inf and not only_inf.success and "No finite value" in only_inf.message
    only_nan = solve(args=shaped(nan_above=-9), max_evals=100)
    assert (
        math.isnan(only_nan.fun) and only_nan.status == Status.NOT_FINITE and only_nan.nfev == 100
    )


def test_a_seed_repeats_and_numpys_generator_is_left_alone(solve):
    np.random.seed(1)
    budget = solve.enough // 10
    first, again = solve(max_evals=budget), solve(max_evals=budget, callback=lambda result: None)
    assert first.x.tolist() == again.x.tolist()
    np.testing.assert_array_equal(first.history[:, [0, 2]], again.history[:, [0, 2]])
    assert solve(max_evals=budget, seed=1).history[0, 2] != first.history[0, 2]
    unseeded = solve(max_evals=30, seed=None)
    assert solve(max_evals=30, seed=unseeded.seed).x.tolist() == unseeded.x.tolist()
    assert np.random.random() == np.random.RandomState(1).random()


def test_target_time_limit_and_no_budget(solve):
    reached = solve(target=0.01, max_evals=100 * solve.enough)
    assert (
        reached.status == Status.TARGET
        and reached.fun <= 0.01
        and reached.nfev < 100 * solve.enough
    )
    missed = solve(target=-1, max_evals=None, time_limit=0.05)
    assert missed.status == Status.TIME_LIMIT and not missed.success and missed.elapsed >= 0.05
    if not solve.on_host:
        once = solve(max_evals=None)
        assert once.status == Status.FINISHED and once.fun < 1e-8


def raise_stop():
    raise StopIteration


@pytest.mark.parametrize(
    ("act", "status"),
    [
        (lambda: True, Status.CALLBACK),
        (raise_stop, Status.CALLBACK),
        (lambda: os.kill(os.getpid(), signal.SIGINT), Status.INTERRUPTED),
    ],
    ids=["True", "StopIteration", "Ctrl-C"],
)
def test_stopping_early_returns_the_best_so_far(solve, act, status):
    seen = []

    def callback(so_far):
        assert_sound(so_far, shaped())
        seen.append(so_far.fun)
        return act() if len(seen) == 3 else None

    result = solve(callback=callback, max_evals=None, time_limit=600)
    assert result.status == status and not result.success and result.fun <= min(seen)
    assert_sound(result, shaped())


def test_a_checkpoint_resumes_to_the_same_result(solve, tmp_path):
    budget = solve.enough // 4
    whole = solve(max_evals=budget)
    path = tmp_path / "run.npz"
    part = solve(
        max_evals=budget, checkpoint=path, callback=lambda so_far: so_far.nfev > budget / 20
    )
    resumed = solve(max_evals=budget, checkpoint=path, seed=None)
    assert part.status == Status.CALLBACK and resumed.status == Status.MAX_EVALS
    assert (resumed.x.tolist(), resumed.nfev) == (whole.x.tolist(), whole.nfev)
    np.testing.assert_array_equal(resumed.history[:, 0], whole.history[:, 0])


@pytest.mark.parametrize("method", ON_HOST)
def test_an_exception_in_the_objective_reaches_the_caller(method):
    def failing(x):
        if len(seen.values) == 20:
            raise KeyError("the simulator broke")
        return x @ x

    seen = Recorder(failing)
    with pytest.raises(KeyError, match="simulator"):
        clsolvers.minimize(seen, BOX, method=method, evaluate="host", seed=0)


@pytest.mark.parametrize(
    ("method", "population"),
    [
        *((name, 75) for name in REGISTRY if name not in ("auto", "surrogate")),
        ("annealing", 256 * 16 * machine_cores() + 3),  # so many get twice the lanes
    ],
)
def test_one_lane_gives_the_same_result_as_many(method, population, monkeypatch):
    def run():
        options = {"population": population}
        return clsolvers.minimize(
            landscape,
            BOX,
            args=shaped(),
            method=method,
            options=options,
            max_evals=400 * population + 11,
            dtype="float32",
            seed=5,
        )

    many = run()
    monkeypatch.setenv("CLSOLVERS_LANES", "1")
    one = run()
    assert one.x.tolist() == many.x.tolist()
    np.testing.assert_array_equal(one.history[:, [0, 2]], many.history[:, [0, 2]])


@pytest.mark.parametrize(
    "method", ["pattern-search", "hooke-jeeves", "nelder-mead", "particle-swarm"]
)
def test_the_devices_history_places_improvements_within_a_tenth(method, monkeypatch):
    """The host takes the same steps, and has a row for every improvement."""
    monkeypatch.setattr(desk, "_MEMORY_BYTES", 0)  # like the device, it then repeats points
    options = {"population": 3, **({"iterations": 10**6} if method[0] == "p" else {})}
    settings = {"method": method, "options": options, "max_evals": 1500, "seed": 0}
    exact, found = (
        clsolvers.minimize(landscape, BOX, args=shaped(), evaluate=place, **settings).history
        for place in ("host", "device")
    )
    rows = exact[(exact[:, 0] > 90) & (exact[:, 2] > 1e-9)]
    assert len(rows) >= 5
    for evaluations, _, value in rows[:-1]:
        placed = found[np.argmax(found[:, 2] <= value * (1 + 1e-6)), 0]
        assert 0.9 * evaluations <= placed <= 1.1 * evaluations
