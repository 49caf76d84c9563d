"""The default method: a portfolio that shares the budget by what is known and what is seen."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from clsolvers.methods.annealing import Annealing
from clsolvers.methods.base import Method, Round
from clsolvers.methods.cma_es import CMAES, LARGEST_FULL_COVARIANCE
from clsolvers.methods.differential_evolution import DifferentialEvolution
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.methods.quasi_newton import LBFGS
from clsolvers.methods.sqp import SQP
from clsolvers.methods.task import Task

_ENDLESS = 1e18  # evaluations: makes a method restart for as long as it is given turns
_FINISH_SHARE = 0.03
_AGREEING_ROUNDS = 4
_UNBUDGETED_SECONDS = 20  # of modelled work, at most


class _Arm(NamedTuple):
    method: Method
    weight: float
    delay: float  # total work before its first turn, in units of `_unit`
    evals: float = _ENDLESS  # of its first round; each later round gets twice the last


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

    @property
    def total(self) -> float:
        """Without SLSQP, whose Python calls would use up a device's patience in one round."""
        return sum(work for name, work in self.work.items() if name != "sqp")


def _unit(task: Task) -> float:
    """The work of a first, cheap attempt."""
    if task.shop.program is None:
        return 50.0 * task.dim
    operations = task.shop.program.cost + 50 * task.dim + 100
    return task.model.seconds(task.width, operations * (500 + 50 * min(task.dim, 200)))


def _host_arms(task: Task) -> dict[str, _Arm]:
    arms = {
        "descents": _Arm(LBFGS(iterations=20 * task.dim + 30), 0.5, 0),
        "cma": _Arm(CMAES(), 6, 1),
        "evolution": _Arm(DifferentialEvolution(evaluations=400 * task.dim), 1, 12),
    }
    if task.dim <= 6:
        arms["simplex"] = _Arm(NelderMead(step=0.2, xtol=task.resolution * 100), 1, 0.5)
    return arms


def _device_arms(task: Task) -> dict[str, _Arm]:
    program = task.shop.program
    assert program
    with task.ledger.compiling():
        plan = program.plan if task.shop.incremental else None
    separable = plan is not None and plan.separable
    is_large = task.dim > 50  # fresh starts and full covariances then pay off slowly
    arms = {
        "cma": _Arm(CMAES(), 2 if is_large else 3, 2 if program.is_smooth else 0.5),
        "evolution": _Arm(DifferentialEvolution(), 0.5 if is_large else 2, 4),
        "annealing": _Arm(
            Annealing(),
            4 if separable else 0.3,
            (0 if is_large else 0.2) if separable else 12,
            2000 * task.dim * task.width,
        ),
    }
    if 20 <= task.dim <= LARGEST_FULL_COVARIANCE:
        # Cheap, and enough wherever the variables are only weakly coupled.
        arms["diagonal cma"] = _Arm(CMAES(diagonal=True), 5 if is_large else 1, 0.3)
    if task.shop.source("gradient").gradient:
        arms["descents"] = _Arm(LBFGS(), 1.5 if program.is_smooth and not is_large else 0.5, 0)
        arms["hops"] = _Arm(LBFGS(hops=300), 2 if program.is_smooth else 0.7, 1)
    return arms


def _arms(task: Task) -> dict[str, _Arm]:
    arms = _host_arms(task) if task.on_host else _device_arms(task)
    box = task.ledger.box
    is_continuous = not box.integer[box.free].all()
    if task.ledger.goal.constraints or not is_continuous:
        arms = {name: arm for name, arm in arms.items() if not isinstance(arm.method, LBFGS)}
        arms["evolution"] = arms["evolution"]._replace(delay=0)
    if task.ledger.goal.constraints and is_continuous and task.dim <= SQP.MOST_VARIABLES:
        arms["sqp"] = _Arm(SQP(), 1, 0.5)
    if task.dim > 1000:  # its members would fill the memory, and not converge
        del arms["evolution"]
    return arms


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Gives turns to several methods, most to the one that last found a better basin.

    Without a budget it stops once that has not happened for a good while. `population`, if given,
    is passed to every method.
    """

    name = "auto"

    def round(self, task: Task) -> Round:
        account = task.recall(_Account())
        if not account.finishing:
            yield from self._explore(task, account)
            account.finishing = True
        task.shop.tally()
        if not task.is_spent and account.agreeing < _AGREEING_ROUNDS:
            finish = task.child("finish", start=task.ledger.best_point())
            yield from self._finisher(task).round(finish)

    def _finisher(self, task: Task) -> Method:
        program = task.shop.program
        if program and program.is_smooth and task.shop.source("gradient").gradient:
            return LBFGS()
        return NelderMead(step=1e-3)

    def _explore(self, task: Task, account: _Account) -> Round:
        arms, unit, accounts = _arms(task), _unit(task), task.ledger.accounts
        turns = {name: self._turns(task, name, arm, account) for name, arm in arms.items()}
        while not task.is_spent and task.progress < 1 - _FINISH_SHARE:
            total = account.total
            if not task.is_budgeted and self._is_settled(task, account, total, unit):
                return
            due = [name for name, arm in arms.items() if arm.delay * unit <= total]
            if not task.is_budgeted and self._may_be_easy(task, account) and "descents" in arms:
                due = ["descents"]
            name = self._next_arm({name: arms[name] for name in due} or arms, account, total)
            before, entries = accounts.work, task.ledger.entries
            while task.ledger.entries == entries and not task.is_spent:
                next(turns[name])
            spent = max(accounts.work - before, unit * 1e-3)
            account.work[name] = account.work.get(name, 0) + spent
            self._note_progress(task, account, name)
            yield

    @staticmethod
    def _next_arm(arms: dict[str, _Arm], account: _Account, total: float) -> str:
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
    def _may_be_easy(task: Task, account: _Account) -> bool:
        rounds, program = account.rounds.get("descents", 0), task.shop.program
        return bool(program and program.is_smooth and rounds <= account.agreeing + 1)

    @staticmethod
    def _is_settled(task: Task, account: _Account, total: float, unit: float) -> bool:
        patience, most = (8, 100) if task.on_host else (60, 1000)
        if account.agreeing >= _AGREEING_ROUNDS:
            return True
        if not task.on_host and total > _UNBUDGETED_SECONDS:
            return True
        return total > min(2 * account.led_at + patience * unit, most * unit)

    @staticmethod
    def _distance(task: Task, point: np.ndarray, other: list[float]) -> float:
        box = task.ledger.box
        if not other:
            return math.inf
        return float(np.max(abs(point - other) / (box.search_high - box.search_low)))

    def _note_progress(self, task: Task, account: _Account, name: str) -> None:
        merit, point = task.ledger.best_merit, task.ledger.best_point()
        if point is None or not merit < account.best:
            return
        rounding = 1e4 * np.finfo(task.runtime.dtype).eps * abs(merit)
        if (
            account.best - merit > rounding
            and self._distance(task, point, account.best_point) > 1e-4
        ):
            account.leader, account.led_at = name, account.total
            account.best, account.best_point, account.agreeing = merit, point.tolist(), 0

    def _turns(self, task: Task, name: str, arm: _Arm, account: _Account) -> Iterator[None]:
        method = replace(arm.method, population=self.population) if self.population else arm.method
        for count in itertools.count(account.rounds.get(name, 0)):
            account.rounds[name] = count
            start = task.start if not count and name in ("descents", "cma", "simplex") else None
            run = task.child(
                f"{name}{count}",
                start=start,
                evals=min(arm.evals * 2.0 ** min(count, 30), _ENDLESS),
            )
            if name == "descents" and not task.on_host:
                yield from self._descend(run, account)
            else:
                yield from method.round(run)
            run.close()
            account.rounds[name] = count + 1
            yield

    def _descend(self, task: Task, account: _Account) -> Round:
        """A round of descents from fresh starts. If several rounds all end at the best point of a
        smooth function, the problem is easy, and no other kernel need be built."""
        hops = 15 if task.dim <= 10 else 3
        descents = LBFGS(population=self.population, hops=hops, perturb=False).descents(task)
        yield from descents.finish()
        descents.tally()
        assert task.shop.program
        if task.shop.program.is_smooth and descents.best_point is not None:
            self._note_progress(task, account, "descents")
            agrees = self._distance(task, descents.best_point, account.best_point) < 1e-3
            account.agreeing = account.agreeing + 1 if agrees else 0
