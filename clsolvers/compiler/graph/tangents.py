"""Forward-mode differentiation, from graph to graph, along several directions at once.

A node's tangent is a node with one more axis in front, a place for each direction. Loops must carry
their tangents along, so they are made anew, and with them everything that reads them.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from clsolvers.compiler.graph.dependence import Dependence
from clsolvers.compiler.graph.derivatives import RULES, Term, is_differentiable
from clsolvers.compiler.graph.loops import EXHAUSTED, Loop, make_loop, outcome, placeholder
from clsolvers.compiler.graph.nodes import Graph, Index, Node, Part, Ref, Shape, needed


def _varying(nodes: Iterable[Node], known: set[Node]) -> None:
    """Add to `known` the nodes that have tangents, those within loops too."""
    for node in nodes:
        if node.kind == "loop":
            loop: Loop = node.detail
            leaves = (*loop.carried, *loop.slices)
            known.update(
                leaf for leaf, ref in zip(leaves, node.args, strict=False) if ref.node in known
            )
            count = -1
            while count != len(known):
                count = len(known)
                _varying(loop.body, known)
                known.update(
                    a for a, b in zip(loop.carried, loop.updates, strict=True) if b in known
                )
        elif node.kind == "outcome":
            loop = node.args[0].node.detail
            if node.detail != EXHAUSTED and (*loop.carried, *loop.collected)[node.detail] in known:
                known.add(node)
        elif is_differentiable(node) and any(operand in known for operand, _ in _flowing(node)):
            known.add(node)


def _flowing(node: Node) -> Sequence[Ref]:
    """The operands whose changes change the node smoothly."""
    if node.kind in RULES:
        return [ref for ref, rule in zip(node.args, RULES[node.kind], strict=True) if rule]
    return node.args[1:] if node.kind == "pick" else node.args


def _wanted(outputs: Sequence[Node]) -> set[Node]:
    """The nodes whose tangents the outputs' need."""
    found, pending = set(outputs), list(outputs)
    while pending:
        node = pending.pop()
        behind = [ref.node for ref in _flowing(node)] if is_differentiable(node) else []
        if node.kind == "loop":
            behind += [*node.detail.updates, *node.detail.collected, *node.detail.carried]
        pending += (fresh := set(behind) - found)
        found |= fresh
    return found


class _Forward:
    def __init__(self, graph: Graph, directions: int, active: set[Node]) -> None:
        self.graph = graph
        self.count = directions
        self.active = active
        self.renewed: dict[Node, Node] = {}
        self.tangents: dict[Node, Node] = {}
        self.places: dict[Node, dict[int, tuple[int, int | None]]] = {}  # of a loop's outcomes

    def value(self, ref: Ref) -> Ref:
        return Ref(self.renewed.get(ref.node, ref.node), ref.at)

    def stacked(self, at: Index, size: int, space: Shape) -> Index:
        """`at`, applied to each direction's array of `size` elements."""
        at = at.broadcast(len(space))
        if at.table is None:
            return Index(at.offset, (size if self.count > 1 else 0, *at.strides))
        return Index.fitting(np.add.outer(np.arange(self.count) * size, at.elements(space)))

    def varies(self, ref: Ref, space: Shape) -> bool:
        return ref.node in self.tangents

    def is_active(self, node: Node) -> bool:
        return node in self.active

    def tangent(self, ref: Ref, space: Shape) -> Term:
        shape = (self.count, *space)
        if not self.varies(ref, space):
            return Term(self.graph, shape, ref).lift(0)
        return Term(
            self.graph,
            shape,
            Ref(self.tangents[ref.node], self.stacked(ref.at, ref.node.size, space)),
        )

    def visit(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node.kind == "loop":
                self.visit_loop(node)
            elif node.kind == "outcome":
                self.visit_outcome(node)
            elif node.args:
                if any(operand in self.renewed for operand, _ in node.args):
                    args = tuple(map(self.value, node.args))
                    self.renewed[node] = self.graph.node(node.kind, node.shape, args, node.detail)
                if self.is_active(node):
                    self.tangents[node] = self.graph.whole(
                        self.push(node), (self.count, *node.shape)
                    )

    def push(self, node: Node) -> Ref:
        graph, shape, space = self.graph, (self.count, *node.shape), node.space()
        if node.kind == "assemble":
            parts = [
                (
                    self.tangent(ref, part.shape).ref,
                    Part(
                        (self.count, *part.shape), self.stacked(part.target, node.size, part.shape)
                    ),
                )
                for ref, part in zip(node.args, node.detail[1], strict=True)
            ]
            return graph.assemble(shape, parts, summed=node.detail[0])
        if node.kind == "pick":
            table = node.args[1].node
            starts = graph.data((np.arange(self.count) * table.size).reshape(-1, *[1] * len(space)))
            places = graph.map("add", shape, (self.value(node.args[0]), starts))
            return graph.node("pick", shape, (places, Ref(self.tangents[table]))).whole
        result = self.value(node.whole)
        if node.kind == "reduce":
            result = Ref(
                result.node,
                result.at._replace(strides=result.at.strides + (0,) * len(node.detail[1])),
            )
        y, *operands = (Term(graph, space, ref) for ref in (result, *map(self.value, node.args)))
        slopes = [self.tangent(ref, space) for ref in node.args]

        def spread(term: Term | int | float) -> Term:
            ref = y.lift(term).ref
            return Term(
                graph, (self.count, *space), Ref(ref.node, ref.at.broadcast(1 + len(space)))
            )

        if node.kind in ("reduce", "scan"):
            operation = node.detail[0] if node.kind == "reduce" else node.detail
            term = slopes[0]
            if operation == "multiply":
                term = term.times(spread(1 / operands[0]))
            elif operation != "add":
                term = spread(operands[0]("equal", y))("where", term, 0)
            if node.kind == "scan":
                total = graph.node("scan", shape, (term.ref,), "add").whole
            else:
                total = graph.reduce(
                    "add", term.shape, range(len(shape), len(term.shape)), term.ref
                )
            return (
                graph.map("multiply", shape, (total, self.value(node.whole)))
                if operation == "multiply"
                else total
            )
        # Selecting keeps out the NaN of a side that is not taken.
        if node.kind == "where":
            return spread(operands[0])("where", *slopes[1:]).ref
        if node.kind in ("minimum", "maximum"):
            return spread(operands[0]("equal", y))("where", *slopes).ref
        terms = []
        for ref, slope, rule in zip(node.args, slopes, RULES[node.kind], strict=True):
            if rule and self.varies(ref, space):
                factor = rule(y, *operands)
                terms.append(slope.times(factor if isinstance(factor, int) else spread(factor)))
        return sum(terms[1:], terms[0]).ref

    def visit_loop(self, node: Node) -> None:
        graph, count = self.graph, self.count
        loop: Loop = node.detail
        leaves = (*loop.carried, *loop.slices)
        for leaf in leaves:  # fresh ones, since a body is what follows its leaves
            self.renewed[leaf] = placeholder(graph, leaf.shape)
        for leaf in filter(self.active.__contains__, leaves):
            self.tangents[leaf] = placeholder(graph, (count, *leaf.shape))
        self.visit(loop.body)

        carried: list[tuple[Node, Ref, Ref]] = []
        slices: list[tuple[Node, Ref]] = []
        collected: list[tuple[Ref, Shape]] = []
        places: dict[int, tuple[int, int | None]] = {}
        for k, (leaf, (first, _), update) in enumerate(
            zip(loop.carried, node.args, loop.updates, strict=False)
        ):
            places[k] = (len(carried), len(carried) + 1 if leaf in self.tangents else None)
            carried.append((self.renewed[leaf], self.value(first.whole), self.value(update.whole)))
            if leaf in self.tangents:
                ends = (self.tangent(end.whole, leaf.shape).ref for end in (first, update))
                carried.append((self.tangents[leaf], next(ends), next(ends)))
        for leaf, (array, _) in zip(loop.slices, node.args[len(loop.carried) :], strict=False):
            slices.append((self.renewed[leaf], self.value(array.whole)))
            if leaf in self.tangents:
                slices.append(
                    (self.tangents[leaf], _swapped(self.tangent(array.whole, array.shape).ref))
                )
        for k, item in enumerate(loop.collected, len(loop.carried)):
            at = len(carried) + len(collected)
            places[k] = (at, at + 1 if item in self.tangents else None)
            collected.append((self.value(item.whole), item.shape))
            if item in self.tangents:
                collected.append((self.tangents[item].whole, (count, *item.shape)))
        self.places[node] = {**places, EXHAUSTED: (EXHAUSTED, None)}
        self.renewed[node] = make_loop(
            graph,
            carried,
            turns=loop.turns,
            counted=not loop.price,
            slices=slices,
            collected=collected,
            like=loop,
        )

    def visit_outcome(self, node: Node) -> None:
        old = node.args[0].node
        of_value, of_tangent = self.places[old][node.detail]
        self.renewed[node] = outcome(self.graph, self.renewed[old], of_value)
        if of_tangent is not None:
            ref = outcome(self.graph, self.renewed[old], of_tangent).whole
            is_collected = node.detail >= len(old.detail.carried)
            self.tangents[node] = self.graph.whole(
                _swapped(ref) if is_collected else ref, (self.count, *node.shape)
            )


class _Partial(_Forward):
    """By one variable, in a graph without loops. What does not read that variable costs nothing."""

    def __init__(self, graph: Graph, active: set[Node], reads: Dependence, variable: int) -> None:
        super().__init__(graph, 1, active)
        self._reads, self._bit = reads, 1 << variable
        self.tangents[graph.input] = graph.data(np.eye(graph.input.size)[variable][None]).node

    def varies(self, ref: Ref, space: Shape) -> bool:
        return ref.node in self.tangents and bool(self._reads.of(ref, space) & self._bit)

    def is_active(self, node: Node) -> bool:
        if node not in self.active or node.kind == "pick":
            return node in self.active and node.args[1].node in self.tangents
        return any(
            self.varies(ref, node.space(k))
            for k, ref in enumerate(node.args)
            if ref in _flowing(node)
        )

    def tangent(self, ref: Ref, space: Shape) -> Term:
        is_the_variable = ref.node is self.graph.input and self._reads.of(ref, space) == self._bit
        return (
            Term(self.graph, (1, *space), ref).lift(1)
            if is_the_variable
            else super().tangent(ref, space)
        )


def _swapped(ref: Ref) -> Ref:
    first, second, *rest = ref.at.strides
    return Ref(ref.node, ref.at._replace(strides=(second, first, *rest)))


def jacobian(
    graph: Graph, output: Ref, shape: Shape, variable: Node | None = None
) -> tuple[Ref, Ref]:
    """`output`, read over `shape`, and its derivatives by each element of `variable`, which lie along
    a new first axis. By default that is the input."""
    variable = variable or graph.input
    nodes = [node for node in needed([output.node], [variable]) if node.serial > variable.serial]
    varying = {variable}
    _varying(nodes, varying)
    forward = _Forward(graph, variable.size, varying & _wanted([output.node]))
    forward.tangents[variable] = graph.data(np.eye(variable.size).reshape(-1, *variable.shape)).node
    forward.visit(nodes)
    return forward.value(output), forward.tangent(output, shape).ref


def partials(
    graph: Graph, outputs: Sequence[tuple[Ref, Shape]], reads: Dependence
) -> tuple[list[Ref], list[list[Ref | None]]]:
    """The outputs, and for each its derivative by each variable, over its own space. None is zero."""
    nodes = [node for node in needed(ref.node for ref, _ in outputs) if node is not graph.input]
    varying, variables = {graph.input}, range(graph.input.size)
    _varying(nodes, varying)
    active = varying & _wanted([ref.node for ref, _ in outputs])
    if any(node.kind == "loop" for node in nodes):  # one loop then carries every direction
        forward = _Forward(graph, len(variables), active)
        forward.tangents[graph.input] = graph.data(np.eye(len(variables))).node
        passes = [(forward, j) for j in variables]
    else:
        passes = [(_Partial(graph, active, reads, j), 0) for j in variables]
    for forward in dict(passes):
        forward.visit(nodes)

    def column(forward: _Forward, direction: int, ref: Ref, space: Shape) -> Ref | None:
        if not forward.varies(ref, space):
            return None
        node, (offset, (step, *strides), table) = forward.tangent(ref, space).ref
        return Ref(node, Index(offset + direction * step, tuple(strides), table))

    values = [passes[0][0].value(ref) for ref, _ in outputs]
    return values, [[column(*each, *output) for each in passes] for output in outputs]


def substituted(graph: Graph, output: Ref, replacements: Mapping[Node, Node]) -> Ref:
    """The output, with other nodes in the place of some that it depends on."""
    copier = _Forward(graph, 1, set())  # which renews what follows a renewed node, loops included
    copier.renewed.update(replacements)
    copier.visit(node for node in needed([output.node], replacements) if node not in replacements)
    return copier.value(output)
