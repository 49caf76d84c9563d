"""The array-level graph of an objective.

A node is an array with a shape. It reads each operand through an `Index`, so slicing,
broadcasting, reshaping and fancy indexing need no nodes of their own. The kinds of node:

    input      the variables
    case       numbers that each search has for itself, in its kept rows
    literal    a small whole number, written into the source
    data       captured numbers, which go to a buffer
    state      a number that changes between calls; a result that reaches one is refused
    (any name in operations.OPERATIONS)
    reduce     combines its operand over extra, trailing axes
    scan       combines its operand cumulatively along the last axis
    assemble   an array written in parts, or, for gradients, summed from parts
    lookup     captured numbers read at a computed position
    pick       its second operand, a whole array, read at the positions that its first gives
    loop, carried, outcome   see loops.py
    external   the user's own OpenCL function of an array
"""

import bisect
import contextlib
import gc
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.graph.operations import OPERATIONS

Shape = tuple[int, ...]
Integers = NDArray[np.int64]

LEAVES = frozenset({"input", "case", "literal", "data", "state", "carried"})


def contiguous(shape: Shape) -> Shape:
    """Row-major strides, with 0 for axes of length 1 so that equal indices compare equal."""
    return tuple(math.prod(shape[k + 1 :]) if n > 1 else 0 for k, n in enumerate(shape))


class Index(NamedTuple):
    """Maps a position in some shape to `offset + strides . position`, then through `table`."""

    offset: int = 0
    strides: Shape = ()
    table: bytes | None = None  # int32

    @staticmethod
    def fitting(elements: NDArray[np.integer[Any]]) -> "Index":
        """The index that reads these elements: strides if they are regular, else a table."""
        offset = int(elements.flat[0])
        steps = zip(contiguous(elements.shape), elements.shape, strict=True)
        strides = tuple(int(elements.flat[step]) - offset if n > 1 else 0 for step, n in steps)
        regular = Index(offset, strides)
        if np.array_equal(regular.elements(elements.shape), elements):
            return regular
        return Index(0, contiguous(elements.shape), elements.astype(np.int32).tobytes())

    def elements(self, shape: Shape) -> Integers:
        flat: Any = np.int64(self.offset)
        if self.strides == contiguous(shape):
            flat = np.arange(self.offset, self.offset + math.prod(shape)).reshape(shape)
        else:
            for stride, n in zip(self.strides, shape, strict=True):
                flat = flat[..., None] + stride * np.arange(n)
        if self.table is not None:
            flat = np.frombuffer(self.table, np.int32)[flat]
        return np.asarray(flat, np.int64)

    def distinct(self, shape: Shape) -> Integers:
        """The elements, with a length of 1 along the axes that only repeat them."""
        at = self.broadcast(len(shape))
        return at.elements(tuple(n if s else 1 for n, s in zip(shape, at.strides, strict=True)))

    def then(self, shape: Shape, outer: "Index", outer_shape: Shape) -> "Index":
        """Over `shape`: this index, which gives flat positions of `outer_shape`, and then `outer`."""
        inner, outer = self.broadcast(len(shape)), outer.broadcast(len(outer_shape))
        steps = contiguous(outer_shape)
        if outer == Index(0, steps):
            return inner
        if inner.table is None and set(inner.strides) <= {0, *steps}:
            first = [int(k) for k in np.unravel_index(inner.offset, outer_shape)]
            last = list(first)
            for stride, n in zip(inner.strides, shape, strict=True):
                if stride:
                    last[steps.index(stride)] += n - 1
            if all(k < n for k, n in zip(last, outer_shape, strict=True)):
                offset = outer.offset + sum(map(operator.mul, first, outer.strides))
                strides = (outer.strides[steps.index(s)] if s else 0 for s in inner.strides)
                return Index(offset, tuple(strides), outer.table)
        return Index.fitting(outer.elements(outer_shape).ravel()[inner.elements(shape)])

    def broadcast(self, ndim: int) -> "Index":
        missing = ndim - len(self.strides)
        return Index(self.offset, (0,) * missing + self.strides, self.table) if missing else self


FIRST = Index()


class Ref(NamedTuple):
    node: "Node"
    at: Index = FIRST


class Part(NamedTuple):
    """Where one operand of an assembled array goes."""

    shape: Shape
    target: Index


class Node:
    """`detail` holds: a literal's number, data's bytes, a state's name, a case's first row,
    (operation, extents) for a reduction, the operation for a scan, (summed, parts) for an assembly,
    external source."""

    __slots__ = ("args", "detail", "first_id", "kind", "serial", "shape", "size")

    def __init__(
        self,
        kind: str,
        shape: Shape,
        args: tuple[Ref, ...],
        detail: Any,
        serial: int,
        first_id: int,
    ) -> None:
        self.kind = kind
        self.shape = shape
        self.size = math.prod(shape)
        self.args = args
        self.detail = detail
        self.serial = serial
        self.first_id = first_id  # every element of every node has a number of its own

    @property
    def whole(self) -> Ref:
        return Ref(self, Index(0, contiguous(self.shape)) if self.shape else FIRST)

    def operands(self, at: Index, space: Shape) -> list[Ref]:
        """Of an elementwise node that is read through `at`: its operands, over the same space."""
        return [Ref(node, at.then(space, own, self.shape)) for node, own in self.args]

    def terms(self, at: Index, space: Shape) -> tuple[Ref, Shape]:
        """Of a reduction that is read through `at`: its operand, over the space and the extents."""
        node, (offset, strides, table) = self.args[0]
        extents, rank = self.detail[1], len(self.shape)
        outer = at.then(space, Index(offset, strides[:rank]), self.shape)
        if outer.table is None:
            wider = Index(outer.offset, outer.strides + strides[rank:], table)
        else:
            flat = np.add.outer(outer.elements(space), Index(0, strides[rank:]).elements(extents))
            wider = Index.fitting(flat if table is None else np.frombuffer(table, np.int32)[flat])
        return Ref(node, wider), (*space, *extents)

    @property
    def numbers(self) -> NDArray[np.float64]:
        """Of data or a literal, in a row."""
        return np.frombuffer(self.detail) if self.kind == "data" else np.array([self.detail], float)

    def space(self, operand: int = 0) -> Shape:
        """The shape whose positions an operand's index maps."""
        if self.kind == "reduce":
            return (*self.shape, *self.detail[1])
        if self.kind == "assemble":
            return tuple(self.detail[1][operand].shape)
        return self.shape

    @property
    def unit_cost(self) -> int:
        if self.kind in OPERATIONS:
            return OPERATIONS[self.kind].cost
        if self.kind == "loop":
            return int(self.detail.cost)
        return (
            0 if self.kind in (*LEAVES, "outcome") else 10 if self.kind in ("lookup", "pick") else 1
        )

    @property
    def cost(self) -> int:
        """Vector additions to compute the whole node once."""
        return self.unit_cost * (math.prod(self.space()) if self.kind == "reduce" else self.size)


class Graph:
    """Makes nodes, and gives back the same node when asked for the same thing again."""

    def __init__(self, dim: int) -> None:
        self.nodes: list[Node] = []
        self.requests = 0
        self._first_ids: list[int] = []
        self._known: dict[Any, Node] = {}
        self._ids = 0
        self.case_rows = 0
        self.input = self.node("input", (dim,))

    def node(self, kind: str, shape: Shape, args: tuple[Ref, ...] = (), detail: Any = None) -> Node:
        self.requests += 1
        key = (kind, shape, args, detail)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(kind, shape, args, detail, len(self.nodes), self._ids)
            self.nodes.append(node)
            self._first_ids.append(self._ids)
            self._ids += node.size
        return node

    def literal(self, number: int) -> Ref:
        return Ref(self.node("literal", (), (), int(number)))

    def data(self, numbers: Any) -> Ref:
        array = np.asarray(numbers, np.float64)
        return self.node("data", array.shape, (), array.tobytes()).whole

    def case(self, shape: Shape) -> Ref:
        """The case that each search has for itself. A graph has one at most."""
        self.case_rows = math.prod(shape)
        return self.node("case", shape, (), 0).whole

    def map(self, operation: str, shape: Shape, args: Iterable[Ref]) -> Ref:
        refs = tuple(Ref(node, at.broadcast(len(shape))) for node, at in args)
        if operation == "where" and (refs[0].node.kind == "literal" or refs[1] == refs[2]):
            return refs[2] if refs[0].node.detail == 0 else refs[1]
        if operation in ("sin", "cos") and refs[0].node.kind == "multiply":
            product, at = refs[0]
            for factor, other in (product.args, product.args[::-1]):
                turns = _turns(factor.node)
                if turns:
                    # As a literal, the usual single turn costs no multiplication.
                    operands = (other, factor, self.literal(1) if turns == 1 else self.data(turns))
                    return Ref(
                        self.map(f"{operation}_of_multiple", product.shape, operands).node, at
                    )
        return self.node(operation, shape, refs).whole

    def reduce(self, operation: str, space: Shape, axes: Sequence[int], operand: Ref) -> Ref:
        """Combine `operand`, which is read over `space`, along `axes`."""
        kept = [k for k in range(len(space)) if k not in axes]
        offset, strides, table = operand.at.broadcast(len(space))
        at = Index(offset, tuple(strides[k] for k in (*kept, *axes)), table)
        detail = (operation, tuple(space[k] for k in axes))
        shape = tuple(space[k] for k in kept)
        return self.node("reduce", shape, (Ref(operand.node, at),), detail).whole

    def assemble(self, shape: Shape, parts: Sequence[tuple[Ref, Part]], *, summed: bool) -> Ref:
        detail = (summed, tuple(part for _, part in parts))
        return self.node("assemble", shape, tuple(ref for ref, _ in parts), detail).whole

    def whole(self, ref: Ref, shape: Shape) -> Node:
        """A node that holds just what `ref` reads over `shape`."""
        is_whole = ref.node.shape == shape and ref.at.broadcast(len(shape)) == ref.node.whole.at
        return ref.node if is_whole else self.map("copy", shape, (ref,)).node

    def element(self, element_id: int) -> Ref:
        node = self.nodes[bisect.bisect_right(self._first_ids, element_id) - 1]
        offset = element_id - node.first_id
        return Ref(node, Index(offset) if offset else FIRST)


def _turns(node: Node) -> float | None:
    """The node's value over 2 pi, if it is a constant that is a small multiple of pi / 2."""
    if node.kind != "data" or node.size != 1:
        return None
    quarters = float(np.frombuffer(node.detail)[0]) / (math.pi / 2)
    is_whole = abs(quarters) <= 256 and abs(quarters - round(quarters)) <= 1e-15 * abs(quarters)
    return round(quarters) / 4 if is_whole else None


def needed(outputs: Iterable[Node], given: Iterable[Node] = ()) -> list[Node]:
    """The nodes that `outputs` depend on, operands first, not looking behind those `given`."""
    opaque = set(given)
    found = set(outputs)
    pending = list(found)
    while pending:
        node = pending.pop()
        if node not in opaque:
            for operand, _ in node.args:
                if operand not in found:
                    found.add(operand)
                    pending.append(operand)
    return sorted(found, key=lambda node: node.serial)


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Graphs and statements are many small objects that all stay alive. Python's collector would
    spend as long in searching them as we do in making them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
