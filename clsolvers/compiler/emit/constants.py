"""Collects the numbers and index tables that generated code reads from buffers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Pool:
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

    def array(self) -> NDArray[Any]:
        return np.frombuffer(b"".join(self._starts), self._dtype)


class Constants:
    def __init__(self) -> None:
        self.data = _Pool(np.float64)
        self.table = _Pool(np.int32)
