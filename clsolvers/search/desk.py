"""Where methods hand in the points that the host is to evaluate, and wait for their values.

Nothing here evaluates: `clsolvers.exchange` takes the trials and enters the results. So a method never
blocks, several can propose side by side, and a point is evaluated only once.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from clsolvers.objective.box import Vector
from clsolvers.objective.function import Assessment
from clsolvers.search.accounts import Accounts

_MEMORY_BYTES = 1 << 27  # beyond which the older half of the known points is forgotten


class Trial:
    __slots__ = ("batches", "found", "method", "number", "x")

    def __init__(self, number: int, x: Vector, method: str) -> None:
        self.number, self.x, self.method = number, x, method
        self.found: Assessment | None = None
        self.batches: list[Batch] = []  # that wait for it


class Batch:
    def __init__(self) -> None:
        self.trials: list[Trial] = []
        self.missing = 0
        self.fresh = 0  # the points that cost an evaluation

    @property
    def assessments(self) -> list[Assessment]:
        return [trial.found for trial in self.trials if trial.found]

    @property
    def outputs(self) -> Vector:
        return np.array([found.merit for found in self.assessments])[:, None]


class Desk:
    """`breadth` is how many evaluations can run at once."""

    def __init__(self, accounts: Accounts) -> None:
        self.breadth = 1
        self.outstanding: dict[int, Trial] = {}
        self.unasked: deque[Trial] = deque()
        self.is_blocked = False  # the last step found a method with nothing to do but wait
        self.repeats = 0  # points in a row that were known already
        self._accounts, box = accounts, accounts.box
        self._known: dict[bytes, Trial] = {}
        self._most_known = _MEMORY_BYTES // (600 + 16 * len(box.bounds))
        self._numbers = itertools.count()
        counts = np.rint(box.search_high - box.search_low).tolist()
        self._points_in_box = math.prod(counts) if box.integer[box.free].all() else math.inf

    @property
    def is_exhausted(self) -> bool:
        """Whether nothing new is left to evaluate, or to be hoped for."""
        known = len(self._known)
        return known >= self._points_in_box or self.repeats > min(5000 + 20 * known, 50_000)

    def further_outputs(self, use: str) -> int:
        return 0

    def submit(self, points: Vector, method: str, use: str = "full") -> Batch:
        """`points` hold the searched variables."""
        return self.submit_whole(self._accounts.box.expand(points), method)

    def submit_whole(self, xs: Vector, method: str) -> Batch:
        batch = Batch()
        for x in xs:
            trial = self._known.get(key := x.tobytes())
            if trial is None:
                trial = Trial(next(self._numbers), x, method)
                self._remember(key, trial)
                self.outstanding[trial.number] = trial
                self.unasked.append(trial)
                batch.fresh += 1
            if trial.found is None:
                trial.batches.append(batch)
                batch.missing += 1
            batch.trials.append(trial)
        self.repeats = 0 if batch.fresh else self.repeats + len(xs)
        return batch

    def _remember(self, key: bytes, trial: Trial) -> None:
        known = self._known
        known[key] = trial
        if len(known) > self._most_known:
            self._known = dict(
                itertools.islice(known.items(), len(known) - self._most_known // 2, None)
            )

    def wait(self, batch: Batch) -> Iterator[None]:
        if batch.missing:
            yield
        while batch.missing:
            self.is_blocked = True
            yield

    def trial_at(self, x: Vector) -> Trial | None:
        return self._known.get(x.tobytes())

    def enter(self, trial: Trial, found: Assessment) -> None:
        del self.outstanding[trial.number]
        trial.found = found
        while trial.batches:
            trial.batches.pop().missing -= 1
        self._accounts.record(found, trial.method)

    def moves(self, strand: Iterator[None]) -> bool:
        """Take one step of a method. Returns whether it could do anything; raises StopIteration."""
        self.is_blocked = False
        next(strand)
        return not self.is_blocked
