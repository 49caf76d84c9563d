"""Simulated annealing with many chains (Ferreiro, García, López-Salas and Vázquez)."""

import math
from dataclasses import dataclass

import numpy as np

from clsolvers import checks
from clsolvers.device.layout import STATE_ROW, TOTALS_ROW, VALUE_ROW
from clsolvers.methods.base import Method
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population

_UNBUDGETED_LEVELS = 400
_UNBUDGETED_HOST_LEVELS = 150
_DEFAULT_SPAN = 1e-9  # t_min / t0, when only `cooling` is given


@dataclass
class _Schedule:
    t0: float | None
    first_level: int = 0  # the first after calibration
    first_progress: float = 0.0
    temperature: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Annealing(Method):
    """Metropolis chains that change one variable a step, `chain_length` steps a temperature.

    Every `exchange_every` levels, all chains restart from the best one; 0 leaves them independent.
    Without `t0`, a first level measures the objective's typical change. Without `cooling`, the
    temperature falls so as to end with the budget.
    """

    name = "annealing"
    kernel = "annealing.cl"
    form = "moving"
    t0: float | None = None
    t_min: float | None = None
    cooling: float | None = None
    chain_length: int | None = None
    exchange_every: int = 1
    proposal: str = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._real("t0", 0, math.inf, "()")
        self._real("t_min", 0, self.t0 or math.inf, "(]" if self.t0 else "()")
        self._real("cooling", 0, 1, "()")
        self._whole("chain_length", 1, 1 << 29)
        self._whole("exchange_every", 0)
        checks.choice("proposal", self.proposal, ("uniform", "adaptive"))

    def round(self, context: Context) -> Round:
        length = self.chain_length or max(context.dim, 8 if context.on_host else 32)
        chains = self.chains(context, length)
        leader_rows = range(TOTALS_ROW, chains.point_row + context.dim)
        chains.shared = context.buffer("leader", 1 + len(leader_rows), "The leading chain")
        objective = (
            context.accounts.objective
        )  # values above the ceiling are infeasible or infinite
        ceiling = (
            objective.ranking.ceiling
            if objective.constraints
            else float(np.finfo(context.runtime.dtype).max)
        )
        schedule = context.recall(_Schedule(self.t0))
        while chains.running:
            level, age = divmod(chains.step - 1, length)
            exchange = False
            if level >= 0 and not age:
                if schedule.t0 is None and level:
                    self._calibrate(schedule, chains, level)
                temperature = self._temperature(schedule, context, level)
                if temperature is None:
                    return
                schedule.temperature = temperature
                exchange = bool(level and self.exchange_every and level % self.exchange_every == 0)
                if exchange:
                    chains.elect(VALUE_ROW, chains.shared, leader_rows)
            chains.options.update(
                temperature=min(schedule.temperature, ceiling),
                measured_below=ceiling if schedule.t0 is None else 0,
                exchange_step=chains.kernel_step() if exchange else 0,
            )
            yield from chains.advance(length - age)
            yield

    def chains(self, context: Context, length: int) -> Population:
        adaptive = self.proposal == "adaptive"
        rows = context.dim * adaptive
        size = self.population or context.affordable(
            "moving",
            device=32 * context.width,
            host=4,
            steps=_UNBUDGETED_LEVELS * length,
            rows=rows,
        )
        options = {
            "temperature": 0.0,
            "measured_below": 0,
            "adaptive": adaptive,
            "exchange_step": 0,
        }
        return make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            period=length,
            cost=70,
        )

    def _calibrate(self, schedule: _Schedule, chains: Population, level: int) -> None:
        """Start at the geometric mean of the changes seen, which huge outliers do not sway."""
        exponents, count = chains.sum_rows(STATE_ROW)
        if count:
            schedule.t0 = max(2.0 ** min(exponents / count + 1, 1000), self.t_min or 0)
            schedule.first_level, schedule.first_progress = level, chains.context.progress

    def _temperature(self, schedule: _Schedule, context: Context, level: int) -> float | None:
        """None once the schedule has ended."""
        levels = _UNBUDGETED_HOST_LEVELS if context.on_host else _UNBUDGETED_LEVELS
        if schedule.t0 is None:  # nothing has changed the value yet
            return 0.0 if context.is_budgeted or level < levels else None
        level -= schedule.first_level
        if self.cooling is not None:
            temperature = schedule.t0 * self.cooling**level
            return (
                temperature
                if not level or temperature > (self.t_min or schedule.t0 * _DEFAULT_SPAN)
                else None
            )
        done = level / levels
        if context.is_budgeted:
            done = (context.progress - schedule.first_progress) / max(
                1 - schedule.first_progress, 1e-9
            )
        if done >= 1:
            return None
        if self.t_min is not None:
            return float(schedule.t0 * (self.t_min / schedule.t0) ** done)
        # Most of the time goes to the first few decades, where basins are chosen; then a quench.
        return schedule.t0 * math.exp(-10 * done - 40 * done**6)
