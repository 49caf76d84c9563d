"""How searches lie in device memory: the mirror of kernels_cl/maths/rows.cl."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

VALUE_ROW = 0
RECORD_ROW = 1
COUNT_ROW = 2
STATE_ROW = 8
TOTALS_ROW = 20
HEADER_ROWS = 28


@dataclass(frozen=True)
class Layout:
    """The precision and shape that kernels are built for."""

    dtype: str
    lanes: int  # searches in one work-item
    stride: int  # work-items whose rows are interleaved
    group: int  # work-items in a work-group
    pocl_cpu: bool

    @property
    def tile(self) -> int:
        return self.lanes * self.stride

    @property
    def runs_blocks(self) -> bool:
        """Whether searches that read their neighbours can stay in cache, a block at a time."""
        return self.pocl_cpu and self.group == 1

    def padded(self, searches: int) -> int:
        return -(-searches // self.tile) * self.tile

    def items(self, searches: int) -> int:
        return -(-searches // self.lanes)

    def definitions(self) -> str:
        values = {
            "DOUBLE": self.dtype == "float64",
            "LANES": self.lanes,
            "STRIDE": self.stride,
            "GROUP": self.group,
            "POCL_CPU": self.pocl_cpu,
            "RUNS_BLOCKS": self.runs_blocks,
        }
        return "".join(f"#define {name} {int(value)}\n" for name, value in values.items())

    def pack(self, table: NDArray[Any]) -> NDArray[Any]:
        """Interleave a (searches, rows) table. Padding repeats the last search."""
        searches, rows = table.shape
        padded = table[np.minimum(np.arange(self.padded(searches)), searches - 1)]
        tiles = padded.reshape(len(padded) // self.tile, self.tile, rows).transpose(0, 2, 1)
        return np.ascontiguousarray(tiles, dtype=self.dtype)

    def unpack(self, memory: NDArray[Any], rows: int) -> NDArray[Any]:
        return memory.reshape(-1, rows, self.tile).transpose(0, 2, 1).reshape(-1, rows)
