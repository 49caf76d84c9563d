"""Bounded Levenberg-Marquardt descents, for objectives that are sums of squares."""

from dataclasses import dataclass
from typing import ClassVar

from clsolvers import checks
from clsolvers.compiler.graph.dependence import MOST_VARIABLES
from clsolvers.compiler.program import Program, Use
from clsolvers.methods.base import Incumbent, Method
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population


def equation_rows(dim: int) -> int:
    return 1 + dim + dim * (dim + 1) // 2


def record_equations(dim: int) -> range:
    """Among a search's own rows: the normal equations at its best point."""
    return range(5 * dim, 5 * dim + equation_rows(dim))


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Method):
    """Descents with the exact Jacobian of the residuals, which are found in the compiled objective.

    A descent ends after `iterations`, or on relative steps below `xtol` or gains below `ftol`. Each
    search then starts again, `restarts` times: anywhere in the box, or at its best minimum with a few
    variables redrawn.
    With `solve_linear`, a descent's first step solves for the variables that enter linearly.
    """

    name = "levenberg-marquardt"
    kernel = "levenberg_marquardt.cl"
    form: ClassVar[Use] = "squares"
    restarts: int = 0
    iterations: int | None = None
    xtol: float | None = None
    ftol: float = 0.0
    solve_linear: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("restarts", 0, 1 << 23)
        self._whole("iterations", 1, 1 << 23)
        self._real("xtol", 0, 1, "(]")
        self._real("ftol", 0, 1)
        checks.flag("solve_linear", self.solve_linear)

    def objection(self, program: Program | None) -> str | None:
        if program is None:
            return (
                "it reads the residuals from the compiled objective, so it cannot run on the host"
            )
        if program.squares is None:
            return (
                f"it needs a sum of squares, such as np.sum(r**2), of at most {MOST_VARIABLES} "
                "variables and without constraints"
            )
        return None

    def round(self, context: Context) -> Round:
        return self.descents(context).finish()

    def descents(self, context: Context) -> Population:
        n, program = context.dim, context.shared.program
        assert program
        rows = 5 * n + 2 * equation_rows(n) + n * (n + 1) // 2
        steps = (40 + 5 * n) * (1 + min(self.restarts, 1000))
        size = self.population or (
            1
            if context.start is not None and not self.restarts
            else context.affordable(
                self.form, device=8 * context.width, host=1, steps=steps, rows=rows
            )
        )
        with context.accounts.compiling():
            linear = program.linear_variables if self.solve_linear else 0
        options = {
            "linear": linear,
            "xtol": self.xtol or context.resolution / 10,
            "ftol": self.ftol,
            "incumbent": context.recall(Incumbent(context.accounts.best_merit)).merit,
            "iterations": self.iterations or 1000 + 100 * n,
            "restarts": self.restarts,
            "started": context.started,
            "has_home": context.start is not None,
        }
        return make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            started=size,
            cost=200 + 60 * n + 8 * n * n + n**3 / 3,
        )
