"""The ways of evaluating one objective, each for the interpreter and as C for a fused kernel."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.emit import bytecode, lowering
from clsolvers.compiler.emit.c_text import Printer
from clsolvers.compiler.emit.constants import Constants
from clsolvers.compiler.emit.positions import Position
from clsolvers.compiler.emit.statements import Code, Place
from clsolvers.compiler.graph.incremental import Plan
from clsolvers.compiler.graph.loops import FUEL, with_bodies
from clsolvers.compiler.graph.nodes import Node, Ref, needed, without_collecting

_KINDS = ("add", "multiply", "minimum", "maximum")  # as numbered in incremental.cl


class Executable(NamedTuple):
    """The text that stands for "objective.cl", with the buffers it reads."""

    text: str
    data: NDArray[Any]
    table: NDArray[Any]
    rows: int  # of working memory


def interpreter_text(*, incremental: bool = False) -> str:
    """The same for every objective."""
    return (
        "#define INCREMENTAL 1\n" * incremental
        + bytecode.definitions()
        + '#include "interpreter.cl"\n'
    )


class Form:
    """Evaluates the first output. A second one, such as the gradient, is left in the first
    working rows. `kept_rows` last from step to step, for each search. `given` nodes are not
    computed: their elements follow the variables, in order.

    Code is generated when it is first asked for.
    """

    incremental = False

    def __init__(
        self, outputs: Sequence[Ref], dim: int, kept_rows: int = 0, given: Sequence[Node] = ()
    ) -> None:
        self.outputs = outputs
        self._dim = dim
        self.kept_rows = kept_rows
        starts = itertools.accumulate((node.size for node in given), initial=dim)
        self._given = {
            node: Place("X", Position(at)) for node, at in zip(given, starts, strict=False)
        }
        self._constants = Constants()
        top = [n for n in needed((ref.node for ref in outputs), given) if n not in self._given]
        self._nodes = list(with_bodies(top))
        self._external = next((n for n in top if n.kind == "external"), None)
        self.gradient = len(outputs) > 1
        self.further_outputs = outputs[1].node.size if self.gradient else 0
        self.largest_array = max((node.size for node in top), default=0)
        self.size = len(self._nodes)
        # Of one step, in vector additions.
        self.cost: float = sum(node.cost for node in top) + (not self.gradient)
        self.cost += 1000 + 50 * dim if self._external else 0
        self._burns_fuel = any(n.kind == "loop" and n.detail.burns_fuel for n in top)

    @property
    def worst_cost(self) -> float:
        return self.cost + FUEL * self._burns_fuel

    @property
    def is_interpretable(self) -> bool:
        return self._external is None

    @functools.cached_property
    def _code(self) -> tuple[Code, int]:
        """With the number of constants that lie before the data's long arrays."""
        for node in self._nodes:
            for operand, _ in node.args:
                if operand.kind == "literal":
                    self._constants.number(operand.detail)
                elif operand.kind == "data" and not self._is_long_data(operand):
                    self._constants.data(operand.detail)
        fixed = self._constants.data.size
        return lowering.generate(self.outputs, self._constants, self._given), fixed

    def _is_long_data(self, node: Node) -> bool:
        """Whether it has a length of its own, which may well be another next time."""
        return node.kind == "data" and max(node.shape, default=0) > self._dim + 1

    def _header(self, **macros: int) -> str:
        macros = {
            "DIM": self._dim,
            "HAS_GRADIENT(table)": self.gradient,
            "KEPT_ROWS(table)": self.kept_rows,
            **macros,
        }
        header = "".join(f"#define {name} {int(value)}\n" for name, value in macros.items())
        return header + '#include "generated.cl"\n\n'

    @functools.cached_property
    @without_collecting()
    def fused(self) -> Executable:
        code, fixed = self._code
        has_long_data = any(map(self._is_long_data, self._nodes))
        printer = Printer(self._constants, self._dim + 1 if has_long_data else None, fixed)
        text = self._header()
        if self._external:
            text += f"#define EXTERNAL_DIM {self._external.args[0].node.size}\n"
            text += '#include "external.cl"\n#line 1 "OpenCLObjective"\n'
            text += self._external.detail + "\n#undef objective\n#undef real\n"
        text += printer.function("objective(OBJECTIVE_PARAMETERS)", code)
        return Executable(text, self._constants.data.array(), printer.table(), printer.rows)

    @functools.cached_property
    @without_collecting()
    def interpreted(self) -> Executable:
        code, _ = self._code
        assembler = bytecode.Assembler(self._constants)
        return self._assembled(assembler, [assembler.function(code), self.gradient, self.kept_rows])

    def _assembled(self, assembler: bytecode.Assembler, header: list[int]) -> Executable:
        table = assembler.pool.array()
        table[1 : 1 + len(header)] = header
        text = interpreter_text(incremental=self.incremental)
        return Executable(text, self._constants.data.array(), table, assembler.rows)


class _Reduction(NamedTuple):
    """incremental.cl explains the fields."""

    kind: int
    terms: int
    cache: int
    pending: int
    touches: int


def _by_reduction(name: str, values: Sequence[object]) -> str:
    choices = "".join(f"(r) == {r} ? {value} : " for r, value in enumerate(values[:-1]))
    return f"#define {name}(r) ({choices}{values[-1]})\n"


class IncrementalForm(Form):
    """For methods that move one variable: recomputes only the terms that read it."""

    incremental = True

    def __init__(self, output: Ref, dim: int, plan: Plan) -> None:
        super().__init__([output], dim)
        self.cost = plan.cost
        self._plan = plan
        self._period = 1 << max(6, max(each.terms for each in plan.reductions).bit_length())
        self._totals = [f"totals[{r}]" for r in range(len(plan.reductions))]
        self._reductions = []
        for each in plan.reductions:
            touches = -1
            if not each.is_one_to_one:
                first = self._constants.table(each.touched.astype(np.int32).tobytes())
                touches = self._constants.table((each.starts + first).astype(np.int32).tobytes())
            kind, cache = _KINDS.index(each.node.detail[0]), self.kept_rows
            self._reductions.append(
                _Reduction(kind, each.terms, cache, cache + each.terms, touches)
            )
            self.kept_rows += each.terms + 2 * int(np.diff(each.starts).max())

    @functools.cached_property
    def _codes(self) -> tuple[list[Code], Code]:
        nodes = [each.node for each in self._plan.reductions]
        terms = [
            lowering.generate(n.args, self._constants, counter=("k", n.space())) for n in nodes
        ]
        totals = dict(zip(nodes, self._totals, strict=True))
        return terms, lowering.generate(self.outputs, self._constants, totals)

    @functools.cached_property
    @without_collecting()
    def fused(self) -> Executable:
        terms, finish = self._codes
        printer, count = Printer(self._constants), range(len(terms))
        text = self._header(INCREMENTAL=1, REDUCTIONS=len(terms), RENEWAL_PERIOD=self._period)
        for r, code in enumerate(terms):
            text += printer.function(f"term{r}(OBJECTIVE_PARAMETERS, int k)", code, may_roll=False)
        text += printer.function("finish(OBJECTIVE_PARAMETERS, const real *totals)", finish)
        text += _by_reduction("TERM", [f"term{r}(OBJECTIVE_ARGUMENTS, k)" for r in count])
        for name, values in zip(
            _Reduction._fields, zip(*self._reductions, strict=True), strict=True
        ):
            text += _by_reduction(name.upper(), values)
        text += "#define EACH_REDUCTION(DO) " + " ".join(f"DO({r})" for r in count)
        text += '\n#include "incremental.cl"\n'
        return Executable(text, self._constants.data.array(), printer.table(), printer.rows)

    @functools.cached_property
    @without_collecting()
    def interpreted(self) -> Executable:
        terms, finish = self._codes
        assembler = bytecode.Assembler(self._constants)
        header = [
            assembler.function(finish, self._totals),
            False,
            self.kept_rows,
            self._period,
            len(terms),
        ]
        for code, reduction in zip(terms, self._reductions, strict=True):
            header += [assembler.function(code, counter="k"), *reduction]
        return self._assembled(assembler, header)
