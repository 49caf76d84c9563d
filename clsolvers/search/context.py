"""What the driver hands to a method: the objective, a share of the budget, and a memory."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from clsolvers.compiler.emit.forms import Form
from clsolvers.compiler.program import Program, Use
from clsolvers.device import pacing
from clsolvers.device.layout import HEADER_ROWS
from clsolvers.device.runtime import Buffer, Runtime
from clsolvers.objective.box import Vector
from clsolvers.search.accounts import Accounts
from clsolvers.search.desk import Desk
from clsolvers.search.fusing import StepKernel

State = TypeVar("State")

# A round yields after each short piece of work. Whatever it needs after a yield must come from
# `Context.recall` or `Context.buffer`: a run resumed from a checkpoint enters the round at its top.
Round = Iterator[None]

_UNBUDGETED_SECONDS = 1.0  # what a default population aims for when there is no budget
_DEFAULT_BYTES = 1 << 29


class Evaluations(Protocol):
    """Evaluates trials outside the method's kernel, and enters them in the accounts."""

    breadth: int  # evaluations that can run at once

    def submit(self, points: Vector, method: str, use: Use) -> Any:
        """A batch. Its `fresh` points cost an evaluation. Once it has been waited for, its `outputs`
        have a row for each point: the merit, and any derivatives."""

    def wait(self, batch: Any) -> Round: ...

    def further_outputs(self, use: Use) -> int: ...


@dataclass
class SharedState:
    """What all the contexts of one minimisation share."""

    accounts: Accounts
    runtime: Runtime
    program: Program | None  # None if the host evaluates
    host: Evaluations | None  # None if the methods' kernels evaluate
    incremental: bool
    builds_first: bool = (
        False  # fused kernels are awaited, so that the whole search is at one speed
    )
    population_share: float = 1  # of the defaults, lowered once the device's memory has run out
    cases: Any = None  # a search.populations.cases.Cases, where each search has its own
    states: dict[str, Any] = field(default_factory=dict)
    buffers: dict[str, tuple[Buffer, int]] = field(default_factory=dict)
    saved: dict[str, Any] = field(default_factory=dict)  # from a checkpoint, not yet recalled
    tallies: dict[str, Callable[[], None]] = field(default_factory=dict)
    torn: bool = False  # a step was cut short, so the state cannot be resumed
    kernels: dict[tuple[Any, ...], StepKernel] = field(default_factory=dict)

    @property
    def desk(self) -> Desk | None:
        return self.host if isinstance(self.host, Desk) else None

    def form(self, use: Use) -> Form | None:
        """None unless the method's kernel evaluates."""
        if self.host or self.program is None:
            return None
        with self.accounts.compiling():
            return self.program.form("full" if use == "moving" and not self.incremental else use)

    def has_gradient(self, use: Use) -> bool:
        if self.host:
            return self.host.further_outputs(use) > 0
        form = self.form(use)
        return form is not None and form.gradient

    def release(self) -> None:
        """Let go of the device's memory."""
        for table in (self.buffers, self.tallies, self.kernels):
            table.clear()

    def tally(self, prefix: str = "") -> None:
        for path, tally in list(self.tallies.items()):
            if path.startswith(prefix):
                tally()


@dataclass
class Allowance:
    evals: float
    first_second: float
    last_second: float
    start: list[float] | None
    is_whole: bool = True  # False where several contexts take turns
    parents_progress: float = 0.0  # when this context began
    spent: int = 0
    is_cap: bool = False  # `evals` may not be passed, but need not be spent


class Context:
    def __init__(
        self,
        shared: SharedState,
        path: str,
        seed: int,
        allowance: Allowance,
        parent: "Context | None" = None,
    ) -> None:
        self.shared = shared
        self.accounts = shared.accounts
        self.runtime = shared.runtime
        self.dim = shared.accounts.box.dim
        self.on_host = shared.host is not None
        self.model = pacing.Model.of(shared.runtime, repeatable=shared.accounts.time_limit is None)
        self.width = self.model.width
        self.path = path
        self.seed = seed
        self._parent = parent
        self._allowance = self.recall(allowance)

    def child(
        self,
        name: str,
        *,
        start: Vector | None = None,
        share: float = 1,
        evals: float | None = None,
    ) -> "Context":
        """A part of this context, with a share of what is left, or with `evals` and no deadline."""
        now, last = self.accounts.now, self._allowance.last_second
        allowance = Allowance(
            float(np.ceil(self.evals_left * share))
            if evals is None
            else min(evals, self.evals_left),
            now,
            now + (last - now) * share if evals is None else math.inf,
            None if start is None else start.tolist(),
            self._allowance.is_whole and evals is None,
            self.progress,
            is_cap=self._allowance.is_cap and evals is None,
        )
        digest = hashlib.blake2b(f"{self.seed}/{name}".encode(), digest_size=8).digest()
        return Context(self.shared, f"{self.path}{name}/", int.from_bytes(digest), allowance, self)

    def close(self) -> None:
        """Account for this context's work, and free its memory."""
        shared = self.shared
        shared.tally(self.path)
        for table in (shared.states, shared.buffers, shared.saved, shared.tallies):
            for key in [key for key in table if key.startswith(self.path)]:
                del table[key]

    def recall(self, fresh: State) -> State:
        """A dataclass that checkpoints keep: `fresh`, unless the run is being resumed."""
        key = self.path + type(fresh).__name__
        if key not in self.shared.states:
            self.shared.states[key] = (
                type(fresh)(**self.shared.saved.pop(key)) if key in self.shared.saved else fresh
            )
        state: State = self.shared.states[key]
        return state

    def buffer(self, name: str, scalars: int, purpose: str) -> Buffer:
        """Device memory that checkpoints keep."""
        key = self.path + name
        saved = self.shared.saved.pop(key, None)
        memory = (
            self.runtime.allocate(scalars, purpose) if saved is None else self.runtime.upload(saved)
        )
        self.shared.buffers[key] = (memory, scalars)
        return memory

    @property
    def start(self) -> Vector | None:
        start = self._allowance.start
        return None if start is None else np.array(start)

    @property
    def started(self) -> int:
        """How many of a population's searches begin at a given point."""
        return self.shared.cases.started if self.shared.cases else int(self.start is not None)

    @property
    def spent(self) -> int:
        return self._allowance.spent

    def charge(self, evaluations: int) -> None:
        self._allowance.spent += evaluations
        if self._parent:
            self._parent.charge(evaluations)

    @property
    def evals_left(self) -> float:
        own = self._allowance.evals - self._allowance.spent
        return min(own, self._parent.evals_left) if self._parent else own

    @property
    def seconds_left(self) -> float:
        return self._allowance.last_second - self.accounts.now

    @property
    def is_whole(self) -> bool:
        """False where several methods take turns."""
        return self._allowance.is_whole

    @property
    def is_budgeted(self) -> bool:
        allowance = self._allowance
        return not allowance.is_cap and min(allowance.evals, allowance.last_second) < math.inf

    @property
    def is_spent(self) -> bool:
        return self.evals_left <= 0 or self.seconds_left <= 0

    @property
    def progress(self) -> float:
        """The fraction of the budget that is spent."""
        a = self._allowance
        by_time = (self.accounts.now - a.first_second) / max(a.last_second - a.first_second, 1e-9)
        own = max(a.spent / max(a.evals, 1), by_time)
        if self._parent and a.parents_progress < 1:  # its budget may run out before ours
            own = max(own, (self._parent.progress - a.parents_progress) / (1 - a.parents_progress))
        return min(own, 1.0)

    @property
    def resolution(self) -> float:
        """The default end of local convergence, as a fraction of a variable's range."""
        return 1e-12 if self.runtime.dtype == np.float64 else 1e-7

    @property
    def breadth(self) -> int:
        return self.shared.host.breadth if self.shared.host else 1

    @property
    def on_gpu(self) -> bool:
        return self.runtime.device.kind != "cpu" and not self.on_host

    @property
    def _default_bytes(self) -> float:
        if not self.on_gpu:
            return _DEFAULT_BYTES
        memory = self.runtime.device.memory
        return memory / 8 if self.is_whole else min(memory / 32, _DEFAULT_BYTES / 2)

    def affordable(
        self, use: Use, *, device: int, host: int, steps: float, rows: int, least: int = 1
    ) -> int:
        """A default population: up to `device` or `host` searches, if each can have `steps`."""
        form = self.shared.form(use)
        if form is None:
            count = float(host * (4 if self.accounts.objective.vectorized and host > 1 else 1))
            count = max(count, self.breadth if host > 1 and self.is_whole else 0)
        else:
            seconds = self._allowance.last_second - self._allowance.first_second
            seconds = seconds if self.is_budgeted else _UNBUDGETED_SECONDS
            if not self._allowance.is_whole:  # a part of a portfolio stays small
                seconds = 0
            in_time = seconds / self.model.seconds(self.width, steps * (form.cost + 20))
            count = min(device, self.width * max(in_time, 1))
        size = (
            HEADER_ROWS + (form.kept_rows if form else 0) + 2 * self.dim + rows
        ) * self.runtime.dtype.itemsize
        room = min(self._default_bytes, self.runtime.largest_buffer / 2) / size
        searches = int(min(count, room, self.evals_left / steps) * self.shared.population_share)
        return max(searches - searches % 16 if searches > 16 else searches, least)
