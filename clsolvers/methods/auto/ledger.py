"""What `auto` knows of its arms: their work, and which of them last found a better basin."""

import math
from dataclasses import dataclass, field

import numpy as np

from clsolvers.methods.auto.arms import Arm
from clsolvers.objective.box import Vector
from clsolvers.search.context import Context

AGREEING_VALUES = 1e-7  # as a share of the fall from an early value


def fall(context: Context) -> float:
    """How far the value has come down, which gives differences a scale."""
    values = [row[2] for row in context.accounts.totals.history if math.isfinite(row[2])]
    return values[len(values) // 8] - values[-1] if values else 0.0


@dataclass
class Ledger:
    """Work is in modelled seconds on the device, and in evaluations on the host."""

    work: dict[str, float] = field(default_factory=dict)
    total: float = 0.0
    rounds: dict[str, int] = field(default_factory=dict)
    leader: str = ""  # the arm that last found a new basin
    led_at: float = 0.0  # total work at that time
    best: float = math.inf
    best_point: list[float] = field(default_factory=list)
    seen: float = math.inf  # the best value when progress was last noted
    agreeing: int = 0  # rounds of descents that ended in the best basin
    is_polished: bool = False  # they all reached the same value, to rounding
    finishing: bool = False

    def charge(self, name: str, work: float) -> None:
        self.work[name] = self.work.get(name, 0) + work
        self.total += work

    def in_turn(self, arms: dict[str, Arm]) -> list[str]:
        """First the arm that is furthest behind its share. A leader's share is doubled, and is more
        than half of everything while it keeps finding better basins."""
        weights = {name: arm.weight for name, arm in arms.items()}
        if self.leader in weights:
            is_fresh = self.led_at > 0.7 * self.total
            weights[self.leader] += sum(weights.values()) if is_fresh else weights[self.leader]
        if self.leader in ("cma", "diagonal cma") and "large cma" in weights:
            weights["large cma"] *= 3  # there is a trend beneath the minima
        return sorted(weights, key=lambda name: self.work.get(name, 0) / weights[name])

    def distance(self, context: Context, point: Vector) -> float:
        """From the best basin, in ranges."""
        box = context.accounts.box
        if not self.best_point:
            return math.inf
        return float(np.max(abs(point - self.best_point) / (box.search_high - box.search_low)))

    def note_progress(self, context: Context, name: str) -> None:
        merit = context.accounts.best_merit
        if not merit < self.seen or (point := context.accounts.best_point()) is None:
            return
        self.seen = merit
        rounding = 1e4 * np.finfo(context.runtime.dtype).eps * abs(merit)
        if self.distance(context, point) > 1e-4 and self.best - merit > max(
            rounding, AGREEING_VALUES * fall(context)
        ):
            self.leader, self.led_at = name, self.total
            self.best, self.best_point = merit, point.tolist()
            self.agreeing, self.is_polished = 0, False
