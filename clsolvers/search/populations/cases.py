"""Searches that each minimise the objective for a case of their own, and share nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from clsolvers.device.layout import HEADER_ROWS, RECORD_ROW
from clsolvers.device.runtime import Buffer
from clsolvers.device.sources import Recipe, declared_struct
from clsolvers.objective.box import Vector
from clsolvers.search.context import Round
from clsolvers.search.fusing import wait_for
from clsolvers.search.populations.on_device import DevicePopulation

_OWN_STARTS = 1 << 24  # as in steps.cl


@dataclass
class Cases:
    """A population reads `table` and `starts`, which have a line for each case, and fills in the
    rest. `extra` rows are those of the method's own that are wanted with the best points."""

    table: Buffer
    count: int
    starts: Vector | None
    extra: range = range(0)
    points: Vector = field(init=False)
    values: Vector = field(init=False)
    extras: Vector = field(init=False)
    evaluations: Vector = field(init=False)

    @property
    def started(self) -> int:
        return 0 if self.starts is None else _OWN_STARTS


class CasePopulation(DevicePopulation):
    def _begin(self) -> None:
        context, self._cases = self.context, self.context.shared.cases
        self._copy = wait_for(
            self.runtime, context.accounts, Recipe("cases.cl", "transfer", self.layout)
        )
        self._transfer(self._cases.table, range(HEADER_ROWS, self.point_row), to_table=False)
        self._started = self._cases.started
        if self._started:
            starts = self.runtime.upload(self._cases.starts)
            self._transfer(
                starts, range(self.point_row, self.point_row + context.dim), to_table=False
            )
        super()._begin()

    def _transfer(self, table: Buffer, rows: range, *, to_table: bool) -> None:
        fields = {
            "population": self.size,
            "rows": self.rows,
            "first_row": rows.start,
            "copied_rows": len(rows),
            "to_table": to_table,
        }
        packed = declared_struct("cases.cl", "Transfer", self.layout.dtype).pack(fields)
        self.runtime.launch(self._copy, self.layout.items(self.size), [self.memory, table, packed])

    def _read(self, first: int, count: int) -> Vector:
        table = self.runtime.allocate(self.size * count, self._purpose)
        self._transfer(table, range(first, first + count), to_table=True)
        found = self.runtime.download(table, self.size * count)
        return found.reshape(self.size, count).astype(np.float64, copy=False)

    def tally(self) -> None:
        progress, accounts, cases = self._progress, self.context.accounts, self._cases
        if progress.charged:
            cases.values, cases.evaluations, live = self._read(RECORD_ROW, 3).T
            self._pacer.caught_up()
            self._kernel.note(accounts.elapsed - self._began)
            accounts.totals.work += progress.work
            progress.live, progress.charged, progress.work = int(live.sum()), 0, 0.0

    def finish(self, last_step: float = math.inf) -> Round:
        yield from super().finish(last_step)
        self.tally()
        cases, dim = self._cases, self.context.dim
        cases.points = self._read(self.point_row + dim, dim)
        if cases.extra:
            cases.extras = self._read(
                self.point_row + 2 * dim + cases.extra.start, len(cases.extra)
            )
