"""Has executors, clusters and our own processes evaluate points, as their workers come free."""

import contextlib
import functools
import math
import os
import queue
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from clsolvers.objective.box import Vector
from clsolvers.objective.function import Assessment, Objective
from clsolvers.objective.workers import ASSUMED_WORKERS, Map, Portable, is_dask_client

_WAIT_SECONDS = 0.05
_TASK_SECONDS = 0.01  # quicker evaluations travel together
_ROLL_CALL_SECONDS = 0.5
_MOST_DEATHS = 3


def _timed(objective: Objective, points: Vector) -> tuple[list[Assessment], float]:
    started = time.perf_counter()
    return objective.assess(points), (time.perf_counter() - started) / len(points)


def _assess_parcel(parcel: Any, points: Vector) -> Any:
    with parcel.open().in_use() as objective:
        return _timed(objective, points)


def _report_for_duty(_: int) -> int:
    """Unpickling this function makes a worker import what evaluations need."""
    time.sleep(0.01)  # leaves the other calls to the other workers
    return os.getpid()


@dataclass(eq=False)
class _Task:
    points: dict[int, Vector]
    deaths: int = 0


class Pool:
    """Evaluates numbered points as workers come free. What dies with a worker is tried again."""

    def __init__(self, objective: Objective, workers: Any, stack: contextlib.ExitStack) -> None:
        self._objective, self._workers, self._stack = objective, workers, stack
        self._assess: Any = Portable(functools.partial(_timed, objective))
        self._flights: dict[Future[Any], _Task] = {}
        self._suspects: list[_Task] = []  # wait to run alone, so that a death has one culprit
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._seconds, self._counted_at, self._given_up = math.inf, -math.inf, 0
        self._executor: Executor = workers
        self._size = getattr(workers, "_max_workers", ASSUMED_WORKERS)
        if is_dask_client(workers):
            from clsolvers.objective.shipping import pack

            self._assess = functools.partial(_assess_parcel, pack(objective))
            self._executor = workers.get_executor(pure=False)
        elif not isinstance(workers, Executor):
            self._assess.__reduce__()
            self._size, ready = int(workers) if workers > 0 else os.cpu_count() or 1, set[int]()
            self._start_processes()
            while len(ready) < self._size:  # starting them is set-up, and not the search's time
                ready.update(self._executor.map(_report_for_duty, range(self._size)))

    def _start_processes(self) -> None:
        """Also in place of a caller's executor that a death has broken."""
        import loky  # its processes are neither forked nor in need of a __main__ guard

        self._stack.close()
        setup = {
            name: getattr(self._workers, f"_{name}")
            for name in ("initializer", "initargs")
            if hasattr(self._workers, f"_{name}")
        }
        self._executor = executor = loky.ProcessPoolExecutor(self._size, **setup)
        self._stack.callback(executor.shutdown, wait=True, kill_workers=True)

    @property
    def size(self) -> int:
        if (
            is_dask_client(self._workers)
            and time.monotonic() > self._counted_at + _ROLL_CALL_SECONDS
        ):
            self._size = sum(self._workers.nthreads().values()) or self._size
            self._counted_at = time.monotonic()
        return int(self._size)

    @property
    def is_busy(self) -> bool:
        return bool(self._flights or self._suspects)

    def submit(self, points: dict[int, Vector]) -> None:
        numbers, share = list(points), -(-len(points) // self._size)
        together = (
            share if self._objective.vectorized else min(int(_TASK_SECONDS / self._seconds), share)
        )
        for first in range(0, len(numbers), together := max(together, 1)):
            task = _Task({number: points[number] for number in numbers[first : first + together]})
            self._suspects.append(task) if self._suspects else self._send(task)

    def _send(self, task: _Task) -> None:
        try:
            future = self._executor.submit(self._assess, np.array(list(task.points.values())))
        except BrokenExecutor as error:
            (future := Future()).set_exception(error)
        self._flights[future] = task
        future.add_done_callback(self._done.put)

    def withdraw(self) -> None:
        """Whatever has not begun. Dask cannot tell, so there all is seen through."""
        self._suspects.clear()
        if not is_dask_client(self._workers):
            self._flights = {
                future: task for future, task in self._flights.items() if not future.cancel()
            }

    def abandon(self) -> None:
        for future in self._flights:
            future.cancel()

    def collect(self) -> list[tuple[int, Assessment]]:
        """The results of one task, or none after a short wait."""
        if self._suspects and not self._flights:
            self._send(self._suspects.pop(0))
            while self._suspects and not any(
                task.deaths for task in [*self._flights.values(), *self._suspects]
            ):
                self._send(self._suspects.pop(0))
        try:
            future = self._done.get(timeout=_WAIT_SECONDS)
        except queue.Empty:
            return []
        if (task := self._flights.pop(future, None)) is None:
            return []
        error = future.exception()
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            return self._mourn(task, error)
        found, seconds = future.result()
        self._seconds = max(seconds, 1e-7)
        return list(zip(task.points, found, strict=True))

    def _mourn(self, task: _Task, error: Any) -> list[tuple[int, Assessment]]:
        if isinstance(error, BrokenExecutor) and isinstance(self._executor, ThreadPoolExecutor):
            raise error
        lost = [task]
        if isinstance(error, BrokenExecutor):  # then every task that it still held has failed
            lost += [
                self._flights.pop(f) for f in list(self._flights) if not f.done() or f.exception()
            ]
            self._start_processes()
        if len(lost) == len(task.points) == 1 and task.deaths + 1 >= _MOST_DEATHS:
            self._given_up += 1
            if self._given_up >= _MOST_DEATHS and self._seconds == math.inf:
                raise RuntimeError("workers: every evaluation of fun kills its process") from error
            [(number, x)] = task.points.items()
            warnings.warn(
                f"fun kills its worker at {x}, which counts as NaN.", RuntimeWarning, stacklevel=2
            )
            return [(number, Assessment(x, math.nan, math.nan, 0.0))]
        for each in lost:
            for number, x in each.points.items():
                again = _Task({number: x}, each.deaths + 1)
                self._suspects.append(again) if each.deaths else self._send(again)
        return []


@contextlib.contextmanager
def open_workers(workers: Any, objective: Objective) -> Iterator[Pool | Map]:
    if workers is None or workers == 1 or (callable(workers) and not isinstance(workers, Executor)):
        yield Map(objective, workers if callable(workers) else None)
        return
    with contextlib.ExitStack() as stack:
        pool = Pool(objective, workers, stack)
        try:
            yield pool
        finally:
            pool.abandon()
