"""The statements that a graph is lowered to. `c_text` prints them, and `bytecode` encodes them for
the interpreter, so both do the same arithmetic in the same order."""

from collections.abc import Iterator
from typing import NamedTuple

from clsolvers.compiler.emit.positions import Position, Scope


class Place(NamedTuple):
    """An element of the variables ("X"), the constants ("DATA"), a case ("KEPT") or a stored
    `array` ("WORK")."""

    space: str
    position: Position
    array: str = ""
    literal: float | None = None  # the constant, if it may be written into source

    def shifted(self, by: Position) -> "Place":
        own = self.position
        return self._replace(position=Position(own.constant + by.constant, own.terms + by.terms))


# A name is a value in a register: a v-name at the top level, and a t-name within a loop.
Operand = str | Place


class Assign(NamedTuple):
    """One of OPERATIONS; or "lookup" or "external", which read an array of `size` elements that
    begins at their last operand."""

    target: Operand
    operation: str
    operands: tuple[Operand, ...]
    declares: bool = False
    accumulates: bool = False  # the target is also the last operand, and turns of a loop add to it
    size: int = 0


class Carry(NamedTuple):
    """Moves a partial sum into its total every 256 turns of its loop, and after the last."""

    total: str
    partial: str


class While(NamedTuple):
    """Repeats for as long as `running` is not zero in some lane."""

    running: str
    lines: list["Statement"]


Statement = Assign | Carry | While | Scope


class Code(NamedTuple):
    groups: list[list[Statement]]  # rolling keeps each together
    results: list[Operand]  # for an array, its first element
    arrays: dict[str, int]  # the rows of each
    long: bool  # straight C would be slow to build


def operands_of(statement: Statement) -> Iterator[Operand]:
    """All that it reads or writes, within its loops too."""
    if type(statement) is Assign:
        yield statement.target
        yield from statement.operands
    elif isinstance(statement, Carry):
        yield from statement
    elif isinstance(statement, While | Scope):
        if isinstance(statement, While):
            yield statement.running
        for line in statement.lines:
            yield from operands_of(line)
