"""Prints statements as OpenCL C, for a kernel that is fused with the objective."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsolvers.compiler.emit import rolling
from clsolvers.compiler.emit.constants import Constants
from clsolvers.compiler.emit.positions import Counter, Loops, Position, Scope
from clsolvers.compiler.emit.rows import Rows
from clsolvers.compiler.emit.statements import Assign, Carry, Code, Operand, Statement, While
from clsolvers.compiler.graph.operations import OPERATIONS

_SHORT_BODY = (
    8  # lines of an innermost loop, up to which unrolling gains more than it costs to build
)
_MOST_INLINED_CALLS = 24  # beyond, inlining the maths costs more to build than it gains
_HEAVY_CALL = re.compile(r"\breal_(?!floor|ceil|trunc|rint|sqrt)(\w+)\(")
_BINARY = ("pow", "arctan2", "hypot", "fmod")


class Printer:
    """Prints the functions of one program.

    Given `longest_fixed`, the text holds no number that follows from the length of an array longer
    than that. Such numbers are read from the table, so that other data needs no other build.
    `fixed_data` counts the constants that lie before all such arrays.
    """

    def __init__(
        self, constants: Constants, longest_fixed: int | None = None, fixed_data: int = 0
    ) -> None:
        self._table = constants.table.copy()
        self._longest_fixed = longest_fixed
        self._fixed_data = fixed_data
        self._sizes: dict[tuple[str, int], int] = {}
        self._code = Code([], [], {}, False)
        self._rows = Rows()
        self._has_sizes = self._names_arrays = False
        self.rows = 0  # of working memory

    def table(self) -> NDArray[Any]:
        table = np.concatenate(
            [self._table.array(), np.array([n for _, n in self._sizes], np.int32)]
        )
        table[0] = self._table.size
        return table

    def function(self, header: str, code: Code, *, may_roll: bool = True) -> str:
        """It returns the first result. An array among the others is left from row 0 on."""
        self._code, self._rows = code, Rows()
        rolls = code.long and may_roll
        self._has_sizes = self._longest_fixed is not None and not rolls
        for result in code.results[1:]:
            assert not isinstance(result, str)
            self._rows.take(result.array, code.arrays[result.array])
        if not rolls:
            for name in sorted(code.arrays, key=self._varies):
                self._rows.take(name, code.arrays[name])
        self._names_arrays = rolls
        groups = ["\n".join(self._lines(group)) for group in code.groups]
        results = [self._operand(result) for result in code.results]
        if rolls:
            lines, results = rolling.roll(groups, results, code.arrays, self._rows, self._script)
        else:
            lines = "\n".join(groups).splitlines()
        self.rows = max(self.rows, self._rows.count)
        body = "".join(f"    {line}\n" for line in [*lines, f"return {results[0]};"])
        calls, helpers = _HEAVY_CALL.findall(body), ""
        if len(calls) > _MOST_INLINED_CALLS and may_roll:
            body = _HEAVY_CALL.sub(r"called_\1(", body)
            helpers = "".join(
                f"CALLED_{1 + (name in _BINARY)}({name})\n" for name in sorted(set(calls))
            )
        return f"{helpers}INLINE real {header} {{\n{body}}}\n\n"

    def _script(self, entries: Sequence[int]) -> tuple[str, str]:
        start = self._table(np.array(entries, np.int32).tobytes())
        return self._size("table", start), self._size("table", start + len(entries))

    def _varies(self, array: str) -> bool:
        return self._has_sizes and self._code.arrays[array] > (self._longest_fixed or 0)

    def _size(self, kind: str, number: int) -> str:
        return f"SIZE({self._sizes.setdefault((kind, number), len(self._sizes))})"

    def _length(self, number: int) -> str:
        varies = self._has_sizes and abs(number) > max(self._longest_fixed or 0, Loops.SHORT)
        return self._size("length", number) if varies else str(number)

    def _counter(self, counter: Counter) -> str:
        if counter.derived is None:
            return counter.text
        operator, position, divisor = counter.derived
        if operator == "table":
            return f"table[{self._position(position, 'table' if self._has_sizes else None)}]"
        return f"(({self._position(position)}) {operator} {divisor})"

    def _position(self, position: Position, varying: str | None = None) -> str:
        terms = [
            self._counter(counter)
            if factor == 1
            else f"{self._length(factor)} * {self._counter(counter)}"
            for counter, factor in position.terms
        ]
        if varying or position.constant or not terms:
            terms.insert(
                0, self._size(varying, position.constant) if varying else str(position.constant)
            )
        return " + ".join(terms)

    def _operand(self, operand: Operand) -> str:
        if isinstance(operand, str):
            return operand
        space, position, array, literal = operand
        if literal is not None and math.isinf(literal):
            return "INF" if literal > 0 else "-INF"
        if literal is not None and (self._longest_fixed is None or abs(literal) <= Loops.SHORT):
            return f"(real)({literal})"
        if space == "WORK" and self._names_arrays:
            return f"WORK({array} + {self._position(position)})"
        if space == "WORK":
            position = Position(self._rows.places[array] + position.constant, position.terms)
            varies = self._varies(array)
        else:
            varies = self._has_sizes and space == "DATA" and position.constant >= self._fixed_data
        return f"{space}({self._position(position, space if varies else None)})"

    def _value(self, line: Assign) -> str:
        texts = [self._operand(operand) for operand in line.operands]
        if line.operation == "external":
            return f"call_external(&{texts[0]})"
        if line.operation != "lookup":
            return OPERATIONS[line.operation].code.format(*texts)
        size = self._length(line.size)
        if texts[1].startswith("DATA"):
            return f"look_up(data + {texts[1].removeprefix('DATA')}, {size}, {texts[0]})"
        return f"pick(&{texts[1]}, {size}, {texts[0]})"

    def _lines(self, statements: Sequence[Statement], loop: Scope | None = None) -> list[str]:
        lines = []
        for line in statements:
            if isinstance(line, Assign):
                lines.append(
                    f"{'real ' * line.declares}{self._operand(line.target)} = {self._value(line)};"
                )
            elif isinstance(line, Carry):
                assert loop
                lines.append(
                    f"CARRY({loop.counter}, {self._length(loop.extent)}, {line.total}, {line.partial});"
                )
            elif isinstance(line, While):
                body = self._lines(line.lines)
                lines += [
                    f"while (any_lane({line.running} != ZERO)) {{",
                    *("    " + text for text in body),
                    "}",
                ]
            else:
                body, extent = self._lines(line.lines, line), self._length(line.extent)
                is_short = len(body) <= _SHORT_BODY and line.extent >= 16 and "}" not in body
                # Asked to halve an odd loop with a call in it, LLVM unrolls it a hundredfold instead.
                in_pairs = is_short and (line.extent % 2 == 0 or not extent.isdigit())
                header = f"REPEAT{'_IN_PAIRS' * in_pairs}({line.counter}, {extent}) {{"
                lines += [header, *("    " + text for text in body), "}"]
        return lines
