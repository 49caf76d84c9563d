"""A traced objective: what is known of it, and its forms for the device."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from clsolvers.compiler.emit.blocks import BlockedForm
from clsolvers.compiler.emit.forms import Form, IncrementalForm
from clsolvers.compiler.graph import incremental, large_sums, relaxation
from clsolvers.compiler.graph.gradient import with_slopes
from clsolvers.compiler.graph.loops import with_bodies
from clsolvers.compiler.graph.nodes import Graph, Node, Ref, needed, without_collecting
from clsolvers.compiler.graph.operations import OPERATIONS
from clsolvers.compiler.graph.squares import Squares

# How a method evaluates: whole points, moves of one variable, with the exact gradient, with that
# only if it is quick to prepare, with the normal equations of a sum of squares, or with a smooth stand-in.
Use = Literal["full", "moving", "gradient", "slopes", "squares", "relaxed"]

_MOST_DIFFERENTIATED_NODES = 30_000
_MOST_SOFTENED_NODES = 8000
# With up to this many variables, differences cost little more than a gradient. They are preferred
# where differentiating would take long: with loops, or with more than so many nodes.
FEW_VARIABLES = 10
_QUICKLY_DIFFERENTIATED_NODES = 400
_QUICK_JACOBIAN_NODES, _OPERATIONS_A_JACOBIAN_NODE = 2500, 15  # from benchmarks/first_call.py
ROUGH_TOLERANCE = 1e-6  # a looser solver's errors leave many shallow dents in the function


class Program:
    """`tolerance` is the loosest relative accuracy that the function asked of a solver."""

    def __init__(self, graph: Graph, output: Ref, tolerance: float = 0) -> None:
        self._graph = graph
        self._output = output
        self.tolerance = tolerance
        self.printed_at: str | None = None  # a line with a `print`, which kernels leave out
        self.on_devices: dict[Any, Any] = {}  # what evaluators want kept for as long as the program
        self.relaxed: Form | None = None  # see `objective.relaxing`
        self.dim = graph.input.size
        self.full = self._form([output])
        top = needed([output.node])
        # Of the largest reduction, if that is large.
        self.rows = max(
            (math.prod(n.detail[1]) for n in top if large_sums.is_large_sum(n)), default=0
        )
        self.cost = sum(node.cost for node in top) + 1
        self._kinds = {n.detail[0] if n.kind == "reduce" else n.kind for n in with_bodies(top)}
        # What the function itself does to its variables, as opposed to what solvers do to steer.
        varying = {graph.input}
        for node in top:
            if node.kind != "frozen" and any(operand in varying for operand, _ in node.args):
                varying.add(node)
        after_loops = set(needed([output.node], [n for n in top if n.kind == "loop"]))
        self._own_kinds = {
            n.detail[0] if n.kind == "reduce" else n.kind for n in varying & after_loops
        }

    def _form(self, outputs: Sequence[Ref]) -> Form:
        return Form(outputs, self.dim, self._graph.case_rows)

    @property
    def is_opaque(self) -> bool:
        """Whether it calls the user's own OpenCL, whose cost is unknown."""
        return "external" in self._kinds

    @property
    def is_smooth(self) -> bool:
        return not self.is_opaque and all(
            OPERATIONS[k].smooth for k in self._kinds & OPERATIONS.keys()
        )

    @property
    def is_stepped(self) -> bool:
        """Whether it may be a staircase, on which descents learn nothing."""
        return self.is_opaque or bool(self._own_kinds & {"floor", "ceil", "trunc", "rint"})

    @property
    def suits_descents(self) -> bool:
        """Whether a descent can be trusted to find a minimum to its last digits. The selections
        within and around a solver only guard against failures."""
        has_kinks = self.is_stepped or bool(self._own_kinds & {"absolute", "minimum", "maximum"})
        return self.is_smooth or (0 < self.tolerance <= ROUGH_TOLERANCE and not has_kinks)

    @property
    def may_give_up(self) -> bool:
        """Whether a loop can run out of fuel, and give NaN where Python would go on."""
        return self.full.worst_cost > self.full.cost

    @functools.cached_property
    def plan(self) -> incremental.Plan | None:
        return (
            None if self._kinds & {"loop", "case"} else incremental.plan(self._graph, self._output)
        )

    @functools.cached_property
    def moving(self) -> Form:
        """The form for methods that move one variable: incremental if the graph allows."""
        return (
            self.full if self.plan is None else IncrementalForm(self._output, self.dim, self.plan)
        )

    @functools.cached_property
    def with_gradient(self) -> Form | None:
        if self.full.size > _MOST_DIFFERENTIATED_NODES:
            return None
        outputs = with_slopes(self._graph, self._output)
        return None if outputs is None else self._form(outputs)

    @property
    def is_quick_to_differentiate(self) -> bool:
        is_small = self.full.size <= _QUICKLY_DIFFERENTIATED_NODES and "loop" not in self._kinds
        return is_small or self.dim > FEW_VARIABLES

    @property
    def is_jacobian_worth_preparing(self) -> bool:
        """For a short search: it takes a moment, or less time than the evaluations that it saves."""
        nodes = self.full.size * self.dim
        return nodes <= max(_QUICK_JACOBIAN_NODES, self.full.cost / _OPERATIONS_A_JACOBIAN_NODE)

    @functools.cached_property
    def squares(self) -> Squares | None:
        is_small = self.full.size * self.dim <= _MOST_DIFFERENTIATED_NODES
        return Squares.find(self._graph, self._output) if is_small else None

    @functools.cached_property
    def _normal_equations(self) -> tuple[Form, int]:
        assert self.squares
        with without_collecting():
            outputs, linear = self.squares.differentiate()
        return self._form(outputs), linear

    @property
    def linear_variables(self) -> int:
        """A bit for each variable of a sum of squares that can be solved for."""
        return self._normal_equations[1]

    def form(self, use: Use) -> Form:
        if use == "relaxed" and self.relaxed:
            return self.relaxed
        if use == "squares":
            return self._normal_equations[0]
        if use == "gradient" or (use == "slopes" and self.is_quick_to_differentiate):
            return self.with_gradient or self.full
        return self.moving if use == "moving" else self.full

    @functools.cached_property
    def kinks(self) -> list[Node]:
        is_small = self.full.size <= _MOST_SOFTENED_NODES
        return list(relaxation.kinks_in(self._graph, self._output)) if is_small else []

    def sides_of(self, kinks: Sequence[Node], count: int) -> Form:
        return self._form([self._graph.literal(0), relaxation.sides_of(self._graph, kinks, count)])

    def elements(self, count: int) -> Form:
        """Of a program that gives an array."""
        return self._form(
            [self._graph.literal(0), self._graph.map("copy", (count,), [self._output])]
        )

    def relax(
        self, units: Mapping[Node, float], spreads: Any, limits: relaxation.Limits | None
    ) -> Form | None:
        with without_collecting():
            found = relaxation.relaxed(self._graph, self._output, units, spreads, limits)
        self._graph.case_rows = 0  # they are this form's alone
        return found and Form(found[0], self.dim, found[1])

    def blocked(self, use: Use, lanes: int) -> BlockedForm | None:
        """None unless the objective has large reductions, whose rows stand alone."""
        if not self.rows or self._graph.case_rows:
            return None
        try:
            return BlockedForm(
                self._graph, self.form("full" if use == "moving" else use).outputs, lanes
            )
        except large_sums.NotByRowsError:
            return None

    def sampled(self, rows: int, seed: int) -> "Program":
        """An estimate of an objective that can be `blocked`, from so many of its rows."""
        estimate = large_sums.over_a_sample(self._graph, self._output, rows, seed)
        return Program(self._graph, estimate, self.tolerance)
