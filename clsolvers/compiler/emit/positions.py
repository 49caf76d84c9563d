"""Symbolic array positions: sums of loop counters, for the code generator."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from clsolvers.compiler.graph.nodes import Shape


class Scope:
    """A function body, or a loop within one. Lines are collected here until it is closed."""

    __slots__ = ("counter", "depth", "extent", "in_order", "lines", "parent", "trips")

    def __init__(self, parent: "Scope | None" = None, counter: str = "", extent: int = 1) -> None:
        self.parent = parent
        self.counter = counter
        self.extent = extent
        self.depth: int = parent.depth + 1 if parent else 0
        self.trips: int = extent * (parent.trips if parent else 1)
        self.lines: list[Any] = []  # of statements
        self.in_order = False  # each turn reads what the last one left

    def close(self) -> None:
        assert self.parent
        self.parent.lines.append(self)


class Counter(NamedTuple):
    """An integer expression in [0, extent) that is constant within `scope`: a loop's own
    counter, or one `derived` from a position by "%" or "/" and a divisor, or by "table"."""

    text: str
    extent: int
    scope: Scope
    derived: "tuple[str, Position, int] | None" = None


class Position(NamedTuple):
    constant: int = 0
    terms: tuple[tuple[Counter, int], ...] = ()

    @staticmethod
    def of(counter: Counter) -> "Position":
        return Position(0, ((counter, 1),))

    def __str__(self) -> str:
        terms = [c.text if factor == 1 else f"{factor} * {c.text}" for c, factor in self.terms]
        return " + ".join([str(self.constant), *terms] if self.constant or not terms else terms)

    def scope(self, outermost: Scope) -> Scope:
        """The outermost scope in which this position is known."""
        for counter, _ in self.terms:
            if counter.scope.depth > outermost.depth:
                outermost = counter.scope
        return outermost

    def derived(self, operator: str, divisor: int, extent: int) -> "Position":
        text, scope = f"({self}){operator}{divisor}", self.scope(self.terms[0][0].scope)
        return Position.of(Counter(text, extent, scope, (operator, self, divisor)))


ORIGIN = Position()


def combination(offset: int, strides: Shape, positions: Sequence[Position]) -> Position:
    factors: dict[Counter, int] = {}
    for stride, position in zip(strides, positions, strict=True):
        offset += stride * position.constant
        for counter, factor in position.terms:
            factors[counter] = factors.get(counter, 0) + stride * factor
    terms = sorted(((c, f) for c, f in factors.items() if f), key=lambda term: term[0].text)
    return Position(offset, tuple(terms))


def unravel(flat: Position, shape: Shape) -> list[Position]:
    """Split a row-major position by axis, dividing at run time only where that is unavoidable."""
    axes = []
    for extent in shape[:0:-1]:
        low = tuple((c, f) for c, f in flat.terms if f % extent)
        least = flat.constant + sum(min(f * (c.extent - 1), 0) for c, f in low)
        most = flat.constant + sum(max(f * (c.extent - 1), 0) for c, f in low)
        carry = least // extent
        if carry == most // extent:
            axes.append(Position(flat.constant - carry * extent, low))
            flat = Position(carry, tuple((c, f // extent) for c, f in flat.terms if not f % extent))
        else:
            axes.append(flat.derived("%", extent, extent))
            flat = flat.derived("/", extent, math.prod(shape[: -len(axes)]))
    return [flat, *reversed(axes)] if shape else []


class Nest(NamedTuple):
    """Loops over a shape, outermost first, and the positions that their innermost body handles."""

    loops: list[Scope]
    body: Scope
    positions: list[tuple[Position, ...]]


class Loops:
    """Opens loops. Short axes are written out instead, so that their elements stay in registers."""

    SHORT = 4
    MOST_WRITTEN_OUT = 16

    def __init__(self) -> None:
        self._names = itertools.count()

    def counter(self, parent: Scope, extent: int) -> Counter:
        name = f"i{next(self._names)}"
        return Counter(name, extent, Scope(parent, name, extent))

    def nest(self, parent: Scope, shape: Shape, shared: dict[int, Counter] | None = None) -> Nest:
        """The outermost loop is taken from, or added to, those `shared` by extent."""
        choices: list[list[Position]] = []
        loops: list[Scope] = []
        body, written_out = parent, 1
        for extent in shape:
            if extent <= self.SHORT and written_out * extent <= self.MOST_WRITTEN_OUT:
                written_out *= extent
                choices.append([Position(k) for k in range(extent)])
                continue
            if shared is not None and body is parent and extent in shared:
                counter = shared[extent]
            else:
                counter = self.counter(body, extent)
                loops.append(counter.scope)
                if shared is not None and body is parent:
                    shared[extent] = counter
            body = counter.scope
            choices.append([Position.of(counter)])
        return Nest(loops, body, list(itertools.product(*choices)))
