"""The one loop that runs every method: budgets, restarts, callbacks, checkpoints and Ctrl-C."""

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from clsolvers._version import __version__
from clsolvers.box import Vector
from clsolvers.checkpoint import Checkpoint
from clsolvers.device import probe
from clsolvers.fingerprint import fingerprint
from clsolvers.ledger import Stop
from clsolvers.methods import name_of
from clsolvers.methods.base import Method, Round
from clsolvers.methods.task import Allowance, Task, Workshop
from clsolvers.result import MESSAGES, Result, Status


@dataclass
class _Rounds:
    count: int = 0


@dataclass
class Driver:
    shop: Workshop
    method: Method
    seed: int
    x0: Vector | None
    max_evals: int | None
    callback: Callable[[Result], Any] | None
    progress: bool
    checkpoint: Checkpoint | None

    def run(self) -> Result:
        shop, checkpoint = self.shop, self.checkpoint
        if checkpoint:
            checkpoint.restore(shop, self._build())
            if checkpoint.ending is not None:
                return self._result(checkpoint.ending)
        try:
            with self._deferred_interrupt(), self._progress_bar() as show_progress:
                status = self._search(show_progress)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        finally:
            shop.tally()
            shop.runtime.tidy()
        if shop.ledger.leader is None:
            raise KeyboardInterrupt  # before the first evaluation, there is nothing to return
        if status != Status.INTERRUPTED and shop.ledger.reached_target():
            status = Status.TARGET
        if checkpoint:
            checkpoint.save(shop, self._build(), status)
        return self._result(status)

    def _build(self) -> str:
        """What saved device memory is valid for."""
        shop = self.shop
        source = shop.program.full.text if shop.program else ""
        machine = probe.identity(shop.runtime.device.handle), shop.runtime.device.compute_units
        return fingerprint(
            __version__, machine, repr(shop.runtime.layout), shop.incremental, source
        )

    def _search(self, show_progress: Callable[[], None]) -> Status:
        ledger, reported = self.shop.ledger, 0
        try:
            for _ in self._rounds():
                if ledger.entries != reported:
                    reported = ledger.entries
                    show_progress()
                    if self._callback_says_stop():
                        return Status.CALLBACK
                    if self.checkpoint and self.checkpoint.is_due():
                        self.checkpoint.save(self.shop, self._build(), Status.RUNNING)
                status = ledger.reason_to_stop()
                if status is not None and (ledger.leader or reported):
                    return status
        except Stop:
            pass
        spent = self.max_evals is not None and ledger.accounts.nfev >= self.max_evals
        return ledger.reason_to_stop() or (Status.MAX_EVALS if spent else Status.FINISHED)

    def _rounds(self) -> Round:
        shop, ledger, box = self.shop, self.shop.ledger, self.shop.ledger.box
        if not ledger.accounts.nfev and (self.x0 is not None or not box.dim):
            x = box.expand(np.zeros(0)) if self.x0 is None else self.x0
            ledger.record(ledger.goal.assess(x[None])[0], "x0")
            yield
        if not box.dim:
            return
        evals = self.max_evals or math.inf
        root = Task(shop, "", self.seed, Allowance(evals, 0, ledger.time_limit or math.inf, None))
        # x0, or work whose state a checkpoint could not keep.
        root.charge(max(ledger.accounts.nfev - root.spent, 0))
        rounds = root.recall(_Rounds(ledger.accounts.restarts))
        while root.evals_left > 0:
            start = None if rounds.count or self.x0 is None else box.searched(self.x0)
            task = root.child(f"round{rounds.count}", start=start)
            yield from self.method.round(task)
            task.close()
            if not root.is_budgeted or (root.is_spent and ledger.leader):
                return
            rounds.count += 1
            ledger.accounts.restarts += 1
            yield

    def _callback_says_stop(self) -> bool:
        if self.callback is None or self.shop.ledger.leader is None:
            return False
        try:
            answer = self.callback(self._result(Status.RUNNING))
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    @contextlib.contextmanager
    def _deferred_interrupt(self) -> Iterator[None]:
        """Hold Ctrl-C until a launch has been accounted for. A second one gets through."""
        ledger = self.shop.ledger

        def note(*_: Any) -> None:
            if ledger.ctrl_c:
                raise KeyboardInterrupt
            ledger.ctrl_c = True

        ours = threading.current_thread() is threading.main_thread() and self.shop.program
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

        ledger = self.shop.ledger
        bounded = self.max_evals or ledger.time_limit
        layout = (
            "{desc}: " + ("{percentage:3.0f}%|{bar}| " if bounded else "") + "{elapsed}{postfix}"
        )
        with tqdm(
            total=1000 if bounded else None,
            desc=name_of(self.method),
            bar_format=layout,
            miniters=0,
        ) as bar:

            def show() -> None:
                nfev = ledger.accounts.nfev
                done = max(
                    nfev / (self.max_evals or math.inf),
                    ledger.elapsed / (ledger.time_limit or math.inf),
                )
                best = ledger.accounts.history[-1][2] if ledger.accounts.history else math.inf
                bar.set_postfix_str(f"best {best:.8g}, {nfev:,} evaluations", refresh=False)
                bar.update(int(1000 * min(done, 1)) - bar.n)

            yield show
            self.shop.tally()
            show()

    def _result(self, status: Status) -> Result:
        ledger = self.shop.ledger
        best = ledger.best()
        assert best and best.confirmed
        x, fun, _, violation = best.confirmed
        feasible = violation <= ledger.goal.ranking.tolerance
        missed = ledger.target is not None and status in (
            Status.FINISHED,
            Status.MAX_EVALS,
            Status.TIME_LIMIT,
        )
        message = MESSAGES[status] + (" The target was not reached." if missed else "")
        if not feasible or not math.isfinite(fun):
            failure = Status.NOT_FINITE if feasible else Status.INFEASIBLE
            message = MESSAGES[failure].format(fun=fun, violation=violation)
            status = failure if status <= Status.TIME_LIMIT else status
        elapsed = ledger.elapsed
        final = fun if feasible and not math.isnan(fun) else math.inf
        history = np.array([*ledger.accounts.history, [ledger.accounts.nfev, elapsed, final]])
        history[:, 2] = np.maximum(history[:, 2], final)  # the device's rounding may have flattered
        return Result(
            x=x.copy(),
            fun=fun,
            success=status <= Status.TIME_LIMIT and not missed,
            status=int(status),
            message=message,
            nfev=ledger.accounts.nfev,
            nit=math.floor(ledger.accounts.iterations + 1e-6),
            restarts=ledger.accounts.restarts,
            history=history,
            elapsed=elapsed,
            compile_time=ledger.compile_time,
            seed=self.seed,
            method=name_of(self.method),
            found_by=best.method,
            device=self.shop.runtime.device.name,
            dtype=self.shop.runtime.layout.dtype,
            evaluated_on="device" if self.shop.program else "host",
            constraint_violation=violation,
        )
