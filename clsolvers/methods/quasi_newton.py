"""Bounded quasi-Newton descents, with hops between them."""

from dataclasses import dataclass
from typing import ClassVar

from clsolvers import checks
from clsolvers.compiler.program import Use
from clsolvers.methods.base import Incumbent, Method
from clsolvers.objective.large_data import evaluator_for
from clsolvers.objective.symmetry import Blocks, interchangeable_blocks
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population

_LARGEST_FULL_MATRIX = 128
_LARGEST_FULL_MATRIX_WHEN_HOPPING = 16
_MEMORY = 8


def blocks_in(context: Context) -> Blocks | None:
    program = context.shared.program
    if program is None or context.on_host or context.shared.cases:
        return None
    if "blocks" not in program.on_devices:
        with context.accounts.compiling():
            program.on_devices["blocks"] = interchangeable_blocks(
                evaluator_for(context.runtime, program), context.accounts.box
            )
    found: Blocks | None = program.on_devices["blocks"]
    return found


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """Descents along exact gradients, or along forward differences where there are none.

    After a descent, a search perturbs its best minimum and descends again, `hops` times; without
    `perturb`, it starts anywhere in the box. `memory`
    is the number of steps that the curvature is learnt from; 0, the default for few variables,
    keeps the whole BFGS matrix. A descent ends after `iterations`, or on steps below `xtol`, a
    fraction of each range.
    """

    name = "l-bfgs"
    kernel = "quasi_newton.cl"
    form: ClassVar[Use] = "gradient"
    hops: int = 0
    perturb: bool = True
    memory: int | None = None
    iterations: int | None = None
    xtol: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("hops", 0)
        checks.flag("perturb", self.perturb)
        self._whole("memory", 0, 1000)
        self._whole("iterations", 1, 1 << 23)
        self._real("xtol", 0, 1, "(]")

    def round(self, context: Context) -> Round:
        return self.descents(context).finish()

    @property
    def _hops_nearby(self) -> bool:
        return self.hops > 0 and self.perturb

    def _memory(self, dim: int) -> int:
        largest = _LARGEST_FULL_MATRIX_WHEN_HOPPING if self._hops_nearby else _LARGEST_FULL_MATRIX
        return (0 if dim <= largest else _MEMORY) if self.memory is None else self.memory

    def _rows(self, context: Context) -> int:
        n, memory = context.dim, self._memory(context.dim)
        return 8 * n + 14 + (memory * (2 * n + 2) if memory else n * n)

    def descents(self, context: Context) -> Population:
        n, rows = context.dim, self._rows(context)
        period = 1 if context.shared.has_gradient(self.form) else 1 + n
        steps = period * (100 + 10 * n) * (1 + min(self.hops, 1000))
        size = self.population or (
            1
            if context.start is not None and not self.hops
            else context.affordable(
                self.form, device=8 * context.width, host=1, steps=steps, rows=rows
            )
        )
        blocks = blocks_in(context) if self._hops_nearby and period == 1 else None
        options = {
            "xtol": self.xtol or context.resolution / 100,
            "incumbent": context.recall(Incumbent(context.accounts.best_merit)).merit,
            "iterations": self.iterations or min(2000 + 100 * n, 50_000),
            "hops": self.hops,
            "perturb": bool(self.perturb),
            "memory": self._memory(n),
            "block": blocks.size if blocks else 0,
            "is_planar": bool(blocks and blocks.is_planar),
            "is_relaxed": self.form == "relaxed",
        }
        return make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            period=period,
            cost=(100 + 40 * n + 4 * rows) / period,
            started=size if self._hops_nearby else 1,
        )
