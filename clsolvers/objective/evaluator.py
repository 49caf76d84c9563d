"""Evaluates a compiled objective at given points, and holds it against the Python original."""

from collections.abc import Callable

import numpy as np

from clsolvers.compiler.program import Program, Source
from clsolvers.device.pacing import Pacer
from clsolvers.device.runtime import Runtime
from clsolvers.device.sources import declared_struct
from clsolvers.errors import TraceError
from clsolvers.objective.box import Vector

CHECKED_POINTS = 8
_NEIGHBOURS = 7
_CHUNK_BYTES = 64 << 20


class DeviceEvaluator:
    def __init__(self, runtime: Runtime, program: Program, source: Source | None = None) -> None:
        self.runtime = runtime
        self._source = source = source or program.full
        self._span = declared_struct("evaluate.cl", "Span", runtime.layout.dtype)
        idle = [runtime.nothing] * 5 + [self._span.zeros]
        self._kernel = runtime.kernel("evaluate.cl", "evaluate", idle, source.text)
        self._constants = [runtime.upload(source.data), runtime.upload(source.table)]
        self._pacer = Pacer(runtime, None if program.is_opaque else source.cost)

    def __call__(self, points: Vector) -> Vector:
        runtime, layout = self.runtime, self.runtime.layout
        rows = points.shape[1] + self._source.rows
        chunk = layout.padded(max(_CHUNK_BYTES // (rows * runtime.dtype.itemsize), 1))
        values = np.empty(len(points), runtime.dtype)
        for start in range(0, len(points), chunk):
            part = points[start : start + chunk]
            padded = layout.padded(len(part))
            with np.errstate(over="ignore"):
                buffers = [
                    runtime.upload(layout.pack(part), "The points"),
                    runtime.allocate(padded * self._source.rows, "The objective's working memory"),
                    runtime.allocate(padded, "The values"),
                ]
            for first, end, _, _ in self._pacer.tiles(layout.items(len(part)), 1):
                span = self._span.pack({"first_item": first, "end_item": end})
                runtime.launch(self._kernel, end - first, [*buffers, *self._constants, span])
            values[start : start + chunk] = runtime.download(buffers[2], len(part))
            self._pacer.caught_up()
        return values

    def disagreement(
        self, points: Vector, expected: Vector, box: Vector | None = None
    ) -> str | None:
        """Describe the first point at which the device's value is not Python's, rounding aside.

        How much rounding matters there is measured, by moving the point a few units in its last place.
        """
        limits = np.finfo(self.runtime.dtype)
        nudges = np.random.default_rng(0).integers(-8, 9, (1 + _NEIGHBOURS, *points.shape))
        nudges[0] = 0
        nearby = points * (1 + nudges * float(limits.eps))
        if box is not None:
            nearby = np.clip(nearby, *box)
        found = self(nearby.reshape(-1, points.shape[1])).reshape(-1, len(points)).astype(float)
        with np.errstate(all="ignore"):
            rounded = expected.astype(self.runtime.dtype).astype(float)
            finite = expected[np.isfinite(rounded)]
            spread = np.median(abs(finite - np.median(finite))) if len(finite) else 0
            noise = np.nan_to_num(abs(found - found[0]), nan=0, posinf=np.inf).max(axis=0)
            allowed = (
                32 * noise + limits.eps * (256 * abs(rounded) + 1024 * spread) + 1e3 * limits.tiny
            )
            close = np.isfinite(rounded) & (abs(found[0] - rounded) <= allowed)
            # Overflow gives inf or NaN depending on the order of operations; both rank last.
            both_last = ~(rounded < np.inf) & (~(found < np.inf)).any(axis=0)
            wrong = ~(close | both_last | (found == rounded).any(axis=0))
        if not wrong.any():
            return None
        k = int(wrong.argmax())
        hint = "; dtype='float64' may mend that" if self.runtime.dtype == np.float32 else ""
        x = np.array2string(points[k], threshold=8, precision=6)
        return f"the device gives {found[0, k]} where Python gives {expected[k]}, at {x}{hint}"

    def verify(
        self, points: Vector, python: Callable[[Vector], float | None], box: Vector | None = None
    ) -> None:
        """Raise TraceError unless the device agrees with `python`, which is None where undefined."""
        values = [python(point) for point in points]
        if repr(python(points[0])) != repr(values[0]):
            raise TraceError(
                "two calls at one point gave different values, so the function draws random "
                "numbers or depends on changing state"
            )
        defined = [k for k, value in enumerate(values) if value is not None]
        expected = np.array([values[k] for k in defined])
        complaint = self.disagreement(points[defined], expected, box) if defined else None
        if complaint:
            raise TraceError(complaint)
