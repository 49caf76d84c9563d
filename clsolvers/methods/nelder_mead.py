"""Nelder and Mead's simplex search, bounded, and in subspaces for many variables."""

import math
from dataclasses import dataclass

from clsolvers.methods.base import Method
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population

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
    kernel = "nelder_mead.cl"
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

    def round(self, context: Context) -> Round:
        whole = context.dim <= _LARGEST_WHOLE_SIMPLEX
        n = min(self.subspace or (context.dim if whole else _SUBSPACE), context.dim)
        rows = context.dim + (n + 4) * (n + 1)
        size = self.population or (
            1
            if context.start is not None
            else context.affordable(
                "full", device=8 * context.width, host=1, steps=1000 * context.dim, rows=rows
            )
        )
        options = {
            "step": self.step,
            "xtol": self.xtol or context.resolution,
            "ftol": self.ftol,
            "expansion": 1 + 2 / max(n, 2),
            "contraction": 0.75 - 0.5 / max(n, 2),
            "shrinkage": 1 - 1 / max(n, 2),
            "size": n,
            "visit_steps": 0 if n == context.dim else 20 + 8 * n * n,
        }
        simplices = make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            cost=15 * (n + 2) ** 2,
        )
        return simplices.finish(
            math.inf if context.is_budgeted else _UNBUDGETED_STEPS * context.dim
        )
