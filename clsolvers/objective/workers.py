"""The `workers` argument: processes, executors and clusters that call the user's function."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

from clsolvers import checks
from clsolvers.objective.box import Vector
from clsolvers.objective.function import Assessment, Objective

_ASSUMED_WORKERS = 16


class Pool(NamedTuple):
    map: Callable[[Any, list[Vector]], Iterable[Any]]
    size: int


class Portable:
    """A function that plain pickle can send, even if it is a lambda or a closure."""

    def __init__(self, function: Callable[[Vector], list[Assessment]]) -> None:
        self._function = function
        self._pickled: bytes | None = None

    def __call__(self, points: Vector) -> list[Assessment]:
        return self._function(points)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        if self._pickled is None:
            try:
                self._pickled = cloudpickle.dumps(self._function)
            except Exception as error:
                raise TypeError(
                    f"workers: fun cannot be sent to another process ({error}). "
                    "Use a ThreadPoolExecutor, or let fun open what it needs itself."
                ) from error
        return cloudpickle.loads, (self._pickled,)


def check_workers(workers: Any) -> None:
    if isinstance(workers, Executor) or callable(workers) or _is_dask_client(workers):
        return
    try:
        if workers is not None and workers != -1:
            checks.whole("workers", workers, 1, 1024)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "workers must be a count from 1 to 1,024, -1 for every core, a map-like callable, "
            f"an Executor or a Dask Client, not {workers!r}"
        ) from None


def _is_dask_client(workers: Any) -> bool:
    return hasattr(workers, "gather") and hasattr(workers, "nthreads")


def _assess_parcel(parcel: Any, points: Vector) -> Any:
    with parcel.open().in_use() as objective:
        return objective.assess(points)


def _report_for_duty(_: int) -> int:
    """Unpickling this function makes a worker import what evaluations need."""
    time.sleep(0.01)  # leaves the other calls to the other workers
    return os.getpid()


@contextlib.contextmanager
def open_pool(workers: Any, objective: Objective) -> Iterator[Pool | None]:
    if workers is None or workers == 1:
        yield None
    elif _is_dask_client(workers):
        threads = sum(workers.nthreads().values()) or _ASSUMED_WORKERS
        from clsolvers.objective.shipping import pack

        assess = functools.partial(_assess_parcel, pack(objective))
        yield Pool(
            lambda _, chunks: workers.gather(workers.map(assess, chunks, pure=False)), threads
        )
    elif isinstance(workers, Executor):
        yield Pool(workers.map, getattr(workers, "_max_workers", _ASSUMED_WORKERS))
    elif callable(workers):
        yield Pool(workers, _ASSUMED_WORKERS)
    else:
        import loky  # its processes are neither forked nor in need of a __main__ guard

        Portable(objective.assess).__reduce__()
        count = int(workers) if workers > 0 else os.cpu_count() or 1
        executor = loky.ProcessPoolExecutor(count)
        try:
            ready: set[int] = set()
            while len(ready) < count:  # starting them is set-up, and not the search's time
                ready.update(executor.map(_report_for_duty, range(count)))
            yield Pool(executor.map, count)
        finally:
            executor.shutdown(wait=True, kill_workers=True)
