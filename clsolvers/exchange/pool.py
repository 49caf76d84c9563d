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
from clsolvers.objective.workers import ASSUMED_WORKERS, Map, Portable, Timed, is_dask_client, timed

_WAIT_SECONDS = 0.05
_TASK_SECONDS = 0.01  # quicker evaluations travel together
_ROLL_CALL_SECONDS = 0.5
_MOST_DEATHS = 3


def _report_for_duty(_: Portable) -> int:
    """Unpickling the objective makes a worker import what evaluations need."""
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
        self._assess: Any = Portable(functools.partial(timed, objective))
        self._flights: dict[Future[Any], _Task] = {}
        self._suspects: list[_Task] = []  # wait to run alone, so that a death has one culprit
        self._unsent: list[_Task] = []  # leave for Dask together, once the search waits
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._seconds, self._counted_at, self._given_up = math.inf, -math.inf, 0
        self._executor: Executor = workers
        self._size = getattr(workers, "_max_workers", ASSUMED_WORKERS)
        self._dask = None
        if is_dask_client(workers):
            from clsolvers.exchange.dask_tasks import DaskTasks

            self._dask = DaskTasks(workers, objective)
        elif not isinstance(workers, Executor):
            self._assess.__reduce__()
            self._size, ready = int(workers) if workers > 0 else os.cpu_count() or 1, set[int]()
            self._start_processes()
            while len(ready) < self._size:  # starting them is set-up, and not the search's time
                ready.update(self._executor.map(_report_for_duty, [self._assess] * self._size))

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
        if self._dask and time.monotonic() > self._counted_at + _ROLL_CALL_SECONDS:
            self._size = sum(self._workers.nthreads().values()) or self._size
            self._counted_at = time.monotonic()
        return int(self._size)

    def trials_ahead(self, workers: int) -> int:
        """Enough that the slowest evaluation holds up no other worker, nor Dask's messages any.
        No more, since each is proposed without knowing the others' values."""
        return 3 * workers if self._dask else math.ceil(1.5 * workers) + 1

    @property
    def is_busy(self) -> bool:
        return bool(self._flights or self._suspects or self._unsent)

    def submit(self, points: dict[int, Vector]) -> None:
        numbers, share = list(points), -(-len(points) // self._size)
        quick = share if self._objective.vectorized else int(_TASK_SECONDS / self._seconds)
        together = max(min(quick, share), 1)
        tasks = [
            _Task({number: points[number] for number in numbers[first : first + together]})
            for first in range(0, len(numbers), together)
        ]
        if self._suspects:
            self._suspects += tasks
        elif self._dask:
            self._unsent += tasks
        else:
            self._send(*tasks)

    def _send(self, *tasks: _Task) -> None:
        arrays = [np.array(list(task.points.values())) for task in tasks]
        futures = self._dask.send(arrays) if self._dask and tasks else map(self._start, arrays)
        for future, task in zip(futures, tasks, strict=True):
            self._flights[future] = task
            future.add_done_callback(self._done.put)

    def _start(self, points: Vector) -> Future[Timed]:
        try:
            return self._executor.submit(self._assess, points)
        except BrokenExecutor as error:
            failed: Future[Timed] = Future()
            failed.set_exception(error)
            return failed

    def withdraw(self) -> None:
        """Whatever has not begun. Dask cannot tell, so there all is seen through."""
        self._suspects.clear()
        self._unsent.clear()
        if not self._dask:
            self._flights = {
                future: task for future, task in self._flights.items() if not future.cancel()
            }

    def abandon(self) -> None:
        for future in self._flights:
            future.cancel()

    def collect(self) -> Iterator[tuple[int, Assessment]]:
        """The results that have come, after a short wait for the first."""
        self._send(*self._unsent)
        self._unsent.clear()
        if self._suspects and not self._flights:
            self._send(self._suspects.pop(0))
            while self._suspects and not any(
                task.deaths for task in [*self._flights.values(), *self._suspects]
            ):
                self._send(self._suspects.pop(0))
        try:
            futures = [self._done.get(timeout=_WAIT_SECONDS)]
        except queue.Empty:
            return
        while not self._done.empty():
            futures.append(self._done.get())
        futures = [future for future in futures if future in self._flights]
        outcomes = (
            self._dask.fetch(futures)
            if self._dask
            else [future.exception() or future.result() for future in futures]
        )
        # Results first, so that the journal has them before an error is raised.
        for future, outcome in sorted(
            zip(futures, outcomes, strict=True), key=lambda pair: not isinstance(pair[1], tuple)
        ):
            if task := self._flights.pop(future, None):
                yield from self._land(task, outcome)

    def _land(
        self, task: _Task, outcome: Timed | BaseException | None
    ) -> list[tuple[int, Assessment]]:
        if outcome is None:
            self._send(task)
            return []
        if isinstance(outcome, BrokenExecutor) or type(outcome).__name__ == "KilledWorker":
            return self._mourn(task, outcome)
        if isinstance(outcome, BaseException):
            raise outcome
        found, seconds = outcome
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
    from threadpoolctl import threadpool_limits

    # After each small solve of ours, BLAS's idle threads would spin on the workers' cores.
    blas_threads = None if isinstance(workers, ThreadPoolExecutor) else 1
    with threadpool_limits(blas_threads, "blas"), contextlib.ExitStack() as stack:
        pool = Pool(objective, workers, stack)
        try:
            yield pool
        finally:
            pool.abandon()
