"""The `workers` argument, and evaluation in waves."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from clsolvers import checks
from clsolvers.objective.box import Vector
from clsolvers.objective.function import Assessment, Objective

ASSUMED_WORKERS = 16
_WAVE_SECONDS = 0.05

Timed = tuple[list[Assessment], float]  # with the seconds that each took


def timed(objective: Objective, points: Vector) -> Timed:
    started = time.perf_counter()
    return objective.assess(points), (time.perf_counter() - started) / len(points)


class Portable:
    """A function that plain pickle can send, even if it is a lambda or a closure."""

    def __init__(self, function: Callable[[Vector], Any]) -> None:
        self._function = function
        self._pickled: bytes | None = None

    def __call__(self, points: Vector) -> Any:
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
    if isinstance(workers, Executor) or callable(workers) or is_dask_client(workers):
        return
    try:
        if workers is not None and workers != -1:
            checks.whole("workers", workers, 1, 1024)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "workers must be a count from 1 to 1,024, -1 for every core, a map-like callable, "
            f"an Executor or a Dask Client, not {workers!r}"
        ) from None


def is_dask_client(workers: Any) -> bool:
    return hasattr(workers, "gather") and hasattr(workers, "nthreads")


class Map:
    """Evaluates in waves: through a map-like callable, or with None in this thread."""

    def __init__(self, objective: Objective, mapper: Callable[..., Iterable[Any]] | None) -> None:
        self.size = self._wave = ASSUMED_WORKERS if mapper else 1
        self._objective, self._mapper, self._assess = objective, mapper, Portable(objective.assess)

    def assess(
        self, xs: Sequence[Vector], *, is_hurried: bool
    ) -> Iterator[tuple[Assessment, bool]]:
        """Each with whether it ends a wave. Hurried waves are kept short."""
        objective = self._objective
        if not self._mapper and not objective.vectorized:
            yield from ((objective.assess_one(x), True) for x in xs)
            return
        while len(xs):
            wave, started = np.array(xs[: self._wave] if is_hurried else xs), time.perf_counter()
            parts = np.array_split(
                wave, min(len(wave), self.size * (1 if objective.vectorized else 4))
            )
            found = [each for part in (self._mapper or map)(self._assess, parts) for each in part]
            if len(wave) == self._wave and time.perf_counter() - started < _WAVE_SECONDS:
                self._wave *= 2
            yield from ((each, k == len(wave)) for k, each in enumerate(found, 1))
            xs = xs[len(wave) :]
