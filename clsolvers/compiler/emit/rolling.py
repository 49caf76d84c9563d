"""Rolls long runs of statements back into loops.

A Python loop leaves the same statements again and again, differing only in their numbers and in
the values they read. The statements are cut into blocks so that few distinct blocks remain. Each
distinct block is written once, as a case of a switch, and a table lists the blocks to run with
their numbers. Values pass between blocks through working memory. Nested and irregular loops need
nothing more; at worst every statement is its own block, and the switch is an interpreter.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from clsolvers.compiler.emit.rows import Rows

_HOLE = re.compile(r"\b([vwti]\d+|\d+)\b")
_CALL_WEIGHT = 12
_SMALL = 300  # blocks lighter than this are not cut further
_BUDGET = 4000  # of distinct code, before every statement becomes a block
_NEAR = 64  # how far back an operand still counts as part of a statement's pattern
_ANCHORS = 24
_SWITCH_COST = 3000  # the weight of code that one block switch per unit of work is worth


def roll(
    statements: list[str],
    results: list[str],
    arrays: dict[str, int],
    rows: Rows,
    keep_script: Callable[[Sequence[int]], tuple[str, str]],
) -> tuple[list[str], list[str]]:
    """The body's lines and its results. `keep_script` puts a list into the table, and says where
    it begins and ends. In the statements, w-names stand for the first rows of `arrays`."""
    return _Roller(statements, results).roll(arrays, rows, keep_script)


class _Roller:
    def __init__(self, statements: list[str], results: list[str]) -> None:
        self.results = results
        self.holes: list[list[str]] = []
        self.defined_at: dict[str, int] = {}
        self.last_read: dict[str, int] = {}
        numbers: dict[tuple[str, ...], int] = {}
        shapes, self.tokens = [], []
        for at, statement in enumerate(statements):
            pieces = _HOLE.split(statement)
            holes = pieces[1::2]
            self.holes.append(holes)
            shapes.append(numbers.setdefault(tuple(pieces[::2]), len(numbers)))
            wiring = []
            for hole in holes:
                if hole[0] in "vw":
                    distance = at - self.defined_at.setdefault(hole, at)
                    wiring.append(distance if distance < _NEAR else -1)
                    self.last_read[hole] = at
            self.tokens.append(hash((shapes[-1], *wiring)))
        for result in results:
            for hole in _HOLE.findall(result):
                self.last_read[hole] = len(shapes)
        self.templates = list(numbers)
        self.shapes = np.array(shapes, np.int32)
        texts = ["".join(template) for template in self.templates]
        weights = [text.count(";") + _CALL_WEIGHT * text.count("real_") for text in texts]
        self.weight_before = np.concatenate([[0], np.cumsum(np.array(weights)[self.shapes])])

    def weight(self, start: int, end: int) -> int:
        return int(self.weight_before[end] - self.weight_before[start])

    def distinct(self, cuts: Iterable[int]) -> dict[bytes, list[tuple[int, int]]]:
        blocks = defaultdict(list)
        for start, end in pairwise(cuts):
            blocks[self.shapes[start:end].tobytes()].append((start, end))
        return blocks

    def best_cuts(self, start: int, end: int) -> list[int]:
        """Cut before each occurrence of the statement that leaves least code and few blocks."""
        total = self.weight(start, end)
        tokens = np.array(self.tokens[start:end])
        by_count: defaultdict[int, list[int]] = defaultdict(list)
        for token, count in Counter(self.tokens[start:end]).items():
            by_count[count].append(token)
        counts = sorted((c for c in by_count if c > 1), key=lambda c: -c * len(by_count[c]))
        best, least = [start, end], float(total)
        for count in counts[:_ANCHORS]:
            places = start + np.flatnonzero(tokens == by_count[count][0])
            for every in {1, 1 + 40 * count // total}:
                if _SWITCH_COST * count / every / total < least:
                    cuts = sorted({start, *places[::every].tolist(), end})
                    size = sum(self.weight(*same[0]) for same in self.distinct(cuts).values())
                    score = size + _SWITCH_COST * len(cuts) / total
                    if score < least:
                        best, least = cuts, score
        return best

    def cut(self, start: int, end: int, depth: int = 0) -> list[int]:
        if self.weight(start, end) <= _SMALL or depth > 8:
            return [start, end]
        cuts = self.best_cuts(start, end)
        if len(cuts) > 2:
            for same in self.distinct(cuts).values():
                inner = self.cut(*same[0], depth + 1)[1:-1]
                cuts += [at - same[0][0] + first for first, _ in same for at in inner]
        return sorted(cuts)

    def signature(self, start: int, end: int) -> tuple[tuple[object, ...], list[str], list[str]]:
        """What makes two blocks the same code, then this one's own values and its parameters.

        In the signature, names are renumbered by first appearance; "p" marks a parameter that is
        a number, and "m" one that is the row of a value from another block.
        """
        renamed: dict[str, str] = {}
        own: list[str] = []
        parameters: list[str] = []
        holes = []
        for at in range(start, end):
            for hole in self.holes[at]:
                name = renamed.get(hole)
                if name is None:
                    if hole[0] in "ti":
                        name = renamed[hole] = f"{hole[0]}{len(renamed)}"
                    elif hole[0] == "v" and self.defined_at[hole] >= start:
                        name = renamed[hole] = f"v{len(own)}"
                        own.append(hole)
                    else:
                        name = f"{'m' if hole[0] == 'v' else 'p'}{len(parameters)}"
                        parameters.append(hole)
                        if not hole.isdigit():
                            renamed[hole] = name
                holes.append(name)
        return (self.shapes[start:end].tobytes(), *holes), own, parameters

    def roll(
        self,
        arrays: dict[str, int],
        memory: Rows,
        keep_script: Callable[[Sequence[int]], tuple[str, str]],
    ) -> tuple[list[str], list[str]]:
        count = len(self.holes)
        for cuts in (self.cut(0, count), list(range(count + 1))):
            spans = list(pairwise(cuts))
            blocks = [self.signature(*span) for span in spans]
            examples = {block[0]: span for block, span in zip(blocks, spans, strict=True)}
            if sum(self.weight(*span) for span in examples.values()) <= _BUDGET:
                break
        cases = {signature: number for number, signature in enumerate(examples)}
        exports: list[set[int]] = [set() for _ in cases]
        numbers = [cases[signature] for signature, _, _ in blocks]
        for number, (_, own, _), (_, end) in zip(numbers, blocks, spans, strict=True):
            exports[number].update(k for k, name in enumerate(own) if self.last_read[name] >= end)
        exported = [sorted(indices) for indices in exports]

        calls: list[list[list[int]]] = [[] for _ in cases]
        for number, (_, own, parameters), (_, end) in zip(numbers, blocks, spans, strict=True):
            parameters += [own[k] for k in exported[number]]
            names = [name for name in parameters if not name.isdigit()]
            for name in names:
                memory.take(name, arrays.get(name, 1))
            calls[number].append([int(p) if p.isdigit() else memory.places[p] for p in parameters])
            for name in names:
                if self.last_read[name] < end:
                    memory.release(name)

        lines, streams = [], []
        for number, (signature, span) in enumerate(examples.items()):
            values = np.array(calls[number], np.int32)
            varying = (values != values[0]).any(axis=0)
            streams.append(iter(values[:, varying].tolist()))
            texts = [
                f"next[{place}]" if varies else str(value)
                for value, varies, place in zip(values[0], varying, np.cumsum(varying), strict=True)
            ]
            body = self.case(signature, span, texts, exported[number])
            ending = [f"next += {1 + varying.sum()};", "break;"]
            lines += [f"case {number}: {{", *("    " + line for line in body + ending), "}"]
        script = [entry for number in numbers for entry in (number, *next(streams[number]))]
        first, last = keep_script(script)
        loop = (
            f"for (__global const int *next = table + {first}, *end = table + {last}; next != end;)"
        )

        def placed(match: re.Match[str]) -> str:
            hole = match[0]
            if hole.isdigit():
                return hole
            return f"WORK({memory.places[hole]})" if hole[0] == "v" else str(memory.places[hole])

        lines = [loop + " {", "    switch (next[0]) {", *("    " + x for x in lines), "    }", "}"]
        return lines, [_HOLE.sub(placed, text) for text in self.results]

    def case(
        self,
        signature: tuple[object, ...],
        span: tuple[int, int],
        texts: list[str],
        exports: list[int],
    ) -> list[str]:
        holes = map(str, signature[1:])
        text = ""
        for shape in self.shapes[span[0] : span[1]]:
            *pieces, last = self.templates[shape]
            for piece in pieces:
                hole = next(holes)
                if hole[0] in "pm":
                    parameter = texts[int(hole[1:])]
                    hole = parameter if hole[0] == "p" else f"WORK({parameter})"
                text += piece + hole
            text += last + "\n"
        rows = texts[len(texts) - len(exports) :]
        return text.splitlines() + [
            f"WORK({r}) = v{k};" for r, k in zip(rows, exports, strict=True)
        ]
