"""What runs on a Dask worker."""

import functools
import os
import pickle
import platform
import socket
import threading
import time
import traceback
import warnings
from collections import OrderedDict
from dataclasses import dataclass, fields
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from clsolvers._version import __version__
from clsolvers.device import discovery
from clsolvers.errors import AccuracyWarning, DeviceError, HostFallbackWarning
from clsolvers.methods.base import Method
from clsolvers.result import Status
from clsolvers.solver import Supervision, solve

from ..store import Row

BATCH_SECONDS = 0.25  # short runs travel together, to share Dask's latency
_KEPT_PROBLEMS = 16
_MOST_HISTORY = 300

_problems: OrderedDict[str, Any] = OrderedDict()
_stopped: set[str] = set()
_starting = threading.Lock()


class Offer(NamedTuple):
    """A device, as one worker sees it."""

    identity: tuple[Any, ...]  # equal for workers that would compete for the same hardware
    device_index: int
    is_gpu: bool
    name: str
    compute_units: int


@dataclass(frozen=True)
class Run:
    problem: str
    dim: int
    label: str
    method: Method
    number: int
    seed: int
    problem_key: str  # names the pickled problem

    def row(self) -> Row:
        return {
            "problem": self.problem,
            "dim": self.dim,
            "method": self.label,
            "run": self.number,
            "seed": self.seed,
        }


@dataclass(frozen=True)
class Batch:
    job: str
    runs: list[Run]
    problems: dict[str, bytes]  # those that this worker is not known to hold
    device_index: int
    seconds: float | None  # to search for, before the runs are stopped


def survey(wanted: Any, threads: int) -> list[Offer] | str:
    """This worker's devices, or why it has none. PoCL is first held to the worker's `threads`."""
    with _starting:
        os.environ.setdefault(
            "POCL_MAX_PTHREAD_COUNT", str(min(threads, discovery.machine_cores()))
        )
        try:
            chosen = discovery.choose(wanted)
        except (DeviceError, ValueError) as error:
            return str(error)
    by_kind = wanted in ("gpu", "cpu") or (wanted is None and not os.environ.get("PYOPENCL_CTX"))
    by_name = isinstance(wanted, str) and not wanted.isdigit()
    offers = []
    for device in discovery.devices():
        if (
            device == chosen
            or (by_kind and device.kind == chosen.kind)
            or (by_name and device.name == chosen.name)
        ):
            assert device.index is not None
            identity = (socket.gethostname(), device.index, _extent(device))
            offers.append(
                Offer(
                    identity, device.index, device.kind != "cpu", device.name, device.compute_units
                )
            )
    return offers or "PYOPENCL_CTX names a device that clsolvers does not list"


def _extent(device: discovery.Device) -> Any:
    """Which part of the machine the device stands for in this process."""
    if device.kind != "cpu":
        return os.environ.get("CUDA_VISIBLE_DEVICES")
    if device.compute_units < discovery.machine_cores():
        return os.getpid()
    return tuple(sorted(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else None


def stop(job: str) -> None:
    _stopped.add(job)


@functools.cache
def _versions(device_index: int) -> dict[str, str]:
    device = discovery.choose(device_index)
    libraries = {name: metadata.version(name) for name in ("numpy", "pyopencl", "distributed")}
    driver = f"{device.platform} {device.driver}"
    return {
        "clsolvers": __version__,
        "python": platform.python_version(),
        **libraries,
        "opencl": driver,
    }


def run_batch(batch: Batch) -> list[Row]:
    """Rows for the first few runs: those that fit in BATCH_SECONDS and whose problem is here."""
    import distributed

    distributed.secede()  # a run that hangs must not keep the worker's thread
    started, rows = time.perf_counter(), []
    building = 0.0
    for run in batch.runs:
        searched = time.perf_counter() - started - building
        if run.problem_key not in _problems and run.problem_key not in batch.problems:
            break
        left = np.inf if batch.seconds is None else batch.seconds - searched
        rows.append(_attempt(run, batch, left))
        building += built_for(rows[-1])
        ends_the_job = batch.seconds is not None and rows[-1].get("status") in (
            Status.TARGET,
            Status.INTERRUPTED,
        )
        if ends_the_job or batch.job in _stopped or time.perf_counter() - started > BATCH_SECONDS:
            break
    return rows


def built_for(row: Row) -> float:
    """The seconds that a run spent building kernels, as opposed to finding them built."""
    seconds: float = row.get("compile_time", 0.0)
    return seconds if seconds > 0.05 else 0.0


def _problem(run: Run, batch: Batch) -> Any:
    """The problem, the arguments of `minimize`, and the programs compiled for them so far."""
    with _starting:
        if run.problem_key not in _problems:
            _problems[run.problem_key] = (*pickle.loads(batch.problems[run.problem_key]), {})
        _problems.move_to_end(run.problem_key)
        if len(_problems) > _KEPT_PROBLEMS:
            _problems.popitem(last=False)
        return _problems[run.problem_key]


def _attempt(run: Run, batch: Batch, seconds: float) -> Row:
    row = run.row()
    try:
        problem, arguments, programs = _problem(run, batch)
        supervision = Supervision(
            lambda elapsed: elapsed >= seconds or batch.job in _stopped, programs
        )
        with warnings.catch_warnings(record=True) as caught:
            for category in (HostFallbackWarning, AccuracyWarning):
                warnings.simplefilter("always", category)
            result = solve(
                problem,
                run.method,
                supervision,
                seed=run.seed,
                device=batch.device_index,
                **arguments,
            )
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return {
            **row,
            "error": f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})",
        }
    kept = np.unique(np.linspace(0, len(result.history) - 1, _MOST_HISTORY).astype(int))
    return {
        **{f.name: getattr(result, f.name) for f in fields(result) if f.name != "runs"},
        **row,
        "history": result.history[kept],
        "device_index": batch.device_index,
        "versions": _versions(batch.device_index),
        "warnings": [
            w.message for w in caught if w.category in (HostFallbackWarning, AccuracyWarning)
        ],
    }
