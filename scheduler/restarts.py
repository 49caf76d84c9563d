"""`multistart`: restarts of one problem on every device, until one deadline."""

import contextlib
import itertools
import math
import os
import time
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from clsolvers import checks, methods
from clsolvers.problem import as_problem
from clsolvers.result import MESSAGES, Result, Status

from .cluster import connection
from .cluster.dispatch import Dispatcher
from .cluster.roster import Roster
from .cluster.worker import built_for
from .job import Job, check_names, run_timeout
from .reports.results import read
from .store import Row, Store

_FAILURES_TO_GIVE_UP = 10  # without one restart that worked


class _Clock:
    """Starts when the first restart is sent, and carries on from what a store has spent."""

    def __init__(self, spent: float) -> None:
        self._spent = spent
        self._started: float | None = None

    def elapsed(self) -> float:
        if self._started is None:
            self._started = time.monotonic()
        return self._spent + time.monotonic() - self._started


def multistart(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    time_limit: float,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    method: Any = "auto",
    seed: Any = None,
    progress: bool = False,
    **minimize_arguments: Any,
) -> Result:
    """Restart a method on every device for `time_limit` seconds, or until one reaches `target`.

    A restart is one `minimize` with its own seed: one round of the method, or `max_evals`. The
    result is the best restart's, with totals for `nfev` and the times, and every restart in `runs`.
    `client` and `store` are as in `sweep`; a store resumes with the time that is left.
    """
    connection.leave_if_imported_by_worker()
    check_names(minimize_arguments)
    connection.check_client(client)
    time_limit = checks.positive("time_limit", time_limit)
    problem = as_problem(fun, bounds, x0=minimize_arguments.get("x0"))
    search = methods.resolve(method, minimize_arguments.get("options"))
    label = methods.describe(search)
    with contextlib.closing(Store(store)) as saved:
        identity = {
            "time_limit of the multistart": time_limit,
            "method": label,
            "problem": [problem.name, problem.dim],
        }
        job = Job(
            "multistart", [problem], {label: search}, seed, minimize_arguments, saved, **identity
        )
        worked = any(row["error"] is None for row in saved.rows())
        progressed = saved.settings() if worked else {}
        status = Status(progressed.get("status", Status.RUNNING))
        if status == Status.RUNNING:
            status = _restart(
                job, label, saved, client, time_limit, progressed.get("spent", 0.0), progress
            )
        return _best(saved, status, job.seed, methods.name_of(search))


def _restart(
    job: Job, label: str, saved: Store, client: Any, time_limit: float, spent: float, progress: bool
) -> Status:
    from tqdm import tqdm

    first = 1 + max((key[3] for key in saved.done(failed_too=True)), default=-1)
    waiting = (job.run(job.problems[0], label, number) for number in itertools.count(first))
    clock, status = _Clock(spent), Status.TIME_LIMIT
    worked, failures, building = spent > 0, 0, dict[str, float]()
    try:
        with (
            connection.connected(client, job.device, math.inf, None) as dask_client,
            tqdm(unit="restart", initial=first, disable=not progress) as bar,
        ):
            dispatcher = Dispatcher(
                Roster(dask_client, job.device, equal_shares=False, is_ours=client is None),
                job,
                run_timeout(None, time_limit),
                lambda built: time_limit + built - clock.elapsed(),
            )
            with contextlib.closing(dispatcher.rows(waiting, math.inf)) as arrivals:
                for rows in filter(None, arrivals):
                    for row in rows:
                        building[row["worker"]] = building.get(row["worker"], 0) + built_for(row)
                        if row.get("status") == Status.INTERRUPTED:
                            row.update(
                                status=int(Status.TIME_LIMIT),
                                message="Stopped with the other restarts.",
                            )
                    built = max(building.values())
                    saved.add(rows, spent=max(clock.elapsed() - built, 0), built=built)
                    bar.update(len(rows))
                    failures += sum("error" in row for row in rows)
                    worked = worked or any("error" not in row for row in rows)
                    if any(row.get("status") == Status.TARGET for row in rows):
                        status = Status.TARGET
                    if status == Status.TARGET or (not worked and failures >= _FAILURES_TO_GIVE_UP):
                        dispatcher.stop()
    except KeyboardInterrupt:
        if not worked:
            raise
        return Status.INTERRUPTED
    if worked:
        saved.add([], status=int(status))
    return status


def _rank(row: Row) -> tuple[float, bool, float]:
    infeasible = row["message"].startswith(MESSAGES[Status.INFEASIBLE][:20])
    return (row["constraint_violation"] if infeasible else 0, row["fun"] is None, row["fun"] or 0)


def _best(saved: Store, status: Status, seed: int, method: str) -> Result:
    rows, settings = saved.rows(), saved.settings()
    good = [row for row in rows if row["error"] is None]
    if not good:
        raise RuntimeError(
            f"Every restart failed. The first with {rows[0]['error']}" if rows else "No restart ran"
        )
    best = min(good, key=_rank)
    fun = math.nan if best["fun"] is None else best["fun"]
    sound = math.isfinite(fun) and not _rank(best)[0]
    missed = settings["target"] is not None and status != Status.TARGET
    runs = read(saved, rows).runs
    by_time = sorted(good, key=lambda row: row["finished"])
    evaluations = np.cumsum([row["nfev"] for row in by_time])
    seconds = np.clip(
        [row["finished"] - by_time[-1]["finished"] + settings["spent"] for row in by_time], 0, None
    )
    values = np.minimum.accumulate([row["history"][-1, 2] for row in by_time])
    summary = f" The best of {len(good)} restarts; their mean is {runs['fun'].mean():.6g}."
    own = {field.name: best.get(field.name) for field in fields(Result)}
    return Result(
        **{
            **own,
            "fun": fun,
            "success": sound and not missed and status != Status.INTERRUPTED,
            "status": int(status)
            if sound
            else int(Status.INFEASIBLE if _rank(best)[0] else Status.NOT_FINITE),
            "message": MESSAGES[status] + " The target was not reached." * missed + summary
            if sound
            else best["message"],
            "nfev": int(evaluations[-1]),
            "restarts": len(rows) - 1,
            "history": np.column_stack([evaluations, seconds, values]),
            "elapsed": settings["spent"],
            "compile_time": settings["built"],
            "seed": seed,
            "method": method,
            "runs": runs,
        }
    )
