"""A traced objective: what is known of it, and its forms for the device."""

import functools

from clsolvers.compiler.emit.forms import Form, IncrementalForm
from clsolvers.compiler.graph import incremental
from clsolvers.compiler.graph.gradient import with_slopes
from clsolvers.compiler.graph.loops import with_bodies
from clsolvers.compiler.graph.nodes import Graph, Ref, needed
from clsolvers.compiler.graph.operations import OPERATIONS

_MOST_DIFFERENTIATED_NODES = 30_000
# With up to this many variables, differences cost little more than a gradient. They are preferred
# where differentiating would take long: with loops, or with more than so many nodes.
FEW_VARIABLES = 10
_QUICKLY_DIFFERENTIATED_NODES = 400
ROUGH_TOLERANCE = 1e-6  # a looser solver's errors leave many shallow dents in the function


class Program:
    """`tolerance` is the loosest relative accuracy that the function asked of a solver."""

    def __init__(self, graph: Graph, output: Ref, tolerance: float = 0) -> None:
        self._graph = graph
        self._output = output
        self.tolerance = tolerance
        self.printed_at: str | None = None  # a line with a `print`, which kernels leave out
        self.dim = graph.input.size
        self.full = Form([output], self.dim)
        top = needed([output.node])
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
        return None if "loop" in self._kinds else incremental.plan(self._graph, self._output)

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
        return None if outputs is None else Form(outputs, self.dim)

    @property
    def is_quick_to_differentiate(self) -> bool:
        is_small = self.full.size <= _QUICKLY_DIFFERENTIATED_NODES and "loop" not in self._kinds
        return is_small or self.dim > FEW_VARIABLES
