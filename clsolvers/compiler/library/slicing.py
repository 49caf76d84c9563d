"""Reading and writing an array at a place, or from a place on, that depends on the variables."""

from typing import Any

import numpy as np

from clsolvers.compiler.graph.nodes import Ref
from clsolvers.compiler.library.reductions import take
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import refuse
from clsolvers.compiler.values.traced import Array, Scalar, Selection, is_traced


def _split(ref: Ref) -> tuple[Ref, int]:
    """A value as another one plus a whole number."""
    node = ref.node
    if node.kind in ("add", "subtract") and not node.shape:
        for k in (1, 0) if node.kind == "add" else (1,):
            if node.args[k].node.kind == "literal":
                base, offset = _split(node.args[1 - k])
                return base, offset + node.args[k].node.detail * (1 if node.kind == "add" else -1)
    return ref, 0


def _length(key: slice) -> int | None:
    if isinstance(key.start, Scalar) and isinstance(key.stop, Scalar):
        (first, before), (second, after) = _split(key.start.ref), _split(key.stop.ref)
        return after - before if first == second else None
    return None


def _mask(key: Any, count: int) -> Any:
    def place(end: Any, default: int) -> Any:
        return default if end is None else where(end < 0, end + count, end)

    places = np.arange(count)
    if not isinstance(key, slice):
        return places == place(key, 0)
    if key.step is not None:
        refuse("a slice with a step needs ends that are a fixed distance apart")
    return np.logical_and(places >= place(key.start, 0), places < place(key.stop, count))


def read(array: Any, key: slice) -> Any:
    """A window of a fixed length is NaN where it sticks out; any other slice is a selection."""
    if (length := _length(key)) is not None and not is_traced(key.step):
        return take(array, key.start + np.arange(0, length, key.step), 0)
    if array.ndim != 1:
        refuse("a slice whose length depends on the variables compiles for vectors only")
    return Selection(Array(array.cells.copy(), array.boolean), _mask(key, len(array)))


def write(array: Any, key: Any, value: Any) -> None:
    mask = _mask(key, len(array))
    if isinstance(key, slice) and not isinstance(value, Selection) and np.ndim(value) == array.ndim:
        if _length(key) != len(value):
            refuse("an array is written to a slice whose length depends on the variables")
        value = take(value, np.arange(len(array)) - key.start, 0)
    elif isinstance(value, Selection):
        value = value.values_under(mask)
    array[...] = where(mask.reshape(-1, *[1] * (array.ndim - 1)), value, array)
