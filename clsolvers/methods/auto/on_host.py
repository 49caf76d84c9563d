"""`auto` where Python evaluates: evaluations are all that count, and no worker should wait."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from clsolvers.methods.auto.arms import ENDLESS, Arm, arms_for
from clsolvers.methods.auto.ledger import AGREEING_VALUES, Ledger, fall
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.methods.surrogate import Surrogate
from clsolvers.search.context import Context, Round
from clsolvers.search.desk import Desk

_UNIT = 50  # evaluations a variable: a first, cheap attempt
_PATIENCE, _MOST_UNITS = 6, 100  # without a budget
_AGREEING_DESCENTS = 3
_FINISH_SHARE = 0.03
_CHEAP_SECONDS = 0.003  # for an evaluation, beside which fitting a model takes too long


class HostPortfolio:
    def __init__(self, context: Context, desk: Desk, population: int | None) -> None:
        self._context, self._desk, self._population = context, desk, population
        self._ledger, self._arms = Ledger(), arms_for(context)
        self._turns = {name: self._rounds(name, arm) for name, arm in self._arms.items()}
        self._by_method: dict[str, str] = {}  # the arm that last used each
        self._unit = _UNIT * context.dim

    def round(self) -> Round:
        context, ledger = self._context, self._ledger
        # A simplex keeps one worker busy, and needs more evaluations than a small budget can spare.
        is_finished = context.breadth == 1 and _FINISH_SHARE * context.evals_left > self._unit / 2
        while not context.is_spent and not self._is_settled():
            if is_finished and context.progress > 1 - _FINISH_SHARE:
                break
            if not any(map(self._moves, ledger.in_turn(self._due()))):
                self._widen()
            if leader := context.accounts.leader:
                ledger.note_progress(context, self._by_method.get(leader.method, ""))
            yield
        if not context.is_spent and ledger.agreeing < _AGREEING_DESCENTS:
            is_modelled = "surrogate" in self._arms and not context.is_budgeted
            finisher = Surrogate(radius=1e-3, restarts=0) if is_modelled else NelderMead(step=1e-3)
            yield from finisher.round(context.child("finish", start=context.accounts.best_point()))

    def _is_settled(self) -> bool:
        ledger = self._ledger
        patience = min(2 * ledger.led_at + _PATIENCE * self._unit, _MOST_UNITS * self._unit)
        is_over = ledger.agreeing >= _AGREEING_DESCENTS or ledger.total > patience
        return is_over and not self._context.is_budgeted

    def _due(self) -> dict[str, Arm]:
        context, units = self._context, self._ledger.total / self._unit
        if not context.is_budgeted:
            # While descents agree, the problem may be easy.
            is_easy = self._ledger.rounds.get("surrogate", 0) <= 2 * self._ledger.agreeing + 1
            units *= 0.5 if is_easy and "surrogate" in self._arms else 3
        elif (
            context.seconds_left < math.inf
            and context.accounts.now * context.breadth < _CHEAP_SECONDS * context.spent
        ):
            units *= 8
        return {name: arm for name, arm in self._arms.items() if arm.delay <= units} or self._arms

    def _moves(self, name: str) -> bool:
        before, arm = self._context.spent, self._arms[name]
        if not self._desk.moves(self._turns[name]):
            return False
        self._by_method[arm.method.name] = name
        self._ledger.charge(name, max(self._context.spent - before, 0.1))
        return True

    def _widen(self) -> None:
        """All arms wait, and workers are idle: copy the chief one."""
        if self._population:
            return
        self._desk.is_blocked, due = False, self._due()
        name = max(due, key=lambda name: due[name].weight)
        copy = f"{name} {len(self._arms)}"
        self._arms[copy] = arm = due[name]._replace(weight=0.01, delay=0, takes_start=False)
        self._turns[copy] = self._rounds(copy, arm)

    def _rounds(self, name: str, arm: Arm) -> Iterator[None]:
        context, ledger = self._context, self._ledger
        method = (
            replace(arm.method, population=self._population) if self._population else arm.method
        )
        for count in itertools.count():
            ledger.rounds[name] = count
            start = context.start if not count and arm.takes_start else None
            run = context.child(f"{name}/{count}", start=start, evals=ENDLESS)
            if isinstance(method, Surrogate):
                ended = yield from method.descend(run)
                self._compare(*ended)
            else:
                yield from method.round(run)
            run.close()
            if not arm.repeats:
                self._arms[name] = arm._replace(delay=math.inf)
            yield

    def _compare(self, value: float, has_descended: bool) -> None:
        """Counts the descents that end at the best value. On a plateau, that says nothing."""
        context = self._context
        if has_descended and value - context.accounts.best_merit <= 10 * AGREEING_VALUES * fall(
            context
        ):
            self._ledger.agreeing += 1
