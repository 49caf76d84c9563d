"""Evaluations as Dask tasks. Each call of the client costs milliseconds, so tasks leave and return
several at a time, and the objective travels only to workers that do not have it yet."""

import itertools
import threading
import uuid
from typing import Any

from clsolvers.objective.box import Vector
from clsolvers.objective.function import Objective
from clsolvers.objective.shipping import Delivery, Parcel, pack
from clsolvers.objective.workers import Timed, timed

_KEPT_OBJECTIVES = 4

_opened: dict[str, Delivery] = {}  # on a worker, by search
_lock = threading.Lock()


def _assess(points: Vector, search: str, parcel: Parcel | None) -> Timed | None:
    with _lock:
        if parcel and search not in _opened:
            _opened[search] = parcel.open()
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
