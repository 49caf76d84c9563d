"""Searches whose kernel evaluates the objective itself, for many steps a launch."""

import math
import time

import numpy as np

from clsolvers.device.layout import COUNT_ROW, RECORD_ROW
from clsolvers.device.pacing import Pacer
from clsolvers.search.context import Round
from clsolvers.search.fusing import Loaded, StepKernel
from clsolvers.search.populations import marks, slices
from clsolvers.search.populations.base import Action, Population

_GRACE_SECONDS = 0.1  # for a slice to end by itself after Ctrl-C, which keeps it resumable
_LONGEST_RUN = 64  # as in steps.cl
_BLOCK_BYTES = 400_000  # within a core's second-level cache


class DevicePopulation(Population):
    def _set_up(self) -> Loaded:
        context, shared, form = self.context, self.context.shared, self._form
        assert form
        self._step_seconds = context.model.seconds(self.size, form.cost + self._own_cost)
        self._make_room(self._marking.room)
        key = (self.method.kernel, form, self.layout)
        if key not in shared.kernels:
            # An incremental step is so short that interpreting it takes some twenty times as long.
            # Other compilers than PoCL's may also paste the interpreter in for each of its uses.
            is_slow = form.incremental and (context.is_whole or not self.layout.pocl_cpu)
            waits = shared.builds_first or is_slow
            shared.kernels[key] = StepKernel(
                self.runtime,
                context.accounts,
                self.method.kernel,
                self.layout,
                form,
                self._own_cost,
                waits,
            )
        self._kernel = shared.kernels[key]
        loaded = self._kernel.current()
        self._began = context.accounts.elapsed
        return loaded

    @property
    def _pacer(self) -> Pacer:
        assert self._loaded.pacer
        return self._loaded.pacer

    def _make_room(self, room: int) -> None:
        self._marking.room = room
        scalars = 2 * room * self.layout.items(self.size)
        self._mail = self.context.buffer("marks", max(scalars, 1), self._purpose)

    def _start_marking(self, steps: int) -> None:
        accounts, marking = self.context.accounts, self._marking
        age = marks.age_after(accounts.totals.nfev, self._progress.active)
        marking.first_age = marking.last_age = age
        marking.head_start = (age - self.kernel_step()) % (1 << 32)
        self._began = accounts.elapsed
        room = marks.marks_until(age + steps) - marks.marks_until(age)
        if room > marking.room:
            self._make_room(room)

    def _advance(self, steps: float) -> Round:
        progress, context = self._progress, self.context
        if not progress.charged:
            self._loaded = self._kernel.current()
            work = context.accounts.totals.work
            length = slices.length(self._step_seconds, self.period, progress.step, work)
            progress.slice_end = progress.step + max(length, 1)
            self._start_marking(max(length, 1))
        due = progress.slice_end - progress.step
        count = int(max(min(steps, due), 1))
        self._launch_steps(count)
        self._marking.last_age += count
        progress.step += count
        progress.work += count * self._step_seconds + slices.LAUNCH_SECONDS
        progress.charged += count * progress.active
        context.charge(count * progress.active)
        if count >= due or progress.work >= slices.LONGEST_SECONDS or context.shared.torn:
            self.tally()
        return iter(())

    def _launch_steps(self, steps: int) -> None:
        accounts, began, base = self.context.accounts, time.perf_counter(), self.kernel_step()
        grain = _LONGEST_RUN if self._incremental else 1
        tiles = self._pacer.tiles(self.layout.items(self.size), steps, grain=grain, phase=base - 1)
        for first, end, done, count in tiles:
            overdue = accounts.interrupted and time.perf_counter() - began > _GRACE_SECONDS
            if (first or done) and (overdue or accounts.out_of_time()):
                self.context.shared.torn = True
                self._launch_all(Action.ADVANCE_AND_REMEMBER)
                return
            action = Action.ADVANCE_AND_REMEMBER if done + count == steps else Action.ADVANCE
            self._launch(action, first, end, base + done, count)

    def tally(self) -> None:
        progress, context = self._progress, self.context
        if not progress.charged:
            return
        record = self.point_row + context.dim
        marked = 0 if context.shared.torn else self._marking.count
        self.elect(RECORD_ROW, self._report, range(record, record + context.dim), COUNT_ROW, marked)
        evaluations, progress.live, *counts = self.runtime.download(
            self._sums, 2 + marked, np.int64
        ).tolist()
        report = self.runtime.download(self._report, 1 + context.dim + marked).astype(np.float64)
        self._pacer.caught_up()
        totals = context.accounts.totals
        before, seconds = totals.nfev, context.accounts.elapsed - self._began
        self._kernel.note(seconds)
        totals.nfev += evaluations
        totals.iterations += evaluations / (self.size * self.period)
        # Finished searches cost nothing once their neighbours in a work-item have finished too.
        totals.work += progress.work * min(2 * evaluations / progress.charged, 1)
        context.charge(evaluations - progress.charged)
        progress.charged, progress.work, progress.tallied_step = 0, 0.0, progress.step
        if report[0] < progress.best or self.best_point is None:
            progress.best, self.best_point = float(report[0]), report[1 : 1 + context.dim]
            # The kernels rank inf as the largest number, and NaN as inf.
            largest = float(np.finfo(self.runtime.dtype).max)
            merit = {largest: math.inf, math.inf: math.nan}.get(progress.best, progress.best)
            way = (
                (before + count, self._began + seconds * count / max(evaluations, 1), least)
                for count, least in zip(counts, report[1 + context.dim :].tolist(), strict=True)
                if least < largest
            )
            context.accounts.claim(self.best_point, merit, self.method.name, way)
        context.accounts.entries += 1


class PopulationInStep(DevicePopulation):
    """Searches that read their neighbours. Several steps take a launch each, or go in blocks."""

    def _launch(self, action: Action, first: int, end: int, step: int, steps: int) -> None:
        if steps <= 1:
            super()._launch(action, first, end, step, steps)
            return
        layout, cores = self.layout, self.runtime.device.compute_units
        size = end * self.rows * layout.lanes * self.runtime.dtype.itemsize
        blocks = cores * math.ceil(size / _BLOCK_BYTES / cores)
        run = end // blocks // 2 if layout.runs_blocks else 0
        for done in range(0, steps, max(run, 1)):
            if run > 1:
                for phase in (Action.INSIDE_BLOCKS, Action.ACROSS_BLOCKS):
                    super()._launch(phase, 0, blocks, step + done, min(run, steps - done))
            else:
                super()._launch(action, first, end, step + done, 1)
