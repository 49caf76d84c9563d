"""Many searches in device memory, advanced together by one method's kernel.

`on_device` and `on_host` add the two ways of evaluating their trials.
"""

import enum
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from clsolvers.compiler.program import Use
from clsolvers.device.layout import HEADER_ROWS, RECORD_ROW
from clsolvers.device.runtime import Buffer
from clsolvers.device.sources import Recipe, declared_struct
from clsolvers.objective.box import Vector
from clsolvers.search.context import Context, Round
from clsolvers.search.fusing import Loaded, wait_for
from clsolvers.search.populations.marks import MOST_MARKS, Marking

_WIDE_FROM = 128  # times the device's width: for fewer searches, another build does not pay
_ELECTED_A_PART = 256


class Action(enum.IntEnum):
    """What a launch does. steps.cl has the same list."""

    BEGIN = 0
    ADVANCE = 1
    ADVANCE_AND_REMEMBER = 2
    PROPOSE = 3
    ACCEPT = 4
    INSIDE_BLOCKS = 5
    ACROSS_BLOCKS = 6


class Algorithm(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def kernel(self) -> str: ...

    @property
    def form(self) -> Use: ...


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
    slice_end: int = 0
    charged: int = 0  # since the last tally: an upper bound on the evaluations made
    work: float = 0.0  # modelled seconds since the last tally
    begun: bool = False


class Population:
    """`rows` are the method's own, `period` its steps in an iteration, and `cost` the operations
    that it adds to a step. `options` fill in the kernel's Options, and may change between launches.
    """

    def __init__(
        self,
        context: Context,
        method: Algorithm,
        *,
        size: int,
        options: dict[str, float],
        form: Use | None = None,
        rows: int = 0,
        period: int = 1,
        cost: float = 0,
        started: int = 1,
        in_step: bool = False,
        may_widen: bool = True,
    ) -> None:
        self.context = context
        self.method = method
        self.size = size = context.recall(_Size(size)).searches
        self.options = options
        self.period = period
        self.runtime = runtime = context.runtime
        self.shared: Buffer = runtime.nothing
        self.best_point: Vector | None = None
        self._in_step = in_step
        dtype = runtime.layout.dtype
        self._use = form or method.form
        self._form = context.shared.form(self._use)
        self._incremental = self._form is not None and self._form.incremental
        self._own_cost = cost + 20
        self.layout = runtime.layout
        if may_widen and size >= _WIDE_FROM * context.width:
            with context.accounts.compiling():
                self.layout = runtime.wide_layout(incremental=self._incremental)
        self.point_row = HEADER_ROWS + (self._form.kept_rows if self._form else 0)
        self.rows = self.point_row + 2 * context.dim + rows
        if self.rows * self.layout.tile >= 1 << 31:
            raise ValueError(f"{method.name} needs too much memory for {context.dim:,} variables")
        self._purpose = purpose = f"A population of {size:,} with {context.dim:,} variables"
        self.memory = context.buffer("memory", self.layout.padded(size) * self.rows, purpose)
        self._progress = context.recall(_Progress(active=size, live=size))

        box, start = context.accounts.box, context.start
        given = box.search_low if start is None else start
        integer = box.integer[box.free]
        self.box = runtime.upload(np.concatenate([box.search_low, box.search_high, given, integer]))
        self._started = 0 if start is None else started
        self._mail: Buffer = runtime.nothing
        self._report = runtime.allocate(1 + context.dim + MOST_MARKS, purpose)
        self._sums = runtime.allocate(2 * (3 + MOST_MARKS), purpose)
        self._parts = self.parts(_ELECTED_A_PART)
        self._reports = [
            runtime.allocate(2 * (3 + MOST_MARKS) * self._parts, purpose)
            if self._parts > 1
            else runtime.nothing
            for _ in ("keys", "whole numbers")
        ]
        self._marking = context.recall(Marking())
        self._structs = (
            declared_struct(method.kernel, "Options", dtype),
            declared_struct("steps.cl", "Launch", dtype),
        )
        self._election = declared_struct("elect.cl", "Election", dtype)

        self._loaded = self._set_up()
        self._elect = wait_for(runtime, context.accounts, Recipe("elect.cl", "elect", self.layout))
        context.shared.tallies[context.path] = self.tally
        if not self._progress.begun:
            self._begin()
            self._progress.begun = True

    def _begin(self) -> None:
        self._launch_all(Action.BEGIN)

    def _set_up(self) -> Loaded:
        raise NotImplementedError

    def _advance(self, steps: float) -> Round:
        raise NotImplementedError

    def tally(self) -> None:
        """Bring the accounts up to date with the device."""

    @property
    def step(self) -> int:
        return self._progress.step

    @property
    def best(self) -> float:
        """The least merit, as of the last tally."""
        return self._progress.best

    @property
    def running(self) -> bool:
        if self.context.evals_left < self._progress.active:
            self.tally()  # finished searches may have spent less than was charged
        return self._progress.live > 0 and not self.context.is_spent

    def kernel_step(self) -> int:
        """The step's number for the kernel, which counts in 32 bits."""
        wrap = max((1 << 30) // self.period, 1) * self.period
        return self.step if self.step < wrap else wrap + self.step % wrap

    def advance(self, steps: float = math.inf) -> Round:
        """Take up to `steps` steps: at least one, and no more than make a short slice of work.
        It yields only while it waits for the host."""
        progress, left = self._progress, self.context.evals_left
        progress.active = int(min(progress.active, left))
        return self._advance(min(steps, left / progress.active))

    def finish(self, last_step: float = math.inf) -> Round:
        """Advance until the searches finish, reach `last_step` or spend their budget."""
        while self.running and self.step < last_step:
            yield from self.advance(last_step - self.step)
            yield

    def _launch(self, action: Action, first: int, end: int, step: int, steps: int) -> None:
        kernel, constants, slots, _ = self._loaded
        shared = slots.share(end - first)
        options, launch = self._structs
        fields = {
            "seed": self.context.seed,
            "bar": self._progress.best,
            "action": action,
            "first_item": first,
            "end_item": end,
            "step": step,
            "steps": steps,
            "population": self.size,
            "active": self._progress.active,
            "started": self._started,
            "dim": self.context.dim,
            "rows": self.rows,
            "head_start": self._marking.head_start,
            "first_age": self._marking.first_age,
            "marks": self._marking.room,
        }
        buffers = [self.memory, slots.scratch, self.box, *constants, self.shared, self._mail]
        structs = [options.pack(self.options), launch.pack(fields | shared)]
        self.runtime.launch(kernel, shared["slots"], buffers + structs)

    def _launch_all(self, action: Action, steps: int = 0) -> None:
        self._launch(action, 0, self.layout.items(self.size), self.kernel_step(), steps)

    def elect(
        self,
        key_row: int,
        out: Buffer,
        copied: range = range(0),
        summed_row: int = 0,
        marks: int = 0,
    ) -> None:
        """Write the least value of a row to `out`, and after it the `copied` rows of that search."""
        election = {
            "population": self.size,
            "rows": self.rows,
            "key_row": key_row,
            "summed_row": summed_row,
            "first_copied_row": copied.start,
            "copied_rows": len(copied),
            "marks": marks,
            "room_for_marks": self._marking.room,
            "items_a_part": -(-self.layout.items(self.size) // self._parts),
            "parts": self._parts,
        }
        buffers = [self.memory, self._sums, out, self._mail, *self._reports]
        for is_combining in range(1 + (self._parts > 1)):
            packed = self._election.pack({**election, "is_combining": is_combining})
            self.runtime.launch_groups(
                self._elect, 1 if is_combining else self._parts, [*buffers, packed]
            )

    def parts(self, least: int) -> int:
        """How many work-groups share a reduction, each with `least` searches or more. With the square
        root of the size, they and the one that combines their answers take equally long."""
        if self.layout.group == 1:
            return 1
        return -(-self.size // max(least, math.isqrt(self.size)))

    def sum_rows(self, row: int) -> tuple[int, int]:
        """The sums of a row and the next, which hold whole numbers. The first is cleared."""
        self.elect(RECORD_ROW, self._report, summed_row=row)
        first, second = self.runtime.download(self._sums, 2, np.int64).tolist()
        return first, second
