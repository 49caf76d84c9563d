"""Searches whose trials go to Python: the kernel proposes, the host evaluates, the kernel accepts."""

import numpy as np

from clsolvers.device.slots import Slots
from clsolvers.device.sources import Recipe
from clsolvers.search.fusing import Loaded, wait_for
from clsolvers.search.population import Action, Population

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
        self._evaluate = self.context.shared.host
        # Derivatives reach the kernel where its own objective would leave them: in the working rows.
        derivatives = self._evaluate.further_outputs(self._use)
        table = (
            runtime.upload(np.array([derivatives], np.int32)) if derivatives else runtime.nothing
        )
        return Loaded(
            kernel,
            [runtime.nothing, table],
            Slots(runtime, self.layout, derivatives, for_each=True),
            None,
        )

    def _advance(self, steps: float) -> None:
        progress, context, runtime = self._progress, self.context, self.runtime
        totals, width = context.accounts.totals, 3 + context.dim
        context.shared.torn = True
        self._launch_all(Action.PROPOSE, int(min(steps, self._slots)))
        mail = runtime.download(self._mail, self.size * width).reshape(-1, width)
        steps = int(mail[:, 2].min())
        if steps > 1:
            mail = runtime.download(self._mail, steps * self.size * width).reshape(-1, width)
        progress.live = int((mail[: self.size, 0] >= 0).sum())
        wanted = mail[:, 0] > 0
        points = mail[wanted, 3:].astype(np.float64)
        if len(points):
            found = self._evaluate(points, self.method.name, self._use)
            merits = found[:, 0]
            if found.shape[1] > 1:
                derivatives = np.zeros((self.size, found.shape[1] - 1))
                derivatives[wanted] = found[:, 1:]
                with np.errstate(over="ignore"):
                    runtime.write(self._loaded.slots.scratch, self.layout.pack(derivatives))
            with np.errstate(over="ignore"):
                mail[wanted, 2] = merits
            least = int(np.where(np.isnan(merits), np.inf, merits).argmin())
            if mail[wanted, 2][least] < progress.best:
                progress.best, self.best_point = float(mail[wanted, 2][least]), points[least]
        runtime.write(self._mail, mail)
        self._launch_all(Action.ACCEPT, steps)
        context.shared.torn = False
        context.charge(len(points))
        totals.iterations += len(points) / (self.size * self.period)
        totals.work += len(points)
        progress.step += steps
        if progress.step - progress.tallied_step >= min(self.period, _HOST_ITERATION):
            progress.tallied_step = progress.step
            context.accounts.entries += 1
