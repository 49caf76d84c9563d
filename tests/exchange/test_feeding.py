"""`minimize` on the host: no idle workers, and no evaluation wasted."""

import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from clusters import LOOPBACK
from distributed import Client, get_worker
from rig import Recorder
from scipy import optimize

from clsolvers import minimize, problems

BOX = [(-2, 2)] * 4


def bowl(x):
    return np.sum((x - 0.3) ** 2) + x[0] * x[1]


def uneven(x):
    time.sleep(random.uniform(0, 0.002))
    return bowl(x)


@pytest.mark.parametrize("method", ["auto", "surrogate", "cma-es", "nelder-mead"])
def test_a_seed_repeats_however_long_evaluations_take(method):
    with ThreadPoolExecutor(6) as executor:
        settings = {"method": method, "workers": executor, "max_evals": 300, "seed": 0}
        first, seen = minimize(uneven, BOX, **settings), Recorder(uneven)
        again = minimize(seen, BOX, **settings)
    assert first.history[:, [0, 2]].tolist() == again.history[:, [0, 2]].tolist()
    assert len(seen.points) == again.nfev == 300


@pytest.mark.parametrize("method", ["auto", "surrogate", "cma-es", "nelder-mead", "annealing"])
def test_every_worker_has_a_point_at_once(method):
    everyone = threading.Barrier(12, timeout=60)

    def objective(x):
        everyone.wait()
        return bowl(x)

    with ThreadPoolExecutor(12) as executor:
        assert (
            minimize(objective, BOX, method=method, workers=executor, max_evals=240, seed=0).nfev
            == 240
        )


@pytest.mark.parametrize("method", ["auto", "surrogate", "pattern-search", "cma-es", "annealing"])
def test_no_whole_numbers_are_evaluated_twice(method):
    seen = Recorder(lambda x: np.sum((x - [1, -2]) ** 2))
    result = minimize(
        seen, [(-3, 3)] * 2, method=method, integrality=True, evaluate="host", max_evals=500, seed=0
    )
    assert len(np.unique(seen.points, axis=0)) == len(seen.points) == result.nfev <= 49
    assert result.fun == 0 and result.success


@pytest.mark.parametrize("threads", [1, 4])
def test_a_crash_loses_only_the_evaluations_under_way(threads, tmp_path, monkeypatch):
    def solve(fatal, **more):
        monkeypatch.setenv("FATAL_CALL", str(fatal))
        with ThreadPoolExecutor(threads) as executor:
            workers = executor if threads > 1 else None
            return minimize(
                logged,
                BOX,
                args=(str(log),),
                workers=workers,
                evaluate="host",
                max_evals=150,
                seed=0,
                **more,
            )

    log = tmp_path / "calls"
    whole = solve(999)
    log.unlink()
    with pytest.raises(KeyError):
        solve(77, checkpoint=tmp_path / "run")
    resumed = solve(999, checkpoint=tmp_path / "run")
    assert 150 < log.stat().st_size <= 151 + 4 * (threads - 1)
    assert resumed.history[:, [0, 2]].tolist() == whole.history[:, [0, 2]].tolist()


def logged(x, log):
    with open(log, "a") as file:
        file.write(".")
    if os.path.getsize(log) >= int(os.environ["FATAL_CALL"]):
        raise KeyError("power cut")
    return bowl(x)


def dying_once(marker):
    def objective(x):
        if x[0] < 0.5 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return np.sum((x - 0.3) ** 2)

    return objective


def test_a_worker_that_dies_costs_a_retry(tmp_path):
    settings = {"max_evals": 60, "seed": 0}
    with Client(n_workers=2, threads_per_worker=1, **LOOPBACK) as client:
        for name, workers in (("processes", 2), ("dask", client)):
            result = minimize(dying_once(str(tmp_path / name)), BOX, workers=workers, **settings)
            assert (tmp_path / name).exists() and result.nfev == 60 and result.fun < 1e-6


def test_a_dask_worker_that_joins_later_is_sent_the_objective():
    with Client(n_workers=1, threads_per_worker=1, **LOOPBACK) as client:
        first = set(client.nthreads())

        def objective(x):
            time.sleep(0.01)
            return -1.0 if get_worker().address not in first else 1 + np.sum(x**2)

        def grow(progress):
            if progress.nfev >= 10 and len(client.nthreads()) == 1:
                client.cluster.scale(2)
                client.wait_for_workers(2)

        settings = {"evaluate": "host", "max_evals": 3000, "target": -1, "seed": 0}
        assert minimize(objective, BOX, workers=client, callback=grow, **settings).fun == -1


def test_a_point_that_kills_every_worker_counts_as_nan():
    with pytest.warns(RuntimeWarning, match="kills its worker"):
        result = minimize(
            lambda x: x @ x if x.any() else os._exit(1),
            BOX,
            x0=np.zeros(4),
            workers=2,
            max_evals=6,
            seed=0,
        )
    assert result.nfev == 6 and result.fun > 0


def test_surrogate_needs_fewer_evaluations_than_cobyqa_in_a_turned_valley():
    problem = problems.get("rosenbrock-2.048", 4, shift=1, rotate=1)
    start, seen = np.full(4, 0.5), Recorder(problem.fun)
    optimize.minimize(
        seen, start, method="COBYQA", bounds=problem.bounds, options={"final_tr_radius": 1e-9}
    )
    found = minimize(problem, method="surrogate", x0=start, target=1e-8, max_evals=2000, seed=0)
    assert found.evaluated_on == "host" and found.nfev < np.argmax(np.array(seen.values) < 1e-8)


def test_without_a_budget_auto_stops_before_differential_evolution_would():
    theirs = optimize.differential_evolution(bowl, BOX, seed=0)
    ours = minimize(bowl, BOX, evaluate="host", seed=0)
    assert ours.fun <= theirs.fun + 1e-12 and ours.nfev < theirs.nfev
