"""Ant colony optimisation with pattern search (Zhu and Curry)."""

import math
from dataclasses import dataclass

from clsolvers import checks
from clsolvers.device.sources import Recipe, declared_struct
from clsolvers.methods.base import Stagnation, SteppedMethod
from clsolvers.search.context import Context, Round
from clsolvers.search.fusing import wait_for
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population


@dataclass(frozen=True, kw_only=True)
class AntColony(SteppedMethod):
    """Ants are drawn from pheromone trails that the best ants so far have marked.

    Each then takes `local_iterations` sweeps of pattern search. A round lasts `generations`; by
    default, until the best value stops falling. The constants default to the paper's, apart from
    `mutation`, the chance that a variable ignores its trail, which is 0 there and 1 / dim here.
    """

    name = "ant-colony"
    kernel = "ant_colony.cl"
    form = "moving"
    helpers = ("ant_trails.cl",)
    generations: int | None = None
    local_iterations: int = 20
    trail: str = "per-variable"
    elites: int = 16
    bins: int = 1000
    deposit: float = 20.0  # Q
    exploitation: float = 0.4  # q0
    evaporation: float = 0.7  # rho
    sensitivity: float = 1.0  # alpha
    initial_pheromone: float = 1e-6
    mutation: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("trail", self.trail, ("per-variable", "shared"))
        self._whole("generations")
        self._whole("local_iterations", 0, 5000)
        self._whole("elites", 1, 1024)
        self._whole("bins", 2, 1 << 16)
        for option in ("exploitation", "evaporation", "mutation"):
            self._real(option, 0, 1)
        for option in ("deposit", "sensitivity", "initial_pheromone"):
            self._real(option, 1e-20, 1e20)

    def round(self, context: Context) -> Round:
        period = 1 + 2 * context.dim * self.local_iterations
        patience = 8 if self.local_iterations else 100
        planned = period * (self.generations or 3 * patience)
        host = 8 if self.local_iterations else 64
        size = self.population or context.affordable(
            "moving", device=64 * context.width, host=host, steps=planned, rows=0, least=2
        )
        ants = self.colony(context, size, period)
        trails = Trails(self, ants)
        last = period * (self.generations or (math.inf if context.is_budgeted else 12 * patience))
        stagnation = context.recall(Stagnation())
        while ants.running and ants.step < last:
            generation, age = divmod(ants.step, period)
            if generation and not age:
                if self.local_iterations or generation % 10 == 0:
                    ants.tally()
                    if (
                        not self.generations
                        and stagnation.lasted(ants.best, generation) >= patience
                    ):
                        return
                trails.update(generation - 1)
            yield from ants.advance(period - age)
            yield

    def colony(self, context: Context, size: int, period: int) -> Population:
        options = {
            **self.step_options(context),
            "exploitation": self.exploitation,
            "mutation": min(1 / context.dim, 0.2) if self.mutation is None else self.mutation,
            "generation_steps": period,
            "bins": self.bins,
            "trails": 1 if self.trail == "shared" else context.dim,
        }
        return make_population(
            context,
            self,
            size=size,
            options=options,
            form=None if self.local_iterations else "full",
            period=period,
            cost=120 * context.dim / period,
        )


class Trails:
    """The elites and the pheromone, which stay on the device."""

    def __init__(self, method: AntColony, ants: Population) -> None:
        context, runtime = ants.context, ants.runtime
        self._ants = ants
        self._parts = ants.parts(max(math.isqrt(ants.size * method.elites), 4 * method.elites))
        self._shortlist = runtime.allocate(self._parts * method.elites, "The elite ants")
        self._struct = declared_struct("ant_trails.cl", "Colony", runtime.layout.dtype)
        self._fields = {
            **{name: getattr(method, name) for name in ("deposit", "evaporation", "sensitivity")},
            "initial_pheromone": method.initial_pheromone,
            "population": ants.size,
            "rows": ants.rows,
            "point_row": ants.point_row,
            "dim": context.dim,
            "elites": min(method.elites, ants.size),
            "bins": method.bins,
            "trails": ants.options["trails"],
            "parts": self._parts,
            "ants_a_part": -(-ants.size // self._parts),
        }
        scalars = int(ants.options["trails"]) * (5 * method.bins + 1)
        ants.shared = context.buffer("trails", scalars, "The pheromone trails")
        self.elites = context.buffer(
            "elites", 2 * method.elites * (1 + context.dim), "The elite ants"
        )
        self._choose, self._lay = (
            wait_for(runtime, context.accounts, Recipe("ant_trails.cl", name, ants.layout))
            for name in ("choose_elites", "lay_trails")
        )

    def update(self, generation: int) -> None:
        ants = self._ants
        for is_final in (False, True) if self._parts > 1 else (True,):
            colony = self._struct.pack(
                {**self._fields, "generation": generation, "is_final": is_final}
            )
            buffers = [ants.memory, ants.box, self.elites, self._shortlist]
            ants.runtime.launch_groups(
                self._choose, 1 if is_final else self._parts, [*buffers, colony]
            )
        ants.runtime.launch_groups(
            self._lay, int(self._fields["trails"]), [self.elites, ants.shared, colony]
        )
