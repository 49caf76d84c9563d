"""Keeps every slot busy with one task at a time, and survives what goes wrong with them."""

import contextlib
import queue
import time
import uuid
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from clsolvers.errors import DeviceError

from ..store import Row
from . import worker
from .placement import Placement, Slot
from .worker import Batch, Run

if TYPE_CHECKING:
    from distributed import Client, Future

_MOST_DEATHS = 3
_MOST_IN_A_BATCH = 64
_ROLL_CALL_SECONDS = 0.5
_PATIENCE_SECONDS = 60  # for a first worker, or for another after the last has gone
_GATHER_SECONDS = 30


@dataclass
class _Flight:
    future: "Future[Any]"
    runs: list[Run]
    sent: float


class Dispatcher:
    """`pickled` gives the bytes of a problem. `timeout` is how long one run may take.

    `seconds_left`, given the time a slot has spent building, makes runs end at a deadline.
    """

    def __init__(
        self,
        client: "Client",
        placement: Placement,
        device: Any,
        pickled: Callable[[str], bytes],
        timeout: float | None,
        seconds_left: Callable[[float], float] | None = None,
    ) -> None:
        self._client = client
        self._placement = placement
        self._device = device
        self._pickled = pickled
        self._timeout = timeout
        self._seconds_left = seconds_left
        self._job = uuid.uuid4().hex
        self._events: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._workers: dict[str, Any] = {}
        self._surveys: dict[str, Future[Any]] = {}
        self._unusable: dict[str, str] = {}
        self._slots: list[Slot] = []
        self._flights: dict[Slot, _Flight] = {}
        self._holdings: dict[str, set[str]] = {}
        self._building: defaultdict[Slot, float] = defaultdict(float)
        self._returned: deque[Run] = deque()
        self._suspects: deque[Run] = deque()  # these run alone, so that a fault has one culprit
        self._deaths: Counter[int] = Counter()
        self._warned: set[str] = set()
        self._batch_size = 1
        self._next_roll_call = 0.0
        self._last_had_slots = time.monotonic()
        self._has_flown = self._stopped = False

    def rows(self, runs: Iterator[Run]) -> Generator[list[Row], None, None]:
        """Yield the rows of runs as they end. Each run gives exactly one."""
        try:
            while True:
                if time.monotonic() >= self._next_roll_call:
                    yield self._roll_call()
                    yield self._abandon_overdue()
                wants_more = self._fill(runs)
                if not self._flights and not wants_more:
                    return
                with contextlib.suppress(queue.Empty):
                    yield self._handle(self._events.get(timeout=_ROLL_CALL_SECONDS))
        finally:
            if self._flights:
                self.stop()

    def stop(self) -> None:
        """Start nothing more, and make the runs under way return what they have."""
        self._stopped = True
        busy = list({slot.worker for slot in self._flights})
        if busy:
            with contextlib.suppress(Exception):  # the cluster may be going down with us
                self._client.run(
                    worker.stop, self._job, workers=busy, on_error="ignore", callback_timeout=2
                )

    def _submit(self, address: str, function: Any, *args: Any) -> "Future[Any]":
        future: Future[Any] = self._client.submit(function, *args, workers=[address], pure=False)
        future.add_done_callback(self._events.put)
        return future

    def _roll_call(self) -> list[Row]:
        """Take in new workers, and repeat the runs of those that have gone."""
        self._next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS
        try:
            if self._client.status != "running" or self._client.scheduler is None:
                raise OSError(f"the client is {self._client.status}")
            self._workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)[
                "workers"
            ]
        except OSError as error:
            raise ConnectionError(
                f"Lost the Dask scheduler ({error}). A store keeps the finished runs."
            ) from None
        offers = self._placement.offers
        for table in (offers, self._surveys, self._unusable, self._holdings):
            for address in table.keys() - self._workers.keys():
                del table[address]
        for address in (
            self._workers.keys() - offers.keys() - self._surveys.keys() - self._unusable.keys()
        ):
            threads = self._workers[address]["nthreads"]
            self._surveys[address] = self._submit(address, worker.survey, self._device, threads)
        lost = [slot for slot in self._flights if slot.worker not in self._workers]
        rows = [row for slot in lost for row in self._lose(slot)]
        self._place()
        return rows

    def _place(self) -> None:
        waited = time.monotonic() - self._last_had_slots
        if self._surveys and not self._has_flown and waited < _PATIENCE_SECONDS / 4:
            return  # see every worker's hardware before choosing among it
        self._slots = self._placement.slots()
        if self._slots:
            self._last_had_slots = time.monotonic()
        elif self._workers and len(self._unusable) == len(self._workers):
            raise DeviceError(
                f"No Dask worker has a usable device. {next(iter(self._unusable.values()))}"
            )
        elif waited > _PATIENCE_SECONDS * (4 if self._surveys else 1):
            raise DeviceError(
                f"No Dask worker has offered a usable device for {_PATIENCE_SECONDS} s. Start one "
                "with `dask worker ADDRESS`; for queued jobs, call client.wait_for_workers(1) first."
            )

    def _fill(self, runs: Iterator[Run]) -> bool:
        """Give each idle slot work. Returns whether work is left that some slot may yet take."""
        if self._stopped:
            return False
        open_slots = not self._slots
        for slot in self._slots:
            seconds = self._seconds_left(self._building[slot]) if self._seconds_left else None
            if slot in self._flights or (seconds is not None and seconds <= 0):
                continue
            open_slots = True
            chosen = (
                [self._suspects.popleft()]
                if self._suspects
                else self._next_runs(runs, self._batch_size)
            )
            if chosen:
                held = self._holdings.setdefault(slot.worker, set())
                problems = {
                    key: self._pickled(key) for key in {run.problem_key for run in chosen} - held
                }
                held.update(problems)
                batch = Batch(self._job, chosen, problems, slot.offer.device_index, seconds)
                future = self._submit(slot.worker, worker.run_batch, batch)
                self._flights[slot] = _Flight(future, chosen, time.monotonic())
                self._has_flown = True
        self._returned.extendleft(self._next_runs(runs, 1))
        return open_slots and bool(self._returned or self._suspects)

    def _next_runs(self, runs: Iterator[Run], count: int) -> list[Run]:
        chosen = [self._returned.popleft() for _ in range(min(count, len(self._returned)))]
        return chosen + [run for _, run in zip(range(count - len(chosen)), runs, strict=False)]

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
        address = next((a for a, survey in self._surveys.items() if survey.key == future.key), None)
        if address:
            offers = self._outcome(self._surveys.pop(address), address)
            if isinstance(offers, str):
                self._unusable[address] = offers
            elif offers:
                self._placement.offers[address] = offers
            self._place()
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

    def _land(self, slot: Slot, rows: list[Row]) -> list[Row]:
        flight = self._flights.pop(slot)
        self._returned.extendleft(reversed(flight.runs[len(rows) :]))
        if not rows:
            self._holdings.pop(slot.worker, None)  # it had dropped the problem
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
        if error is None or len(flight.runs) > 1:
            self._suspects.extend(flight.runs)
            return []
        return [
            {**flight.runs[0].row(), "error": error, "share": slot.share, "worker": slot.worker}
        ]

    def _lose(self, slot: Slot) -> list[Row]:
        first, *others = self._flights[slot].runs
        self._deaths[first.seed] += not others
        deadly = self._deaths[first.seed] >= _MOST_DEATHS
        return self._blame(slot, f"killed its worker {_MOST_DEATHS} times" if deadly else None)

    def _abandon_overdue(self) -> list[Row]:
        rows = []
        for slot, flight in list(self._flights.items()):
            if (
                self._timeout
                and slot in self._flights
                and time.monotonic() - flight.sent > self._timeout + worker.BATCH_SECONDS
            ):
                rows += self._blame(slot, f"timed out: still running after {self._timeout:g} s")
                # Only a restart can stop it. A worker without a nanny carries on beside it.
                if self._workers[slot.worker].get("nanny"):
                    for other in [s for s in self._flights if s.worker == slot.worker]:
                        self._blame(other, None)
                    self._client.restart_workers([slot.worker], raise_for_error=False)
                    self._slots = [s for s in self._slots if s.worker != slot.worker]
                    self._next_roll_call = 0
        return rows
