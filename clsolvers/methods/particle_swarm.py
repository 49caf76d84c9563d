"""Particle swarm optimisation (Kondo, Tanaka and Tanji)."""

import math
from dataclasses import dataclass

from clsolvers import checks
from clsolvers.methods.base import Method, Stagnation
from clsolvers.search.context import Context, Round
from clsolvers.search.populations import make_population
from clsolvers.search.populations.base import Population

_TOPOLOGIES = ("ring", "random", "global")
_PATIENCE = 200  # iterations without a new best value
_UNBUDGETED_ITERATIONS = 2000
_BETWEEN_CHECKS = 50  # iterations


@dataclass(frozen=True, kw_only=True)
class ParticleSwarm(Method):
    """Particles drawn towards their own best point and their informants' best.

    The informants are the two neighbours on a ring, two others drawn anew each iteration, or
    everyone. A round lasts `iterations`; by default, until the best value stops falling.
    """

    name = "particle-swarm"
    kernel = "particle_swarm.cl"
    iterations: int | None = None
    topology: str = "ring"
    inertia: float = 0.7298
    cognitive: float = 1.49618
    social: float = 1.49618

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("iterations", 0)
        checks.choice("topology", self.topology, _TOPOLOGIES)
        self._real("inertia", -2, 2)
        self._real("cognitive", 0, 10)
        self._real("social", 0, 10)

    def round(self, context: Context) -> Round:
        swarm = self.swarm(context)
        default = math.inf if context.is_budgeted else _UNBUDGETED_ITERATIONS
        last = default if self.iterations is None else self.iterations
        stagnation = context.recall(Stagnation())
        while swarm.running and swarm.step <= last:
            if self.iterations is None and swarm.step % _BETWEEN_CHECKS == 0:
                swarm.tally()
                if stagnation.lasted(swarm.best, swarm.step) >= _PATIENCE + swarm.step / 4:
                    return
            if self.topology == "global":
                bests = swarm.point_row + 3 * context.dim + swarm.step % 2 * (context.dim + 1)
                swarm.elect(bests + context.dim, swarm.shared, range(bests, bests + context.dim))
            steps = min(_BETWEEN_CHECKS - swarm.step % _BETWEEN_CHECKS, last + 1 - swarm.step)
            yield from swarm.advance(steps if self.topology == "ring" else 1)
            yield

    def swarm(self, context: Context) -> Population:
        rows = 3 * context.dim + 3  # the last keeps a shifted read of the ring within the buffer
        steps = 1 + (self.iterations or max(100 * context.dim, 300))
        size = self.population or context.affordable(
            "full", device=32 * context.width, host=32, steps=steps, rows=rows, least=16
        )
        options = {
            "inertia": self.inertia,
            "cognitive": self.cognitive,
            "social": self.social,
            "topology": _TOPOLOGIES.index(self.topology),
        }
        swarm = make_population(
            context,
            self,
            size=size,
            options=options,
            rows=rows,
            cost=60 * context.dim,
            in_step=True,
        )
        swarm.shared = context.buffer("leader", 1 + context.dim, "The leading particle")
        return swarm
