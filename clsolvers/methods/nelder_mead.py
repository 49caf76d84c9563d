"""Nelder and Mead's simplex search, bounded, and in subspaces for many variables."""

import math
from dataclasses import dataclass

from clsolvers.methods.base import Method, Round
from clsolvers.methods.population import Population
from clsolvers.methods.task import Task

_LARGEST_WHOLE_SIMPLEX = 20
_SUBSPACE = 4
_UNBUDGETED_STEPS = 5000  # a variable


@dataclass(frozen=True, kw_only=True)
class NelderMead(Method):
    """Simplex searches that restart from their best vertex until that no longer moves.

    `step` and `xtol` are the first and last size of the simplex, as fractions of each range; gains
    of `ftol` or less do not count. The simplex spans `subspace` variables at a time: by default all
    of up to 20, and otherwise 4.
    """

    name = "nelder-mead"
    step: float = 0.05
    xtol: float | None = None
    ftol: float = 0.0
    subspace: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._real("step", 0, 1, "(]")
        self._real("xtol", 0, self.step, "(]")
        self._real("ftol", 0, math.inf, "[)")
        self._whole("subspace", 1, 1000)

    def round(self, task: Task) -> Round:
        whole = task.dim <= _LARGEST_WHOLE_SIMPLEX
        n = min(self.subspace or (task.dim if whole else _SUBSPACE), task.dim)
        rows = task.dim + (n + 3) * (n + 1)
        size = self.population or (
            1
            if task.start is not None
            else task.affordable(
                "full", device=8 * task.width, host=1, steps=1000 * task.dim, rows=rows
            )
        )
        options = {
            "step": self.step,
            "xtol": self.xtol or task.resolution,
            "ftol": self.ftol,
            "expansion": 1 + 2 / max(n, 2),
            "contraction": 0.75 - 0.5 / max(n, 2),
            "shrinkage": 1 - 1 / max(n, 2),
            "size": n,
            "visit_steps": 0 if n == task.dim else 20 + 8 * n * n,
        }
        simplices = Population(
            task,
            self.name,
            "nelder_mead.cl",
            size=size,
            options=options,
            rows=rows,
            cost=15 * (n + 2) ** 2,
        )
        return simplices.finish(math.inf if task.is_budgeted else _UNBUDGETED_STEPS * task.dim)
