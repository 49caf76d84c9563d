"""Reverse-mode differentiation, from graph to graph."""

from collections import defaultdict

from clsolvers.compiler.graph.derivatives import RULES, Term, is_differentiable
from clsolvers.compiler.graph.loops import with_bodies
from clsolvers.compiler.graph.nodes import Graph, Index, Node, Part, Ref, Shape, contiguous, needed
from clsolvers.compiler.graph.tangents import jacobian

_MOST_TANGENTS = 64


def _reversed_last_axis(ref: Ref, shape: Shape) -> Ref:
    offset, (*strides, last), table = ref.at
    return Ref(ref.node, Index(offset + last * (shape[-1] - 1), (*strides, -last), table))


class _Differentiator:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.pending: defaultdict[Node, list[tuple[Ref, Part]]] = defaultdict(list)

    def send(self, operand: Ref, adjoint: Term) -> None:
        """Add `adjoint` to the elements that `operand` reads, summing along broadcast axes."""
        offset, strides, table = operand.at
        shape, ref = adjoint.shape, adjoint.ref
        repeated = [k for k, stride in enumerate(strides) if not stride]
        kept = [k for k, stride in enumerate(strides) if stride]
        if repeated:
            ref = self.graph.reduce("add", shape, repeated, ref)
        target = Index(offset, tuple(strides[k] for k in kept), table)
        self.pending[operand.node].append((ref, Part(tuple(shape[k] for k in kept), target)))

    def collect(self, node: Node) -> Term:
        """The sum of everything sent to `node`, over its shape."""
        long_axes = [k for k, n in enumerate(node.shape) if n > 1]
        steps = contiguous(node.shape)
        same = Part(
            tuple(node.shape[k] for k in long_axes), Index(0, tuple(steps[k] for k in long_axes))
        )
        refs, scattered = [], []
        for ref, part in self.pending.pop(node):
            if part == same:
                strides = dict(zip(long_axes, ref.at.strides, strict=True))
                widened = tuple(strides.get(k, 0) for k in range(len(node.shape)))
                refs.append(Ref(ref.node, ref.at._replace(strides=widened)))
            else:
                scattered.append((ref, part))
        if scattered:
            refs.append(self.graph.assemble(node.shape, scattered, summed=True))
        total, *others = (Term(self.graph, node.shape, ref) for ref in refs)
        return sum(others, total)

    def pull_back(self, node: Node, varying: set[Node]) -> None:
        adjoint = self.collect(node)
        if node.kind == "assemble":
            for operand, part in zip(node.args, node.detail[1], strict=True):
                if operand.node in varying:
                    at = part.target.then(part.shape, adjoint.ref.at, node.shape)
                    self.send(operand, Term(self.graph, part.shape, Ref(adjoint.ref.node, at)))
        elif node.kind == "reduce":
            self.pull_back_reduction(node, adjoint)
        elif node.kind == "scan":
            self.pull_back_scan(node, adjoint)
        else:
            terms = [Term(self.graph, node.shape, ref) for ref in (node.whole, *node.args)]
            for operand, rule in zip(node.args, RULES[node.kind], strict=True):
                if rule and operand.node in varying:
                    self.send(operand, adjoint.times(rule(*terms)))

    def pull_back_reduction(self, node: Node, adjoint: Term) -> None:
        operation, extents = node.detail

        def spread(ref: Ref) -> Term:
            at = ref.at._replace(strides=ref.at.strides + (0,) * len(extents))
            return Term(self.graph, node.space(), Ref(ref.node, at))

        weight, term = spread(adjoint.ref), Term(self.graph, node.space(), node.args[0])
        if operation == "multiply":
            weight = weight.times(spread(node.whole) / term)
        elif operation != "add":
            weight = weight.times(term("equal", spread(node.whole)))
        self.send(node.args[0], weight)

    def pull_back_scan(self, node: Node, adjoint: Term) -> None:
        is_product = node.detail == "multiply"
        if is_product:
            adjoint = adjoint.times(Term(self.graph, node.shape, node.whole))
        backwards = _reversed_last_axis(adjoint.ref, node.shape)
        tails = self.graph.node("scan", node.shape, (backwards,), "add").whole
        weight = Term(self.graph, node.shape, _reversed_last_axis(tails, node.shape))
        if is_product:
            weight = weight.times(1 / Term(self.graph, node.shape, node.args[0]))
        self.send(node.args[0], weight)


def _backwards(graph: Graph, output: Ref) -> Ref | None:
    """The gradient of `output` as an assembled array. None if the way back leads through a loop,
    whose turns would all have to be kept: such a graph is differentiated forwards."""
    nodes = needed([output.node])
    varying = {graph.input}
    for node in nodes:
        if is_differentiable(node) and any(operand in varying for operand, _ in node.args):
            varying.add(node)
    reverse = _Differentiator(graph)
    if output.node in varying:
        reverse.send(output, Term(graph, (), graph.literal(1)))
    for node in reversed(nodes):
        if node is not graph.input and node in reverse.pending:
            if node.kind in ("outcome", "pick"):
                return None
            reverse.pull_back(node, varying)
    return graph.assemble(graph.input.shape, reverse.pending[graph.input], summed=True)


def has_derivative(output: Ref) -> bool:
    return not any(
        node.kind == "external" or (node.kind == "scan" and node.detail not in ("add", "multiply"))
        for node in with_bodies(needed([output.node]))
    )


def with_slopes(graph: Graph, output: Ref) -> tuple[Ref, Ref] | None:
    """The value and its gradient, or None if the graph has no derivative, or too costly a one."""
    if not has_derivative(output):
        return None
    slopes = _backwards(graph, output)
    if slopes is not None:
        return output, slopes
    if graph.input.size > _MOST_TANGENTS:
        return None
    value, rows = jacobian(graph, output, ())
    part = Part(graph.input.shape, graph.input.whole.at)
    return value, graph.assemble(graph.input.shape, [(rows, part)], summed=False)
