"""Traced arrays are real NumPy arrays whose traced elements are NaNs that carry an element's id.

So NumPy itself does every slice, view, reshape and assignment, with its own semantics. This module
converts between such cells and references into the graph.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.graph.nodes import Graph, Index, Part, Ref, Shape

Cells = NDArray[Any]

_TAG = 0x7FFD
_FIRST = _TAG << 48
_STRETCH = 1 << 14  # of cells, that stay in cache
_WORD, _DOUBLE = struct.Struct("q"), struct.Struct("d")


def of_element(ref: Ref) -> float:
    cell: float = _DOUBLE.unpack(_WORD.pack(_FIRST + ref.node.first_id + ref.at.offset))[0]
    return cell


def element(graph: Graph, cell: float) -> Ref | None:
    """What a cell refers to, or None if it holds a plain number."""
    word = _WORD.unpack(_DOUBLE.pack(cell))[0]
    return graph.element(word - _FIRST) if word >> 48 == _TAG else None


def of_array(ref: Ref, shape: Shape) -> Cells:
    ids = ref.at.broadcast(len(shape)).elements(shape)
    ids += _FIRST + ref.node.first_id
    return ids.view(np.float64)


def _tagged(cells: Cells) -> NDArray[np.bool_]:
    words = cells.view(np.int64)
    return np.asarray((words >= _FIRST) & (words < _FIRST + (1 << 48)))


def _whole_node(graph: Graph, cells: Cells) -> Ref | None:
    """The usual case for a long array, found without making another as long."""
    first = element(graph, cells.flat[0])
    if (
        first is None
        or first.at.offset
        or first.node.shape != cells.shape
        or not cells.flags.c_contiguous
    ):
        return None
    words = cells.reshape(-1).view(np.int64)
    for start in range(0, len(words), _STRETCH):
        stretch = words[start : start + _STRETCH + 1]
        if (stretch[1:] - stretch[:-1] != 1).any():
            return None
    return first.node.whole


def any_traced(cells: Cells) -> bool:
    if not cells.ndim:  # the bulk of complex arithmetic in a Python loop
        return any(word >> 48 == _TAG for (word,) in _WORD.iter_unpack(cells.tobytes()))
    if cells.dtype.kind == "c":
        return any_traced(cells.real) or any_traced(cells.imag)
    is_long = cells.size > _STRETCH
    return bool((is_long and _tagged(np.asarray(cells.flat[0]))) or _tagged(cells).any())


def plain_copy(numbers: Cells) -> Cells:
    """A copy whose NaNs, which may be left-over memory, cannot be taken for ids."""
    copy = numbers.copy(order="K")
    for part in (copy.real, copy.imag) if copy.dtype.kind == "c" else (copy,):
        part[_tagged(part)] = np.nan
    return copy


def is_piecemeal(graph: Graph, cells: Cells) -> bool:
    """Whether the array was mostly put together from separate scalars."""
    refs = [element(graph, cell) for cell in cells.ravel().tolist()]
    if len({ref and ref.node for ref in refs}) == 1 and len(refs) > 1:
        return False
    return 2 * sum(ref is None or not ref.node.shape for ref in refs) >= len(refs)


def reference(graph: Graph, cells: Cells) -> Ref:
    """A reference that reads these real cells, assembling them if they span several nodes."""
    if cells.size > _STRETCH and (whole := _whole_node(graph, cells)):
        return whole
    traced = _tagged(cells)
    ids = np.asarray(cells.view(np.int64) - _FIRST)
    if traced.all():
        node = graph.element(int(ids.min())).node
        if ids.max() < node.first_id + node.size:
            return Ref(node, Index.fitting(np.asarray(ids - node.first_id)))

    def part(source: Any, elements: Any, places: Any) -> tuple[Ref, Part]:
        if len(places) == 1:
            return Ref(source, Index(int(elements[0]))), Part((), Index(int(places[0])))
        return Ref(source, Index.fitting(elements)), Part((len(places),), Index.fitting(places))

    parts = []
    if not traced.all():
        numbers = graph.data(cells[~traced]).node
        parts.append(part(numbers, np.arange(numbers.size), np.flatnonzero(~traced)))
    places = np.flatnonzero(traced)
    places = places[np.argsort(ids.ravel()[places], kind="stable")]
    ordered, start = ids.ravel()[places], 0
    while start < len(ordered):
        node = graph.element(int(ordered[start])).node
        end = int(ordered.searchsorted(node.first_id + node.size))
        parts.append(part(node, ordered[start:end] - node.first_id, places[start:end]))
        start = end
    return graph.assemble(cells.shape, parts, summed=False)
