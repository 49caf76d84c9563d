"""The default method: a portfolio that shares the budget by what is known and what is seen."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from clsolvers.methods.auto.arms import ENDLESS, Arm, Descents, arms_for, unit_of_work
from clsolvers.methods.base import Method
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.search.context import Context, Round

_FINISH_SHARE = 0.03
_AGREEING_ROUNDS = 4
_UNBUDGETED_SECONDS = 20  # of modelled work, at most


@dataclass
class _Account:
    """Work is in modelled seconds on the device, and in evaluations on the host."""

    work: dict[str, float] = field(default_factory=dict)
    rounds: dict[str, int] = field(default_factory=dict)
    leader: str = ""  # the arm that last found a new basin
    led_at: float = 0.0  # total work at that time
    best: float = math.inf
    best_point: list[float] = field(default_factory=list)
    agreeing: int = 0  # rounds of descents in a row that ended at the best point
    finishing: bool = False

    def total(self, arms: dict[str, Arm]) -> float:
        return sum(work for name, work in self.work.items() if arms[name].tries_patience)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Gives turns to several methods, most to the one that last found a better basin.

    Without a budget it stops once that has not happened for a good while. `population`, if given,
    is passed to every method.
    """

    name = "auto"

    def round(self, context: Context) -> Round:
        account = context.recall(_Account())
        if not account.finishing:
            yield from self._explore(context, account)
            account.finishing = True
        context.shared.tally()
        if not context.is_spent and account.agreeing < _AGREEING_ROUNDS:
            finish = context.child("finish", start=context.accounts.best_point())
            yield from self._finisher(context).round(finish)

    def _finisher(self, context: Context) -> Method:
        program = context.shared.program
        if program and program.is_smooth and context.shared.has_gradient("slopes"):
            return Descents()
        return NelderMead(step=1e-3)

    def _explore(self, context: Context, account: _Account) -> Round:
        arms, unit, totals = arms_for(context), unit_of_work(context), context.accounts.totals
        turns = {name: self._turns(context, name, arm, account) for name, arm in arms.items()}
        while not context.is_spent and context.progress < 1 - _FINISH_SHARE:
            total = account.total(arms)
            if not context.is_budgeted and self._is_settled(context, account, total, unit):
                return
            due = [name for name, arm in arms.items() if arm.delay * unit <= total]
            if (
                not context.is_budgeted
                and self._may_be_easy(context, account)
                and "descents" in arms
            ):
                due = ["descents"]
            name = self._next_arm({name: arms[name] for name in due} or arms, account, total)
            before, entries = totals.work, context.accounts.entries
            while context.accounts.entries == entries and not context.is_spent:
                next(turns[name])
            spent = max(totals.work - before, unit * 1e-3)
            account.work[name] = account.work.get(name, 0) + spent
            self._note_progress(context, account, name)
            yield

    @staticmethod
    def _next_arm(arms: dict[str, Arm], account: _Account, total: float) -> str:
        """The arm that is furthest behind its share. A leader's share is doubled, and is more than
        half of everything while it keeps finding better basins."""
        weights = {name: arm.weight for name, arm in arms.items()}
        if account.leader in weights:
            is_fresh = account.led_at > 0.7 * total
            weights[account.leader] += (
                sum(weights.values()) if is_fresh else weights[account.leader]
            )
        return min(weights, key=lambda name: account.work.get(name, 0) / weights[name])

    @staticmethod
    def _may_be_easy(context: Context, account: _Account) -> bool:
        rounds, program = account.rounds.get("descents", 0), context.shared.program
        return bool(program and program.is_smooth and rounds <= account.agreeing + 1)

    @staticmethod
    def _is_settled(context: Context, account: _Account, total: float, unit: float) -> bool:
        patience, most = (8, 100) if context.on_host else (60, 1000)
        if account.agreeing >= _AGREEING_ROUNDS:
            return True
        if not context.on_host and total > _UNBUDGETED_SECONDS:
            return True
        return total > min(2 * account.led_at + patience * unit, most * unit)

    @staticmethod
    def _distance(context: Context, point: np.ndarray, other: list[float]) -> float:
        box = context.accounts.box
        if not other:
            return math.inf
        return float(np.max(abs(point - other) / (box.search_high - box.search_low)))

    def _note_progress(self, context: Context, account: _Account, name: str) -> None:
        merit, point = context.accounts.best_merit, context.accounts.best_point()
        if point is None or not merit < account.best:
            return
        rounding = 1e4 * np.finfo(context.runtime.dtype).eps * abs(merit)
        if (
            account.best - merit > rounding
            and self._distance(context, point, account.best_point) > 1e-4
        ):
            account.leader, account.led_at = name, account.total(arms_for(context))
            account.best, account.best_point, account.agreeing = merit, point.tolist(), 0

    def _turns(self, context: Context, name: str, arm: Arm, account: _Account) -> Iterator[None]:
        method = replace(arm.method, population=self.population) if self.population else arm.method
        for count in itertools.count(account.rounds.get(name, 0)):
            account.rounds[name] = count
            start = context.start if not count and arm.takes_start else None
            run = context.child(
                f"{name}{count}",
                start=start,
                evals=min(arm.evals * 2.0 ** min(count, 30), ENDLESS),
            )
            if name == "descents" and not context.on_host:
                yield from self._descend(run, account)
            else:
                yield from method.round(run)
            run.close()
            account.rounds[name] = count + 1
            yield

    def _descend(self, context: Context, account: _Account) -> Round:
        """A round of descents from fresh starts. If several rounds all end at the best point of a
        smooth function, the problem is easy, and no other kernel need be built."""
        hops = 15 if context.dim <= 10 else 3
        descents = Descents(population=self.population, hops=hops, perturb=False).descents(context)
        yield from descents.finish()
        descents.tally()
        assert context.shared.program
        if context.shared.program.is_smooth and descents.best_point is not None:
            self._note_progress(context, account, "descents")
            agrees = self._distance(context, descents.best_point, account.best_point) < 1e-3
            account.agreeing = account.agreeing + 1 if agrees else 0
