"""Turns sums and products that were written as Python loops into reductions over arrays, and
arrays that were filled an element at a time into array expressions.

Terms of one shape become one array expression. That is far less to lower and differentiate, and
incremental evaluation, which works on arrays, then applies to it.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from clsolvers.compiler.graph.nodes import Graph, Index, Node, Part, Ref, needed
from clsolvers.compiler.graph.operations import OPERATIONS

_LEAST_TERMS = 5
_DEEPEST_TERM = 250
_FAMILIES = {"add": "add", "subtract": "add", "multiply": "multiply"}


def _is_scalar_operation(node: Node) -> bool:
    return not node.shape and node.kind in OPERATIONS


class _Vectoriser:
    def __init__(self, graph: Graph, nodes: list[Node]) -> None:
        self.graph = graph
        self.renewed: dict[Node, Node] = {}
        self.readers = Counter(operand for node in nodes for operand, _ in node.args)
        self.links = {  # the partial results of chains, which nothing else reads
            operand
            for node in nodes
            if not node.shape and node.kind in _FAMILIES
            for operand, _ in node.args
            if not operand.shape
            and _FAMILIES.get(operand.kind) == _FAMILIES[node.kind]
            and self.readers[operand] == 1
        }
        self.patterns: dict[Node, tuple[int, int]] = {}  # a number for its shape, and its depth
        known: dict[Any, int] = {}
        for node in nodes:
            key: Any = "number" if node.kind in ("literal", "data") else node
            depth = 0
            if _is_scalar_operation(node):
                below = [self.patterns[operand] for operand, _ in node.args]
                key = (node.kind, *[pattern for pattern, _ in below])
                depth = 1 + max(depth for _, depth in below)
            self.patterns[node] = (known.setdefault(key, len(known)), depth)

    def current(self, ref: Ref) -> Ref:
        return Ref(self.renewed[ref.node], ref.at) if ref.node in self.renewed else ref

    def terms(self, root: Node) -> dict[tuple[int, bool], list[Ref]]:
        """By their pattern, and by whether they are subtracted."""
        groups = defaultdict(list)
        pending = [(Ref(root), False)]
        while pending:
            ref, is_negated = pending.pop()
            node = ref.node
            if node is root or (
                node in self.links and _FAMILIES[node.kind] == _FAMILIES[root.kind]
            ):
                pending += [
                    (node.args[1], is_negated != (node.kind == "subtract")),
                    (node.args[0], is_negated),
                ]
            else:
                groups[self.patterns[node][0], is_negated].append(ref)
        return groups

    def column(self, refs: tuple[Ref, ...], made: dict[tuple[Ref, ...], Ref]) -> Ref:
        """One array for scalars of one pattern."""
        if refs not in made:
            first = refs[0].node
            if len(set(refs)) == 1:
                made[refs] = self.current(refs[0])
            elif first.kind in ("literal", "data"):
                made[refs] = self.graph.data([_number(ref) for ref in refs])
            elif _is_scalar_operation(first):
                columns = zip(*(ref.node.args for ref in refs), strict=True)
                made[refs] = self.graph.map(
                    first.kind, (len(refs),), [self.column(c, made) for c in columns]
                )
            else:
                made[refs] = self.current(
                    Ref(first, Index.fitting(np.array([ref.at.offset for ref in refs])))
                )
        return made[refs]

    def reduced(self, root: Node) -> Node | None:
        graph, kind, groups = self.graph, _FAMILIES[root.kind], self.terms(root)
        by_length: defaultdict[int, list[tuple[Ref, bool]]] = defaultdict(list)
        left: list[tuple[Ref, bool]] = []
        made: dict[tuple[Ref, ...], Ref] = {}
        for (_, is_negated), refs in groups.items():
            if len(set(refs)) >= _LEAST_TERMS and self.patterns[refs[0].node][1] <= _DEEPEST_TERM:
                by_length[len(refs)].append((self.column(tuple(refs), made), is_negated))
            else:
                left += [(self.current(ref), is_negated) for ref in refs]
        if not by_length:
            return None
        for length, columns in by_length.items():
            left.append(
                (graph.reduce(kind, (length,), [0], self.chain(kind, (length,), columns)), False)
            )
        return graph.whole(self.chain(kind, (), left), ())

    def filled(self, node: Node) -> Node | None:
        groups: defaultdict[Any, list[tuple[Ref, Part]]] = defaultdict(list)
        for k, (ref, part) in enumerate(zip(node.args, node.detail[1], strict=True)):
            pattern, depth = self.patterns[ref.node]
            is_single = not part.shape and _is_scalar_operation(ref.node) and depth <= _DEEPEST_TERM
            groups[pattern if is_single else ("as it is", k)].append((ref, part))
        if all(len(group) < _LEAST_TERMS for group in groups.values()):
            return None
        parts: list[tuple[Ref, Part]] = []
        made: dict[tuple[Ref, ...], Ref] = {}
        for group in groups.values():
            if len(group) < _LEAST_TERMS:
                parts += [(self.current(ref), part) for ref, part in group]
            else:
                column = self.column(tuple(ref for ref, _ in group), made)
                places = Index.fitting(np.array([part.target.offset for _, part in group]))
                parts.append(
                    (Ref(column.node, column.at.broadcast(1)), Part((len(group),), places))
                )
        return self.graph.assemble(node.shape, parts, summed=node.detail[0]).node

    def chain(self, kind: str, shape: tuple[int, ...], terms: Sequence[tuple[Ref, bool]]) -> Ref:
        (total, is_negated), *others = terms
        total = self.graph.map("negative", shape, (total,)) if is_negated else total
        for ref, is_negated in others:
            total = self.graph.map("subtract" if is_negated else kind, shape, (total, ref))
        return total


def _number(ref: Ref) -> float:
    node = ref.node
    return float(
        node.detail if node.kind == "literal" else np.frombuffer(node.detail)[ref.at.offset]
    )


def vectorised(graph: Graph, output: Ref) -> Ref:
    nodes = needed([output.node])
    if sum(map(_is_scalar_operation, nodes)) < 2 * _LEAST_TERMS - 1:
        return output
    if any(node.kind == "loop" for node in nodes):
        return output  # a body would go on reading the old nodes
    work = _Vectoriser(graph, nodes)
    for node in nodes:
        is_root = not node.shape and node.kind in _FAMILIES and node not in work.links
        is_chain = is_root and any(operand in work.links for operand, _ in node.args)
        new = (
            work.reduced(node)
            if is_chain
            else work.filled(node)
            if node.kind == "assemble"
            else None
        )
        if (
            new is None
            and work.renewed
            and any(operand in work.renewed for operand, _ in node.args)
        ):
            new = graph.node(
                node.kind, node.shape, tuple(map(work.current, node.args)), node.detail
            )
        if new is not None:
            work.renewed[node] = new
    if not work.renewed:
        return output
    result = work.current(output)
    # Terms that share their parts with each other, or with the rest, may be better left as they are.
    before, after = (sum(node.cost for node in each) for each in (nodes, needed([result.node])))
    return result if after <= 1.5 * before else output
