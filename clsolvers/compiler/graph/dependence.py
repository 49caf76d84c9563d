"""Which variables each part of a graph depends on."""

from collections.abc import Iterable

import numpy as np

from clsolvers.compiler.graph.nodes import Graph, Node, Ref, Shape, needed
from clsolvers.compiler.graph.operations import OPERATIONS

MOST_VARIABLES = 64  # a set of them is a word, with a bit for each
_SMALL = 256  # elements, up to which each has a set of its own


class Dependence:
    def __init__(self, graph: Graph) -> None:
        variables = np.uint64(1) << np.arange(graph.input.size, dtype=np.uint64)
        self._each = {graph.input: variables}
        self._all = {graph.input: (1 << graph.input.size) - 1}

    def of(self, ref: Ref, space: Shape) -> int:
        """Never too few variables, but sometimes too many."""
        if ref.node not in self._all:
            self._visit(needed([ref.node], self._all))
        if ref.node not in self._each:
            return self._all[ref.node]
        return int(np.bitwise_or.reduce(self._each[ref.node][ref.at.distinct(space)], axis=None))

    def _visit(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node in self._all:
                continue
            is_elementwise, found = node.kind in OPERATIONS, 0
            for k, ref in enumerate(node.args):
                is_indexed = is_elementwise or node.kind in ("reduce", "assemble")
                found |= self.of(ref, node.space(k)) if is_indexed else self._all[ref.node]
            self._all[node] = found
            if is_elementwise and found and 1 < node.size <= _SMALL:
                each = self._each[node] = np.zeros(node.size, np.uint64)
                for operand, at in node.args:
                    own = self._each.get(operand)
                    each |= (
                        np.uint64(self._all[operand])
                        if own is None
                        else own[at.elements(node.shape).ravel()]
                    )
