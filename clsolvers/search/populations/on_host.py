"""Searches whose trials go to Python: the kernel proposes, the host evaluates, the kernel accepts."""

import numpy as np

from clsolvers.device.slots import Slots
from clsolvers.device.sources import Recipe
from clsolvers.objective.box import Vector
from clsolvers.search.context import Round
from clsolvers.search.fusing import Loaded, wait_for
from clsolvers.search.populations.base import Action, Population

ON_HOST = "#define ON_HOST 1\n#define HAS_GRADIENT(table) (table)[0]\n#define KEPT_ROWS(table) 0\n"
_MAIL_SCALARS = 1 << 22
_HOST_ITERATION = 64  # steps between two tallies, at most


class HostPopulation(Population):
    def _set_up(self) -> Loaded:
        scalars = self.size * (3 + self.context.dim)
        self._slots = 1 if self._in_step else min(max(_MAIL_SCALARS // scalars, 1), 4096)
        self._mail = self.runtime.allocate(self._slots * scalars, self._purpose)
        runtime, recipe = self.runtime, Recipe(self.method.kernel, "steps", self.layout, ON_HOST)
        kernel = wait_for(runtime, self.context.accounts, recipe)
        assert self.context.shared.host
        self._host, self._most_steps = self.context.shared.host, 1
        # Derivatives reach the kernel where its own objective would leave them: in the working rows.
        derivatives = self._host.further_outputs(self._use)
        table = (
            runtime.upload(np.array([derivatives], np.int32)) if derivatives else runtime.nothing
        )
        return Loaded(
            kernel,
            [runtime.nothing, table],
            Slots(runtime, self.layout, derivatives, for_each=True),
            None,
        )

    def _propose(self, steps: int) -> tuple[Vector, int]:
        """The mail, and how many steps it holds. As a rule, that is as many as some earlier time."""
        width = 3 + self.context.dim
        self._launch_all(Action.PROPOSE, steps)
        while True:
            mail = self.runtime.download(self._mail, self._most_steps * self.size * width).reshape(
                -1, width
            )
            steps = int(mail[: self.size, 2].min())
            if steps <= self._most_steps:
                return mail[: steps * self.size], steps
            self._most_steps = steps

    def _advance(self, steps: float) -> Round:
        progress, context, runtime = self._progress, self.context, self.runtime
        totals = context.accounts.totals
        context.shared.torn = True
        mail, steps = self._propose(int(min(steps, self._slots)))
        progress.live = int(np.count_nonzero(mail[: self.size, 0] >= 0))
        (wanted,) = (mail[:, 0] > 0).nonzero()
        if len(wanted):
            points = mail[wanted, 3:].astype(np.float64, copy=False)
            batch = self._host.submit(points, self.method.name, self._use)
            context.charge(batch.fresh)
            totals.work += batch.fresh
            yield from self._host.wait(batch)
            found = batch.outputs
            with np.errstate(over="ignore"):
                if found.shape[1] > 1:
                    derivatives = np.zeros((self.size, found.shape[1] - 1))
                    derivatives[wanted] = found[:, 1:]
                    runtime.write(self._loaded.slots.scratch, self.layout.pack(derivatives))
                mail[wanted, 2] = merits = found[:, 0].astype(mail.dtype, copy=False)
            if (least := np.fmin.reduce(merits)) < progress.best:
                progress.best, self.best_point = float(least), points[(merits == least).argmax()]
        self._sending = runtime.send(self._mail, mail)
        self._launch_all(Action.ACCEPT, steps)
        context.shared.torn = False
        totals.iterations += len(wanted) / (self.size * self.period)
        progress.step += steps
        if progress.step - progress.tallied_step >= min(self.period, _HOST_ITERATION):
            progress.tallied_step = progress.step
            context.accounts.entries += 1
