"""Many searches on the device, advanced together by one method's kernel."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from clsolvers.box import Vector
from clsolvers.device.layout import COUNT_ROW, HEADER_ROWS, RECORD_ROW
from clsolvers.device.pacing import Pacer
from clsolvers.device.runtime import Buffer
from clsolvers.device.sources import declared_struct
from clsolvers.methods.base import Round
from clsolvers.methods.task import Form, Task

_BEGIN, _ADVANCE, _ADVANCE_AND_REMEMBER, _PROPOSE, _ACCEPT = range(5)

_SLICE_SECONDS = 0.02  # modelled work between two tallies, at most
_LAUNCH_SECONDS = 2e-5  # what a launch adds to the model
_MOST_STEPS = 1 << 20  # between two tallies: counts must stay exact in float32
_GRACE_SECONDS = 0.1  # for a slice to end by itself after Ctrl-C, which keeps it resumable
_MAIL_SCALARS = 1 << 22
_LONGEST_RUN = 64  # as in steps.cl
_WIDE_FROM = 128  # times the device's width: for fewer searches, another build does not pay
_HOST_ITERATION = 64  # steps between two tallies on the host, at most


@dataclass
class _Size:
    """Recalled, because a default may have followed what was left of the budget."""

    searches: int


@dataclass
class _Progress:
    active: int
    live: int
    step: int = 0
    best: float = math.inf
    tallied_step: int = 0
    charged: int = 0  # since the last tally: an upper bound on the evaluations made
    work: float = 0.0  # modelled seconds since the last tally
    begun: bool = False


class Population:
    """`rows` are the method's own, `period` its steps in an iteration, and `cost` the operations
    that it adds to a step. `options` fill in the kernel's Options, and may change between launches.
    """

    def __init__(
        self,
        task: Task,
        method: str,
        file: str,
        *,
        size: int,
        options: dict[str, float],
        form: Form = "full",
        rows: int = 0,
        period: int = 1,
        cost: float = 0,
        started: int = 1,
    ) -> None:
        self.task = task
        self.method = method
        self.size = size = task.recall(_Size(size)).searches
        self.options = options
        self.period = period
        self.runtime = runtime = task.runtime
        self.shared: Buffer = runtime.nothing
        self.best_point: Vector | None = None
        shop, dtype = task.shop, runtime.layout.dtype
        source, self._constants = shop.load(form)
        self._grain = _LONGEST_RUN if source.incremental else 1
        self.layout = runtime.layout
        if size >= _WIDE_FROM * task.width:
            with task.ledger.compiling():
                self.layout = runtime.wide_layout(incremental=bool(source.incremental))
        self.point_row = HEADER_ROWS + source.rows
        self.rows = self.point_row + 2 * task.dim + rows
        if self.rows * self.layout.tile >= 1 << 31:
            raise ValueError(f"{method} needs too much memory for {task.dim:,} variables")
        purpose = f"A population of {size:,} with {task.dim:,} variables"
        self.memory = task.buffer("memory", self.layout.padded(size) * self.rows, purpose)
        self._progress = task.recall(_Progress(active=size, live=size))

        box, start = task.ledger.box, task.start
        given = box.search_low if start is None else start
        integer = box.integer[box.free]
        self.box = runtime.upload(np.concatenate([box.search_low, box.search_high, given, integer]))
        objective = "#define INTEGERS\n" * bool(integer.any()) + source.text
        self._started = 0 if start is None else started
        self._slots = (
            min(max(_MAIL_SCALARS // (size * (3 + task.dim)), 1), 4096) if task.on_host else 0
        )
        self._mail = runtime.allocate(self._slots * size * (3 + task.dim), purpose)
        self._report = runtime.allocate(1 + task.dim, purpose)
        self._sums = runtime.allocate(4, purpose)
        self._structs = (
            declared_struct(file, "Options", dtype),
            declared_struct("steps.cl", "Launch", dtype),
        )
        self._election = declared_struct("elect.cl", "Election", dtype)

        with task.ledger.compiling():
            idle = self._arguments(_BEGIN, 0, 0, 0, 0)
            self._kernel = runtime.kernel(file, "steps", idle, objective, self.layout)
            nobody = [runtime.nothing] * 3 + [self._election.zeros]
            self._elect = runtime.kernel("elect.cl", "elect", nobody, layout=self.layout)
        operations = source.cost + cost + 20
        opaque = shop.program is not None and shop.program.is_opaque
        pacer = Pacer(runtime, None if opaque else operations)
        self._pacer = shop.pacers.setdefault((file, operations), pacer)
        self._step_seconds = task.model.seconds(size, operations)
        shop.tallies[task.path] = self.tally
        if not self._progress.begun:
            self._launch_all(_BEGIN)
            self._progress.begun = True

    @property
    def step(self) -> int:
        return self._progress.step

    @property
    def best(self) -> float:
        """The least merit, as of the last tally."""
        return self._progress.best

    @property
    def running(self) -> bool:
        if self.task.evals_left < self._progress.active:
            self.tally()  # finished searches may have spent less than was charged
        return self._progress.live > 0 and not self.task.is_spent

    def kernel_step(self) -> int:
        """The step's number for the kernel, which counts in 32 bits."""
        wrap = max((1 << 30) // self.period, 1) * self.period
        return self.step if self.step < wrap else wrap + self.step % wrap

    def advance(self, steps: float = math.inf) -> None:
        """Take up to `steps` steps: at least one, and no more than make a short slice of work."""
        progress, task = self._progress, self.task
        progress.active = int(min(progress.active, task.evals_left))
        steps = min(steps, task.evals_left / progress.active)
        if task.on_host:
            self._advance_on_host(int(min(steps, self._slots)))
            return
        due = self._slice_steps() - (progress.step - progress.tallied_step)
        count = int(max(min(steps, due), 1))
        self._launch_steps(count)
        work = count * self._step_seconds + _LAUNCH_SECONDS
        progress.step += count
        progress.work += work
        progress.charged += count * progress.active
        task.charge(count * progress.active)
        if count >= due or progress.work >= _SLICE_SECONDS or task.shop.torn:
            self.tally()

    def _slice_steps(self) -> float:
        """Slices start short and grow. They follow the model and not the clock, since what a
        tally finds steers methods, and a seed must give the same result every time."""
        grown = self.task.ledger.accounts.work / 8 / self._step_seconds
        wanted = max(self.period, 3 * self._progress.tallied_step, grown)
        return int(min(wanted, _SLICE_SECONDS / self._step_seconds, _MOST_STEPS))

    def _arguments(self, task: int, first: int, end: int, step: int, steps: int) -> list[Any]:
        options, launch = self._structs
        fields = {
            "seed": self.task.seed,
            "bar": self._progress.best,
            "task": task,
            "first_item": first,
            "end_item": end,
            "step": step,
            "steps": steps,
            "population": self.size,
            "active": self._progress.active,
            "started": self._started,
            "dim": self.task.dim,
            "rows": self.rows,
        }
        buffers = [self.memory, self.box, *self._constants, self.shared, self._mail]
        return [*buffers, options.pack(self.options), launch.pack(fields)]

    def _launch_all(self, task: int, steps: int = 0) -> None:
        items = self.layout.items(self.size)
        for first in range(0, items, self._pacer.most_items):
            end = min(first + self._pacer.most_items, items)
            self._launch(task, first, end, self.kernel_step(), steps)

    def _launch_steps(self, steps: int) -> None:
        ledger, began, base = self.task.ledger, time.perf_counter(), self.kernel_step()
        items = self.layout.items(self.size)
        tiles = self._pacer.tiles(items, steps, grain=self._grain, phase=base - 1)
        for first, end, done, count in tiles:
            overdue = ledger.interrupted and time.perf_counter() - began > _GRACE_SECONDS
            if (first or done) and (overdue or ledger.out_of_time()):
                self.task.shop.torn = True
                self._launch_all(_ADVANCE_AND_REMEMBER)
                return
            task = _ADVANCE_AND_REMEMBER if done + count == steps else _ADVANCE
            self._launch(task, first, end, base + done, count)

    def _launch(self, task: int, first: int, end: int, step: int, steps: int) -> None:
        self.runtime.launch(
            self._kernel, end - first, self._arguments(task, first, end, step, steps)
        )

    def _advance_on_host(self, steps: int) -> None:
        progress, task, runtime = self._progress, self.task, self.runtime
        accounts, width = task.ledger.accounts, 3 + task.dim
        task.shop.torn = True
        self._launch_all(_PROPOSE, steps)
        mail = runtime.download(self._mail, self.size * width).reshape(-1, width)
        steps = int(mail[:, 2].min())
        if steps > 1:
            mail = runtime.download(self._mail, steps * self.size * width).reshape(-1, width)
        progress.live = int((mail[: self.size, 0] >= 0).sum())
        wanted = mail[:, 0] > 0
        points = mail[wanted, 3:].astype(np.float64)
        if len(points):
            merits = task.shop.host(points, self.method)
            with np.errstate(over="ignore"):
                mail[wanted, 2] = merits
            least = int(np.where(np.isnan(merits), np.inf, merits).argmin())
            if mail[wanted, 2][least] < progress.best:
                progress.best, self.best_point = float(mail[wanted, 2][least]), points[least]
        runtime.write(self._mail, mail)
        self._launch_all(_ACCEPT, steps)
        task.shop.torn = False
        task.charge(len(points))
        accounts.iterations += len(points) / (self.size * self.period)
        accounts.work += len(points)
        progress.step += steps
        if progress.step - progress.tallied_step >= min(self.period, _HOST_ITERATION):
            progress.tallied_step = progress.step
            task.ledger.entries += 1

    def elect(
        self, key_row: int, out: Buffer, copied: range = range(0), summed_row: int = 0
    ) -> None:
        """Write the least value of a row to `out`, and after it the `copied` rows of that search."""
        election = {
            "population": self.size,
            "rows": self.rows,
            "key_row": key_row,
            "summed_row": summed_row,
            "first_copied_row": copied.start,
            "copied_rows": len(copied),
        }
        self.runtime.launch(
            self._elect, 1, [self.memory, self._sums, out, self._election.pack(election)]
        )

    def sum_rows(self, row: int) -> tuple[int, int]:
        """The sums of a row and the next, which hold whole numbers. The first is cleared."""
        self.elect(RECORD_ROW, self._report, summed_row=row)
        first, second = self.runtime.download(self._sums, 2, np.int64).tolist()
        return first, second

    def tally(self) -> None:
        """Bring the ledger up to date with the device."""
        progress, task = self._progress, self.task
        if not progress.charged:
            return
        record = self.point_row + task.dim
        self.elect(RECORD_ROW, self._report, range(record, record + task.dim), COUNT_ROW)
        evaluations, progress.live = self.runtime.download(self._sums, 2, np.int64).tolist()
        report = self.runtime.download(self._report, 1 + task.dim).astype(np.float64)
        self._pacer.caught_up()
        accounts = task.ledger.accounts
        accounts.nfev += evaluations
        accounts.iterations += evaluations / (self.size * self.period)
        # Finished searches cost nothing once their neighbours in a work-item have finished too.
        accounts.work += progress.work * min(2 * evaluations / progress.charged, 1)
        task.charge(evaluations - progress.charged)
        progress.charged, progress.work, progress.tallied_step = 0, 0.0, progress.step
        if report[0] < progress.best or self.best_point is None:
            progress.best, self.best_point = float(report[0]), report[1:]
            # The kernels rank inf as the largest number, and NaN as inf.
            largest = float(np.finfo(self.runtime.dtype).max)
            merit = {largest: math.inf, math.inf: math.nan}.get(progress.best, progress.best)
            task.ledger.claim(report[1:], merit, self.method)
        task.ledger.entries += 1

    def finish(self, last_step: float = math.inf) -> Round:
        """Advance until the searches finish, reach `last_step` or spend their budget."""
        while self.running and self.step < last_step:
            self.advance(last_step - self.step)
            yield
