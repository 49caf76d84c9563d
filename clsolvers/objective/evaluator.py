"""Evaluates a compiled objective at given points."""

from typing import Protocol

import numpy as np

from clsolvers.compiler.emit.forms import Executable, Form
from clsolvers.device.pacing import Pacer
from clsolvers.device.runtime import Buffer, Runtime
from clsolvers.device.slots import Slots
from clsolvers.device.sources import Recipe, declared_struct
from clsolvers.objective.box import Vector

INTERPRETER_SLOWDOWN = 6  # roughly, beside a fused kernel
_CHUNK_BYTES = 64 << 20


class Evaluator(Protocol):
    runtime: Runtime

    def __call__(self, points: Vector) -> Vector: ...

    def outputs(self, points: Vector) -> Vector: ...


def pacer_for(runtime: Runtime, form: Form, *, fused: bool, own_cost: float = 0) -> Pacer:
    slowdown = 1 if fused else INTERPRETER_SLOWDOWN
    usual = form.cost * slowdown + own_cost if form.is_interpretable else None
    return Pacer(runtime, usual, form.worst_cost * slowdown if form.worst_cost > form.cost else 0)


class DeviceEvaluator:
    def __init__(self, runtime: Runtime, form: Form, *, fused: bool) -> None:
        self.runtime = runtime
        self.form = form
        fused = fused or not form.is_interpretable
        code: Executable = form.fused if fused else form.interpreted
        self._span = declared_struct("evaluate.cl", "Span", runtime.layout.dtype)
        recipe = Recipe("evaluate.cl", "evaluate", runtime.layout, code.text)
        self._kernel = runtime.kernel(recipe, None if fused else lambda: False)
        self._constants = [runtime.upload(code.data), runtime.upload(code.table)]
        self._slots = Slots(runtime, runtime.layout, code.rows)
        self._pacer = pacer_for(runtime, form, fused=fused)

    def __call__(self, points: Vector) -> Vector:
        """The values. Where the form reads a case, each point is followed by its own."""
        return self.outputs(points)[:, 0]

    def outputs(self, points: Vector) -> Vector:
        """A row for each point: the value, and the form's further outputs."""
        runtime, layout = self.runtime, self.runtime.layout
        dim, width = points.shape[1] - self.form.kept_rows, 1 + self.form.further_outputs
        size = max(points.shape[1], width) * runtime.dtype.itemsize
        chunk = layout.padded(max(_CHUNK_BYTES // size, 1))
        found = np.empty((len(points), width), runtime.dtype)
        for start in range(0, len(points), chunk):
            part = points[start : start + chunk]
            with np.errstate(over="ignore"):
                own, cases = (
                    runtime.upload(layout.pack(each), "The points")
                    for each in np.split(part, [dim], 1)
                )
            items = layout.items(len(part))
            found[start : start + chunk] = self.launch(own, dim, items, cases, items)[: len(part)]
        return found

    def launch(
        self,
        points: Buffer,
        dim: int,
        items: int,
        kept: Buffer,
        kept_items: int,
        items_per_point: int = 1,
    ) -> Vector:
        """The outputs of every lane. evaluate.cl explains the arguments."""
        runtime, layout, width = self.runtime, self.runtime.layout, 1 + self.form.further_outputs
        scalars = layout.padded(items * layout.lanes) * width
        found = runtime.allocate(scalars, "The values")
        fields = {
            "dim": dim,
            "items_per_point": items_per_point,
            "kept_items": kept_items,
            "kept_rows": self.form.kept_rows,
            "outputs": width,
        }
        for first, end, _, _ in self._pacer.tiles(items, 1):
            shared = self._slots.share(end - first)
            span = self._span.pack({"first_item": first, "end_item": end, **fields, **shared})
            buffers = [points, kept, self._slots.scratch, found, *self._constants]
            runtime.launch(self._kernel, shared["slots"], [*buffers, span])
        outputs = layout.unpack(runtime.download(found, scalars), width)
        self._pacer.caught_up()
        return outputs[: items * layout.lanes]
