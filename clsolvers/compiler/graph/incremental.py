"""Finds the reductions whose terms each read only a few variables."""

import math
from typing import NamedTuple

import numpy as np

from clsolvers.compiler.graph.nodes import Graph, Integers, Node, Ref, needed
from clsolvers.compiler.graph.operations import OPERATIONS

MOST_REDUCTIONS = 4  # the rows between TOTALS_ROW and HEADER_ROWS hold this many
_MOST_VARIABLES = 12  # that one term may read
_MOST_ELEMENTS = 1 << 21
_MOST_NODES = 600

# For each element of a node, the variables it reads: one array per variable.
Reads = list[Integers]


class Reduction(NamedTuple):
    node: Node
    terms: int
    starts: Integers  # variable j is read by the terms touched[starts[j] : starts[j + 1]]
    touched: Integers
    cost: float  # of a move

    @property
    def is_one_to_one(self) -> bool:
        dim = len(self.starts) - 1
        return np.array_equal(self.starts, np.arange(dim + 1)) and np.array_equal(
            self.touched, np.arange(dim)
        )


class Plan(NamedTuple):
    reductions: list[Reduction]
    cost: float  # of a move, with the rest of the objective
    separable: bool  # no term couples two variables


def _distinct(columns: Reads) -> Reads | None:
    unique = list({column.tobytes(): column for column in columns}.values())
    return unique if len(unique) <= _MOST_VARIABLES else None


class _Analysis:
    def __init__(self, graph: Graph, nodes: list[Node]) -> None:
        self.dim = graph.input.size
        self.limit = min(max(8 * self.dim**2, 256), _MOST_ELEMENTS)
        self.reads: dict[Node, Reads | None] = {}
        for node in nodes:
            self.reads[node] = self.of_node(node)

    def through(self, ref: Ref, space: tuple[int, ...]) -> Reads | None:
        columns = self.reads[ref.node]
        if not columns:
            return columns
        if math.prod(space) > self.limit:
            return None
        elements = ref.at.elements(space).ravel()
        return [column[elements] for column in columns]

    def of_node(self, node: Node) -> Reads | None:
        if node.kind == "input":
            return [np.arange(self.dim)]
        if node.kind in ("data", "literal"):
            return []
        if node.kind == "reduce" and math.prod(node.detail[1]) <= _MOST_VARIABLES:
            columns = self.through(node.args[0], node.space())
            if columns is None:
                return None
            return _distinct([c for column in columns for c in column.reshape(node.size, -1).T])
        if node.kind in OPERATIONS or node.kind == "lookup":
            found = [self.through(ref, node.shape) for ref in node.args]
            if all(columns is not None for columns in found):
                return _distinct([column for columns in found for column in columns or ()])
        return None

    def reduction(self, node: Node) -> Reduction | None:
        columns = self.through(node.args[0], node.space())
        if not columns:
            return None
        terms = len(columns[0])
        pairs = np.unique(np.concatenate([c * terms + np.arange(terms) for c in columns]))
        variables, touched = np.divmod(pairs, terms)
        share = len(pairs) / self.dim / terms
        if share > 0.5 and len(pairs) > 2 * self.dim:
            return None
        cost = share * sum(part.cost for part in needed([node])) + 8
        return Reduction(
            node, terms, np.searchsorted(variables, np.arange(self.dim + 1)), touched, cost
        )


def plan(graph: Graph, output: Ref) -> Plan | None:
    """How to re-evaluate `output` after one variable changes, if that saves work."""
    nodes = needed([output.node])
    if len(nodes) > _MOST_NODES:
        return None
    analysis = _Analysis(graph, nodes)
    totals = [node for node in nodes if node.kind == "reduce" and node.size == 1]
    found = [reduction for node in totals if (reduction := analysis.reduction(node))]
    found = sorted(found, key=lambda reduction: -reduction.terms)[:MOST_REDUCTIONS]
    rest = set(needed([output.node], [reduction.node for reduction in found]))
    found = [reduction for reduction in found if reduction.node in rest]
    rest -= {reduction.node for reduction in found}
    cost = sum(node.cost for node in rest) + sum(reduction.cost for reduction in found)
    loop_free = all(node.cost == node.unit_cost or not node.cost for node in rest)
    if not found or not (loop_free or cost < 0.6 * sum(node.cost for node in nodes)):
        return None
    separable = loop_free and all(len(r.touched) == r.terms for r in found)
    return Plan(found, cost, separable)
