"""What runs on a Dask worker."""

import functools
import platform
import threading
import time
import traceback
import uuid
import warnings
from collections import OrderedDict
from dataclasses import dataclass, field, fields
from importlib import metadata
from typing import Any

import numpy as np

from clsolvers._version import __version__
from clsolvers.device import discovery
from clsolvers.errors import AccuracyWarning, DeviceLostError, HostFallbackWarning, TraceError
from clsolvers.methods.base import Method
from clsolvers.objective.shipping import DifferentFunctionError, Parcel
from clsolvers.result import Status
from clsolvers.solver import Supervision, solve, thinned

from ..store import Row

BATCH_SECONDS = 0.25  # short runs travel together, to share Dask's latency
_KEPT_PROBLEMS = 16

_problems: OrderedDict[str, Any] = OrderedDict()
_stopped: set[str] = set()
_running: dict[str, Supervision] = {}  # by the batch's name
_opening = threading.Lock()


class _NeedsHostError(Exception):
    pass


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
    problems: dict[str, Parcel]  # those that this worker is not known to hold
    device_index: int
    seconds: float | None  # to search for, before the runs are stopped
    device_only: bool  # an objective that does not compile is to be handed back
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Outcome:
    """Rows for the first few runs of a batch, and why the next was not done, if that matters."""

    rows: list[Row]
    needs_host: bool = False
    refusal: str | None = None  # this worker cannot compute the caller's function
    fault: str | None = None  # the device no longer works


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


def searched(batch_name: str) -> float:
    """The seconds for which the batch's present run has searched."""
    supervision = _running.get(batch_name)
    return supervision.searched if supervision else 0.0


def run_batch(batch: Batch) -> Outcome:
    """Does the first few runs: those that fit in BATCH_SECONDS and whose problem is here."""
    import distributed

    distributed.secede()  # a run that hangs must not keep the worker's thread
    started, rows = time.perf_counter(), list[Row]()
    building = 0.0
    for run in batch.runs:
        spent = time.perf_counter() - started - building
        if run.problem_key not in _problems and run.problem_key not in batch.problems:
            break
        left = np.inf if batch.seconds is None else batch.seconds - spent
        try:
            rows.append(_attempt(run, batch, left))
        except DifferentFunctionError as error:
            return Outcome(rows, refusal=str(error))
        except DeviceLostError as error:
            return Outcome(rows, fault=str(error))
        except _NeedsHostError:
            return Outcome(rows, needs_host=True)
        finally:
            _running.pop(batch.name, None)
        building += built_for(rows[-1])
        ends_the_job = batch.seconds is not None and rows[-1].get("status") in (
            Status.TARGET,
            Status.INTERRUPTED,
        )
        if ends_the_job or batch.job in _stopped or time.perf_counter() - started > BATCH_SECONDS:
            break
    return Outcome(rows)


def built_for(row: Row) -> float:
    """The seconds that a run spent building kernels, as opposed to finding them built."""
    seconds: float = row.get("compile_time", 0.0)
    return seconds if seconds > 0.05 else 0.0


def _problem(run: Run, batch: Batch) -> Any:
    """The problem with the arguments of `minimize`, and the programs compiled for them so far."""
    with _opening:
        if run.problem_key not in _problems:
            _problems[run.problem_key] = (batch.problems[run.problem_key].open(), {})
        _problems.move_to_end(run.problem_key)
        if len(_problems) > _KEPT_PROBLEMS:
            _problems.popitem(last=False)
        return _problems[run.problem_key]


def _attempt(run: Run, batch: Batch, seconds: float) -> Row:
    row = run.row()
    delivery, programs = _problem(run, batch)
    supervision = _running[batch.name] = Supervision(
        lambda elapsed: elapsed >= seconds or batch.job in _stopped,
        programs,
        builds_first=delivery.content[1].get("time_limit") is not None,
    )
    hands_back = batch.device_only and delivery.content[1].get("evaluate", "auto") == "auto"
    try:
        with (
            delivery.in_use() as (problem, arguments),
            warnings.catch_warnings(record=True) as caught,
        ):
            for category in (HostFallbackWarning, AccuracyWarning):
                warnings.simplefilter("always", category)
            arguments = {**arguments, "evaluate": "device"} if hands_back else arguments
            result = solve(
                problem,
                run.method,
                supervision,
                seed=run.seed,
                device=batch.device_index,
                **arguments,
            )
    except DeviceLostError:
        raise
    except (Exception, SystemExit) as error:
        if hands_back and isinstance(error, TraceError):
            raise _NeedsHostError from None
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return {
            **row,
            "error": f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})",
        }
    return {
        **{f.name: getattr(result, f.name) for f in fields(result) if f.name != "runs"},
        **row,
        "history": np.array([*thinned(result.history[:-1].tolist()), result.history[-1]]),
        "device_index": batch.device_index,
        "versions": _versions(batch.device_index),
        "warnings": [
            w.message for w in caught if w.category in (HostFallbackWarning, AccuracyWarning)
        ],
    }
