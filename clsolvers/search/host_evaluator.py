"""Evaluates batches of points with the user's Python function, and enters them in the accounts."""

import time
from collections.abc import Iterable

import numpy as np

from clsolvers.objective.box import Vector
from clsolvers.objective.function import Assessment
from clsolvers.objective.workers import Pool, Portable
from clsolvers.search.accounts import Accounts, Stop

_WAVE_SECONDS = 0.05
_TASKS_PER_WORKER = 4


class HostEvaluator:
    def __init__(self, accounts: Accounts, pool: Pool | None) -> None:
        self._accounts = accounts
        self._pool = pool
        self._assess = Portable(accounts.objective.assess)
        self._wave = pool.size if pool else 1  # points between two looks at the clock

    def further_outputs(self, use: str) -> int:
        return 0

    def __call__(self, points: Vector, method: str, use: str) -> Vector:
        """The merits of searched points. Raises Stop, with all it saw recorded, when it is time."""
        accounts = self._accounts
        xs = accounts.box.expand(points)
        batched = self._pool is not None or accounts.objective.vectorized
        merits: list[float] = []
        while len(merits) < len(xs):
            if accounts.totals.nfev and accounts.reason_to_stop() is not None:
                raise Stop
            count = 1 if not batched else len(xs) if accounts.time_limit is None else self._wave
            started = time.perf_counter()
            wave = xs[len(merits) : len(merits) + count]
            for assessments in self._spread(wave):
                for assessment in assessments:
                    accounts.record(assessment, method)
                    merits.append(assessment.merit)
            if (
                batched
                and len(wave) == self._wave
                and time.perf_counter() - started < _WAVE_SECONDS
            ):
                self._wave *= 2
        return np.array(merits)[:, None]

    def _spread(self, xs: Vector) -> Iterable[list[Assessment]]:
        if self._pool is None:
            return [self._assess(xs)]
        tasks = self._pool.size * (1 if self._accounts.objective.vectorized else _TASKS_PER_WORKER)
        return self._pool.map(self._assess, np.array_split(xs, min(len(xs), tasks)))
