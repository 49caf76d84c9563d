"""Reductions over very many rows, rewritten for a few of the rows.

With a block of rows in each lane, the lanes share one evaluation. With a sample of the rows, the
objective is a cheap estimate of itself.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.graph.nodes import FIRST, Graph, Index, Node, Part, Ref, Shape, needed
from clsolvers.compiler.graph.operations import OPERATIONS
from clsolvers.compiler.graph.tangents import substituted

LARGE_FROM = 1 << 15  # rows
_MOST_UNROLLED = 64  # terms of a sum within a row, and sums of one node
_MOST_PICKED = 4096  # elements of an array that rows read at places of their own


class NotByRowsError(Exception):
    """A row reads others, as in a running sum or a convolution."""


class Column(NamedTuple):
    """A number for each row: the elements of `source` that `at` reads, or without one, their places."""

    source: Node | None
    at: Index
    space: Shape

    def numbers(self) -> NDArray[Any]:
        if self.source is None:
            return self.at.elements(self.space).ravel()
        if self.at == self.source.whole.at and self.space == self.source.shape:
            return self.source.numbers
        return self.source.numbers[self.at.elements(self.space).ravel()]


def is_large_sum(node: Node) -> bool:
    return (
        node.kind == "reduce"
        and node.size <= _MOST_UNROLLED
        and math.prod(node.detail[1]) >= LARGE_FROM
    )


def stages(outputs: Iterable[Ref]) -> list[list[Node]]:
    """The large reductions, in groups that have the same rows and read only earlier groups."""
    nodes = needed(ref.node for ref in outputs)
    depths: dict[Node, int] = {}
    groups: dict[tuple[int, Shape], list[Node]] = {}
    for node in nodes:
        depths[node] = max((depths[operand] for operand, _ in node.args), default=0)
        if is_large_sum(node):
            depths[node] += 1
            groups.setdefault((depths[node], node.detail[1]), []).append(node)
    return [groups[key] for key in sorted(groups)]


class _Rewriter:
    """`column` gives the node that holds `count` rows of a column."""

    def __init__(
        self, graph: Graph, space: Shape, count: int, column: Callable[[Column], Ref]
    ) -> None:
        self.graph, self.space, self.shape, self.column = graph, space, (count,), column
        self.known: dict[Ref, Ref] = {}

    def totals(self, node: Node) -> list[Ref]:
        """For each element of a large reduction, the same over these rows."""
        found = []
        for element in range(node.size):
            terms = self.rows(node.terms(Index(element), ())[0])
            found.append(self.graph.reduce(node.detail[0], self.shape, [0], terms))
        return found

    def rows(self, ref: Ref) -> Ref:
        ref = Ref(ref.node, ref.at.broadcast(len(self.space)))
        if ref not in self.known:
            self.known[ref] = self.rewrite(*ref)
        return self.known[ref]

    def rewrite(self, node: Node, at: Index) -> Ref:
        graph, space = self.graph, self.space
        if not any(at.strides):
            return Ref(node, Index(int(at.distinct(space).flat[0]), (0,)))
        if node.kind == "data":
            return self.column(Column(node, at, space))
        if node.size <= _MOST_PICKED:
            whole = graph.map("copy", node.shape, (node.whole,)).node
            return graph.node(
                "pick", self.shape, (self.column(Column(None, at, space)), Ref(whole))
            ).whole
        if node.kind in OPERATIONS:
            return graph.map(node.kind, self.shape, map(self.rows, node.operands(at, space)))
        if node.kind in ("lookup", "pick"):
            place = self.rows(Ref(node.args[0].node, at.then(space, node.args[0].at, node.shape)))
            return graph.node(node.kind, self.shape, (place, *node.args[1:]), node.detail).whole
        if node.kind == "reduce" and math.prod(node.detail[1]) <= _MOST_UNROLLED:
            (operand, (offset, strides, table)), _ = node.terms(at, space)
            within = Index(offset, strides[len(space) :]).elements(node.detail[1]).ravel().tolist()
            total, *others = (
                self.rows(Ref(operand, Index(k, strides[: len(space)], table))) for k in within
            )
            for other in others:
                total = graph.map(node.detail[0], self.shape, (total, other))
            return total
        raise NotByRowsError


def _joined(graph: Graph, totals: Sequence[Ref], shape: Shape) -> Ref:
    parts = [(Ref(total.node, FIRST), Part((), Index(k))) for k, total in enumerate(totals)]
    return graph.assemble(shape, parts, summed=False)


def over_a_block(graph: Graph, group: Sequence[Node], count: int) -> tuple[Ref, list[Column]]:
    """The elements of a group's reductions in one array, over `count` rows that lie in the kept
    rows, one column after the other. Also returns the columns."""
    columns: dict[Column, Ref] = {}

    def kept(column: Column) -> Ref:
        leaf = graph.node("case", (count,), (), len(columns) * count)
        return columns.setdefault(column, leaf.whole)

    rewriter = _Rewriter(graph, group[0].detail[1], count, kept)
    totals = [total for node in group for total in rewriter.totals(node)]
    return _joined(graph, totals, (len(totals),)), list(columns)


def over_a_sample(graph: Graph, output: Ref, count: int, seed: int) -> Ref:
    """The output, with each large reduction estimated from `count` rows: one at random from each
    of so many stretches, so that the sample covers the data evenly and cannot alias."""
    assert count < LARGE_FROM
    while groups := stages([output]):
        group = groups[0]
        rows = math.prod(group[0].detail[1])
        spots = np.arange(count) + np.random.default_rng(seed).uniform(size=count)
        chosen = np.minimum(spots * (rows / count), rows - 1).astype(np.int64)
        rewriter = _Rewriter(
            graph,
            group[0].detail[1],
            count,
            lambda c, chosen=chosen: graph.data(c.numbers()[chosen]),  # type: ignore[misc]
        )
        replacements = {}
        for node in group:
            totals = rewriter.totals(node)
            if node.detail[0] in ("add", "multiply"):
                scaling = "multiply" if node.detail[0] == "add" else "power"
                totals = [
                    graph.map(scaling, (), (total, graph.data(rows / count))) for total in totals
                ]
            replacements[node] = (
                _joined(graph, totals, node.shape).node if node.shape else totals[0].node
            )
        output = substituted(graph, output, replacements)
    return output
