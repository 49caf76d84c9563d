"""Steps a search until it has trials, and tells it their values, keeping a journal if there is a
checkpoint. What the search does depends only on the order of these calls."""

import itertools
import zlib
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from clsolvers.exchange.journal import Journal
from clsolvers.objective.function import Assessment
from clsolvers.result import Status
from clsolvers.search.accounts import is_better
from clsolvers.search.desk import Desk, Trial
from clsolvers.search.driver import Driver


class Session:
    def __init__(self, driver: Driver) -> None:
        self.driver, self.accounts = driver, driver.shared.accounts
        self.journal = Journal(driver.checkpoint) if driver.checkpoint else None
        self.arrived: dict[int, Assessment] = {}  # by trial, and not told yet
        self.ending = driver.restore()
        self._begin()
        if self.journal and self.ending is None:
            if driver.is_retry or not (self.journal.can_be_replayed and self._replay(self.journal)):
                self.accounts.moment = self.journal.begin(driver)
            elif self.accounts.moment:
                self.accounts.resume_at(self.accounts.moment)

    def _begin(self) -> None:
        shared = self.driver.shared
        self.desk = shared.host = Desk(self.accounts)
        shared.states.clear()
        shared.saved.clear()
        self.arrived.clear()
        self.accounts.moment = self.accounts.elapsed
        self._rounds, self._steps, self.is_over = self.driver.rounds(), 0, self.ending is not None

    def step(self) -> bool:
        """Returns whether the search could do anything."""
        if self.is_over:
            return False
        self._steps += 1
        try:
            return self.desk.moves(self._rounds)
        except StopIteration:
            self.is_over = True
            return False

    def _note(self, kind: str, *details: Any) -> None:
        if self.journal:
            self.journal.write([kind, self._steps, *details])

    def set_breadth(self, breadth: int) -> None:
        if breadth != self.desk.breadth:
            self.desk.breadth = breadth
            self._note("breadth", breadth)

    def note_asked(self, trial: Trial) -> None:
        self._note("asked", trial.number, trial.x.tolist())

    def receive(self, trial: Trial, found: Assessment) -> None:
        """From here on, the result survives a kill."""
        self.arrived[trial.number] = found
        if self.journal:
            leader = self.accounts.leader
            leads = leader is None or is_better(found.merit, leader.merit)
            self._note(
                "found",
                trial.number,
                zlib.crc32(trial.x.tobytes()),
                *found[1:],
                found.x.tolist() if leads else None,
            )

    def tell(self, trial: Trial) -> None:
        self.accounts.moment = self.accounts.elapsed
        self._note("told", trial.number, self.accounts.moment)
        self.desk.enter(trial, self.arrived.pop(trial.number))

    def close(self) -> None:
        """Count what has arrived. A resumed search is told it in its turn."""
        for number in sorted(self.arrived):
            self.desk.enter(self.desk.outstanding[number], self.arrived.pop(number))
        if self.journal:
            self.journal.close()

    def finish(self, status: int) -> None:
        """Once the checkpoint has been saved with this status."""
        if self.journal and status not in (Status.CALLBACK, Status.INTERRUPTED):
            self.journal.remove()

    def _replay(self, journal: Journal) -> bool:
        """Returns whether the search did all as before. Another release or device may not."""
        entries = journal.entries()
        self.accounts.moment = journal.first_second
        with self.accounts.compiling():
            for entry in entries:
                if not self._repeats(*entry):
                    self._start_over(itertools.chain([entry], entries))
                    return False
        self.desk.unasked = deque(self.desk.outstanding.values())
        return True

    def _repeats(self, kind: str, step: int, *details: Any) -> bool:
        while self._steps < step and not self.is_over:
            self.step()
        if kind == "breadth":
            self.desk.breadth = details[0]
            return True
        trial = self.desk.outstanding.get(details[0])
        if trial is None:
            return False
        if kind == "asked":
            return bool(trial.x.tolist() == details[1])
        if kind == "told":
            self.accounts.moment = details[1]
            self.desk.enter(trial, self.arrived.pop(trial.number))
            return True
        _, crc, value, merit, violation, x = details
        if crc == zlib.crc32(trial.x.tobytes()):
            self.arrived[trial.number] = Assessment(
                trial.x if x is None else np.array(x), value, merit, violation
            )
        return trial.number in self.arrived

    def _start_over(self, entries: Iterable[list[Any]]) -> None:
        """With a new round, keeping the best point and what has been spent."""
        accounts = self.accounts
        self.close()
        for kind, _, *details in entries:
            if kind == "told":
                accounts.moment = details[1]
            elif kind == "found":
                accounts.totals.nfev += 1
                if details[-1] is not None:
                    accounts.admit(
                        Assessment(np.array(details[-1]), *details[2:5]), self.driver.method_name
                    )
        accounts.totals.restarts += 1
        accounts.resume_at(accounts.now)
        self._begin()
