"""`AskTell`: a search for people who run the evaluations themselves."""

import math
import os
import threading
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from clsolvers import checks, methods
from clsolvers.device.builder import builder
from clsolvers.device.choice import choose_for
from clsolvers.device.runtime import runtime_for
from clsolvers.exchange.session import Session
from clsolvers.objective.box import Box, Vector, read_bounds
from clsolvers.objective.constraints import RANKINGS
from clsolvers.objective.function import Assessment, Objective
from clsolvers.result import Result, Status
from clsolvers.search.accounts import Accounts
from clsolvers.search.context import SharedState
from clsolvers.search.desk import Trial
from clsolvers.search.driver import Driver
from clsolvers.solver import open_checkpoint, or_random, read_seed

_ROUNDING = 1e-5  # of a range, by which a point may have changed on its way through text


class AskTell:
    """Hands out points, and takes their values in any order. The arguments are those of `minimize`.

    Without `max_evals` it goes on for as long as it is asked. With a `checkpoint`, the same call in a
    later program carries on: the points that were out can still be told, and are handed out again.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        method: Any = "auto",
        options: Mapping[str, Any] | None = None,
        x0: Any = None,
        integrality: Any = None,
        max_evals: int | None = None,
        seed: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        search, seed = methods.resolve(method, options), read_seed(seed)
        methods.check_suits(search, None)
        max_evals = None if max_evals is None else checks.whole("max_evals", max_evals)
        device = choose_for(None, None, 0)
        dtype = device.default_dtype
        self._box = box = Box(
            read_bounds(bounds, None if x0 is None else np.size(x0)), integrality, dtype
        )
        start = None if x0 is None else box.read_start(x0)
        objective, saved = Objective(lambda _: math.nan, (), (), RANKINGS[dtype]), None
        if checkpoint is not None:
            saved = open_checkpoint(
                checkpoint,
                objective,
                "AskTell",
                box,
                start,
                search,
                max_evals=max_evals,
                dtype=dtype,
                seed=seed,
            )
            seed = saved.settings["seed"]
        accounts = Accounts(objective, box, None, None, max_evals)
        shared = SharedState(accounts, runtime_for(device, dtype, one_lane=True), None, None, False)
        driver = Driver(
            shared,
            search,
            methods.name_of(search),
            or_random(seed),
            start,
            None,
            False,
            saved,
            is_endless=True,
        )
        with builder():
            self._session = Session(driver)
        self._lock = threading.RLock()
        self._settle()

    def ask(self, n: int = 1) -> Vector:
        """Up to `n` points, one a row. There are fewer when the budget is handed out, or when the
        method must first be told some of the earlier ones."""
        n, session = checks.whole("n", n, 0), self._session
        with self._lock, builder():
            desk = session.desk
            session.set_breadth(max(desk.breadth, n + len(desk.outstanding) - len(desk.unasked)))
            while len(desk.unasked) < n and session.step():
                pass
            trials = [desk.unasked.popleft() for _ in range(min(n, len(desk.unasked)))]
            for trial in trials:
                session.note_asked(trial)
            self._settle()
            return np.array([trial.x for trial in trials]).reshape(-1, len(self._box.bounds))

    def tell(self, points: Any, values: Any) -> None:
        """The values of points that were asked for; NaN for a failure. A repeat is ignored."""
        dim, session = len(self._box.bounds), self._session
        try:
            xs, merits = np.array(points, np.float64), np.array(values, np.float64).ravel()
        except (TypeError, ValueError):
            raise TypeError("points and values must be numbers; give NaN for a failure") from None
        if xs.size != len(merits) * dim or (xs.ndim > 1 and xs.shape[1:] != (dim,)):
            raise ValueError(
                f"points has the shape {xs.shape}, but {len(merits)} values need ({len(merits)}, {dim})"
            )
        with self._lock:
            xs, taken = xs.reshape(-1, dim), set[int]()
            trials = [self._trial_at(x, taken) for x in xs]  # so that a mistake changes nothing
            for trial, x, merit in zip(trials, xs, merits.tolist(), strict=True):
                if trial and trial.found is None:
                    session.receive(
                        trial, Assessment(np.clip(x, *self._box.bounds.T), merit, merit, 0.0)
                    )
                    session.tell(trial)
            session.desk.unasked = deque(t for t in session.desk.unasked if t.found is None)
            self._settle()

    @property
    def result(self) -> Result:
        """So far. Until something has been told, `x` and `fun` are NaN."""
        with self._lock:
            status = self._session.ending
            return self._session.driver.result(Status.RUNNING if status is None else status)

    def _trial_at(self, x: Vector, taken: set[int]) -> Trial | None:
        session = self._session
        trial = session.desk.trial_at(x)
        if trial is None and session.ending is None:
            low, high = self._box.bounds.T
            allowed = np.maximum(_ROUNDING * (high - low), 1e-300)
            gaps = {
                number: np.max(abs(each.x - x) / allowed)
                for number, each in session.desk.outstanding.items()
                if number not in taken
            }
            if not gaps or not min(gaps.values()) <= 1:
                raise ValueError(f"points: {x} was not asked for, or has lost too many digits")
            trial = session.desk.outstanding[min(gaps, key=gaps.__getitem__)]
        if trial:
            taken.add(trial.number)
        return trial

    def _settle(self) -> None:
        session, driver = self._session, self._session.driver
        for number in list(session.arrived):  # a kill came between two lines of the journal
            session.tell(session.desk.outstanding[number])
        is_spent = session.accounts.totals.nfev >= (driver.max_evals or math.inf)
        if session.ending is None and (
            is_spent or (session.is_over and not session.desk.outstanding)
        ):
            session.ending, session.is_over = driver.ending(), True
            driver.save(session.ending)
            session.finish(session.ending)
        elif session.ending is None and driver.checkpoint and driver.checkpoint.is_due():
            driver.save()
        session.close()
