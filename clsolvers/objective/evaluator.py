"""Evaluates a compiled objective at given points."""

import numpy as np

from clsolvers.compiler.emit.forms import Executable, Form
from clsolvers.device.pacing import Pacer
from clsolvers.device.runtime import Runtime
from clsolvers.device.slots import Slots
from clsolvers.device.sources import Recipe, declared_struct
from clsolvers.objective.box import Vector

INTERPRETER_SLOWDOWN = 6  # roughly, beside a fused kernel
_CHUNK_BYTES = 64 << 20


def pacer_for(runtime: Runtime, form: Form, *, fused: bool, own_cost: float = 0) -> Pacer:
    slowdown = 1 if fused else INTERPRETER_SLOWDOWN
    usual = form.cost * slowdown + own_cost if form.is_interpretable else None
    return Pacer(runtime, usual, form.worst_cost * slowdown if form.worst_cost > form.cost else 0)


class DeviceEvaluator:
    def __init__(self, runtime: Runtime, form: Form, *, fused: bool) -> None:
        self.runtime = runtime
        fused = fused or not form.is_interpretable
        code: Executable = form.fused if fused else form.interpreted
        self._span = declared_struct("evaluate.cl", "Span", runtime.layout.dtype)
        recipe = Recipe("evaluate.cl", "evaluate", runtime.layout, code.text)
        self._kernel = runtime.kernel(recipe, None if fused else lambda: False)
        self._constants = [runtime.upload(code.data), runtime.upload(code.table)]
        self._slots = Slots(runtime, runtime.layout, code.rows)
        self._pacer = pacer_for(runtime, form, fused=fused)

    def __call__(self, points: Vector) -> Vector:
        runtime, layout, dim = self.runtime, self.runtime.layout, points.shape[1]
        chunk = layout.padded(max(_CHUNK_BYTES // (dim * runtime.dtype.itemsize), 1))
        values = np.empty(len(points), runtime.dtype)
        for start in range(0, len(points), chunk):
            part = points[start : start + chunk]
            with np.errstate(over="ignore"):
                packed = runtime.upload(layout.pack(part), "The points")
            found = runtime.allocate(layout.padded(len(part)), "The values")
            for first, end, _, _ in self._pacer.tiles(layout.items(len(part)), 1):
                shared = self._slots.share(end - first)
                span = self._span.pack({"first_item": first, "end_item": end, "dim": dim, **shared})
                buffers = [packed, self._slots.scratch, found, *self._constants]
                runtime.launch(self._kernel, shared["slots"], [*buffers, span])
            values[start : start + chunk] = runtime.download(found, len(part))
            self._pacer.caught_up()
        return values
