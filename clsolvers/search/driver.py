"""The one loop that runs every method: budgets, restarts, callbacks, checkpoints and Ctrl-C."""

import contextlib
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
from clsolvers.objective.identity import fingerprint
from clsolvers.result import MESSAGES, Result, Status
from clsolvers.search.accounts import Stop
from clsolvers.search.checkpoint import Checkpoint
from clsolvers.search.context import Allowance, Context, Round, SharedState


class _Method(Protocol):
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

    @property
    def max_evals(self) -> int | None:
        return self.shared.accounts.max_evals

    def run(self) -> Result:
        shared, checkpoint = self.shared, self.checkpoint
        if checkpoint:
            checkpoint.restore(shared, self._build())
            if checkpoint.ending is not None:
                return self._result(checkpoint.ending)
        try:
            with self._deferred_interrupt(), self._progress_bar() as show_progress:
                status = self._search(show_progress)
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
        if checkpoint:
            checkpoint.save(shared, self._build(), status)
        return self._result(status)

    def _build(self) -> str:
        """What saved device memory is valid for."""
        shared = self.shared
        shape = shared.program and (shared.program.cost, shared.program.full.size)
        machine = identity(shared.runtime.device.handle), shared.runtime.device.compute_units
        return fingerprint(
            __version__, machine, repr(shared.runtime.layout), shared.incremental, shape
        )

    def _search(self, show_progress: Callable[[], None]) -> Status:
        accounts, reported = self.shared.accounts, 0
        try:
            for _ in self._rounds():
                if accounts.entries != reported:
                    reported = accounts.entries
                    show_progress()
                    if self._callback_says_stop():
                        return Status.CALLBACK
                    if self.checkpoint and self.checkpoint.is_due():
                        self.checkpoint.save(self.shared, self._build(), Status.RUNNING)
                status = accounts.reason_to_stop()
                if status is not None and (accounts.leader or reported):
                    return status
        except Stop:
            pass
        spent = self.max_evals is not None and accounts.totals.nfev >= self.max_evals
        return accounts.reason_to_stop() or (Status.MAX_EVALS if spent else Status.FINISHED)

    def _rounds(self) -> Round:
        shared, accounts, box = self.shared, self.shared.accounts, self.shared.accounts.box
        if not accounts.totals.nfev and (self.x0 is not None or not box.dim):
            x = box.expand(np.zeros(0)) if self.x0 is None else self.x0
            accounts.record(accounts.objective.assess(x[None])[0], "x0")
            yield
        if not box.dim:
            return
        evals = self.max_evals or math.inf
        root = Context(
            shared, "", self.seed, Allowance(evals, 0, accounts.time_limit or math.inf, None)
        )
        # x0, or work whose state a checkpoint could not keep.
        root.charge(max(accounts.totals.nfev - root.spent, 0))
        rounds = root.recall(_Rounds(accounts.totals.restarts))
        while root.evals_left > 0:
            start = None if rounds.count or self.x0 is None else box.searched(self.x0)
            context = root.child(f"round{rounds.count}", start=start)
            yield from self.method.round(context)
            context.close()
            if not root.is_budgeted or (root.is_spent and accounts.leader):
                return
            rounds.count += 1
            accounts.totals.restarts += 1
            yield

    def _callback_says_stop(self) -> bool:
        if self.callback is None or self.shared.accounts.leader is None:
            return False
        try:
            answer = self.callback(self._result(Status.RUNNING))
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

    def _result(self, status: Status) -> Result:
        accounts = self.shared.accounts
        best = accounts.best()
        assert best and best.confirmed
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
