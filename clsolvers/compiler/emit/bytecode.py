"""Encodes statements as instructions for kernels_cl/objective/interpreter.cl, which describes them.

Every value lies in a row of working memory. An innermost loop is run a block of turns at a time, one
instruction after the other, so that an instruction's overhead is shared among those turns.
"""

import array
import itertools
from collections import Counter as Tally
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from clsolvers.compiler.emit.constants import Constants
from clsolvers.compiler.emit.positions import Counter, Position, Scope
from clsolvers.compiler.emit.rows import Rows
from clsolvers.compiler.emit.statements import (
    Assign,
    Carry,
    Code,
    Operand,
    Place,
    Statement,
    While,
    operands_of,
)
from clsolvers.compiler.graph.operations import OPERATIONS

BLOCK = 32  # must divide the 256 turns after which a sum is carried
_REGISTERS = 64
# The other operations share one loop, which is quicker to build.
_QUICK = set(
    """add subtract multiply divide negative copy where weighted multiply_add multiply_subtract
        subtract_product""".split()
)
_FIELDS = 14  # of an instruction
_CONTROL = """RETURN JUMP JUMP_IF_NONE NEXT START_BLOCK INDEX CARRY_SUM SUM_ROWS DOT_ROWS GATHER_DATA GATHER_X
    GATHER_KEPT GATHER_WORK SCATTER SCATTER_PRODUCTS SCATTER_LISTED_PRODUCTS LOOK_UP PICK""".split()
_OPCODES = {name: number for number, name in enumerate([*_CONTROL, *OPERATIONS])}


def definitions() -> str:
    """What interpreter.cl needs to know of the encoding."""
    macros = {
        **{name: _OPCODES[name] for name in _CONTROL},
        "BLOCK": BLOCK,
        "REGISTERS": _REGISTERS,
    }
    text = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    for group, is_quick in (("QUICK", True), ("SLOW", False)):
        cases = [
            f"DO({_OPCODES[name]}, {operation.code.format('A', 'B', 'C')})"
            for name, operation in OPERATIONS.items()
            if (name in _QUICK) == is_quick
        ]
        text += " \\\n    ".join([f"#define EACH_{group}_OPERATION(DO)", *cases]) + "\n"
    return text


class _At(NamedTuple):
    """Element i is at offset + the register's content + i * step."""

    offset: int = 0
    register: int = 0
    step: int = 0


_NOWHERE = _At()  # in the table, this is a zero


_UNUSED = [(0,) * 3 * (4 - used) for used in range(5)]


def _own_counters(position: Position) -> Iterator[Counter]:
    for counter, _ in position.terms:
        yield from _own_counters(counter.derived[1]) if counter.derived else (counter,)


def _holder(operand: Operand) -> str:
    return operand if isinstance(operand, str) else operand.array


class Assembler:
    """Encodes the functions of one program into one table."""

    def __init__(self, constants: Constants) -> None:
        self.pool = constants.table.copy()
        self.rows = 0  # of working memory
        self._entries = constants.table.array()
        self._one = Place("DATA", Position(constants.number(1)))

    def function(self, code: Code, given: Sequence[str] = (), counter: str | None = None) -> int:
        """Where its instructions begin. The `given` names, or else an array among the results, lie
        from row 0 on. `counter` is passed in register 1."""
        self._out = array.array("i")
        self._rows = rows = Rows()
        self._arrays = code.arrays
        self._named = {name: _At(rows.take(name, 1)) for name in given}
        self._counters = {counter: 1} if counter else {}
        self._addresses: dict[Any, int] = {}  # the registers that hold sums of counters
        self._depth = 2  # the registers below this hold counters
        self._inner: Scope | None = None
        self._loop = Scope()
        self._count = 1
        self._temporaries: list[str] = []
        for result in code.results[1:]:
            rows.take(_holder(result), code.arrays[_holder(result)])
        lines = [*itertools.chain.from_iterable(code.groups)]
        mentioned = [list(operands_of(line)) for line in lines]
        self._load_fixed([self._one, *code.results, *itertools.chain.from_iterable(mentioned)])
        self._run(lines, mentioned, code.results)
        self._emit("RETURN", self._read(code.results[0]))
        self.rows = max(self.rows, rows.count)
        return self.pool(self._out.tobytes())

    def _emit(self, name: str, *operands: _At, count: int = 0) -> int:
        """The operands are the target and up to three others."""
        count = count or self._count
        if count == 1 and name in _QUICK and not any(at.register for at in operands):
            count = 0
        self._out.extend(sum(operands, (_OPCODES[name], count)))
        self._out.extend(_UNUSED[len(operands)])
        return len(self._out) // _FIELDS - 1

    def _here(self) -> int:
        return len(self._out) // _FIELDS

    def _load_fixed(self, operands: list[Operand]) -> None:
        """Single variables and constants are brought into rows at the start, all at once."""
        self._fixed: dict[tuple[str, int], _At] = {}
        places = {
            (o.space, o.position.constant): 0
            for o in operands
            if type(o) is Place and not o.position.terms
        }
        for space in ("DATA", "X", "KEPT"):
            if offsets := [offset for where, offset in places if where == space]:
                first = self._rows.take(space, len(offsets))
                self._fixed.update(
                    {(space, offset): _At(first + k) for k, offset in enumerate(offsets)}
                )
                listed = _At(self.pool(np.array(offsets, np.int32).tobytes()), 0, 1)
                self._emit(
                    f"GATHER_{space}", _At(first, 0, 1), _NOWHERE, listed, count=len(offsets)
                )

    def _run(
        self,
        lines: Sequence[Statement],
        mentioned: list[list[Operand]] | None = None,
        results: Sequence[Operand] = (),
    ) -> None:
        """A name's rows are given back after the last line that mentions it; an array's, after the
        last such line at the top level."""
        at_top = mentioned is not None
        holders = [[*map(_holder, each)] for each in mentioned or map(operands_of, lines)]
        sums = _Sums(lines) if self._inner else None
        for k, names in sums.read_late.items() if sums else ():
            holders[k] += names
        last = {
            name: k
            for k, names in enumerate([*holders, [*map(_holder, results)]])
            for name in names
        }
        own = {line.target for line in lines if type(line) is Assign and line.declares}
        for k, line in enumerate(lines):
            if at_top:
                for name in holders[k]:
                    if name in self._arrays:
                        self._rows.take(name, self._arrays[name])
                        own.add(name)
            if type(line) is Assign:
                if sums and sums.is_scattered(line):
                    self._scatter(line, sums)
                elif sums and line.accumulates and line.target not in own:
                    self._accumulate(line, sums, is_read=last[_holder(line.target)] > k)
                else:
                    self._assign(line)
            elif isinstance(line, Carry):
                self._carry(line)
            elif isinstance(line, While):
                self._while(line)
            elif isinstance(line, Scope):
                self._repeat(line)
            if len(self._addresses) > _REGISTERS // 2:  # leaves room for any one statement's
                self._addresses = {}
            while self._temporaries:
                self._rows.release(self._temporaries.pop())
            for name in holders[k]:
                if last[name] == k and name in own:
                    self._rows.release(name)

    # Addresses

    def _affine(self, offset: int, terms: Sequence[tuple[Counter, int]]) -> _At:
        inner = self._inner and self._inner.counter
        step = sum(factor for counter, factor in terms if counter.text == inner)
        key = tuple(
            (self._counters[c.text], factor) for c, factor in terms if c.text in self._counters
        )
        if not key or key[0][1] == len(key) == 1:
            return _At(offset, key[0][0] if key else 0, step)
        if key not in self._addresses:
            register = self._addresses[key] = _REGISTERS - 1 - len(self._addresses)
            for k, (source, factor) in enumerate(key):
                self._emit(
                    "INDEX", _At(register), _At(0, source, factor), _At(0, register if k else 0)
                )
        return _At(offset, self._addresses[key], step)

    def _values(self, position: Position, grid: dict[str, Any]) -> Any:
        total: Any = position.constant
        for counter, factor in position.terms:
            if counter.derived is None:
                total = total + factor * grid[counter.text]
            else:
                operator, inside, divisor = counter.derived
                found = self._values(inside, grid)
                found = (
                    self._entries[found]
                    if operator == "table"
                    else found % divisor
                    if operator == "%"
                    else found // divisor
                )
                total = total + factor * found
        return total

    def _tabulated(self, positions: Sequence[Position]) -> _At:
        """A list of the positions' values, side by side, for every turn of the loops."""
        counters = {c.text: c for position in positions for c in _own_counters(position)}
        if self._inner:
            counters.pop(self._inner.counter, None)
            counters[self._inner.counter] = Counter(
                self._inner.counter, self._inner.extent, self._inner
            )
        shape = tuple(counter.extent for counter in counters.values())
        grid = dict(zip(counters, np.indices(shape, sparse=True), strict=True))
        listed = np.stack(
            [np.broadcast_to(self._values(p, grid), shape) for p in positions], -1
        ).astype(np.int32)
        strides = [int(np.prod(listed.shape[k + 1 :])) for k in range(len(shape))]
        at = self._affine(
            self.pool(listed.tobytes()), list(zip(counters.values(), strides, strict=True))
        )
        return at._replace(step=1)

    def _address(self, place: Place) -> tuple[_At, _At | None]:
        """Its regular part, and where the table lists the rest."""
        constant, terms = place.position
        offset = constant + (self._rows.places[place.array] if place.array else 0)
        if not terms:
            return _At(offset), None
        irregular = tuple(term for term in terms if term[0].derived)
        regular = self._affine(offset, [term for term in terms if not term[0].derived])
        return regular, self._tabulated([Position(0, irregular)]) if irregular else None

    def _rows_for(self, name: str, width: int = 1) -> _At:
        turns = min(self._inner.extent, BLOCK) if self._inner else 1
        return _At(self._rows.take(name, turns * width), 0, width if self._inner else 0)

    def _temporary(self, width: int = 1) -> _At:
        self._temporaries.append(f"temporary {len(self._temporaries)}")
        return self._rows_for(self._temporaries[-1], width)

    def _read(self, operand: Operand) -> _At:
        if isinstance(operand, str):
            return self._named[operand]
        if operand.space != "WORK" and not operand.position.terms:
            return self._fixed[operand.space, operand.position.constant]
        regular, listed = self._address(operand)
        if operand.space == "WORK" and listed is None:
            return regular
        to = self._temporary()
        self._emit(f"GATHER_{operand.space}", to, regular, listed or _NOWHERE)
        return to

    # Statements

    def _assign(self, line: Assign) -> None:
        target, name, listed = line.target, line.operation, None
        if name == "lookup":
            index, first = line.operands
            assert isinstance(first, Place)
            start = self._address(first)[0]
            name = "LOOK_UP" if first.space == "DATA" else "PICK"
            operands = [self._read(index), start, _At(line.size)]
        else:
            operands = [self._read(operand) for operand in line.operands]
        if isinstance(target, str):
            if line.declares:
                self._named[target] = self._rows_for(target)
            to = self._named[target]
        else:
            to, listed = self._address(target)
        if listed is None:
            self._emit(name, to, *operands)
        else:
            self._emit(name, result := self._temporary(), *operands)
            self._emit("SCATTER", to, result, _NOWHERE, listed)

    def _scatter(self, line: Assign, sums: "_Sums") -> None:
        """Several statements that add to one array become one instruction, which keeps C's order of
        adding. It has a list of the factors' rows, so that most need no copy."""
        holder = _holder(line.target)
        seen, factors = sums.seen.setdefault(holder, []), sums.factors.setdefault(holder, [])
        seen.append(line.target)
        for operand in (*line.operands[:-1], self._one)[:2]:
            at = self._read(operand)
            stays = isinstance(operand, str) or not operand.position.terms
            if not stays or _holder(operand) in sums.changing:
                self._emit("copy", kept := self._rows_for(f"{holder} factor {len(factors)}"), at)
                sums.copies.setdefault(holder, []).append(f"{holder} factor {len(factors)}")
                at = kept
            factors.append(at)
        if len(seen) == sums.count[holder]:
            rows = [[at.offset + turn * at.step for at in factors] for turn in range(BLOCK)]
            self._emit(
                "SCATTER_LISTED_PRODUCTS",
                _At(self._rows.places[holder]),
                _NOWHERE,
                _At(self.pool(np.array(rows, np.int32).tobytes()), 0, 2),
                self._tabulated([place.position for place in seen]),
                count=self._count * len(seen),
            )
            self._temporaries += sums.copies.get(holder, [])

    def _accumulate(self, line: Assign, sums: "_Sums", *, is_read: bool) -> None:
        """Terms are added in the order of the loop's turns, as C adds them. So those of several
        statements are laid side by side first, and then added by one instruction."""
        target, holder = line.target, _holder(line.target)
        is_sum = line.operation in ("add", "multiply_add")
        terms = [self._read(operand) for operand in (*line.operands[:-1], self._one)[: 1 + is_sum]]
        width, seen = sums.count[holder], sums.seen.setdefault(holder, [])
        seen.append(target)
        if width > 1:
            sides = [self._rows_for(f"{holder} terms {k}", width) for k in range(len(terms))]
            for side, term in zip(sides, terms, strict=True):
                self._emit("copy", side._replace(offset=side.offset + len(seen) - 1), term)
            if len(seen) < width:
                return
            terms = [side._replace(step=1) for side in sides]
            self._temporaries += [f"{holder} terms {k}" for k in range(len(terms))]
        count = self._count * width
        if isinstance(target, Place):
            to, listed = self._address(target)
            self._emit("SCATTER_PRODUCTS", to, *terms, listed or _NOWHERE, count=count)
        elif is_read and holder not in sums.carried:  # a scan, whose every total is wanted
            total, trail = self._named[holder], self._temporary(2)._replace(step=1)
            after = trail._replace(offset=trail.offset + 1)
            self._emit("copy", trail, total, count=1)
            self._emit(line.operation, after, *terms[: len(line.operands) - 1], trail)
            self._emit("copy", total, after)
            self._named[holder] = self._rows_for(f"{holder} so far")
            self._emit("copy", self._named[holder], after)
        elif is_sum:
            is_plain = width == 1 and line.operation == "add"
            self._emit(
                "SUM_ROWS" if is_plain else "DOT_ROWS", self._named[holder], *terms, count=count
            )
        else:
            self._emit(
                line.operation, self._named[holder], *terms, self._named[holder], count=count
            )

    def _carry(self, line: Carry) -> None:
        turn = _At(0, self._counters.get(self._loop.counter, 0))
        self._emit(
            "CARRY_SUM",
            self._named[line.total],
            self._named[line.partial],
            turn,
            _At(self._loop.extent),
        )

    def _while(self, line: While) -> None:
        self._addresses = {}
        test = self._emit("JUMP_IF_NONE", _NOWHERE, self._named[line.running])
        self._run(line.lines)
        self._emit("JUMP", _At(test))
        self._out[test * _FIELDS + 2] = self._here()
        self._addresses = {}

    def _repeat(self, loop: Scope) -> None:
        in_blocks = not loop.in_order and all(
            isinstance(line, Assign | Carry) for line in loop.lines
        )
        turns = BLOCK if in_blocks else 1
        outer, self._loop = self._loop, loop
        goes_round, register = loop.extent > turns, self._depth
        if goes_round:
            self._counters[loop.counter], self._depth, self._addresses = register, register + 1, {}
            self._emit("INDEX", _At(register))
        start = self._here()
        if in_blocks:
            self._inner, self._count = loop, -1 if goes_round else loop.extent
            if goes_round:
                self._emit("START_BLOCK", _At(loop.extent), _At(0, register))
        self._run(loop.lines)
        self._inner, self._count, self._loop = None, 1, outer
        if goes_round:
            self._emit("NEXT", _At(start), _At(turns, register), _At(loop.extent))
            del self._counters[loop.counter]
            self._depth, self._addresses = register, {}


class _Sums:
    """The accumulating statements of an innermost loop, by what they add to."""

    def __init__(self, lines: Sequence[Statement]) -> None:
        self.count = Tally(
            _holder(line.target) for line in lines if isinstance(line, Assign) and line.accumulates
        )
        self.carried = {line.partial for line in lines if isinstance(line, Carry)}
        self.seen: dict[str, list[Any]] = {}
        self.factors: dict[str, list[_At]] = {}
        self.copies: dict[str, list[str]] = {}
        assigns = [(k, line) for k, line in enumerate(lines) if isinstance(line, Assign)]
        self.changing = {_holder(line.target) for _, line in assigns if not line.declares}
        self.changing.update(name for line in lines if isinstance(line, Carry) for name in line)
        scattered = [(k, line) for k, line in assigns if self.is_scattered(line)]
        ends = {_holder(line.target): k for k, line in scattered}
        self.read_late: dict[int, list[str]] = {k: [] for k in ends.values()}  # names, by line
        for _, line in scattered:
            self.read_late[ends[_holder(line.target)]] += map(_holder, line.operands)

    def is_scattered(self, line: Assign) -> bool:
        target = line.target
        return line.accumulates and isinstance(target, Place) and self.count[target.array] > 1
