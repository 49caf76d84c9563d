"""Evaluations as Dask tasks. Each call of the client costs milliseconds, so tasks leave and return
several at a time, and the objective travels only to workers that do not have it yet."""

import contextlib
import itertools
import threading
import uuid
from collections.abc import Iterator
from typing import Any

from clsolvers.objective.box import Vector
from clsolvers.objective.function import Objective
from clsolvers.objective.shipping import Parcel, pack
from clsolvers.objective.workers import Timed, timed

_KEPT_OBJECTIVES = 4


class _Opened:
    """On a worker. Its modules stay in place until the last thread has done with them."""

    def __init__(self, parcel: Parcel) -> None:
        self._delivery, self._users, self._stack = parcel.open(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[Objective]:
        with _lock:
            if not self._users:
                self._stack.enter_context(self._delivery.in_use())
            self._users += 1
        try:
            yield self._delivery.content
        finally:
            with _lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


_opened: dict[str, _Opened] = {}
_lock = threading.Lock()


def _assess(points: Vector, search: str, parcel: Parcel | None) -> Timed | None:
    with _lock:
        if parcel and search not in _opened:
            _opened[search] = _Opened(parcel)
            for old in list(_opened)[:-_KEPT_OBJECTIVES]:
                del _opened[old]
        opened = _opened.get(search)
    if opened is None:
        return None
    with opened.in_use() as objective:
        return timed(objective, points)


class DaskTasks:
    def __init__(self, client: Any, objective: Objective) -> None:
        self._client, self._parcel = client, pack(objective)
        self._search, self._counts = uuid.uuid4().hex, itertools.count()
        self._parcels_due = 2 * sum(client.nthreads().values())

    def send(self, tasks: list[Vector]) -> list[Any]:
        parcel = self._parcel if self._parcels_due > 0 else None
        self._parcels_due -= len(tasks)
        keys = [f"evaluate-{self._search}-{next(self._counts)}" for _ in tasks]
        return list(self._client.map(_assess, tasks, key=keys, search=self._search, parcel=parcel))

    def fetch(self, futures: list[Any]) -> list[Timed | BaseException | None]:
        """None for a task that must be sent again, because its worker is new."""
        try:
            outcomes: list[Timed | BaseException | None] = self._client.gather(futures)
        except Exception as error:
            return [error] if len(futures) == 1 else [self.fetch([each])[0] for each in futures]
        if None in outcomes:
            self._parcels_due = 2 * len(futures)
        return outcomes
