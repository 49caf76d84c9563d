"""Chooses between a method's interpreting kernel, which is there at once, and its fused one.

Both give the same bits on PoCL, so a search moves to the fused kernel whenever that has been built.
Other compilers may round the two differently. There, a run that must repeat moves after a fixed
amount of modelled work, and waits for the build if need be.
"""

import math
import os
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import pyopencl as cl

from clsolvers.compiler.emit.forms import Form
from clsolvers.device.builder import Order, builder
from clsolvers.device.layout import Layout
from clsolvers.device.pacing import Pacer
from clsolvers.device.runtime import Buffer, Runtime
from clsolvers.device.slots import Slots
from clsolvers.device.sources import Recipe
from clsolvers.errors import DeviceError
from clsolvers.objective.evaluator import pacer_for
from clsolvers.search.accounts import Accounts, Stop

_BUILD_SECONDS = 1.5  # roughly, for a small kernel
_SECONDS_A_NODE = 1e-4  # to write a fused kernel's text
_LEAST_SHARE = 0.08  # of a search's time, for a kernel to be worth building
_MODELLED_SECONDS = 0.3  # after which a run that must repeat moves, where the bits may differ

# The seconds for which earlier calls in this process have interpreted each kernel. Calls that are
# too short for a build add up, and once they have cost as much as one, the next call waits for it.
_interpreted_before: defaultdict[int, float] = defaultdict(float)


class Loaded(NamedTuple):
    """A kernel, with what it needs beside a population."""

    kernel: cl.Kernel
    constants: list[Buffer]
    slots: Slots
    pacer: Pacer | None


def wait_for(runtime: Runtime, accounts: Accounts, recipe: Recipe) -> cl.Kernel:
    try:
        with accounts.compiling():
            return runtime.kernel(recipe, lambda: accounts.interrupted)
    except InterruptedError:
        raise Stop from None


def forget_earlier_calls() -> None:
    _interpreted_before.clear()


def forced() -> str | None:
    choice = os.environ.get("CLSOLVERS_KERNELS") or None
    if choice not in (None, "fused", "interpreted"):
        raise DeviceError(f"CLSOLVERS_KERNELS must be fused or interpreted, not {choice!r}")
    return choice


@dataclass
class StepKernel:
    """One method's kernel for one form of the objective. `own_cost` is the method's, for a step."""

    runtime: Runtime
    accounts: Accounts
    file: str
    layout: Layout
    form: Form
    own_cost: float
    waits: bool  # for the fused kernel, before the first step
    seconds: float = 0.0  # interpreted in this call
    _loaded: Loaded | None = None
    _is_fused: bool = False
    _order: Order | None = field(default=None, repr=False)
    _recipe: Recipe | None = None  # of the fused kernel, once its text has been written

    def current(self) -> Loaded:
        """Call between slices."""
        if not self._is_fused and self._should_fuse():
            self._loaded, self._is_fused = self._load(fused=True), True
        elif self._loaded is None:
            self._loaded = self._load(fused=False)
        return self._loaded

    @property
    def _build_seconds(self) -> float:
        return _BUILD_SECONDS * min(1 + self.form.size / 1000, 3)

    def note(self, seconds: float) -> None:
        if not self._is_fused:
            self.seconds += seconds

    def close(self) -> None:
        if self._recipe and not self._is_fused:
            _interpreted_before[hash(self._recipe)] += self.seconds

    def _load(self, *, fused: bool) -> Loaded:
        runtime = self.runtime
        with self.accounts.compiling():
            code = self.form.fused if fused else self.form.interpreted
        recipe = (
            self._fused_recipe() if fused else Recipe(self.file, "steps", self.layout, code.text)
        )
        return Loaded(
            wait_for(runtime, self.accounts, recipe),
            [runtime.upload(code.data), runtime.upload(code.table)],
            Slots(runtime, self.layout, code.rows),
            pacer_for(runtime, self.form, fused=fused, own_cost=self.own_cost),
        )

    def _fused_recipe(self) -> Recipe:
        if self._recipe is None:
            box = self.accounts.box
            with self.accounts.compiling():
                text = (
                    "#define INTEGERS\n" * bool(box.integer[box.free].any()) + self.form.fused.text
                )
            self._recipe = Recipe(self.file, "steps", self.layout, text)
        return self._recipe

    def _should_fuse(self) -> bool:
        accounts, choice = self.accounts, forced()
        if not self.form.is_interpretable or choice or self.waits:
            return not self.form.is_interpretable or choice != "interpreted"
        if not self.layout.pocl_cpu and accounts.time_limit is None:
            return accounts.totals.work > _MODELLED_SECONDS
        if self._recipe is None:
            if self.form.size * _SECONDS_A_NODE > max(self.seconds, 0.02):
                return False  # even looking for it would cost too much
            recipe = self._fused_recipe()
            if _interpreted_before[hash(recipe)] > self._build_seconds or self.runtime.has(recipe):
                return True
        if self._order:
            return self._order.done.is_set() and not self._order.complaint
        share = self.seconds / max(accounts.elapsed, 0.2)
        if share > _LEAST_SHARE and _expected_seconds(accounts) > 2 * _BUILD_SECONDS:
            with builder() as builds:
                if not builds.is_busy:  # one at a time leaves the search the other cores
                    self._order = builds.order(self.runtime.device.handle, self._fused_recipe())
        return False


def _expected_seconds(accounts: Accounts) -> float:
    """How much longer a search is likely to run. Without a budget: a few times what it has."""
    elapsed, spent = accounts.elapsed, max(accounts.totals.nfev, 1)
    by_evaluations = (
        elapsed * (accounts.max_evals - spent) / spent if accounts.max_evals else math.inf
    )
    expected = min((accounts.time_limit or math.inf) - elapsed, by_evaluations)
    may_end_early = expected == math.inf or accounts.target is not None
    return min(expected, 4 * elapsed) if may_end_early else expected
