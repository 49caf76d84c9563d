"""The one loop that runs every method: budgets, restarts, callbacks, checkpoints and Ctrl-C."""

import contextlib
import itertools
import math
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from clsolvers._version import __version__
from clsolvers.device.building import identity
from clsolvers.objective.box import Vector
from clsolvers.objective.function import Assessment
from clsolvers.objective.identity import fingerprint
from clsolvers.result import MESSAGES, Result, Status
from clsolvers.search.accounts import Claim, Stop
from clsolvers.search.checkpoint import Checkpoint
from clsolvers.search.context import Allowance, Context, Round, SharedState
from clsolvers.search.desk import Desk

_MOST_REPEATS = 1000  # of known points in a row, before a round is given up

# Reports any news, and says why the search must stop, if it must.
Look = Callable[[], Status | None]


class _Method(Protocol):
    @property
    def may_overlap(self) -> bool: ...

    def round(self, context: Context) -> Round: ...


@dataclass
class _Rounds:
    count: int = 0


@dataclass
class Driver:
    shared: SharedState
    method: _Method
    method_name: str
    seed: int
    x0: Vector | None
    callback: Callable[[Result], Any] | None
    progress: bool
    checkpoint: Checkpoint | None
    is_endless: bool = False  # without a budget, one round follows another
    is_retry: bool = False  # after a fault, which the accounts have outlived

    @property
    def max_evals(self) -> int | None:
        return self.shared.accounts.max_evals

    def restore(self) -> Status | None:
        """Take up the checkpoint. Returns how its run ended, if it has."""
        self.shared.accounts.totals.restarts += self.is_retry
        if self.checkpoint is None or self.is_retry:
            return None
        self.checkpoint.restore(self.shared, self._build())
        return self.checkpoint.ending

    def save(self, status: Status = Status.RUNNING) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.shared, self._build(), status)

    def run_here(self) -> Result:
        """For an objective that the device evaluates."""
        ending = self.restore()
        return self.run(self._search) if ending is None else self.result(ending)

    def run(self, search: Callable[[Look], Status | None]) -> Result:
        """`search` takes the steps of `rounds`."""
        shared = self.shared
        try:
            with self._deferred_interrupt(), self._progress_bar() as show_progress:
                status = search(self._looking(show_progress)) or self.ending()
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        finally:
            shared.tally()
            shared.runtime.tidy()
            for kernel in shared.kernels.values():
                kernel.close()
        if shared.accounts.leader is None:
            raise KeyboardInterrupt  # before the first evaluation, there is nothing to return
        if status != Status.INTERRUPTED and shared.accounts.reached_target():
            status = Status.TARGET
        self.save(status)
        return self.result(status)

    def _build(self) -> str:
        """What saved device memory is valid for."""
        shared = self.shared
        shape = shared.program and (shared.program.cost, shared.program.full.size)
        machine = identity(shared.runtime.device.handle), shared.runtime.device.compute_units
        return fingerprint(
            __version__, machine, repr(shared.runtime.layout), shared.incremental, shape
        )

    def _looking(self, show_progress: Callable[[], None]) -> Look:
        accounts, reported = self.shared.accounts, 0

        def look() -> Status | None:
            nonlocal reported
            if accounts.entries != reported:
                reported = accounts.entries
                show_progress()
                if self._callback_says_stop():
                    return Status.CALLBACK
                if self.checkpoint and self.checkpoint.is_due():
                    self.save()
            return accounts.reason_to_stop() if accounts.claims or reported else None

        return look

    def _search(self, look: Look) -> Status | None:
        with contextlib.suppress(Stop):
            for _ in self.rounds():
                if status := look():
                    return status
        return None

    def ending(self) -> Status:
        """Once the rounds are over."""
        accounts = self.shared.accounts
        spent = self.max_evals is not None and accounts.totals.nfev >= self.max_evals
        return accounts.reason_to_stop() or (Status.MAX_EVALS if spent else Status.FINISHED)

    def rounds(self) -> Round:
        shared, accounts, box = self.shared, self.shared.accounts, self.shared.accounts.box
        desk, spent = shared.desk, accounts.totals.nfev
        if not spent and (self.x0 is not None or not box.dim):
            x, spent = box.expand(np.zeros(0)) if self.x0 is None else self.x0, 1
            if desk:
                desk.submit_whole(x[None], "x0")
            else:
                accounts.record(accounts.objective.assess(x[None])[0], "x0")
            yield
        if not box.dim:
            return
        evals = self.max_evals or math.inf
        root = Context(
            shared, "", self.seed, Allowance(evals, 0, accounts.time_limit or math.inf, None)
        )
        root.charge(
            max(spent - root.spent, 0)
        )  # x0, or work whose state a checkpoint could not keep
        if desk:
            yield from self._overlapping(root, desk)
            return
        rounds = root.recall(_Rounds(accounts.totals.restarts))
        while root.evals_left > 0:
            yield from self._round(root, rounds.count)
            if not root.is_budgeted or (root.is_spent and accounts.leader):
                return
            rounds.count += 1
            accounts.totals.restarts += 1
            yield

    def _round(self, root: Context, count: int) -> Round:
        start = None if count or self.x0 is None else root.accounts.box.searched(self.x0)
        context = root.child(f"round{count}", start=start)
        yield from self.method.round(context)
        context.close()

    def _overlapping(self, root: Context, desk: Desk) -> Round:
        """The oldest round that need not wait takes the step. If all must, another begins."""
        totals = root.accounts.totals
        first, rounds, given_up_at = totals.restarts, dict[int, Round](), 0
        counts = itertools.count(first)
        while not desk.is_exhausted:
            for count, steps in list(rounds.items()):
                given_up_at = min(given_up_at, desk.repeats)
                try:
                    if desk.repeats > given_up_at + _MOST_REPEATS:
                        given_up_at = desk.repeats
                        raise StopIteration
                    if desk.moves(steps):
                        break
                except StopIteration:
                    del rounds[count]
                    if count == first and not root.is_budgeted and not self.is_endless:
                        return
                    break
            else:
                if not root.is_spent and (not rounds or self.method.may_overlap):
                    count = next(counts)
                    rounds[count], desk.is_blocked = self._round(root, count), False
                    totals.restarts += count > first
                elif not rounds:
                    return
            yield

    def _callback_says_stop(self) -> bool:
        if self.callback is None or self.shared.accounts.leader is None:
            return False
        try:
            answer = self.callback(self.result(Status.RUNNING))
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    @contextlib.contextmanager
    def _deferred_interrupt(self) -> Iterator[None]:
        """Hold Ctrl-C until a launch has been accounted for. A second one gets through."""
        accounts = self.shared.accounts

        def note(*_: Any) -> None:
            if accounts.ctrl_c:
                raise KeyboardInterrupt
            accounts.ctrl_c = True

        ours = threading.current_thread() is threading.main_thread() and self.shared.program
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextlib.contextmanager
    def _progress_bar(self) -> Iterator[Callable[[], None]]:
        if not self.progress:
            yield lambda: None
            return
        from tqdm import tqdm

        accounts = self.shared.accounts
        bounded = self.max_evals or accounts.time_limit
        layout = (
            "{desc}: " + ("{percentage:3.0f}%|{bar}| " if bounded else "") + "{elapsed}{postfix}"
        )
        with tqdm(
            total=1000 if bounded else None,
            desc=self.method_name,
            bar_format=layout,
            miniters=0,
        ) as bar:

            def show() -> None:
                nfev = accounts.totals.nfev
                done = max(
                    nfev / (self.max_evals or math.inf),
                    accounts.elapsed / (accounts.time_limit or math.inf),
                )
                best = accounts.totals.history[-1][2] if accounts.totals.history else math.inf
                bar.set_postfix_str(f"best {best:.8g}, {nfev:,} evaluations", refresh=False)
                bar.update(int(1000 * min(done, 1)) - bar.n)

            yield show
            self.shared.tally()
            show()

    def result(self, status: Status) -> Result:
        accounts = self.shared.accounts
        nowhere = np.full(len(accounts.box.bounds), np.nan)
        best = accounts.best() or Claim(
            nowhere, math.nan, "", Assessment(nowhere, math.nan, math.nan, 0.0)
        )
        assert best.confirmed
        x, fun, _, violation = best.confirmed
        feasible = violation <= accounts.objective.ranking.tolerance
        missed = accounts.target is not None and status in (
            Status.FINISHED,
            Status.MAX_EVALS,
            Status.TIME_LIMIT,
        )
        message = MESSAGES[status] + (" The target was not reached." if missed else "")
        if not feasible or not math.isfinite(fun):
            failure = Status.NOT_FINITE if feasible else Status.INFEASIBLE
            message = MESSAGES[failure].format(fun=fun, violation=violation)
            status = failure if status <= Status.TIME_LIMIT else status
        elapsed = accounts.elapsed
        final = fun if feasible and not math.isnan(fun) else math.inf
        history = np.array([*accounts.totals.history, [accounts.totals.nfev, elapsed, final]])
        history[:, 2] = np.maximum(history[:, 2], final)  # the device's rounding may have flattered
        return Result(
            x=x.copy(),
            fun=fun,
            success=status <= Status.TIME_LIMIT and not missed,
            status=int(status),
            message=message,
            nfev=accounts.totals.nfev,
            nit=math.floor(accounts.totals.iterations + 1e-6),
            restarts=accounts.totals.restarts,
            history=history,
            elapsed=elapsed,
            compile_time=accounts.compile_time,
            seed=self.seed,
            method=self.method_name,
            found_by=best.method,
            device=self.shared.runtime.device.name,
            dtype=self.shared.runtime.layout.dtype,
            evaluated_on="device" if self.shared.program else "host",
            constraint_violation=violation,
        )
