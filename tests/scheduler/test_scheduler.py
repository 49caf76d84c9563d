"""Sweeps and multistarts on real Dask clusters."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from clsolvers.scheduler import load, multistart, sweep
from clsolvers.scheduler.cluster.offers import Offer
from clsolvers.scheduler.cluster.placement import Placement
from clusters import LOOPBACK, solutions, stored_runs, wait_until
from distributed import LocalCluster

import clsolvers
from clsolvers import Problem, minimize, problems
from clsolvers.result import Status

PROBLEM = problems.get("rastrigin", 6, shift=1)
METHODS = ["pattern-search", "annealing"]
SETTINGS = {"runs": 12, "seed": 0, "max_evals": 3_000_000}
COMMAND = [
    *(sys.executable, "-m", "clsolvers", "sweep", "rastrigin", "--dim", "6", "--shift", "1"),
    *("--method", *METHODS, "--runs", "12", "--seed", "0", "--max-evals", "3e6"),
]


def slots():
    """Of the pair of workers. Only PoCL lets them divide a device."""
    return 2 if clsolvers.devices()[0].is_pocl_cpu else 1


@pytest.fixture(scope="module")
def reference():
    """From one worker that has all the cores."""
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster:
        result = sweep([PROBLEM], METHODS, client=cluster, **SETTINGS)
    assert result.runs["worker"].nunique() == 1 and len(result.runs) == 24
    return solutions(result)


def test_a_run_is_the_same_as_a_call_of_minimize(reference):
    method, _, seed, _, fun, x = reference[-1]
    result = minimize(PROBLEM, method=method, seed=seed, max_evals=SETTINGS["max_evals"])
    assert (result.fun, result.x.tolist()) == (fun, x)
    assert len({seed for _, _, seed, *_ in reference}) == 24


def test_two_workers_give_the_same_solutions(pair, reference):
    result = sweep([PROBLEM], METHODS, client=pair, **SETTINGS)
    assert solutions(result) == reference and result.runs["worker"].nunique() == slots()


def test_the_same_after_a_worker_is_killed(pair, reference, tmp_path):
    store, victim = tmp_path / "runs.db", next(iter(pair.run(os.getpid).values()))
    done_at_kill = []

    def kill():
        wait_until(lambda: stored_runs(store) >= 2)
        os.kill(victim, signal.SIGKILL)
        done_at_kill.append(stored_runs(store))

    killer = threading.Thread(target=kill)
    killer.start()
    result = sweep([PROBLEM], METHODS, client=pair, store=store, **SETTINGS)
    killer.join()
    assert done_at_kill[0] < 24 and solutions(result) == reference


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_the_same_after_the_driver_is_stopped_and_only_loopback_is_used(reference, tmp_path, blow):
    store = tmp_path / "runs.db"
    with subprocess.Popen(
        [*COMMAND, "--store", store], start_new_session=True, stdout=subprocess.PIPE
    ) as driver:
        try:
            wait_until(lambda: stored_runs(store) >= 1)
            family = [
                psutil.Process(driver.pid),
                *psutil.Process(driver.pid).children(recursive=True),
            ]
            listening = {
                c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
            }
            os.killpg(driver.pid, blow) if blow == signal.SIGINT else driver.send_signal(blow)
            assert driver.wait(120) == (130 if blow == signal.SIGINT else -blow)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(driver.pid, signal.SIGKILL)
    assert listening == {"127.0.0.1"}
    kept = load(store).runs
    assert 1 <= len(kept) < 24

    printed = json.loads(subprocess.check_output([*COMMAND, "--store", store, "--json"]))
    assert len(printed["runs"]) == 24 and solutions(load(store)) == reference
    assert set(kept["finished"]) <= set(load(store).runs["finished"])


def test_plain_dask_commands_a_late_worker_and_two_pocl_devices(reference, tmp_path):
    dask, address_file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address_file,
    ]
    with contextlib.ExitStack() as stack:

        def launch(*arguments, **environment):
            process = subprocess.Popen(
                [*dask, *arguments, *local],
                env={**os.environ, **environment},
                cwd=tmp_path,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(lambda: (process.kill(), process.wait()))

        launch("scheduler", "--port", "0")
        wait_until(
            lambda: address_file.exists() and address_file.read_text().rstrip().endswith("}")
        )
        address = json.loads(address_file.read_text())["address"]
        joiner = threading.Timer(
            1,
            launch,
            ("worker", "--no-nanny", "--nthreads", "1"),
            {"POCL_DEVICES": "pthread pthread"},
        )
        joiner.start()
        result = sweep([PROBLEM], METHODS, client=address, **SETTINGS)
        joiner.join()
    assert solutions(result) == reference
    if clsolvers.devices()[0].is_pocl_cpu:
        assert set(result.runs["device_index"]) == {0, 1}


def test_a_store_extends_and_refuses_to_mix(pair, tmp_path):
    def objective(x, centre):
        calls.append(1)
        return np.sum((x - centre) ** 2)

    def run(centre=0.5, methods=("nelder-mead",), **changes):
        problem = Problem(objective, [(-1, 1)] * 2, args=(centre,))
        settings = {"runs": 2, "max_evals": 40, "evaluate": "host", **changes}
        return sweep([problem], methods, client=pair, store=tmp_path / "runs.db", **settings).runs

    calls = []
    first = run()
    calls.append("a log is not part of the objective")
    more = run(runs=3, methods=["nelder-mead", "hooke-jeeves"], options={"step": [0.05, 0.2]})
    assert more["method"].unique().tolist() == [
        "nelder-mead",
        "nelder-mead(step=0.2)",
        "hooke-jeeves",
        "hooke-jeeves(step=0.2)",
    ]
    assert len(more) == 12 and more["finished"][:2].tolist() == first["finished"].tolist()
    assert (
        more["options"][3] == [["nelder-mead", {"step": 0.2}]]
        and more["versions"][0]["clsolvers"] == clsolvers.__version__
    )
    for changes, what in (
        ({"centre": 0.6}, "objective"),
        ({"max_evals": 50}, "max_evals"),
        ({"seed": 1}, "seed"),
    ):
        with pytest.raises(ValueError, match=f"different {what}"):
            run(**changes)
    assert len(load(tmp_path / "runs.db").runs) == 12


def test_runs_that_raise_hang_or_kill_are_failed_and_the_rest_go_on(pair):
    box = [(-1, 1)] * 2
    chosen = [
        Problem(lambda x: 1 / 0, box, name="raises"),
        Problem(lambda x: os._exit(1), box, name="kills"),
        Problem(lambda x: time.sleep(1e6), box, name="hangs"),
        Problem(lambda x: x @ x, box, name="works"),
    ]
    result = sweep(
        chosen, "nelder-mead", runs=1, client=pair, evaluate="host", max_evals=20, timeout=4
    )
    errors = dict(zip(result.runs["problem"], result.runs["error"], strict=True))
    assert "ZeroDivisionError" in errors["raises"] and "killed its worker" in errors["kills"]
    assert "timed out" in errors["hangs"] and errors["works"] is None
    assert result.summary()["failed"].tolist() == [1, 1, 1, 0]
    pair.wait_for_workers(2)


def test_a_fallback_on_a_worker_warns_the_caller_once(pair):
    problem = Problem(lambda x: float(f"{x[0]:.9f}"), [(1, 2)] * 2)
    with pytest.warns(clsolvers.HostFallbackWarning) as caught:
        sweep([problem], "nelder-mead", runs=4, client=pair, max_evals=10)
    assert len(caught) == 1


def test_multistart(pair, tmp_path):
    settings = {
        "client": pair,
        "method": "pattern-search",
        "options": {"population": 16, "iterations": 30},
        "seed": 0,
    }
    result = multistart(PROBLEM, time_limit=1.5, store=tmp_path / "runs.db", **settings)
    runs = result.runs
    assert result.status == Status.TIME_LIMIT and result.success and result.elapsed > 1
    assert (
        result.fun == runs["fun"].min() == PROBLEM(result.x) and result.nfev == runs["nfev"].sum()
    )
    assert (
        runs["worker"].nunique() == slots() and runs["seed"].is_unique and "mean" in result.message
    )
    assert len(
        multistart(PROBLEM, time_limit=1.5, store=tmp_path / "runs.db", **settings).runs
    ) == len(runs)

    settings["options"] = {"population": 16, "iterations": 10**9}
    endless = multistart(PROBLEM, time_limit=0.5, **settings)
    assert len(endless.runs) == slots() and endless.success
    settings["options"] = {"population": 16, "iterations": 30}
    reached = multistart(PROBLEM, time_limit=3600, target=20, **settings)
    assert reached.status == Status.TARGET and reached.fun <= 20


def test_an_unreachable_scheduler():
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        address = cluster.scheduler_address
    with pytest.raises(ConnectionError, match="Cannot reach a Dask scheduler"):
        sweep([PROBLEM], client=address)


def test_workers_without_a_usable_device(pair):
    with pytest.raises(clsolvers.DeviceError, match="No Dask worker has a usable device"):
        sweep([PROBLEM], client=pair, device="abacus")


def test_a_missing_main_guard_gives_one_error(tmp_path):
    (tmp_path / "script.py").write_text(
        "from clsolvers.scheduler import sweep\nsweep('sphere', runs=2)\n"
    )
    ran = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert ran.returncode == 1 and ran.stderr.count("Traceback") == 1
    assert '__name__ == "__main__"' in ran.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": [np.sum]}, "made by Problem"),
        ({"problems": [PROBLEM, replace(PROBLEM, fun=np.sum)]}, "its own name"),
        ({"methods": ["auto", "auto"]}, "listed twice"),
        ({"options": {"populaton": 3}}, "Did you mean 'population'"),
        ({"time_limt": 1}, "Did you mean 'time_limit'"),
        ({"max_evals": -1}, "max_evals must"),
        ({"callback": print}, "cannot be used here"),
        ({"store": Path(__file__)}, "cannot be used as a clsolvers store"),
    ],
)
def test_bad_arguments_fail_before_a_cluster_starts(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(**{"problems": [PROBLEM], **arguments})


def test_placement_gives_each_device_one_worker_and_time_limited_runs_one_kind():
    gpus = [Offer(("big", k, None), k, True, "GPU", 80) for k in range(2)]
    placement = Placement(equal_shares=False)
    placement.offers = {
        "a": gpus,
        "b": gpus,
        "c": gpus,
        "laptop": [Offer(("small", 0, 1), 0, False, "CPU", 4)],
    }
    assert [(slot.worker, slot.offer.device_index) for slot in placement.slots()] == [
        ("a", 0),
        ("b", 1),
        ("laptop", 0),
    ]
    del placement.offers["a"]
    assert [(slot.worker, slot.offer.device_index) for slot in placement.slots()] == [
        ("b", 1),
        ("laptop", 0),
        ("c", 0),
    ]

    fair = Placement(equal_shares=True)
    fair.offers = placement.offers
    with pytest.warns(UserWarning, match="CPU, 4 threads stays idle"):
        assert {slot.share for slot in fair.slots()} == {"GPU"}
