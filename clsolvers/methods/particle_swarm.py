"""Particle swarm optimisation (Kondo, Tanaka and Tanji)."""

import math
from dataclasses import dataclass

from clsolvers import checks
from clsolvers.methods.base import Method, Round, Stagnation
from clsolvers.methods.population import Population
from clsolvers.methods.task import Task

_TOPOLOGIES = ("ring", "random", "global")
_PATIENCE = 200  # iterations without a new best value
_UNBUDGETED_ITERATIONS = 2000
_BETWEEN_CHECKS = 50  # iterations
_INSIDE_BLOCKS, _ACROSS_BLOCKS = 5, 6  # as in steps.cl
_BLOCK_BYTES = 400_000  # within a core's second-level cache


@dataclass(frozen=True, kw_only=True)
class ParticleSwarm(Method):
    """Particles drawn towards their own best point and their informants' best.

    The informants are the two neighbours on a ring, two others drawn anew each iteration, or
    everyone. A round lasts `iterations`; by default, until the best value stops falling.
    """

    name = "particle-swarm"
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

    def round(self, task: Task) -> Round:
        swarm = self.swarm(task)
        default = math.inf if task.is_budgeted else _UNBUDGETED_ITERATIONS
        last = default if self.iterations is None else self.iterations
        stagnation = task.recall(Stagnation())
        while swarm.running and swarm.step <= last:
            if self.iterations is None and swarm.step % _BETWEEN_CHECKS == 0:
                swarm.tally()
                if stagnation.lasted(swarm.best, swarm.step) >= _PATIENCE + swarm.step / 4:
                    return
            if self.topology == "global":
                bests = swarm.point_row + 3 * task.dim + swarm.step % 2 * (task.dim + 1)
                swarm.elect(bests + task.dim, swarm.shared, range(bests, bests + task.dim))
            steps = min(_BETWEEN_CHECKS - swarm.step % _BETWEEN_CHECKS, last + 1 - swarm.step)
            swarm.advance(steps if self.topology == "ring" else 1)
            yield

    def swarm(self, task: Task) -> Population:
        rows = 3 * task.dim + 3  # the last keeps a shifted read of the ring within the buffer
        steps = 1 + (self.iterations or max(100 * task.dim, 300))
        size = self.population or task.affordable(
            "full", device=32 * task.width, host=32, steps=steps, rows=rows, least=16
        )
        options = {
            "inertia": self.inertia,
            "cognitive": self.cognitive,
            "social": self.social,
            "topology": _TOPOLOGIES.index(self.topology),
        }
        swarm = Swarm(
            task,
            self.name,
            "particle_swarm.cl",
            size=size,
            options=options,
            rows=rows,
            cost=60 * task.dim,
        )
        swarm.shared = task.buffer("leader", 1 + task.dim, "The leading particle")
        return swarm


class Swarm(Population):
    """Particles must keep in step, so several steps take a launch each, or go in blocks."""

    def advance(self, steps: float = math.inf) -> None:
        fits_one_launch = self.layout.items(self.size) <= self._pacer.most_items
        super().advance(steps if fits_one_launch and not self.task.on_host else 1)

    def _launch(self, task: int, first: int, end: int, step: int, steps: int) -> None:
        if steps <= 1:
            super()._launch(task, first, end, step, steps)
            return
        layout, cores = self.layout, self.runtime.device.compute_units
        size = end * self.rows * layout.lanes * self.runtime.dtype.itemsize
        blocks = cores * math.ceil(size / _BLOCK_BYTES / cores)
        run = end // blocks // 2 if layout.pocl_cpu and layout.group == 1 else 0
        for done in range(0, steps, max(run, 1)):
            if run > 1:
                for phase in (_INSIDE_BLOCKS, _ACROSS_BLOCKS):
                    super()._launch(phase, 0, blocks, step + done, min(run, steps - done))
            else:
                super()._launch(task, first, end, step + done, 1)
