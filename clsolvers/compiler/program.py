"""A traced objective, and the OpenCL C for each way of evaluating it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.emit import lowering, rolling
from clsolvers.compiler.emit.constants import Constants
from clsolvers.compiler.graph import incremental
from clsolvers.compiler.graph.gradient import gradient
from clsolvers.compiler.graph.nodes import Graph, Ref, needed
from clsolvers.compiler.graph.operations import OPERATIONS

_MOST_DIFFERENTIATED_NODES = 30_000
_KINDS = {"add": "SUM", "multiply": "PRODUCT", "minimum": "LEAST", "maximum": "GREATEST"}


class Source(NamedTuple):
    """The text that stands for "objective.cl", with the buffers it reads."""

    text: str
    data: NDArray[Any]
    table: NDArray[Any]
    rows: int  # of working memory for each search
    cost: float  # of one step, in vector additions
    incremental: bool = False
    gradient: bool = False


def _function(header: str, body: rolling.Body) -> str:
    lines = [*body.lines, f"return {body.results[0]};"]
    return f"INLINE real {header} {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n\n"


def _by_reduction(name: str, values: Sequence[object]) -> str:
    choices = "".join(f"(r) == {r} ? {value} : " for r, value in enumerate(values[:-1]))
    return f"#define {name}(r) ({choices}{values[-1]})\n"


class Program:
    """Each form is generated when it is first asked for."""

    def __init__(self, graph: Graph, output: Ref) -> None:
        self._graph = graph
        self._output = output
        self._nodes = needed([output.node])
        self._external = next((n for n in self._nodes if n.kind == "external"), None)
        self.dim = graph.input.size
        self.cost = sum(node.cost for node in self._nodes) + 1

    @property
    def is_opaque(self) -> bool:
        """Whether it calls the user's own OpenCL, whose cost is unknown."""
        return self._external is not None

    @functools.cached_property
    def is_smooth(self) -> bool:
        combining = (n.detail[0] if n.kind == "reduce" else n.kind for n in self._nodes)
        return not self.is_opaque and all(
            OPERATIONS[name].smooth for name in combining if name in OPERATIONS
        )

    @functools.cached_property
    def plan(self) -> incremental.Plan | None:
        return incremental.plan(self._graph, self._output)

    def _source(
        self, constants: Constants, text: str, rows: int, cost: float, **macros: int
    ) -> Source:
        macros = {"DIM": self.dim, "OBJECTIVE_ROWS": rows, **macros}
        header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        header += '#include "maths.cl"\n#include "rows.cl"\n\n'
        if self._external:
            header += f"#define EXTERNAL_DIM {self._external.args[0].node.size}\n"
            header += '#include "external.cl"\n#line 1 "OpenCLObjective"\n'
            header += self._external.detail + "\n#undef objective\n#undef real\n"
            cost += 1000 + 50 * self.dim
        buffers = constants.data.array(), constants.table.array()
        return Source(
            header + text, *buffers, rows, cost, "INCREMENTAL" in macros, "GRADIENT_ROW" in macros
        )

    @functools.cached_property
    def full(self) -> Source:
        constants = Constants()
        body = rolling.lay_out(lowering.generate([self._output], constants), constants)
        text = _function("objective(OBJECTIVE_PARAMETERS)", body)
        return self._source(constants, text, body.rows, self.cost)

    @functools.cached_property
    def with_gradient(self) -> Source | None:
        """Also leaves the gradient in the working rows from GRADIENT_ROW on."""
        if len(self._nodes) > _MOST_DIFFERENTIATED_NODES:
            return None
        slopes = gradient(self._graph, self._output)
        if slopes is None:
            return None
        constants = Constants()
        body = rolling.lay_out(lowering.generate([self._output, slopes], constants), constants)
        text = _function("objective(OBJECTIVE_PARAMETERS)", body)
        cost = sum(node.cost for node in needed([self._output.node, slopes.node]))
        return self._source(constants, text, body.rows, cost, GRADIENT_ROW=int(body.results[1]))

    @functools.cached_property
    def moving(self) -> Source:
        """The form for methods that move one variable: incremental if the graph allows."""
        if self.plan is None:
            return self.full
        constants = Constants()
        reductions = self.plan.reductions
        rows, text = 0, ""
        caches, pendings, touches = [], [], []
        for r, reduction in enumerate(reductions):
            caches.append(rows)
            pendings.append(rows + reduction.terms)
            rows += reduction.terms + 2 * int(np.diff(reduction.starts).max())
            if reduction.is_one_to_one:
                touches.append(-1)
            else:
                first = constants.table(reduction.touched.astype(np.int32).tobytes())
                starts = (reduction.starts + first).astype(np.int32)
                touches.append(constants.table(starts.tobytes()))
            node = reduction.node
            code = lowering.generate(node.args, constants, counter=("k", node.space()))
            body = rolling.lay_out(code._replace(long=False), constants)
            text += _function(f"term{r}(OBJECTIVE_PARAMETERS, int k)", body)
        totals = {reduction.node: f"totals[{r}]" for r, reduction in enumerate(reductions)}
        body = rolling.lay_out(
            lowering.generate([self._output], constants, totals), constants, rows
        )
        text += _function("finish(OBJECTIVE_PARAMETERS, const real *totals)", body)

        count = range(len(reductions))
        text += _by_reduction("TERM", [f"term{r}(OBJECTIVE_ARGUMENTS, k)" for r in count])
        text += _by_reduction("KIND", [_KINDS[r.node.detail[0]] for r in reductions])
        text += _by_reduction("TERMS", [reduction.terms for reduction in reductions])
        for name, values in (("CACHE", caches), ("PENDING", pendings), ("TOUCHES", touches)):
            text += _by_reduction(name, values)
        text += "#define EACH_REDUCTION(DO) " + " ".join(f"DO({r})" for r in count)
        text += '\n#include "incremental.cl"\n'
        period = 1 << max(6, max(reduction.terms for reduction in reductions).bit_length())
        macros = {"INCREMENTAL": 1, "REDUCTIONS": len(reductions), "RENEWAL_PERIOD": period}
        return self._source(constants, text, body.rows, self.plan.cost, **macros)
