"""The default method: a portfolio that shares the budget by what is known and what is seen."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from clsolvers.compiler.program import ROUGH_TOLERANCE
from clsolvers.methods.auto.arms import ENDLESS, Arm, Descents, arms_for, fits_squares, unit_of_work
from clsolvers.methods.auto.samples import search_by_samples
from clsolvers.methods.base import Method
from clsolvers.methods.cma_es import CMAES
from clsolvers.methods.levenberg_marquardt import LevenbergMarquardt
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.search.context import Context, Round
from clsolvers.search.shared_rows import SharedRows

_FINISH_SHARE = 0.03
_AGREEING_ROUNDS = 4
_AGREEING_VALUES = 1e-7  # as a share of the fall from an early value
_ROUND_SECONDS = 1e-3  # of modelled work, that a round of descents aims for
_PATIENT_SECONDS = 0.05  # likewise, without a better basin; at least _LEAST_PATIENCE units of work
_LEAST_PATIENCE = 4
_DESCENT_ITERATIONS = 40  # as a guess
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
    agreeing: int = 0  # rounds of descents that ended in the best basin
    is_polished: bool = False  # they all reached the same value, to rounding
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
        if isinstance(context.shared.host, SharedRows):
            yield from search_by_samples(
                context, context.shared.host, self, self._finisher(context)
            )
            return
        account = context.recall(_Account())
        if not account.finishing:
            yield from self._explore(context, account)
            account.finishing = True
        context.shared.tally()
        if not context.is_spent and not (
            account.agreeing >= _AGREEING_ROUNDS and account.is_polished
        ):
            finisher = self._finisher(context)
            is_capped = isinstance(finisher, CMAES) and not context.is_budgeted
            evals = context.width * (200 + 100 * context.dim) if is_capped else None
            finish = context.child("finish", start=context.accounts.best_point(), evals=evals)
            yield from finisher.round(finish)

    def _finisher(self, context: Context) -> Method:
        program = context.shared.program
        if program and program.suits_descents and fits_squares(context):
            return LevenbergMarquardt()
        if program and program.suits_descents and context.shared.has_gradient("slopes"):
            return Descents()
        if (
            program
            and program.tolerance > ROUGH_TOLERANCE
            and context.dim <= 20
            and not context.on_host
        ):
            return CMAES(sigma=3e-3, population=context.width)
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
        return bool(program and not program.is_stepped and rounds <= 2 * account.agreeing + 1)

    @staticmethod
    def _is_settled(context: Context, account: _Account, total: float, unit: float) -> bool:
        patience, most = (8.0, 100) if context.on_host else (60.0, 1000)
        if account.agreeing >= _AGREEING_ROUNDS:
            return True
        if not context.on_host:
            patience = min(max(_PATIENT_SECONDS / unit, _LEAST_PATIENCE), patience)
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
        rounding = max(rounding, _AGREEING_VALUES * self._fall(context))
        if (
            account.best - merit > rounding
            and self._distance(context, point, account.best_point) > 1e-4
        ):
            account.leader, account.led_at = name, account.total(arms_for(context))
            account.best, account.best_point = merit, point.tolist()
            account.agreeing, account.is_polished = 0, False

    def _turns(self, context: Context, name: str, arm: Arm, account: _Account) -> Iterator[None]:
        method = replace(arm.method, population=self.population) if self.population else arm.method
        for count in itertools.count(account.rounds.get(name, 0)):
            account.rounds[name] = count
            start = context.start if not count and arm.takes_start else None
            if name == "descents" and self._is_challenging(context, account):
                start = np.array(account.best_point)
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

    @staticmethod
    def _is_challenging(context: Context, account: _Account) -> bool:
        """Fresh starts may all fall into one wide basin, with a part of the model misplaced. So once
        two rounds of fits agree, the next ones redraw parts of their answer."""
        return (
            account.agreeing >= 2
            and context.dim > 3
            and not context.on_host
            and fits_squares(context)
        )

    def _descend(self, context: Context, account: _Account) -> Round:
        """A round of descents from fresh starts. If several rounds end in the best basin, the problem
        is easy, and nothing else need be tried."""
        # Their estimate of the curvature fails where the residuals stay large, so if fits do not
        # soon agree, the two kinds of descent take turns.
        count = account.rounds["descents"]
        is_fit = fits_squares(context) and (
            count < 2 * _AGREEING_ROUNDS or count % 2 == 1 or context.start is not None
        )
        program, form = (
            context.shared.program,
            context.shared.form("squares" if is_fit else "slopes"),
        )
        assert program and form
        steps = _DESCENT_ITERATIONS * (1 if form.gradient else 1 + context.dim)
        share = _ROUND_SECONDS / context.model.seconds(context.width, steps * form.cost)
        affordable = int(share)
        hops = min(affordable, 15 if context.dim <= 10 else 3)
        if is_fit and context.start is not None and count:
            hops = max(hops, min(int(30 * share), 2 * context.dim))
        longest = (
            None if affordable else 2 * _DESCENT_ITERATIONS + 10 * context.dim
        )  # all lanes wait for it
        method = (
            LevenbergMarquardt(population=self.population, restarts=hops, iterations=longest or 200)
            if is_fit
            else Descents(population=self.population, hops=hops, perturb=False, iterations=longest)
        )
        descents = method.descents(context)
        yield from descents.finish()
        descents.tally()
        # On a plateau, a descent ends where it began, and equal values say nothing.
        has_descended = context.spent > (3 + is_fit) * descents.size * descents.period * (1 + hops)
        has_descended |= is_fit and program.linear_variables == (1 << context.dim) - 1
        if program.is_stepped or descents.best_point is None or not has_descended:
            return
        before = account.best
        self._note_progress(context, account, "descents")
        gap, near = (
            abs(descents.best - min(before, account.best)),
            self._distance(context, descents.best_point, account.best_point) < 1e-3,
        )
        fall = self._fall(context)
        if near or gap <= _AGREEING_VALUES * fall:
            rounding = max(
                1e4 * float(np.finfo(context.runtime.dtype).eps), program.tolerance / 1e3
            )
            is_exact = account.agreeing > 0 and gap <= rounding * max(
                abs(descents.best), 1e-6 * fall
            )
            # Differences blur the last digits, which shows only where the least value is near zero.
            is_blurred = not form.gradient and abs(descents.best) < _AGREEING_VALUES * fall
            account.is_polished |= not is_blurred and (program.suits_descents or is_exact)
            # A costly function is given the benefit of the doubt a round sooner.
            account.agreeing += 1 + (not affordable and account.agreeing == _AGREEING_ROUNDS - 2)

    @staticmethod
    def _fall(context: Context) -> float:
        """How far the value has come down, which gives differences a scale."""
        values = [row[2] for row in context.accounts.totals.history if math.isfinite(row[2])]
        return values[len(values) // 8] - values[-1] if values else 0.0
