"""Decides which worker drives which device."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .offers import Offer


class Slot(NamedTuple):
    """A place for one run at a time."""

    worker: str
    offer: Offer

    @property
    def share(self) -> str:
        """The hardware that a run gets here."""
        units = "" if self.offer.is_gpu else f", {self.offer.compute_units} thread"
        return self.offer.name + units + ("s" if units and self.offer.compute_units > 1 else "")


def threads_in(share: str | None) -> int | None:
    count, _, word = (share or "").rpartition(", ")[2].partition(" ")
    return int(count) if word.startswith("thread") else None


class Placement:
    """With `equal_shares`, only one kind of hardware is used: the first of the `stored` shares that
    any worker has, and otherwise the kind that there is most of."""

    def __init__(self, equal_shares: bool, stored: Sequence[str] = ()) -> None:
        self.offers: dict[str, list[Offer]] = {}
        self._equal_shares = equal_shares
        self._stored = stored
        self._share: str | None = None
        self._slots: dict[tuple[object, ...], Slot] = {}
        self._left_idle: set[str] = set()

    def slots(self) -> list[Slot]:
        """Call after `offers` has changed. Slots whose worker is still there stay as they are."""
        self._slots = {
            key: slot
            for key, slot in self._slots.items()
            if slot.offer in self.offers.get(slot.worker, ())
        }
        load = Counter(slot.worker for slot in self._slots.values())
        candidates = [
            Slot(worker, offer) for worker, offers in self.offers.items() for offer in offers
        ]
        for identity in dict.fromkeys(slot.offer.identity for slot in candidates):
            if identity not in self._slots:
                able = [slot for slot in candidates if slot.offer.identity == identity]
                chosen = self._slots[identity] = min(
                    able,  # dask-cuda lists a worker's own card first
                    key=lambda s: (load[s.worker], self.offers[s.worker].index(s.offer)),
                )
                load[chosen.worker] += 1
        slots = list(self._slots.values())
        return self._alike(slots) if self._equal_shares and slots else slots

    def _alike(self, slots: list[Slot]) -> list[Slot]:
        units: Counter[str] = Counter()
        for slot in slots:
            units[slot.share] += slot.offer.compute_units * (100 if slot.offer.is_gpu else 1)
        if self._share is None:
            self._share = next((share for share in self._stored if share in units), None)
        if self._share is None:
            if self._stored:
                warnings.warn(
                    f"The stored runs each had {self._stored[0]}, which no worker offers now. "
                    "Time-limited results on other hardware do not compare fairly; see the `share` column.",
                    stacklevel=2,
                )
            self._share = units.most_common(1)[0][0]
        for other in units.keys() - self._left_idle - {self._share}:
            self._left_idle.add(other)
            warnings.warn(
                f"Time-limited runs all get {self._share}, to be comparable, so {other} stays idle. "
                "With max_evals instead, every device is used.",
                stacklevel=2,
            )
        return [slot for slot in slots if slot.share == self._share]
