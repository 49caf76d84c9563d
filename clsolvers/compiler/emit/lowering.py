"""Turns a graph into statements, in the order and the loops that `planning` has chosen."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from clsolvers.compiler.emit.constants import Constants
from clsolvers.compiler.emit.planning import Planner, Use, Work
from clsolvers.compiler.emit.positions import ORIGIN, Loops, Position, Scope, combination
from clsolvers.compiler.emit.statements import Assign, Carry, Code, Operand, Place, Statement, While
from clsolvers.compiler.graph.loops import EXHAUSTED, FUEL, Loop
from clsolvers.compiler.graph.nodes import Node, Ref
from clsolvers.compiler.graph.operations import IDENTITIES

_LONG_SUM = 1024  # longer sums are added in blocks, to keep their rounding error small


class _Product(NamedTuple):
    """A product that one sum reads. It waits for that sum, so that the two are rounded once."""

    a: Operand
    b: Operand


@dataclass(frozen=True)
class _Surroundings:
    """What a loop's body shares with the code around it."""

    constants: Constants
    loops: Loops = field(default_factory=Loops)
    numbers: Iterator[int] = field(default_factory=itertools.count)
    arrays: dict[str, int] = field(default_factory=dict)
    fuel: str | None = None  # set within a loop
    running: str | None = None  # set within one that not every lane takes


def generate(
    outputs: Sequence[Ref],
    constants: Constants,
    given: Mapping[Node, Operand] | None = None,
    counter: tuple[str, tuple[int, ...]] | None = None,
) -> Code:
    """Statements that compute `outputs`. `given` nodes are at hand already; see `Planner`."""
    return _Writer(outputs, _Surroundings(constants), dict(given or {}), counter).code()


def _element(first: Operand, position: Position) -> Operand:
    return first if isinstance(first, str) or position == ORIGIN else first.shifted(position)


class _Writer:
    def __init__(
        self,
        outputs: Sequence[Ref],
        around: _Surroundings,
        given: dict[Node, Operand],
        counter: tuple[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.around = around
        self.plan = plan = Planner(outputs, around.constants, given, around.loops, counter)
        self.top = plan.top
        self.given = given  # each one's first element
        self.outcomes: dict[Node, dict[int, Operand]] = {}
        self.names: dict[Use, Operand | _Product] = {}
        self.addends = {n for n in plan.order if n.kind == "multiply"} - {
            operand
            for node in plan.order
            if node.kind not in ("add", "subtract", "reduce", "assemble")
            for operand, _ in node.args
        }

    def code(self) -> Code:
        groups: list[list[Statement]] = []

        def end_group() -> None:
            if self.top.lines:
                groups.append(self.top.lines)
                self.top.lines = []

        for node in self.plan.order:
            for work in self.plan.work[node]:
                self.write(node, work)
                end_group()
        results = [self.operand(use, self.top) for use in self.plan.results]
        end_group()
        return Code(groups, results, self.around.arrays, self.plan.long)

    def number(self, value: float) -> Place:
        return Place("DATA", Position(self.around.constants.number(value)), literal=value)

    def array(self, name: str, size: int) -> Place:
        self.around.arrays[name] = size
        return Place("WORK", ORIGIN, name)

    def own_array(self, size: int) -> Place:
        """One that is no node's: its name begins with a zero."""
        return self.array(f"w0{next(self.around.numbers)}", size)

    def term(self, use: Use) -> Operand | _Product:
        found = self.names.get(use)
        if found is not None:
            return found
        node, position = use
        if node in self.given:
            return _element(self.given[node], position)
        if node.kind == "literal":
            found = self.names[use] = self.number(node.detail)
            return found
        if node.kind == "data":
            start = self.around.constants.data(node.detail)
            return Place("DATA", Position(start + position.constant, position.terms))
        if node.kind == "input":
            return Place("X", position)
        if node.kind == "case":
            return Place("KEPT", Position(node.detail)).shifted(position)
        return self.array(f"w{node.serial}", node.size).shifted(position)

    def operand(self, use: Use, scope: Scope) -> Operand:
        return self.rounded(self.term(use), scope)

    def rounded(self, term: Operand | _Product, scope: Scope) -> Operand:
        return self.declare(scope, "multiply", *term) if type(term) is _Product else term  # type: ignore[return-value]

    def declare(self, scope: Scope, operation: str, *operands: Operand, size: int = 0) -> str:
        at_top = scope is self.top and self.around.fuel is None
        name = f"{'v' if at_top else 't'}{next(self.around.numbers)}"
        scope.lines.append(Assign(name, operation, operands, True, False, size))
        return name

    def combined(
        self, scope: Scope, kind: str, terms: Sequence[Operand | _Product]
    ) -> tuple[str, tuple[Operand, ...]]:
        """The operation and its operands, with a product fused into a sum."""
        if kind in ("add", "subtract"):
            a, b = terms
            if isinstance(a, _Product):
                return f"multiply_{kind}", (*a, self.rounded(b, scope))
            if isinstance(b, _Product):
                return "multiply_add" if kind == "add" else "subtract_product", (*b, a)
        return kind, tuple([self.rounded(term, scope) for term in terms])

    def deliver(
        self,
        node: Node,
        scope: Scope,
        position: Position,
        operation: str,
        operands: tuple[Operand, ...],
        size: int = 0,
    ) -> None:
        use = (node, position)
        if node in self.plan.stored:
            scope.lines.append(Assign(self.operand(use, scope), operation, operands, size=size))
        elif node.kind == "reduce":
            self.names[use] = operands[0]
        elif node in self.addends and self.plan.wanted[node][position] == 1:
            self.names[use] = _Product(*operands)
        else:
            self.names[use] = self.declare(scope, operation, *operands, size=size)

    def accumulate(self, scope: Scope, target: Operand, kind: str, use: Use) -> None:
        operation, operands = self.combined(scope, kind, (self.term(use), target))
        scope.lines.append(Assign(target, operation, operands, accumulates=True))

    def write(self, node: Node, work: Work) -> None:
        closing = list(work.then_close)
        if node.kind == "loop":
            self.write_loop(node, [self.operand(use, self.top) for use in work.operands[0]])
        elif node.kind == "outcome":
            self.given[node] = self.outcomes[node.args[0].node][node.detail]
        elif node.kind == "assemble":
            self.write_part(node, work)
        elif node.kind == "scan":
            assert work.inner
            running = self.declare(work.scope, "copy", self.number(IDENTITIES[node.detail]))
            self.accumulate(work.inner.body, running, node.detail, work.operands[0][0])
            self.deliver(node, work.inner.body, work.positions[0], "copy", (running,))
        elif work.inner:
            totals = [self.reduce(node, work, uses) for uses in work.operands]
            for _ in work.inner.loops:
                closing.pop().close()
            for position, total in zip(work.positions, totals, strict=True):
                self.deliver(node, work.scope, position, "copy", (total,))
        else:
            for position, uses in zip(work.positions, work.operands, strict=True):
                self.write_element(node, work.scope, position, uses)
        for loop in reversed(closing):
            loop.close()

    def write_element(self, node: Node, scope: Scope, position: Position, uses: list[Use]) -> None:
        operation, operands = self.combined(scope, node.kind, [self.term(use) for use in uses])
        size = 0
        if node.kind == "lookup":
            start, size = self.around.constants.data(node.detail), len(node.detail) // 8
            operands += (Place("DATA", Position(start)),)
        elif node.kind == "pick":
            operation, size = "lookup", node.args[1].node.size
        self.deliver(node, scope, position, operation, operands, size)

    def reduce(self, node: Node, work: Work, uses: list[Use]) -> str:
        assert work.inner
        operation, extents = node.detail
        body = work.inner.body
        total = partial = self.declare(work.scope, "copy", self.number(IDENTITIES[operation]))
        if operation == "add" and math.prod(extents) > _LONG_SUM and body is not work.scope:
            partial = self.declare(work.scope, "copy", self.number(0))
        for use in uses:
            self.accumulate(body, partial, operation, use)
        if partial != total:
            body.lines.append(Carry(total, partial))
        return total

    def write_part(self, node: Node, work: Work) -> None:
        for k, position in enumerate(work.positions):
            target = self.operand((node, position), work.scope)
            if node.detail[0] and work.operands:
                self.accumulate(work.scope, target, "add", work.operands[k][0])
            else:
                value = (
                    self.operand(work.operands[k][0], work.scope)
                    if work.operands
                    else self.number(0)
                )
                work.scope.lines.append(Assign(target, "copy", (value,)))

    def copy(
        self, scope: Scope, target: Operand, source: Operand, size: int, running: str | None = None
    ) -> None:
        """In the lanes that are `running`, or in all."""
        nest = self.around.loops.nest(scope, (size,))
        for (position,) in nest.positions:
            to, value = _element(target, position), _element(source, position)
            nest.body.lines.append(
                Assign(to, "where", (running, value, to))
                if running
                else Assign(to, "copy", (value,))
            )
        for inner in nest.loops:
            inner.close()

    def write_loop(self, node: Node, operands: list[Operand]) -> None:
        loop: Loop = node.detail
        top, around, zero = self.top, self.around, self.number(0)
        fuel = around.fuel or self.declare(top, "copy", self.number(FUEL))
        state: list[Operand] = []
        for leaf, first in zip(loop.carried, operands, strict=False):
            if leaf.size == 1:
                state.append(self.declare(top, "copy", first))
            else:
                state.append(self.own_array(leaf.size))
                self.copy(top, state[-1], first, leaf.size)
        counter = around.loops.counter(top, loop.turns)
        body, turn = counter.scope, Position.of(counter)
        body.in_order = True
        running = str(state[0]) if loop.price else None

        given = {ref.node: first for ref, first in zip(node.args, operands, strict=True)}
        given.update(zip(loop.carried, state, strict=True))
        for leaf, array in zip(loop.slices, operands[len(state) :], strict=False):
            given[leaf] = _element(array, combination(0, (leaf.size,), (turn,)))
        results = [Ref(n) if n.size == 1 else n.whole for n in (*loop.updates, *loop.collected)]
        inner = replace(around, fuel=fuel, running=running or around.running)
        code = _Writer(results, inner, given).code()
        body.lines += itertools.chain.from_iterable(code.groups)

        for item, value in zip(loop.collected, code.results[len(state) :], strict=True):
            state.append(self.own_array(loop.turns * item.size))
            self.copy(
                body, _element(state[-1], combination(0, (item.size,), (turn,))), value, item.size
            )
        for leaf, old, new in zip(loop.carried, state, code.results, strict=False):
            if old != new and old != running:
                self.copy(body, old, new, leaf.size, running)
        if running:
            spent = (running, self.number(loop.price), fuel)
            body.lines.append(Assign(fuel, "subtract_product", spent))
            body.lines.append(Assign(running, "where", (running, code.results[0], zero)))
            for scope, also in ((top, around.running), (body, None)):
                has_fuel = self.declare(scope, "less", zero, fuel)
                for factor in filter(None, (has_fuel, also)):
                    scope.lines.append(Assign(running, "multiply", (running, factor)))
            top.lines.append(While(running, body.lines))
        else:
            body.close()
        self.outcomes[node] = {
            **dict(enumerate(state)),
            EXHAUSTED: self.declare(top, "less_equal", fuel, zero),
        }
