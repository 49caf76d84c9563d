"""The work-items of a launch, each with scratch memory, among which the items of work are shared."""

from clsolvers.device.layout import Layout
from clsolvers.device.runtime import Buffer, Runtime

# On a CPU there are enough to even out the cores' loads, yet their memory stays in cache.
_MOST_A_CORE, _LEAST_A_CORE, _BYTES_A_CORE = 64, 2, 1 << 20
_MOST_A_GPU_UNIT, _GPU_BYTES = 2048, 1 << 29


class Slots:
    def __init__(
        self, runtime: Runtime, layout: Layout, rows: int, *, for_each: bool = False
    ) -> None:
        """With `for_each`, every item has a slot to itself."""
        units, size = (
            runtime.device.compute_units,
            max(rows, 1) * layout.lanes * runtime.dtype.itemsize,
        )
        if runtime.device.kind == "cpu":
            most = units * max(min(_BYTES_A_CORE // size, _MOST_A_CORE), _LEAST_A_CORE)
        else:
            most = min(units * _MOST_A_GPU_UNIT, min(_GPU_BYTES, runtime.largest_buffer) // size)
        self._runtime, self._layout, self._rows = runtime, layout, rows
        self._most = 1 << 30 if for_each else max(most, layout.group)
        self._room = 0
        self.scratch: Buffer = runtime.nothing

    def share(self, items: int) -> dict[str, int]:
        """The fields that tell a kernel who serves which of `items`. `scratch` grows to suit."""
        share = -(-items // self._most)
        slots = -(-items // max(share, 1))
        if slots > self._room and self._rows:
            self._room = slots
            scalars = self._layout.padded(slots * self._layout.lanes) * self._rows
            self.scratch = self._runtime.allocate(scalars, "The objective's working memory")
        return {"slots": slots, "share": share, "scratch_rows": self._rows}
