"""The partial derivatives of the elementwise primitives."""

import math
from collections.abc import Callable
from typing import Any

from clsolvers.compiler.graph.nodes import Graph, Node, Ref, Shape


class Term:
    """An array over a fixed shape, with the arithmetic that the rules below are written in."""

    def __init__(self, graph: Graph, shape: Shape, ref: Ref) -> None:
        self.graph, self.shape, self.ref = graph, shape, ref

    def __call__(self, operation: str, *others: Any) -> "Term":
        refs = [self.lift(other).ref for other in (self, *others)]
        return Term(self.graph, self.shape, self.graph.map(operation, self.shape, refs))

    def lift(self, value: Any) -> "Term":
        if isinstance(value, Term):
            return value
        ref = self.graph.literal(value) if isinstance(value, int) else self.graph.data(value)
        return Term(self.graph, self.shape, Ref(ref.node, ref.at.broadcast(len(self.shape))))

    def times(self, factor: Any) -> "Term":
        """This adjoint times a partial derivative."""
        if isinstance(factor, int):
            return self if factor == 1 else self * factor
        factor = self.lift(factor)
        if self.ref.node.kind == "literal" and self.ref.node.detail == 1:
            return self.lift(factor)
        finite = factor.ref.node.kind in ("literal", "data", "input", "case")
        return self("multiply" if finite else "weighted", factor)

    def __add__(self, other: Any) -> "Term":
        return self("add", other)

    def __sub__(self, other: Any) -> "Term":
        return self("subtract", other)

    def __rsub__(self, other: Any) -> "Term":
        return self.lift(other)("subtract", self)

    def __mul__(self, other: Any) -> "Term":
        return self("multiply", other)

    def __truediv__(self, other: Any) -> "Term":
        return self("divide", other)

    def __rtruediv__(self, other: Any) -> "Term":
        return self.lift(other)("divide", self)

    def __neg__(self) -> "Term":
        return self("negative")


def digamma(a: Term) -> Term:
    """By recurrence up to the asymptotic series, and by reflection below one half."""
    reflected = a("less", 0.5)
    z = reflected("where", 1 - a, a)
    w = 1 / (z + 8)
    series = (
        (z + 8)("log")
        - w * 0.5
        - w * w * (1 / 12 - w * w * (1 / 120 - w * w * (1 / 252 - w * w / 240)))
    )
    for k in range(8):
        series = series - 1 / (z + k)
    return reflected("where", series - math.pi / (a * math.pi)("tan"), series)


def _sign(a: Term) -> Term:
    return a.lift(1)("copysign", a)


Rule = Callable[..., Any]

# For each operand, its partial derivative in terms of the result y and the operands.
# Operations that are absent are constant almost everywhere.
RULES: dict[str, tuple[Rule | None, ...]] = {
    "add": (lambda y, a, b: 1, lambda y, a, b: 1),
    "subtract": (lambda y, a, b: 1, lambda y, a, b: -1),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "weighted": (lambda y, a, b: b, lambda y, a, b: a),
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
    "erfcx": (lambda y, a: a * y * 2 - 2 / math.sqrt(math.pi),),
    "copy": (lambda y, a: 1,),
    "gammaln": (lambda y, a: digamma(a),),
    "gamma": (lambda y, a: y * digamma(a),),
}


def is_differentiable(node: Node) -> bool:
    """Whether derivatives pass through the node."""
    return node.kind in RULES or node.kind in (
        "reduce",
        "scan",
        "assemble",
        "pick",
        "loop",
        "outcome",
    )
