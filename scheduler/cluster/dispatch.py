"""Keeps every slot busy with one task at a time, and survives what goes wrong with them."""

import contextlib
import itertools
import queue
import time
import uuid
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from clsolvers.device.builder import machine_cores
from clsolvers.objective.shipping import Parcel

from ..store import Row
from . import worker
from .demand import Demand
from .placement import Slot
from .roster import Roster
from .worker import Batch, Outcome, Run

if TYPE_CHECKING:
    from distributed import Future

_MOST_DEATHS = 3
_MOST_IN_A_BATCH = 64
_ROLL_CALL_SECONDS = 0.5
_GATHER_SECONDS = 30
_BUILDING_SECONDS = 120  # that a run may spend beside its timeout: tracing can hang, too
_SILENT_SECONDS = 10  # after which a worker that does not answer has hung


class Work(Protocol):
    """What the dispatcher needs of a job."""

    on_host: set[str]  # the keys of the problems that are known not to compile

    def parcel(self, key: str) -> Parcel: ...
    def contradiction(self, row: Row) -> str | None: ...


@dataclass
class _Flight:
    future: "Future[Any]"
    batch: Batch
    sent: float
    due: float  # the earliest time at which it can have run out of time
    silent_since: float | None = None


class Dispatcher:
    """`timeout` is how long one run may search.

    `seconds_left`, given the time a slot has spent building, makes runs end at a deadline.
    """

    def __init__(
        self,
        roster: Roster,
        work: Work,
        timeout: float | None,
        seconds_left: Callable[[float], float] | None = None,
    ) -> None:
        self._client = roster.client
        self._roster = roster
        self._work = work
        self._timeout = timeout
        self._seconds_left = seconds_left
        self._demand = Demand(roster.client)
        self._job = uuid.uuid4().hex
        self._events: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._flights: dict[Slot, _Flight] = {}
        self._holdings: dict[str, set[str]] = {}
        self._trusted: set[tuple[str, str]] = set()  # workers and problems
        self._building: defaultdict[Slot, float] = defaultdict(float)
        self._waiting: deque[Run] = deque()
        self._suspects: set[int] = set()  # these seeds run alone, so that a fault has one culprit
        self._deaths: Counter[int] = Counter()
        self._warned: set[str] = set()
        self._batch_size = 1
        self._next_roll_call = 0.0
        self._stopped = self._has_grown = False

    def rows(self, runs: Iterator[Run], count: float) -> Generator[list[Row], None, None]:
        """Yield the rows of `count` runs as they end. Each run gives exactly one."""
        try:
            while True:
                rows = self._roll_call(count) if time.monotonic() >= self._next_roll_call else []
                wants_more = self._fill(runs)
                if self._flights or wants_more:
                    with contextlib.suppress(queue.Empty):
                        rows += self._handle(self._events.get(timeout=_ROLL_CALL_SECONDS))
                elif not rows:
                    return
                count -= len(rows)
                yield rows
        finally:
            self._demand.declare(0, [])
            if self._flights:
                self.stop()

    def stop(self) -> None:
        """Start nothing more, and make the runs under way return what they have."""
        self._stopped = True
        self._ask(worker.stop, self._job, [slot.worker for slot in self._flights])

    def _ask(self, function: Any, argument: str, workers: list[str]) -> dict[str, Any]:
        """The answers of those workers that give one soon."""
        with contextlib.suppress(Exception):  # the cluster may be going down with us
            if workers:
                return dict(
                    self._client.run(
                        function,
                        argument,
                        workers=list(set(workers)),
                        on_error="ignore",
                        callback_timeout=2,
                    )
                )
        return {}

    def _submit(self, address: str, function: Any, *args: Any) -> "Future[Any]":
        future: Future[Any] = self._client.submit(function, *args, workers=[address], pure=False)
        future.add_done_callback(self._events.put)
        return future

    def _roll_call(self, runs_left: float) -> list[Row]:
        """Take in new workers, and deal with the runs of those that have gone or hung."""
        self._next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS
        self._roster.roll_call(self._submit)
        workers = self._roster.workers
        self._demand.declare(runs_left, [facts["nthreads"] for facts in workers.values()])
        for address in self._holdings.keys() - workers.keys():
            del self._holdings[address]
        rows = []
        for slot in list(self._flights):
            if slot in self._flights and slot.worker not in workers:
                rows += self._lose(slot)
            elif slot in self._flights and self._is_overdue(slot):
                rows += self._abandon(slot)
        return rows

    def _fill(self, runs: Iterator[Run]) -> bool:
        """Give each idle slot work. Returns whether work is left that some slot may yet take."""
        self._waiting.extend(itertools.islice(runs, max(self._batch_size - len(self._waiting), 0)))
        if self._stopped or not self._waiting:
            return False
        on_host = self._waiting[0].problem_key in self._work.on_host
        slots = self._roster.slots(on_host=on_host)
        if on_host and slots and self._roster.is_ours and not self._has_grown:
            self._has_grown = True
            if (
                self._roster.has_gpus and self._client.cluster
            ):  # then it was started with one worker for each
                self._client.cluster.scale(max(machine_cores(), len(slots)))
        open_slots = not slots
        if open_slots and self._seconds_left and self._building:  # await none past the deadline
            open_slots = self._seconds_left(max(self._building.values())) > 0
        for slot in slots:
            seconds = self._seconds_left(self._building[slot]) if self._seconds_left else None
            if slot not in self._flights and (seconds is None or seconds > 0):
                open_slots = True
                if chosen := self._next_runs(runs, on_host):
                    self._send(slot, chosen, seconds)
        return open_slots and bool(self._waiting)

    def _next_runs(self, runs: Iterator[Run], on_host: bool) -> list[Run]:
        chosen: list[Run] = []
        while self._waiting and len(chosen) < self._batch_size:
            run = self._waiting[0]
            is_alone = bool(chosen) and bool({run.seed, chosen[0].seed} & self._suspects)
            if is_alone or (run.problem_key in self._work.on_host) != on_host:
                break
            chosen.append(self._waiting.popleft())
            if not self._waiting:
                self._waiting.extend(itertools.islice(runs, 1))
        return chosen

    def _send(self, slot: Slot, runs: list[Run], seconds: float | None) -> None:
        held = self._holdings.setdefault(slot.worker, set())
        problems = {key: self._work.parcel(key) for key in {run.problem_key for run in runs} - held}
        held.update(problems)
        batch = Batch(
            self._job, runs, problems, slot.offer.device_index, seconds, slot.offer.is_gpu
        )
        future, now = self._submit(slot.worker, worker.run_batch, batch), time.monotonic()
        self._flights[slot] = _Flight(future, batch, now, now + (self._timeout or 0))

    def _outcome(self, future: "Future[Any]", address: str) -> Any:
        """What the task returned; None if it was lost with its worker; or else an error's text."""
        from distributed import KilledWorker

        give_up = time.monotonic() + _GATHER_SECONDS
        while time.monotonic() < give_up and future.status in ("finished", "error"):
            try:
                return future.result(timeout=2)
            except TimeoutError:
                if address not in self._client.nthreads():
                    break
            except KilledWorker:
                break
            except Exception as error:
                return f"{type(error).__name__}: {error}" if future.status == "error" else None
        return None

    def _handle(self, future: "Future[Any]") -> list[Row]:
        if address := self._roster.surveyed_by(future):
            self._roster.enter(address, self._outcome(future, address))
        slot = next(
            (s for s, flight in self._flights.items() if flight.future.key == future.key), None
        )
        if slot is None:
            return []
        outcome = self._outcome(future, slot.worker)
        if outcome is None:
            self._next_roll_call = 0
            return self._lose(slot)
        if isinstance(outcome, str):
            return self._blame(slot, outcome)
        return self._land(slot, outcome)

    def _land(self, slot: Slot, outcome: Outcome) -> list[Row]:
        flight = self._flights.pop(slot)
        runs, rows = flight.batch.runs, outcome.rows
        for k, (run, row) in enumerate(zip(runs, rows, strict=False)):
            if "error" not in row and (slot.worker, run.problem_key) not in self._trusted:
                if reason := self._work.contradiction(row):
                    outcome = Outcome(rows := rows[:k], refusal=reason)
                    break
                self._trusted.add((slot.worker, run.problem_key))
        self._waiting.extendleft(reversed(runs[len(rows) :]))
        if outcome.refusal:
            self._roster.distrust(slot.worker, runs[len(rows)].problem, outcome.refusal)
        if outcome.fault:
            self._roster.retire(slot, outcome.fault)
        if outcome.needs_host:
            self._work.on_host.add(runs[len(rows)].problem_key)
        if len(rows) < len(runs):
            self._holdings.pop(slot.worker, None)  # it may not have opened a problem, or dropped it
        quick = time.monotonic() - flight.sent < worker.BATCH_SECONDS
        self._batch_size = min(2 * len(rows) if quick else len(rows), _MOST_IN_A_BATCH) or 1
        for row in rows:
            row.update(share=slot.share, worker=slot.worker)
            self._building[slot] += worker.built_for(row)
            for warning in row.pop("warnings", ()):
                if f"{type(warning)}{row['problem']}" not in self._warned:
                    self._warned.add(f"{type(warning)}{row['problem']}")
                    warnings.warn(f"{row['problem']}: {warning}", type(warning), stacklevel=2)
        return rows

    def _blame(self, slot: Slot, error: str | None) -> list[Row]:
        """Fail the slot's run with `error`. With none, or with several runs, try each again alone."""
        flight = self._flights.pop(slot)
        flight.future.cancel()
        runs = flight.batch.runs
        if error is None or len(runs) > 1:
            self._suspects.update(run.seed for run in runs)
            self._waiting.extendleft(reversed(runs))
            return []
        return [{**runs[0].row(), "error": error, "share": slot.share, "worker": slot.worker}]

    def _lose(self, slot: Slot) -> list[Row]:
        first, *others = self._flights[slot].batch.runs
        self._deaths[first.seed] += not others
        deadly = self._deaths[first.seed] >= _MOST_DEATHS
        return self._blame(slot, f"killed its worker {_MOST_DEATHS} times" if deadly else None)

    def _is_overdue(self, slot: Slot) -> bool:
        """Building does not count, so the worker is asked how long the run has searched."""
        flight, now = self._flights[slot], time.monotonic()
        if self._timeout is None or now < flight.due or flight.future.done():
            return False
        searched = self._ask(worker.searched, flight.batch.name, [slot.worker]).get(slot.worker)
        if searched is None:
            flight.silent_since = flight.silent_since or now
            return now - flight.silent_since > _SILENT_SECONDS
        flight.silent_since, flight.due = None, now + self._timeout - searched
        return bool(
            searched > self._timeout or now - flight.sent > self._timeout + _BUILDING_SECONDS
        )

    def _abandon(self, slot: Slot) -> list[Row]:
        rows = self._blame(slot, f"timed out: still running after {self._timeout:g} s")
        # Only a restart can stop it. A worker without a nanny carries on beside it.
        if self._roster.workers[slot.worker].get("nanny"):
            for other in [s for s in self._flights if s.worker == slot.worker]:
                self._blame(other, None)
            self._client.restart_workers([slot.worker], raise_for_error=False)
            self._roster.strike_off(slot.worker)
            self._next_roll_call = 0
        return rows
