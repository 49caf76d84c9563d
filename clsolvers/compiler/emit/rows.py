"""Hands out rows of working memory."""

import bisect
from collections import defaultdict


class Rows:
    """Rows that are given back are used again, for anything that fills at least half of them."""

    def __init__(self) -> None:
        self.count = 0
        self.places: dict[str, int] = {}
        self._sizes: dict[str, int] = {}
        self._free: defaultdict[int, list[int]] = defaultdict(list)
        self._free_sizes: list[int] = []

    def take(self, name: str, size: int) -> int:
        if name not in self._sizes:
            if not self._free[size]:
                larger = self._free_sizes[bisect.bisect(self._free_sizes, size) :]
                size = next((n for n in larger if n <= 2 * size and self._free[n]), size)
            if not self._free[size]:
                self._free[size].append(self.count)
                self.count += size
                if size not in self._free_sizes:
                    bisect.insort(self._free_sizes, size)
            self.places[name], self._sizes[name] = self._free[size].pop(), size
        return self.places[name]

    def release(self, name: str) -> None:
        if name in self._sizes:
            self._free[self._sizes.pop(name)].append(self.places[name])
