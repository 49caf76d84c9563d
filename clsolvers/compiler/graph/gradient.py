"""Reverse-mode differentiation, from graph to graph."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from clsolvers.compiler.graph.nodes import Graph, Index, Node, Part, Ref, Shape, contiguous, needed


class _Term:
    """An array over a fixed shape, with the arithmetic that the rules below are written in."""

    def __init__(self, graph: Graph, shape: Shape, ref: Ref) -> None:
        self.graph, self.shape, self.ref = graph, shape, ref

    def __call__(self, operation: str, *others: Any) -> "_Term":
        refs = [self.lift(other).ref for other in (self, *others)]
        return _Term(self.graph, self.shape, self.graph.map(operation, self.shape, refs))

    def lift(self, value: Any) -> "_Term":
        if isinstance(value, _Term):
            return value
        ref = self.graph.literal(value) if isinstance(value, int) else self.graph.data(value)
        return _Term(self.graph, self.shape, Ref(ref.node, ref.at.broadcast(len(self.shape))))

    def times(self, factor: Any) -> "_Term":
        """This adjoint times a partial derivative."""
        if isinstance(factor, int):
            return self if factor == 1 else self * factor
        factor = self.lift(factor)
        if self.ref.node.kind == "literal" and self.ref.node.detail == 1:
            return self.lift(factor)
        finite = factor.ref.node.kind in ("literal", "data", "input")
        return self("multiply" if finite else "weighted", factor)

    def __add__(self, other: Any) -> "_Term":
        return self("add", other)

    def __sub__(self, other: Any) -> "_Term":
        return self("subtract", other)

    def __rsub__(self, other: Any) -> "_Term":
        return self.lift(other)("subtract", self)

    def __mul__(self, other: Any) -> "_Term":
        return self("multiply", other)

    def __truediv__(self, other: Any) -> "_Term":
        return self("divide", other)

    def __rtruediv__(self, other: Any) -> "_Term":
        return self.lift(other)("divide", self)

    def __neg__(self) -> "_Term":
        return self("negative")


def _digamma(a: _Term) -> _Term:
    """By recurrence up to the asymptotic series, and by reflection below one half."""
    reflected = a("less", 0.5)
    z = reflected("where", 1 - a, a)
    w = 1 / (z + 8)
    series = (z + 8)("log") - w * 0.5 - w * w * (1 / 12 - w * w * (1 / 120 - w * w / 252))
    for k in range(8):
        series = series - 1 / (z + k)
    return reflected("where", series - math.pi / (a * math.pi)("tan"), series)


def _sign(a: _Term) -> _Term:
    return a.lift(1)("copysign", a)


Rule = Callable[..., Any]

# For each operand, its partial derivative in terms of the result y and the operands.
# Operations that are absent are constant almost everywhere.
_RULES: dict[str, tuple[Rule | None, ...]] = {
    "add": (lambda y, a, b: 1, lambda y, a, b: 1),
    "subtract": (lambda y, a, b: 1, lambda y, a, b: -1),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: 1 / b, lambda y, a, b: -y * (1 / b)),
    "negative": (lambda y, a: -1,),
    "absolute": (lambda y, a: _sign(a),),
    "copysign": (lambda y, a, b: _sign(a) * _sign(b), None),
    "minimum": (lambda y, a, b: a("less", b), lambda y, a, b: b("less_equal", a)),
    "maximum": (lambda y, a, b: b("less", a), lambda y, a, b: a("less_equal", b)),
    "where": (None, lambda y, c, a, b: c("not_equal", 0), lambda y, c, a, b: c("equal", 0)),
    "fmod": (lambda y, a, b: 1, lambda y, a, b: -(a / b)("trunc")),
    "sqrt": (lambda y, a: 0.5 / y,),
    "cbrt": (lambda y, a: 1 / (y * y * 3),),
    "sin": (lambda y, a: a("cos"),),
    "cos": (lambda y, a: -a("sin"),),
    "sin_of_multiple": (lambda y, a, c, t: a("cos_of_multiple", c, t) * c, None, None),
    "cos_of_multiple": (lambda y, a, c, t: a("sin_of_multiple", c, t) * -c, None, None),
    "tan": (lambda y, a: y * y + 1,),
    "exp": (lambda y, a: y,),
    "exp2": (lambda y, a: y * math.log(2),),
    "expm1": (lambda y, a: y + 1,),
    "log": (lambda y, a: 1 / a,),
    "log2": (lambda y, a: 1 / math.log(2) / a,),
    "log10": (lambda y, a: 1 / math.log(10) / a,),
    "log1p": (lambda y, a: 1 / (a + 1),),
    "power": (lambda y, a, b: b * a("power", b - 1), lambda y, a, b: y("weighted", a("log"))),
    "arctan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "hypot": (lambda y, a, b: a / y, lambda y, a, b: b / y),
    "arcsin": (lambda y, a: 1 / (1 - a * a)("sqrt"),),
    "arccos": (lambda y, a: -1 / (1 - a * a)("sqrt"),),
    "arctan": (lambda y, a: 1 / (a * a + 1),),
    "sinh": (lambda y, a: a("cosh"),),
    "cosh": (lambda y, a: a("sinh"),),
    "tanh": (lambda y, a: 1 - y * y,),
    "arcsinh": (lambda y, a: 1 / (a * a + 1)("sqrt"),),
    "arccosh": (lambda y, a: 1 / (a * a - 1)("sqrt"),),
    "arctanh": (lambda y, a: 1 / (1 - a * a),),
    "erf": (lambda y, a: (-a * a)("exp") * (2 / math.sqrt(math.pi)),),
    "erfc": (lambda y, a: (-a * a)("exp") * (-2 / math.sqrt(math.pi)),),
    "gammaln": (lambda y, a: _digamma(a),),
    "gamma": (lambda y, a: y * _digamma(a),),
}


def _reversed_last_axis(ref: Ref, shape: Shape) -> Ref:
    offset, (*strides, last), table = ref.at
    return Ref(ref.node, Index(offset + last * (shape[-1] - 1), (*strides, -last), table))


def _compose(outer: Index, inner: Index, inner_shape: Shape, outer_shape: Shape) -> Index:
    """The index that applies `inner`, giving flat positions of `outer_shape`, then `outer`."""
    if not inner_shape and outer == Index(0, contiguous(outer_shape)):
        return inner
    return Index.fitting(outer.elements(outer_shape).ravel()[inner.elements(inner_shape)])


class _Differentiator:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.pending: defaultdict[Node, list[tuple[Ref, Part]]] = defaultdict(list)

    def send(self, operand: Ref, adjoint: _Term) -> None:
        """Add `adjoint` to the elements that `operand` reads, summing along broadcast axes."""
        offset, strides, table = operand.at
        shape, ref = adjoint.shape, adjoint.ref
        repeated = [k for k, stride in enumerate(strides) if not stride]
        kept = [k for k, stride in enumerate(strides) if stride]
        if repeated:
            ref = self.graph.reduce("add", shape, repeated, ref)
        target = Index(offset, tuple(strides[k] for k in kept), table)
        self.pending[operand.node].append((ref, Part(tuple(shape[k] for k in kept), target)))

    def collect(self, node: Node) -> _Term:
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
        total, *others = (_Term(self.graph, node.shape, ref) for ref in refs)
        return sum(others, total)

    def pull_back(self, node: Node, varying: set[Node]) -> None:
        adjoint = self.collect(node)
        if node.kind == "assemble":
            for operand, part in zip(node.args, node.detail[1], strict=True):
                if operand.node in varying:
                    at = _compose(adjoint.ref.at, part.target, part.shape, node.shape)
                    self.send(operand, _Term(self.graph, part.shape, Ref(adjoint.ref.node, at)))
        elif node.kind == "reduce":
            self.pull_back_reduction(node, adjoint)
        elif node.kind == "scan":
            self.pull_back_scan(node, adjoint)
        else:
            terms = [_Term(self.graph, node.shape, ref) for ref in (node.whole, *node.args)]
            for operand, rule in zip(node.args, _RULES[node.kind], strict=True):
                if rule and operand.node in varying:
                    self.send(operand, adjoint.times(rule(*terms)))

    def pull_back_reduction(self, node: Node, adjoint: _Term) -> None:
        operation, extents = node.detail

        def spread(ref: Ref) -> _Term:
            at = ref.at._replace(strides=ref.at.strides + (0,) * len(extents))
            return _Term(self.graph, node.space(), Ref(ref.node, at))

        weight, term = spread(adjoint.ref), _Term(self.graph, node.space(), node.args[0])
        if operation == "multiply":
            weight = weight.times(spread(node.whole) / term)
        elif operation != "add":
            weight = weight.times(term("equal", spread(node.whole)))
        self.send(node.args[0], weight)

    def pull_back_scan(self, node: Node, adjoint: _Term) -> None:
        is_product = node.detail == "multiply"
        if is_product:
            adjoint = adjoint.times(_Term(self.graph, node.shape, node.whole))
        backwards = _reversed_last_axis(adjoint.ref, node.shape)
        tails = self.graph.node("scan", node.shape, (backwards,), "add").whole
        weight = _Term(self.graph, node.shape, _reversed_last_axis(tails, node.shape))
        if is_product:
            weight = weight.times(1 / _Term(self.graph, node.shape, node.args[0]))
        self.send(node.args[0], weight)


def gradient(graph: Graph, output: Ref) -> Ref | None:
    """The gradient of `output` as an assembled array, or None if the graph has no derivative."""
    nodes = needed([output.node])
    varying = {graph.input}
    for node in nodes:
        if node.kind == "external" or (
            node.kind == "scan" and node.detail not in ("add", "multiply")
        ):
            return None
        carries = node.kind in _RULES or node.kind in ("reduce", "scan", "assemble")
        if carries and any(operand in varying for operand, _ in node.args):
            varying.add(node)
    reverse = _Differentiator(graph)
    if output.node in varying:
        reverse.send(output, _Term(graph, (), graph.literal(1)))
    for node in reversed(nodes):
        if node is not graph.input and node in reverse.pending:
            reverse.pull_back(node, varying)
    return graph.assemble(graph.input.shape, reverse.pending[graph.input], summed=True)
