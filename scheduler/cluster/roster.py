"""Keeps track of a cluster's workers as they come and go, and of the slots that they offer."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from clsolvers.errors import DeviceError

from .offers import Survey, survey
from .placement import Placement, Slot

if TYPE_CHECKING:
    from distributed import Client, Future

_SURVEY_SECONDS = 15  # for which to see every worker's hardware, before choosing among it
_QUIET_SECONDS = 10  # without a slot, before saying what is awaited
_LOCAL_PATIENCE_SECONDS = 240  # our own workers wait in no queue


class Roster:
    """`stored` are the shares of hardware that earlier runs had. `is_ours` marks a local cluster."""

    def __init__(
        self,
        client: "Client",
        device: Any,
        *,
        equal_shares: bool,
        is_ours: bool,
        stored: Sequence[str] = (),
    ) -> None:
        self.client = client
        self.is_ours = is_ours
        self.workers: dict[str, Any] = {}
        self._device = device
        self._found: dict[str, Survey] = {}
        self._placements = {on_host: Placement(equal_shares, stored) for on_host in (False, True)}
        self._surveys: dict[str, Future[Any]] = {}
        self._unusable: dict[str, str] = {}
        self._last_had_slots = time.monotonic()
        self._has_placed = self._has_said = False

    def roll_call(self, submit: Callable[..., "Future[Any]"]) -> None:
        client = self.client
        try:
            if client.status != "running" or client.scheduler is None:
                raise OSError(f"the client is {client.status}")
            self.workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"]
        except OSError as error:
            raise ConnectionError(
                f"Lost the Dask scheduler ({error}). A store keeps the finished runs."
            ) from None
        for table in (self._found, self._surveys, self._unusable):
            for address in table.keys() - self.workers.keys():
                del table[address]
        for address in self.workers.keys() - {*self._found, *self._surveys, *self._unusable}:
            threads = self.workers[address]["nthreads"]
            self._surveys[address] = submit(address, survey, self._device, threads)

    @property
    def has_gpus(self) -> bool:
        return any(offer.is_gpu for found in self._found.values() for offer in found.devices)

    def surveyed_by(self, future: "Future[Any]") -> str | None:
        return next((a for a, asked in self._surveys.items() if asked.key == future.key), None)

    def enter(self, address: str, found: Survey | str | None) -> None:
        del self._surveys[address]
        if isinstance(found, str):
            self._unusable[address] = f"No Dask worker has a usable device. {found}"
        elif found:
            self._found[address] = found

    def strike_off(self, address: str) -> None:
        self._found.pop(address, None)

    def retire(self, slot: Slot, fault: str) -> None:
        """Take one of a worker's devices out of the job."""
        if slot.worker not in self._found:
            return
        index = slot.offer.device_index
        left = Survey(
            *([o for o in offers if o.device_index != index] for offers in self._found[slot.worker])
        )
        self._found[slot.worker] = left
        if not left.devices:
            self.strike_off(slot.worker)
            self._unusable[slot.worker] = (
                f"No Dask worker has a device left. On {slot.worker}, {fault}"
            )
        if len(self._unusable) < len(self.workers):
            warnings.warn(
                f"The other devices take over the runs of {slot.worker}: {fault}", stacklevel=2
            )

    def distrust(self, address: str, problem: str, reason: str) -> None:
        self.strike_off(address)
        complaint = (
            f"does not compute the same function as this process for {problem!r}: {reason}. Install "
            "the same packages and files on every worker, and restart them."
        )
        self._unusable[address] = f"No Dask worker can be used. {address} {complaint}"
        if len(self._unusable) < len(self.workers):
            warnings.warn(f"The worker {address} gets no runs. It {complaint}", stacklevel=2)

    def slots(self, *, on_host: bool) -> list[Slot]:
        waited = time.monotonic() - self._last_had_slots
        if self._surveys and not self._has_placed and waited < _SURVEY_SECONDS:
            return []
        placement = self._placements[on_host]
        placement.offers = {
            address: found.host if on_host else found.devices
            for address, found in self._found.items()
        }
        slots = placement.slots()
        if slots:
            self._last_had_slots, self._has_placed, self._has_said = time.monotonic(), True, False
        elif self.workers and len(self._unusable) == len(self.workers):
            raise DeviceError(next(iter(self._unusable.values())))
        elif self.is_ours and waited > _LOCAL_PATIENCE_SECONDS:
            raise DeviceError(f"No local worker has offered a device for {waited:.0f} s.")
        elif waited > _QUIET_SECONDS and not self._has_said and not self.is_ours:
            self._has_said = True
            warnings.warn(
                f"Waiting for {self._awaited()}. Ctrl-C keeps the finished runs.", stacklevel=2
            )
        return slots

    def _awaited(self) -> str:
        if self._surveys:
            return "the Dask workers to test their devices"
        if self.workers:
            return "a Dask worker with the same hardware as the earlier runs had"
        if requested := len(getattr(self.client.cluster, "requested", ())):
            return f"a Dask worker: {requested} are requested, and none has started yet"
        return "a Dask worker: start one with `dask worker ADDRESS`, or scale the cluster"
