"""A smooth stand-in for an objective with kinks or constraints, which tends to it as it is hardened.

Minima and maxima become soft, as logarithms of sums of exponentials. Constraints enter by the augmented
Lagrangian of Powell, Hestenes and Rockafellar. Each search keeps its own softness and multipliers.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.graph.derivatives import Term
from clsolvers.compiler.graph.gradient import with_slopes
from clsolvers.compiler.graph.nodes import FIRST, Graph, Index, Node, Part, Ref, needed

_SIGNS = {"maximum": 1, "minimum": -1}
_LEAST_SOFTNESS = 1e-5  # of the penalty: beyond, the multipliers do the work
_MARGIN = 0.01  # of the softness: aiming inside makes the last points feasible


class Limits(NamedTuple):
    """For each constraint. `ranking` has the fields of `objective.constraints.Ranking`."""

    low: NDArray[np.float64]
    high: NDArray[np.float64]
    slack: NDArray[np.float64]
    ranking: Any


class Kink(NamedTuple):
    """The greatest (sign 1) or least of its `sides`, or of the terms of a reduction's one."""

    sign: int
    sides: tuple[Ref, ...]


def _kink(node: Node) -> Kink | None:
    if node.kind == "reduce" and node.detail[0] in _SIGNS:
        return Kink(_SIGNS[node.detail[0]], node.args)
    if node.kind in _SIGNS or node.kind == "absolute":
        return Kink(_SIGNS.get(node.kind, 1), node.args)
    if node.kind == "where" and not node.shape:  # as from `if a < least: least = a`
        test, *sides = node.args
        if test.node.kind in ("less", "less_equal") and set(test.node.args) == set(sides):
            return Kink(-1 if test.node.args[0] == sides[0] else 1, tuple(sides))
    return None


def kinks_in(graph: Graph, output: Ref) -> dict[Node, Kink]:
    nodes, varying, found = needed([output.node]), {graph.input}, {}
    if any(node.kind == "loop" for node in nodes):
        return {}
    for node in nodes:
        if node.kind != "frozen" and any(operand in varying for operand, _ in node.args):
            varying.add(node)
            if kink := _kink(node):
                found[node] = kink
    return found


def sides_of(graph: Graph, kinks: Sequence[Node], count: int) -> Ref:
    """An array with `count` of the competing terms of each, whose spread gives its softness a unit."""
    parts = []
    for k, node in enumerate(kinks):
        side = max(
            (_kink(node) or Kink(0, ())).sides,
            key=lambda side: (side.node.kind not in ("data", "literal"), -side.node.serial),
        )
        elements = side.at.broadcast(len(node.space())).elements(node.space()).ravel()
        chosen = np.random.default_rng(k).choice(elements, count)
        parts.append(
            (Ref(side.node, Index.fitting(chosen)), Part((count,), Index(k * count, (1,))))
        )
    return graph.assemble((len(kinks) * count,), parts, summed=False)


def _softened(graph: Graph, node: Node, kink: Kink, width: Ref) -> Node:
    hard = Term(graph, node.shape, node.whole)("frozen")
    soft = Term(graph, node.shape, width) * kink.sign
    if node.kind == "absolute":
        side = Term(graph, node.shape, kink.sides[0])
        return (side * side + soft * soft)("sqrt").ref.node
    rate = (1 / Term(graph, (), width) * kink.sign).ref
    if node.kind == "reduce":
        space, spread = (
            node.space(),
            hard.ref.at.broadcast(len(node.shape)).strides + (0,) * len(node.detail[1]),
        )
        gaps = Term(graph, space, kink.sides[0]) - Term(
            graph, space, Ref(hard.ref.node, Index(0, spread))
        )
        weights = (gaps * Term(graph, space, rate))("maximum", -100)(
            "exp"
        )  # subnormal numbers are slow
        total = Term(
            graph,
            node.shape,
            graph.reduce("add", space, range(len(node.shape), len(space)), weights.ref),
        )
    else:
        first, second = (
            ((Term(graph, node.shape, side) - hard) * Term(graph, node.shape, rate))(
                "maximum", -100
            )("exp")
            for side in kink.sides
        )
        total = first + second
    return (hard + soft * total("log")).ref.node


def _smoothed(graph: Graph, output: Ref, units: Mapping[Node, float], softness: Term) -> Ref:
    renewed: dict[Node, Node] = {}

    def current(ref: Ref) -> Ref:
        return Ref(renewed.get(ref.node, ref.node), ref.at)

    for node in needed([output.node]) if units else ():
        new = graph.node(node.kind, node.shape, tuple(map(current, node.args)), node.detail)
        if node in units and (kink := _kink(new)):
            new = _softened(graph, new, kink, (softness * units[node]).ref)
        renewed[node] = new
    return current(output)


def _sum(terms: Term) -> Term:
    return Term(terms.graph, (), terms.graph.reduce("add", terms.shape, [0], terms.ref))


def _merit(value: Term, values: Term, limits: Limits) -> Term:
    """As `Ranking` has it."""
    outside = (values.lift(limits.low) - values)("maximum", values - limits.high)
    excess, ranking = _sum((outside - limits.slack)("maximum", 0)), limits.ranking
    infeasible = excess("maximum", ranking.least)("minimum", ranking.most)("sqrt") * ranking.scale
    return excess("equal", 0)("where", value("minimum", ranking.ceiling), infeasible)


def relaxed(
    graph: Graph,
    output: Ref,
    units: Mapping[Node, float],
    spreads: NDArray[np.float64],
    limits: Limits | None,
) -> tuple[tuple[Ref, Ref], int] | None:
    """`output` is the objective, or with `limits` an array of it and the constraints' values, of which
    `spreads` are typical changes. Returns a form's outputs, and its kept rows: the softness, and then
    the multipliers. The first output is the true merit. The second holds the stand-in's gradient, its
    value, a guess at the least that hardening can lead to, a change too small to matter, and the next
    multipliers."""
    count = len(spreads) - 1
    kept = graph.case((1 + count,)).node
    softness = Term(graph, (), Ref(kept))

    def split(ref: Ref) -> tuple[Term, Term]:
        node = graph.whole(ref, (1 + count,)) if limits else ref.node
        return Term(graph, (), Ref(node) if limits else ref), Term(
            graph, (count,), Ref(node, Index(1, (int(count > 1),)))
        )

    (true, true_values), (value, values) = (
        split(output),
        split(_smoothed(graph, output, units, softness)),
    )
    blur, merit, updates = (value - true)("absolute"), true, []
    negligible = blur * 1e-4
    if limits:
        multipliers, unit = (
            Term(graph, (count,), Ref(kept, Index(1, (int(count > 1),)))),
            float(spreads[0]),
        )
        give = Term(graph, (count,), softness("maximum", _LEAST_SOFTNESS).ref)
        low, high = limits.low / spreads[1:], limits.high / spreads[1:]
        margin = (Term(graph, (count,), softness.ref) * _MARGIN)("minimum", (high - low) / 4)
        shifted = values * (1 / spreads[1:]) + multipliers * give
        beyond = shifted - shifted("maximum", margin + low)("minimum", margin.lift(high) - margin)(
            "frozen"
        )
        update = beyond / give
        value = value + _sum(beyond * update - multipliers * multipliers * give) * (unit / 2)
        merit, updates = (
            _merit(true, true_values, limits),
            [(update.ref, Part((count,), Index(graph.input.size + 3, (int(count > 1),))))],
        )
        negligible = negligible + softness * softness * (1e-3 * unit)
    slopes = with_slopes(graph, value.ref)
    if slopes is None:
        return None
    dim = graph.input.size
    scalars = [
        (
            Ref(each.ref.node, FIRST._replace(offset=each.ref.at.offset, table=each.ref.at.table)),
            Part((), Index(dim + k)),
        )
        for k, each in enumerate((value, value - blur * 2, negligible))
    ]
    parts = [(slopes[1], Part((dim,), graph.input.whole.at)), *scalars, *updates]
    return (merit.ref, graph.assemble((dim + 3 + count,), parts, summed=False)), 1 + count
