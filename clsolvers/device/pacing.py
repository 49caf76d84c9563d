"""Cuts work into launches short enough for deadlines, Ctrl-C and a GPU's watchdog."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from clsolvers.device.builder import machine_cores
from clsolvers.device.discovery import Device
from clsolvers.device.runtime import Runtime

_LAUNCH_SECONDS = 0.04
_WORST_SECONDS = 0.5  # for a launch in which every evaluation takes as long as it can


class Model(NamedTuple):
    """A rough account of a device's speed.

    Decisions that must repeat from run to run are made by this model, never by the clock.
    """

    width: int  # the fewest searches that keep the device busy
    per_second: float  # vector additions by each of them
    units: int

    @staticmethod
    def of(runtime: Runtime, *, repeatable: bool) -> "Model":
        return Model.of_device(runtime.device, runtime.layout.dtype, repeatable=repeatable)

    @staticmethod
    def of_device(device: Device, dtype: str, *, repeatable: bool) -> "Model":
        """A `repeatable` model ignores any cap on a CPU's threads, or a seed's result would depend
        on how a sweep divides the cores."""
        is_double = dtype == "float64"
        if device.kind == "cpu":
            cores = machine_cores() if repeatable else min(machine_cores(), device.compute_units)
            return Model((8 if is_double else 16) * cores, 2.5e9, cores)
        # Four work-items a lane hide its latency. About half of their instructions are arithmetic.
        lanes, megahertz, slowdown = device.arithmetic
        rate = 1e6 * megahertz / 8 / (max(slowdown / 2, 2) if is_double else 1)
        return Model(4 * lanes * device.compute_units, rate, device.compute_units)

    def throughput(self, searches: float) -> float:
        return min(searches, self.width) * self.per_second

    def seconds(self, searches: int, operations: float) -> float:
        return operations * max(searches / self.width, 1) / self.per_second


class Pacer:
    """Learns how long one kernel takes per work-item and step."""

    def __init__(self, runtime: Runtime, operations: float | None, worst: float = 0) -> None:
        """`operations` per search and step, if known, only sets the size of the first launch.
        `worst` is what a step may take if loops run long, and bounds every launch."""
        layout = runtime.layout
        self._runtime = runtime
        model = Model.of(runtime, repeatable=False)
        self._least_items = max(runtime.device.compute_units, 1) * layout.group
        self._limit = float(self._least_items)  # item-steps between two looks at the clock
        if operations is not None:
            searches = self._least_items * layout.lanes
            step = model.seconds(searches, operations)
            self._limit *= max(_LAUNCH_SECONDS / 4 / step, 1)
        steps = (
            _WORST_SECONDS / model.seconds(self._least_items * layout.lanes, worst)
            if worst
            else math.inf
        )
        self._most = self._least_items * max(steps, 1)
        self._limit = min(self._limit, self._most)
        self._queued = 0
        self._since = 0.0

    def tiles(
        self, items: int, steps: int, *, grain: int = 1, phase: int = 0
    ) -> Iterator[tuple[int, int, int, int]]:
        """Yield (first item, end item, first step, steps), waiting for the device now and then.

        Steps are cut only where their number plus `phase` is a multiple of `grain`.
        """
        step = 0
        while step < steps:
            count = max(int(self._limit // max(items, self._least_items)), 1)
            count = min(count + -(step + count + phase) % grain, steps - step)
            first = 0
            while first < items:
                shares = math.ceil(self._limit / count / self._least_items)
                end = min(first + shares * self._least_items, items)
                if not self._queued:
                    self._since = time.perf_counter()
                yield first, end, step, count
                self._queued += max(end - first, self._least_items) * count
                if self._queued >= self._limit / 2:
                    self._runtime.queue.finish()
                    self.caught_up()
                first = end
            step += count

    def caught_up(self) -> None:
        """Note that the queue is empty, and learn from how long that took."""
        if self._queued:
            rate = self._queued / max(time.perf_counter() - self._since, 1e-6)
            limit = min(rate * _LAUNCH_SECONDS, self._limit * 8, self._most)
            self._limit = max(limit, self._least_items)
            self._queued = 0
