"""The first pass of lowering: from the outputs back, where each node is wanted.

A node is computed right where it is wanted, in the outermost loop that knows the position, unless
that would repeat work; then it is stored in working memory.
"""

import math
from collections import Counter as Tally
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from clsolvers.compiler.emit.constants import Constants
from clsolvers.compiler.emit.positions import (
    ORIGIN,
    Counter,
    Loops,
    Nest,
    Position,
    Scope,
    combination,
    unravel,
)
from clsolvers.compiler.graph.nodes import LEAVES, Index, Node, Ref, contiguous, needed
from clsolvers.compiler.graph.operations import OPERATIONS

LONG_WEIGHT = 2000  # above this, straight code would be slow to build
_LARGE = 4096  # larger arrays are recomputed rather than stored, for every search, in memory
_ROWS_AT_ONCE = 6  # of a matrix product: enough independent sums to hide an addition's latency
_DEEPEST_CHAIN = 24
_MOST_COPIES = 24  # of one node's code

Use = tuple[Node, Position]


class Work(NamedTuple):
    """Some elements of a node that are computed together."""

    scope: Scope
    positions: list[Position]
    operands: list[list[Use]]  # for each position
    inner: Nest | None = None  # a reduction's loops
    then_close: Sequence[Scope] = ()


def _is_barrier(node: Node) -> bool:
    """Whether the node needs loops of its own that must end before it can be read."""
    return node.kind in ("scan", "assemble", "loop") or (node.kind == "reduce" and node.size == 1)


def _weight(node: Node) -> int:
    """Roughly how much code it takes."""
    if node.kind == "loop":
        return sum(map(_weight, node.detail.body))
    pieces = len(node.args) if node.kind == "assemble" else 0
    return node.unit_cost * (node.size if node.size <= Loops.SHORT else 1) + pieces


class Planner:
    """`given` nodes are at hand already. With `counter`, a name and a shape, the one output is read
    at that flat position of the shape, and nothing is stored."""

    def __init__(
        self,
        outputs: Sequence[Ref],
        constants: Constants,
        given: Collection[Node],
        loops: Loops,
        counter: tuple[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.constants = constants
        self.top = Scope()
        self.loops = loops
        self.order = [
            node
            for node in needed((ref.node for ref in outputs), given)
            if node.kind not in LEAVES and node not in given
        ]
        self.long = sum(map(_weight, self.order)) > LONG_WEIGHT
        self.wanted: dict[Node, dict[Position, int]] = {node: {} for node in self.order}
        self.stored: set[Node] = set()
        self.may_store = counter is None
        self.stages: dict[Node, int] = {}
        self.shared_loops: dict[int, dict[int, Counter]] = {}
        if not self.long:
            self.sort_into_stages()
        elif self.may_store:
            self.cut_long_chains()
        if counter:
            name, shape = counter
            flat = Position.of(Counter(name, math.prod(shape), self.top))
            self.results = [self.want(self.read(outputs[0], flat, shape))]
        else:
            self.stored.update(ref.node for ref in outputs if ref.at.strides)
            self.results = [self.want((ref.node, Position(ref.at.offset))) for ref in outputs]
        self.work = {node: self.plan(node) for node in reversed(self.order)}

    def sort_into_stages(self) -> None:
        """Barriers of one stage do not depend on each other, so they can share one loop."""
        for node in self.order:
            stage = max((self.stages.get(operand, 0) for operand, _ in node.args), default=0)
            self.stages[node] = stage + _is_barrier(node)
        self.order.sort(key=lambda node: (self.stages[node], not _is_barrier(node), node.serial))

    def cut_long_chains(self) -> None:
        """Time steps on arrays would merge into one huge loop; stored, they can be rolled."""
        readers = Tally(operand for node in self.order for operand in {r.node for r in node.args})
        depths: dict[Node, int] = {}
        for node in self.order:
            if node.size > Loops.SHORT and node.kind != "outcome":
                depth = 1 + max((depths.get(operand, 0) for operand, _ in node.args), default=0)
                if readers[node] > 1 or depth >= _DEEPEST_CHAIN:
                    self.stored.add(node)
                else:
                    depths[node] = depth

    def want(self, use: Use) -> Use:
        positions = self.wanted.get(use[0])
        if positions is not None:
            positions[use[1]] = positions.get(use[1], 0) + 1
        return use

    def locate(self, at: Index, axes: Sequence[Position]) -> Position:
        position = combination(at.offset, at.strides, axes)
        if at.table is None:
            return position
        entries = np.frombuffer(at.table, np.int32)
        if not position.terms:
            return Position(int(entries[position.constant]))
        start = Position(position.constant + self.constants.table(at.table), position.terms)
        return start.derived("table", 0, int(entries.max()) + 1)

    def read(self, ref: Ref, flat: Position, shape: tuple[int, ...]) -> Use:
        offset, strides, table = ref.at
        if table is None and not any(strides):
            return ref.node, Position(offset) if offset else ORIGIN
        if table is None and strides == contiguous(shape):
            return ref.node, Position(flat.constant + offset, flat.terms)
        return ref.node, self.locate(ref.at, unravel(flat, shape))

    def is_product(self, node: Node) -> bool:
        """Whether the node is a matrix product, or as cheap per term as one."""
        if node.kind != "reduce" or not 1 < node.size <= _LARGE * 4:
            return False
        inside = node.args[0].node.kind
        return math.prod(node.detail[1]) > Loops.SHORT and (
            inside == "multiply" or inside in LEAVES
        )

    def should_store(self, node: Node) -> bool:
        if node.kind in ("scan", "assemble") or node in self.stored:
            return True
        if node.size == 1 or not self.may_store:
            return False
        wanted = self.wanted[node]
        repeats = sum(position.scope(self.top).trips for position in wanted) / node.size
        if (self.is_product(node) or len(wanted) > _MOST_COPIES) and repeats > 0.5:
            return True
        if node.size > _LARGE:
            return repeats > 1.25 and (len(wanted) > 8 or node.cost > 100 * node.size)
        trivial = node.cost == node.size and all(
            operand.kind in LEAVES or operand.size == 1 for operand, _ in node.args
        )
        return repeats > (2.5 if trivial else 1.25)

    def shared(self, node: Node) -> dict[int, Counter] | None:
        if self.long or not _is_barrier(node):
            return None
        return self.shared_loops.setdefault(self.stages[node], {})

    def plan(self, node: Node) -> list[Work]:
        if node.kind in ("loop", "outcome"):
            self.stored.update(operand for operand, _ in node.args if operand.size > 1)
            return [
                Work(self.top, [], [[self.want((operand, ORIGIN)) for operand, _ in node.args]])
            ]
        if not node.shape and node.kind in OPERATIONS:  # the bulk of a long Python loop
            uses = [self.want((operand, Position(at.offset))) for operand, at in node.args]
            return [Work(self.top, [ORIGIN], [uses])]
        if not self.should_store(node):
            by_scope: dict[Scope, list[Position]] = {}
            for position in self.wanted[node]:
                by_scope.setdefault(position.scope(self.top), []).append(position)
            return [self.plan_elements(node, *item) for item in by_scope.items()]
        self.stored.add(node)
        if node.kind == "assemble":
            return self.plan_parts(node)
        if node.kind == "scan":
            return [self.plan_scan(node)]
        return self.plan_whole(node)

    def plan_elements(self, node: Node, scope: Scope, positions: list[Position]) -> Work:
        if node.kind == "reduce":
            operand = node.args[0]
            inner = self.loops.nest(scope, node.detail[1], self.shared(node))
            operands = [
                [
                    self.want((operand.node, self.locate(operand.at, (*axes, *rest))))
                    for rest in inner.positions
                ]
                for axes in (unravel(position, node.shape) for position in positions)
            ]
            return Work(scope, positions, operands, inner, inner.loops)
        operands = [
            [self.want(self.read(ref, position, node.shape)) for ref in node.args]
            for position in positions
        ]
        if node.kind in ("external", "pick"):
            self.stored.add(node.args[-1].node)
        return Work(scope, positions, operands)

    def plan_whole(self, node: Node) -> list[Work]:
        if not self.is_product(node):
            nest = self.loops.nest(self.top, node.shape)
            strides = contiguous(node.shape)
            positions = [combination(0, strides, axes) for axes in nest.positions]
            return [self.within(self.plan_elements(node, nest.body, positions), nest.loops)]
        *outer, last = node.shape
        batches, rest = divmod(last, _ROWS_AT_ONCE)
        work = []
        for start, count, size in ((0, batches, _ROWS_AT_ONCE), (last - rest, 1, rest)):
            if count and size:
                loops, body, flat = [], self.top, Position(start)
                strides = (*contiguous(node.shape)[:-1], size)
                for extent, stride in zip((*outer, count), strides, strict=True):
                    if extent > 1:
                        counter = self.loops.counter(body, extent)
                        body = counter.scope
                        loops.append(body)
                        flat = combination(0, (1, stride), (flat, Position.of(counter)))
                positions = [Position(flat.constant + k, flat.terms) for k in range(size)]
                work.append(self.within(self.plan_elements(node, body, positions), loops))
        return work

    @staticmethod
    def within(work: Work, loops: Sequence[Scope]) -> Work:
        return work._replace(then_close=[*loops, *work.then_close])

    def plan_parts(self, node: Node) -> list[Work]:
        work = []
        # Backwards, like everything in this pass: whoever opens a shared loop must close it.
        for ref, part in zip(node.args[::-1], node.detail[1][::-1], strict=True):
            nest = self.loops.nest(self.top, part.shape, self.shared(node))
            targets = [self.locate(part.target, axes) for axes in nest.positions]
            sources = [[self.want((ref.node, self.locate(ref.at, a)))] for a in nest.positions]
            work.append(Work(nest.body, targets, sources, None, nest.loops))
        if node.detail[0]:
            nest = self.loops.nest(self.top, (node.size,))
            work.append(Work(nest.body, [axes[0] for axes in nest.positions], [], None, nest.loops))
        return work[::-1]

    def plan_scan(self, node: Node) -> Work:
        length = node.shape[-1]
        row = self.loops.counter(self.top, node.size // length)
        step = self.loops.counter(row.scope, length)
        flat = combination(0, (length, 1), (Position.of(row), Position.of(step)))
        source = self.want(self.read(node.args[0], flat, node.shape))
        inner = Nest([step.scope], step.scope, [])
        return Work(row.scope, [flat], [[source]], inner, [row.scope, step.scope])
