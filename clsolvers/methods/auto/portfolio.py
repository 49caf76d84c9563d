"""The default method: a portfolio that shares the budget by what is known and what is seen."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from clsolvers.compiler.program import ROUGH_TOLERANCE
from clsolvers.methods.auto.arms import ENDLESS, Arm, Descents, arms_for, fits_squares, unit_of_work
from clsolvers.methods.auto.ledger import AGREEING_VALUES, Ledger, fall
from clsolvers.methods.auto.on_host import HostPortfolio
from clsolvers.methods.auto.samples import search_by_samples
from clsolvers.methods.base import Method
from clsolvers.methods.cma_es import CMAES
from clsolvers.methods.levenberg_marquardt import LevenbergMarquardt
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.search.context import Context, Round
from clsolvers.search.shared_rows import SharedRows

_FINISH_SHARE = 0.03
_AGREEING_ROUNDS = 4
_ROUND_SECONDS = 1e-3  # of modelled work, that a round of descents aims for
_PATIENT_SECONDS = 0.05  # likewise, without a better basin; at least _LEAST_PATIENCE units of work
_LEAST_PATIENCE = 4
_DESCENT_ITERATIONS = 40  # as a guess
_UNBUDGETED_SECONDS = 20  # of modelled work, at most


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Gives turns to several methods, most to the one that last found a better basin.

    Without a budget it stops once that has not happened for a good while. `population`, if given,
    is passed to every method.
    """

    name = "auto"

    def round(self, context: Context) -> Round:
        if desk := context.shared.desk:
            yield from HostPortfolio(context, desk, self.population).round()
            return
        if isinstance(context.shared.host, SharedRows):
            yield from search_by_samples(
                context, context.shared.host, self, self._finisher(context, fits_squares(context))
            )
            return
        ledger = context.recall(Ledger())
        if not ledger.finishing:
            yield from self._explore(context, ledger)
            ledger.finishing = True
        context.shared.tally()
        if not context.is_spent and not (
            ledger.agreeing >= _AGREEING_ROUNDS and ledger.is_polished
        ):
            finisher = self._finisher(context, self._is_fit(context, ledger))
            is_capped = isinstance(finisher, CMAES) and not context.is_budgeted
            evals = context.width * (200 + 100 * context.dim) if is_capped else None
            finish = context.child("finish", start=context.accounts.best_point(), evals=evals)
            yield from finisher.round(finish)

    @staticmethod
    def _is_fit(context: Context, ledger: Ledger) -> bool:
        """A Jacobian that is slow to prepare waits until other descents have failed to settle it."""
        program = context.shared.program
        is_late = ledger.rounds.get("descents", 0) >= 2 * _AGREEING_ROUNDS
        is_due = is_late or bool(program and program.is_jacobian_worth_preparing)
        return is_due and fits_squares(context)

    def _finisher(self, context: Context, is_fit: bool) -> Method:
        program = context.shared.program
        if program and program.suits_descents and is_fit:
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

    def _explore(self, context: Context, ledger: Ledger) -> Round:
        arms, unit, totals = arms_for(context), unit_of_work(context), context.accounts.totals
        turns = {name: self._turns(context, name, arm, ledger) for name, arm in arms.items()}
        while not context.is_spent and context.progress < 1 - _FINISH_SHARE:
            total = ledger.total
            if not context.is_budgeted and self._is_settled(context, ledger, total, unit):
                return
            due = [name for name, arm in arms.items() if arm.delay * unit <= total]
            if (
                not context.is_budgeted
                and self._may_be_easy(context, ledger)
                and "descents" in arms
            ):
                due = ["descents"]
            name = ledger.in_turn({name: arms[name] for name in due} or arms)[0]
            before, entries = totals.work, context.accounts.entries
            while context.accounts.entries == entries and not context.is_spent:
                next(turns[name])
            ledger.charge(name, max(totals.work - before, unit * 1e-3))
            ledger.note_progress(context, name)
            yield

    @staticmethod
    def _may_be_easy(context: Context, ledger: Ledger) -> bool:
        rounds, program = ledger.rounds.get("descents", 0), context.shared.program
        return bool(program and not program.is_stepped and rounds <= 2 * ledger.agreeing + 1)

    @staticmethod
    def _is_settled(context: Context, ledger: Ledger, total: float, unit: float) -> bool:
        patience = unit * min(max(_PATIENT_SECONDS / unit, _LEAST_PATIENCE), 60)
        most = min(2 * ledger.led_at + patience, 1000 * unit, _UNBUDGETED_SECONDS)
        return ledger.agreeing >= _AGREEING_ROUNDS or total > most

    def _turns(self, context: Context, name: str, arm: Arm, ledger: Ledger) -> Iterator[None]:
        method = replace(arm.method, population=self.population) if self.population else arm.method
        for count in itertools.count(ledger.rounds.get(name, 0)):
            ledger.rounds[name] = count
            start = context.start if not count and arm.takes_start else None
            if arm.takes_best and count % 2:
                start = context.accounts.best_point()
            if name == "descents" and self._is_challenging(context, ledger):
                start = np.array(ledger.best_point)
            run = context.child(
                f"{name}{count}",
                start=start,
                evals=min(arm.evals * 2.0 ** min(count, 30), ENDLESS),
            )
            if name == "descents":
                yield from self._descend(run, ledger)
            else:
                yield from method.round(run)
            run.close()
            ledger.rounds[name] = count + 1
            yield

    def _is_challenging(self, context: Context, ledger: Ledger) -> bool:
        """Fresh starts may all fall into one wide basin, with a part of the model misplaced. So once
        two rounds of fits agree, the next ones redraw parts of their answer."""
        return ledger.agreeing >= 2 and context.dim > 3 and self._is_fit(context, ledger)

    def _descend(self, context: Context, ledger: Ledger) -> Round:
        """A round of descents from fresh starts. If several rounds end in the best basin, the problem
        is easy, and nothing else need be tried."""
        # Their estimate of the curvature fails where the residuals stay large, so if fits do not
        # soon agree, the two kinds of descent take turns.
        count = ledger.rounds["descents"]
        is_fit = self._is_fit(context, ledger) and (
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
        before = ledger.best
        ledger.note_progress(context, "descents")
        gap, near = (
            abs(descents.best - min(before, ledger.best)),
            ledger.distance(context, descents.best_point) < 1e-3,
        )
        fallen = fall(context)
        if near or gap <= AGREEING_VALUES * fallen:
            rounding = max(
                1e4 * float(np.finfo(context.runtime.dtype).eps), program.tolerance / 1e3
            )
            is_exact = ledger.agreeing > 0 and gap <= rounding * max(
                abs(descents.best), 1e-6 * fallen
            )
            # Differences blur the last digits, which shows only where the least value is near zero.
            is_blurred = not form.gradient and abs(descents.best) < AGREEING_VALUES * fallen
            ledger.is_polished |= not is_blurred and (program.suits_descents or is_exact)
            # A costly function is given the benefit of the doubt a round sooner.
            ledger.agreeing += 1 + (not affordable and ledger.agreeing == _AGREEING_ROUNDS - 2)
