"""Collects the numbers and index tables that generated code reads from buffers."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

HEADER_ENTRIES = 32  # at the table's start, for `c_text` and `bytecode` to fill in


class Pool:
    def __init__(self, dtype: type[np.generic]) -> None:
        self._dtype = np.dtype(dtype)
        self._starts: dict[bytes, int] = {}
        self.size = 0

    def __call__(self, content: bytes) -> int:
        """Where `content` starts in the buffer."""
        start = self._starts.get(content)
        if start is None:
            start = self._starts[content] = self.size
            self.size += len(content) // self._dtype.itemsize
        return start

    def copy(self) -> "Pool":
        other = Pool(self._dtype.type)
        other._starts, other.size = dict(self._starts), self.size
        return other

    def array(self) -> NDArray[Any]:
        return np.frombuffer(bytearray().join(self._starts), self._dtype)


class Constants:
    def __init__(self) -> None:
        self.data = Pool(np.float64)
        self.table = Pool(np.int32)
        self.table(bytes(4 * HEADER_ENTRIES))

    def number(self, value: float) -> int:
        return self.data(struct.pack("d", value))
