"""Evaluates an objective of very many rows, each lane taking a block of them.

The blocks' totals are combined on the host, in float64 and always in the same order.
"""

import functools
import os
from typing import Any

import numpy as np

from clsolvers.compiler.emit.blocks import BlockedForm, Blocks
from clsolvers.compiler.emit.forms import Form
from clsolvers.compiler.program import Program, Use
from clsolvers.device.pacing import Model
from clsolvers.device.runtime import Buffer, Runtime
from clsolvers.objective.box import Vector
from clsolvers.objective.evaluator import DeviceEvaluator, Evaluator

_STAGED_BYTES = 4 << 20  # of data, rearranged at a time on its way to the device
_FUSED_AFTER = 1.0  # modelled seconds


class LargeData:
    """The forms of one program, which share one copy of its rows on the device."""

    def __init__(self, runtime: Runtime, program: Program, model: Model, full: BlockedForm) -> None:
        self.runtime, self.program, self.model = runtime, program, model
        self._evaluators: dict[Form, BlockEvaluator | None] = {
            program.full: BlockEvaluator(self, full)
        }
        self._rows: dict[Any, Buffer] = {}

    def evaluator(self, use: Use) -> "BlockEvaluator":
        """Where derivatives cannot be shared among lanes, it gives values alone."""
        form = self.program.form("full" if use == "moving" else use)
        if form not in self._evaluators:
            blocked = self.program.blocked(use, self.model.width)
            self._evaluators[form] = BlockEvaluator(self, blocked) if blocked else None
        return self._evaluators[form] or self.evaluator("full")

    def rows_of(self, blocks: Blocks) -> Buffer:
        key = (*blocks.columns, blocks.first, blocks.length)
        if key not in self._rows:
            runtime, layout, rows = self.runtime, self.runtime.layout, blocks.form.kept_rows
            buffer = runtime.allocate(layout.padded(blocks.number) * rows, "The objective's data")
            span = slice(blocks.first, blocks.first + blocks.number * blocks.length)
            columns = [each.numbers()[span].reshape(blocks.number, -1) for each in blocks.columns]
            step = layout.padded(_STAGED_BYTES // (8 * max(rows, 1)))
            for start in range(0, blocks.number if columns else 0, step):
                with np.errstate(over="ignore"):
                    packed = layout.pack(
                        np.hstack([each[start : start + step] for each in columns])
                    )
                runtime.write(buffer, packed, start * rows)
            self._rows[key] = buffer
        return self._rows[key]


class BlockEvaluator:
    def __init__(self, data: LargeData, form: BlockedForm) -> None:
        self.runtime, self._data, self._form = data.runtime, data, form
        self.further_outputs = form.finish.further_outputs
        self.seconds = data.model.seconds(1, form.cost / data.model.width)  # modelled, for a point
        self._evaluations = 0
        self._kernel = functools.cache(functools.partial(DeviceEvaluator, self.runtime))

    def __call__(self, points: Vector) -> Vector:
        return self.outputs(points)[:, 0]

    def prepare(self) -> None:
        """Build what the next evaluation needs."""
        for stage in self._form.stages:
            for blocks in stage.blocks:
                self._kernel_for(blocks)

    def _kernel_for(self, blocks: Blocks) -> DeviceEvaluator:
        has_repaid = self._evaluations * self.seconds > _FUSED_AFTER
        choice = os.environ.get("CLSOLVERS_KERNELS") or ("fused" if has_repaid else "")
        return self._kernel(blocks.form, fused=choice == "fused" and blocks.length > 1)

    def outputs(self, points: Vector) -> Vector:
        known = points
        for stage in self._form.stages:
            parts = np.concatenate([self._totals(blocks, known) for blocks in stage.blocks], axis=2)
            with np.errstate(all="ignore"):
                totals = [
                    getattr(np, name).reduce(parts[:, k], 1)
                    for k, name in enumerate(stage.operations)
                ]
            known = np.column_stack([known, *totals])
        self._evaluations += len(points)
        return self._kernel(self._form.finish, fused=False).outputs(known)

    def _totals(self, blocks: Blocks, points: Vector) -> Vector:
        """By point, total and block."""
        runtime, layout = self.runtime, self.runtime.layout
        kernel, items = self._kernel_for(blocks), layout.items(blocks.number)
        with np.errstate(over="ignore"):
            spread = runtime.upload(
                layout.pack(np.repeat(points, layout.lanes, axis=0)), "The points"
            )
        found = kernel.launch(
            spread, points.shape[1], items * len(points), self._data.rows_of(blocks), items, items
        )
        by_block = found.reshape(len(points), items * layout.lanes, -1)[:, : blocks.number, 1:]
        return np.ascontiguousarray(by_block.transpose(0, 2, 1), np.float64)


def large_data(runtime: Runtime, program: Program) -> LargeData | None:
    """None unless lanes can share the program's rows. The program holds on to the answer."""
    if runtime not in program.on_devices:
        model = Model.of(runtime, repeatable=True)
        full = program.blocked("full", model.width)
        program.on_devices[runtime] = full and LargeData(runtime, program, model, full)
    found: LargeData | None = program.on_devices[runtime]
    return found


def evaluator_for(runtime: Runtime, program: Program, use: Use = "full") -> Evaluator:
    data = large_data(runtime, program)
    form = program.form(use)
    if data and data.evaluator(use).further_outputs == form.further_outputs:
        return data.evaluator(use)
    return DeviceEvaluator(runtime, form, fused=False)
