"""Evaluation on the host, in parallel and vectorised."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client

from clsolvers import minimize
from clsolvers.device import discovery
from clsolvers.methods import WITH_KERNELS

BOX = [(-2, 2)] * 4


def closure():
    centre = np.array([0.3, -0.2, 1.0, 0.5])
    return lambda x: np.sum((x - centre) ** 2) + x[0] * x[1]


def solve(fun=None, method="parallel-direct-search", **arguments):
    result = minimize(
        fun or closure(), BOX, method=method, evaluate="host", max_evals=200, seed=0, **arguments
    )
    return result.x.tolist(), result.nfev


def test_every_kind_of_worker_gives_the_serial_result():
    serial = solve()
    assert solve(workers=2) == serial
    assert solve(workers=map) == serial
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        assert solve(workers=executor) == serial
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        assert solve(workers=client) == serial


@pytest.mark.parametrize("method", [name for name in WITH_KERNELS if name != "levenberg-marquardt"])
def test_workers_and_vectorising_change_nothing_for_a_given_population(method):
    def columns(points):
        assert points.ndim == 2 and len(points) == 4
        return np.array([closure()(x) for x in points.T])

    options = {"population": 3}
    serial = solve(method=method, options=options)
    with ThreadPoolExecutor(3) as executor:
        assert solve(method=method, options=options, workers=executor) == serial
    assert solve(columns, method=method, options=options, vectorized=True) == serial


def test_a_whole_poll_is_evaluated_at_once():
    everyone = threading.Barrier(8, timeout=60)

    def objective(x):
        if x.any():
            everyone.wait()
        return x @ x

    with ThreadPoolExecutor(8) as executor:
        result = minimize(
            objective,
            BOX,
            method="parallel-direct-search",
            x0=np.zeros(4),
            workers=executor,
            max_evals=17,
        )
    assert result.nfev == 17 and result.evaluated_on == "host"


def test_local_workers_are_other_processes_and_pass_on_errors():
    parent = os.getpid()

    def objective(x):
        raise LookupError(f"elsewhere: {os.getpid() != parent}")

    with pytest.raises(LookupError, match="elsewhere: True"):
        solve(objective, workers=2)


def test_a_vectorised_function_also_compiles():
    result = minimize(
        lambda points: np.sum((points - 0.5) ** 2, axis=0),
        BOX,
        method="pattern-search",
        vectorized=True,
        seed=0,
    )
    assert result.evaluated_on == "device" and result.fun < 1e-15


@pytest.mark.skipif(sys.platform != "linux", reason="threads are pinned on Linux alone")
def test_new_threads_are_seen_so_that_the_runtimes_can_be_pinned():
    assert threading.get_native_id() in discovery._threads()
