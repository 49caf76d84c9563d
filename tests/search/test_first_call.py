"""A new function is searched at once, and fusing it changes nothing but the speed."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

import clsolvers
from clsolvers import compile_objective, minimize, problems
from clsolvers.device import building
from clsolvers.device.builder import Builder
from clsolvers.methods import REGISTRY
from clsolvers.search import fusing

BOX = [(0, 5)] * 3


def fit(rows, shape=np.exp):
    t = np.linspace(0, 4, rows)
    y = 3 * np.exp(-0.5 * t) + 0.01 * np.sin(40 * t)
    return lambda p: np.mean((p[0] * shape(-p[1] * t) + p[2] - y) ** 2)


def outcome(result):
    return result.x.tolist(), result.nfev, result.history[:, [0, 2]].tolist()


def builders():
    return [p for p in psutil.Process().children() if "builder_process" in " ".join(p.cmdline())]


@pytest.fixture
def nothing_is_fused_yet(monkeypatch):
    """Returns the fused recipes that are then ordered."""
    is_built, order, ordered = building.is_built, Builder.order, []
    monkeypatch.setattr(
        building, "is_built", lambda handle, r: r.serves_any_objective and is_built(handle, r)
    )
    monkeypatch.setattr(
        Builder,
        "order",
        lambda self, handle, r, **o: (
            r.serves_any_objective or ordered.append(r),
            order(self, handle, r, **o),
        )[1],
    )
    return ordered


@pytest.mark.parametrize("method", REGISTRY)
def test_both_kernels_give_the_same_result(method, monkeypatch):
    problem, results = problems.get("rosenbrock", 5, shift=1), []
    budget = 400 if method == "surrogate" else 400_000  # it fits a model for each evaluation
    for kernels in ("interpreted", "fused"):
        monkeypatch.setenv("CLSOLVERS_KERNELS", kernels)
        results.append(outcome(minimize(problem, method=method, max_evals=budget, seed=0)))
    assert results[0] == results[1]


def test_moving_to_the_fused_kernel_in_mid_search_changes_nothing(
    nothing_is_fused_yet, monkeypatch
):
    settings = {"method": "differential-evolution", "max_evals": 300_000, "seed": 0}
    monkeypatch.setattr(fusing, "_BUILD_SECONDS", 0)
    monkeypatch.setattr(fusing, "_LEAST_SHARE", 0)
    loads, load = [], fusing.StepKernel._load
    monkeypatch.setattr(
        fusing.StepKernel,
        "_load",
        lambda self, fused: loads.append(fused) or load(self, fused=fused),
    )

    def wait_for_the_build(_):
        with fusing.builder() as builds:
            for order in builds._orders.values():
                order.wait()

    moved = minimize(fit(33, np.cosh), BOX, callback=wait_for_the_build, **settings)
    assert loads == [False, True]
    monkeypatch.setenv("CLSOLVERS_KERNELS", "interpreted")
    assert outcome(moved) == outcome(minimize(fit(33, np.cosh), BOX, **settings))


def test_empty_and_full_caches_give_the_same_result(tmp_path):
    code = """import numpy as np, clsolvers
r = clsolvers.minimize(lambda x: np.sum(np.abs(x - 0.3) ** 1.5) + x[0] * x[1], [(-2, 2)] * 3, seed=1)
print(r.x.tolist(), r.nfev)"""
    caches = dict.fromkeys(("XDG_CACHE_HOME", "POCL_CACHE_DIR"), str(tmp_path))
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, **caches, "CLSOLVERS_KERNELS": kernels}
        )
        for kernels in ("", "fused", "")
    ]
    assert len(set(printed)) == 1


def test_a_short_call_builds_nothing_for_its_function(nothing_is_fused_yet):
    assert minimize(fit(21, np.sinh), BOX, seed=0).success and not nothing_is_fused_yet


def test_a_call_that_ends_first_leaves_no_process(nothing_is_fused_yet):
    seen = []

    def stop_once_building(_):
        seen.extend(builders() if nothing_is_fused_yet else ())
        return bool(seen)

    minimize(fit(22, np.tanh), BOX, time_limit=600, callback=stop_once_building)
    assert seen and not any(process.is_running() for process in seen)


def test_ctrl_c_ends_the_wait_for_a_build(nothing_is_fused_yet, monkeypatch, request):
    # A shell's background job ignores the signal, and would wait here for ever.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    minimize(fit(23, np.arctan), BOX, max_evals=1)
    order = Builder.order

    def never_done(self, *args, **options):
        found = order(self, *args, **options)
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        return type(found)(found.request)

    monkeypatch.setattr(Builder, "order", never_done)
    monkeypatch.setenv("CLSOLVERS_KERNELS", "fused")
    result = minimize(fit(23, np.arctan), BOX, x0=[1, 1, 1])
    assert (result.status, result.nfev) == (5, 1) and not builders()


def test_data_of_another_length_needs_no_other_build():
    compiled = [compile_objective(fit(rows), 3) for rows in (200, 199, 57)]
    assert len({each.source for each in compiled}) == 1
    for rows, each in zip((200, 199, 57), compiled, strict=True):
        assert each([[1, 2, 3]])[0] == pytest.approx(fit(rows)([1, 2, 3]), rel=1e-13)


@pytest.mark.parametrize(
    "shape", [np.exp, lambda z: np.exp(-abs(z)), lambda z: np.exp(np.clip(z, -30, 1))]
)
def test_an_easy_problem_is_left_to_the_descents(shape):
    def with_a_flat_direction(p):
        return fit(40, shape)([p[0] * p[3], p[1], p[2]])

    result = minimize(with_a_flat_direction, [*BOX, (0.5, 2)], seed=0)
    assert result.fun < 6e-5 and result.restarts == 0 and result.nfev < 60_000
    descents = ("levenberg-marquardt", "l-bfgs", "nelder-mead")
    assert clsolvers.devices()[0].kind != "cpu" or result.found_by in descents
