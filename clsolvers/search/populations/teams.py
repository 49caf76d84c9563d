"""Populations whose members lie side by side, a search each. kernels_cl/teams/team.cl explains."""

import math
from typing import NamedTuple

from clsolvers.compiler.program import Use
from clsolvers.device.sources import Recipe, declared_struct
from clsolvers.search.context import Context, Round
from clsolvers.search.fusing import wait_for
from clsolvers.search.populations.on_device import DevicePopulation


class TeamKernels(NamedTuple):
    name: str  # the method's
    kernel: str  # of the members
    conference: str
    form: Use = "full"


def seats_for(members: int) -> int:
    return -(-members // 32) * 32


def default_teams(context: Context, members: int, generations: float, rows: int) -> int:
    """On a CPU one for each core, and on a GPU enough to fill it. `rows` are for each member."""
    seats = seats_for(members)
    if not context.on_gpu:
        most = min(context.model.units, context.evals_left / (members * generations))
        return max(int(most * context.shared.population_share), 1)
    searches = context.affordable(
        "full", device=4 * context.width, host=1, steps=generations, rows=rows
    )
    return max(math.ceil(searches / seats), 1)


class Teams(DevicePopulation):
    """Each has a `table` of so many scalars. `options` must name the `members`."""

    def __init__(
        self,
        context: Context,
        kernels: TeamKernels,
        *,
        teams: int,
        table: int,
        options: dict[str, float],
        rows: int,
        cost: float,
        started: int,
    ) -> None:
        seats = seats_for(int(options["members"]))
        super().__init__(
            context,
            kernels,
            size=teams * seats,
            options=options,
            rows=rows,
            cost=cost,
            started=started,
            may_widen=False,
        )
        self._teams, self._incumbent = self.size // seats, options["incumbent"]
        self.shared = context.buffer("tables", self._teams * table, self._purpose)
        self._confer = wait_for(
            self.runtime, context.accounts, Recipe(kernels.conference, "confer", self.layout)
        )
        self._conference = declared_struct("team.cl", "Conference", self.layout.dtype)

    def finish(self, last_step: float = math.inf) -> Round:
        while self.running and self.step < last_step:
            self.confer()
            yield from self.advance(1)
            yield

    def confer(self) -> None:
        context = self.context
        self.options["incumbent"] = min(self._incumbent, self.best)
        conference = {
            "seed": context.seed,
            "teams": self._teams,
            "dim": context.dim,
            "generation": self.kernel_step(),
            "has_start": context.start is not None,
        }
        structs = self._structs[0].pack(self.options), self._conference.pack(conference)
        self.runtime.launch_groups(self._confer, self._teams, [self.shared, self.box, *structs])
