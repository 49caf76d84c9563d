"""The accounts of one minimisation: its clock, evaluations, best point and reasons to stop."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from clsolvers.objective.box import Box, Vector
from clsolvers.objective.check import within_patience
from clsolvers.objective.function import Assessment, Objective
from clsolvers.result import Status

_MOST_HISTORY = 2000
_HISTORY_RATIO = 1.03  # of evaluations, between the rows of a thinned history
_KEPT_CLAIMS = 32
_JUMP = 1e-6  # of a value: more than rounding and a tight solver's error
_NUDGE = 1e-9  # of a range


class Stop(Exception):
    """Ends the search in the middle of a step."""


@dataclass
class Totals:
    """The part of the accounts that a checkpoint keeps."""

    nfev: int = 0
    iterations: float = 0.0
    restarts: int = 0
    work: float = 0.0  # modelled seconds, the same on every run
    history: list[list[float]] = field(default_factory=list)


@dataclass
class Claim:
    """A point that is the best so far, by the device's arithmetic or by Python's."""

    x: Vector
    merit: float
    method: str
    confirmed: Assessment | None = None


def is_better(merit: float, than: float) -> bool:
    return merit < than or (than != than and merit == merit)


def thinned(history: list[list[float]]) -> list[list[float]]:
    """The last row of each short span of evaluations. Thinning again changes nothing."""
    spans = {int(math.log(max(row[0], 1), _HISTORY_RATIO)): row for row in history}
    return list(spans.values())


class Accounts:
    def __init__(
        self,
        objective: Objective,
        box: Box,
        time_limit: float | None,
        target: float | None,
        max_evals: int | None = None,
        should_stop: Callable[[float], bool] = lambda _: False,
    ) -> None:
        self.objective = objective
        self.box = box
        self.time_limit = time_limit
        self.target = target
        self.max_evals = max_evals
        self.may_hang = False  # Python may never return from a point at which the device gives NaN
        self.has_jumps = False
        self.totals = Totals()
        self.compile_time = 0.0
        self._stopped_at: float | None = None
        self.moment: float | None = None
        self.ctrl_c = False
        self.entries = 0  # grows whenever there is news for a callback
        self._origin = time.perf_counter()
        self.claims: deque[Claim] = deque(maxlen=_KEPT_CLAIMS)
        self.admitted: Claim | None = None  # the best of the points that Python evaluated itself
        self._should_stop = should_stop

    @property
    def interrupted(self) -> bool:
        return self.ctrl_c or self._should_stop(self.elapsed)

    @property
    def elapsed(self) -> float:
        return (self._stopped_at or time.perf_counter()) - self._origin - self.compile_time

    @property
    def now(self) -> float:
        """The time that methods go by. On the host it stands still between results, so that a
        journal can replay their decisions."""
        return self.elapsed if self.moment is None else self.moment

    def count_as_compiling(self, seconds: float) -> None:
        """For a wait before these accounts were opened."""
        self._origin -= seconds
        self.compile_time += seconds

    def resume_at(self, elapsed: float) -> None:
        self._origin -= elapsed - self.elapsed

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Stop the search's clock."""
        if self._stopped_at:
            yield
            return
        started = self._stopped_at = time.perf_counter()
        try:
            yield
        finally:
            self.compile_time += time.perf_counter() - started
            self._stopped_at = None

    @property
    def leader(self) -> Claim | None:
        return self.claims[-1] if self.claims else None

    @property
    def best_merit(self) -> float:
        """inf until something better has been seen."""
        return min(math.inf, self.claims[-1].merit) if self.claims else math.inf

    def best_point(self) -> Vector | None:
        """In the searched variables."""
        return self.box.searched(self.claims[-1].x) if self.claims else None

    def claim(
        self, point: Vector, merit: float, method: str, way: Iterable[Sequence[float]] = ()
    ) -> None:
        """Report a searched point with the device's merit for it. `way` holds the evaluations,
        seconds and least merit at moments since the last report."""
        if self.leader is not None and not is_better(merit, self.leader.merit):
            return
        least, found_at = self.best_merit, (self.totals.nfev, self.elapsed)
        for evaluations, seconds, reached in way:
            if reached <= merit:
                found_at = int(evaluations), seconds
                break
            if reached < least:
                least = reached
                self.note_improvement(int(evaluations), seconds, reached)
        self.claims.append(Claim(self.box.expand(point), merit, method))
        self.note_improvement(*found_at, merit)

    def record(self, assessment: Assessment, method: str) -> None:
        """Count one evaluation by Python."""
        self.totals.nfev += 1
        self.admit(assessment, method)

    def admit(self, assessment: Assessment, method: str) -> None:
        if self.admitted is None or is_better(assessment.merit, self.admitted.merit):
            self.admitted = Claim(assessment.x, assessment.merit, method, assessment)
            if self.leader is None or is_better(assessment.merit, self.leader.merit):
                self.claims.append(self.admitted)
                self.note_improvement(self.totals.nfev, self.now, assessment.merit)

    def note_improvement(self, evaluations: int, seconds: float, merit: float) -> None:
        history = self.totals.history
        if len(history) >= _MOST_HISTORY:
            history[:] = thinned(history)
        infeasible = self.objective.constraints and merit > self.objective.ranking.ceiling
        history.append([evaluations, seconds, math.inf if infeasible or merit != merit else merit])

    def best(self) -> Claim | None:
        """The best point by Python's own judgement of the device's latest claims.

        One call suffices, unless rounding put a claim just across a constraint or a domain's edge.
        """
        ceiling = self.objective.ranking.ceiling if self.objective.constraints else math.inf
        best = self.admitted
        for claim in reversed(self.claims):
            found = claim.confirmed = claim.confirmed or self._confirm(claim)
            if best is None or (best.confirmed and is_better(found.merit, best.confirmed.merit)):
                best = claim
            if found.merit < ceiling or not claim.merit < ceiling:
                break
        return best

    def _confirm(self, claim: Claim) -> Assessment:
        def assess() -> Assessment:
            return self.objective.assess(claim.x[None])[0]

        if self.may_hang and math.isnan(claim.merit):
            found: Assessment = within_patience(
                assess, Assessment(claim.x, math.nan, math.nan, 0.0)
            )
            return found
        found = assess()
        if self.has_jumps and found.merit - claim.merit > _JUMP * abs(claim.merit):
            return self._beside_the_jump(claim, found)
        return found

    def _beside_the_jump(self, claim: Claim, best: Assessment) -> Assessment:
        """A solver's value jumps where it rejects a step, and a search can end so near that edge that
        Python's rounding puts the point on its other side. A point close by is safely on this one."""
        box = self.box
        nudges = np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, (3, box.dim)) * (
            box.search_high - box.search_low
        )
        for nudge in (sign * each for each in nudges for sign in (1, -1)):
            x = box.expand(np.clip(box.searched(claim.x) + nudge, box.search_low, box.search_high))
            found = self.objective.assess(x[None])[0]
            best = found if found.merit < best.merit else best
            if best.merit - claim.merit <= _JUMP * abs(claim.merit):
                break
        return best

    def reached_target(self) -> bool:
        if self.target is None or self.leader is None:
            return False
        # Python has the last word, so it is asked as soon as the device is within rounding.
        slack = 1e-5 * abs(self.target) if np.isfinite(self.target) else 0
        if not self.leader.merit <= self.target + slack:
            return False
        best = self.best()
        return bool(best and best.confirmed and best.confirmed.merit <= self.target)

    def out_of_time(self) -> bool:
        return self.time_limit is not None and self.elapsed >= self.time_limit

    def reason_to_stop(self) -> Status | None:
        if self.reached_target():
            return Status.TARGET
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.out_of_time() else None
