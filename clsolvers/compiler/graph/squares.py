"""Finds the sum of squares that an objective rises with, and writes its normal equations."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from clsolvers.compiler.graph.dependence import MOST_VARIABLES, Dependence
from clsolvers.compiler.graph.derivatives import Term
from clsolvers.compiler.graph.gradient import has_derivative
from clsolvers.compiler.graph.nodes import FIRST, Graph, Index, Part, Ref, Shape, contiguous
from clsolvers.compiler.graph.operations import OPERATIONS
from clsolvers.compiler.graph.tangents import partials

_RISING = frozenset("sqrt cbrt log log2 log10 log1p exp exp2 expm1 arctan arcsinh copy".split())
_MOST_SEPARATE_SUMS = 600  # beyond, the Jacobian is stored, and multiplied as a matrix


class Piece(NamedTuple):
    """The sum of weight * residual^2 over a space."""

    residual: Ref
    weight: Ref | None
    space: Shape


class _NotSquaresError(Exception):
    pass


class _Addend(NamedTuple):
    """The sum over `space` of the product of `factors`, which vary, and `weights`, which do not."""

    factors: tuple[Ref, ...]
    weights: tuple[Ref, ...]
    space: Shape


class _Finder:
    def __init__(self, graph: Graph, reads: Dependence) -> None:
        self.graph, self.reads = graph, reads

    def sign(self, weights: Sequence[Ref], space: Shape) -> int:
        """0 if it is mixed. What depends on a case is taken to be positive."""
        sign = 1
        for node, at in weights:
            if node.kind == "divide":
                sign *= self.sign(node.operands(at, space), space)
            elif node.kind in ("data", "literal"):
                numbers = (
                    node.numbers if node.numbers.min() >= 0 else node.numbers[at.distinct(space)]
                )
                sign *= 1 if numbers.min() >= 0 else -1 if numbers.max() <= 0 else 0
        return sign

    def times(self, addend: _Addend, ref: Ref) -> _Addend:
        """With constant factors apart from the others. A square stays whole."""
        (node, at), (factors, weights, space) = ref, addend
        if not self.reads.of(ref, space):
            return _Addend(factors, (*weights, ref), space)
        if node.kind in ("multiply", "divide", "negative", "copy"):
            first, *rest = node.operands(at, space)
            if node.kind == "negative":
                rest = [self.graph.literal(-1)]
            elif node.kind == "divide":
                if self.reads.of(rest[0], space):
                    return _Addend((*factors, ref), weights, space)
                rest = [self.reciprocal(rest[0], space)]
            if rest == [first]:
                return _Addend((*factors, first, first), weights, space)
            for each in (first, *rest):
                addend = self.times(addend, each)
            return addend
        return _Addend((*factors, ref), weights, space)

    def reciprocal(self, ref: Ref, space: Shape) -> Ref:
        inverse = self.graph.map("divide", ref.node.shape, (self.graph.literal(1), ref.node.whole))
        return Ref(inverse.node, ref.at.broadcast(len(space)))

    def parts(self, addend: _Addend) -> list[_Addend] | None:
        """What an addend of one factor is the sum of, constants aside."""
        ((node, at),), weights, space = addend

        def part(ref: Ref, over: Shape = space, given: Sequence[Ref] = weights) -> _Addend:
            return self.times(_Addend((), tuple(given), over), ref)

        if node.kind in ("add", "subtract"):
            first, second = node.operands(at, space)
            minus = [self.graph.literal(-1)] * (node.kind == "subtract")
            found = [part(first), part(second, given=[*weights, *minus])]
        elif node.kind == "reduce" and node.detail[0] == "add":
            terms, wider = node.terms(at, space)
            padding = (0,) * len(node.detail[1])
            spread = [
                Ref(w.node, w.at._replace(strides=w.at.broadcast(len(space)).strides + padding))
                for w in weights
            ]
            found = [part(terms, wider, spread)]
        elif node.kind == "assemble" and self.is_each_once(addend):
            scalars = [Ref(w.node, Index(int(w.at.distinct(space).flat[0]))) for w in weights]
            found = [
                part(ref, each.shape, scalars)
                for ref, each in zip(node.args, node.detail[1], strict=True)
            ]
        elif node.kind == "where":
            test, *sides = node.operands(at, space)
            varying = [bool(self.reads.of(side, space)) for side in sides]
            if self.reads.of(test, space) and (all(varying) or math.prod(space) > 1):
                return None
            if self.reads.of(test, space):  # a guard, with one fixed value where it fails
                return [part(sides[varying.index(True)])]
            zero = self.graph.literal(0)
            masks = [self.graph.map(name, space, (test, zero)) for name in ("not_equal", "equal")]
            found = [
                part(side, given=[*weights, mask]) for side, mask in zip(sides, masks, strict=True)
            ]
        else:
            return None
        return [each for each in found if each.factors]

    def is_each_once(self, addend: _Addend) -> bool:
        ((node, at),), weights, space = addend
        is_evenly_weighted = not any(any(weight.at.strides) for weight in weights)
        return is_evenly_weighted and np.array_equal(
            np.sort(at.elements(space), None), range(node.size)
        )

    def within_rising_functions(self, addend: _Addend) -> _Addend:
        while len(addend.factors) and math.prod(addend.space) == 1:
            (node, at), *others = addend.factors
            inner = node.operands(at, addend.space) if node.kind in OPERATIONS else []
            is_rising = node.kind in _RISING or (
                node.kind == "power"
                and not self.reads.of(inner[1], addend.space)
                and self.sign(inner[1:], addend.space) > 0
            )
            if not others and is_rising:
                addend = self.times(addend._replace(factors=()), inner[0])
            elif not others and len(parts := self.parts(addend) or ()) == 1:
                addend = next(iter(parts))
            else:
                break
        return addend

    def pieces(self, whole: _Addend) -> Iterator[Piece]:
        pending = [whole]
        while pending:
            addend = factors, weights, space = pending.pop()
            if len(factors) == 1 and (parts := self.parts(addend)) is not None:
                pending += reversed(parts)
            elif len(factors) != 2:
                raise _NotSquaresError
            elif factors[0] != factors[1]:
                yield self.whitened(addend)
            elif factors[0].node.kind in ("sqrt", "absolute", "hypot"):
                for inner in factors[0].node.operands(factors[0].at, space):
                    is_root = factors[0].node.kind == "sqrt"
                    empty = _Addend((), weights, space)
                    pending.append(
                        self.times(empty, inner)
                        if is_root
                        else empty._replace(factors=(inner, inner))
                    )
            elif self.reads.of(factors[0], space):
                yield self.piece(factors[0], weights, space)

    def piece(self, residual: Ref, weights: Sequence[Ref], space: Shape) -> Piece:
        if self.sign(weights, space) <= 0:
            raise _NotSquaresError
        terms = [Term(self.graph, space, weight) for weight in weights]
        return Piece(residual, math.prod(terms[1:], start=terms[0]).ref if terms else None, space)

    def whitened(self, addend: _Addend) -> Piece:
        """r @ M @ r, for a constant, positive definite M = L L', is the square of L' r."""
        factors, weights, space = addend
        size = math.prod(space)
        for residual, (node, at) in (factors, factors[::-1]):
            if node.kind != "reduce" or node.detail != ("add", (size,)):
                continue
            terms, wider = node.terms(at, space)
            inner, constants, _ = self.times(_Addend((), (), wider), terms)
            if len(inner) != 1 or [c.node.kind for c in constants] != ["data"]:
                continue
            is_the_residual = inner[0].node is residual.node and np.array_equal(
                inner[0].at.distinct(wider).ravel(), residual.at.elements(space).ravel()
            )
            if not is_the_residual or any(any(weight.at.strides) for weight in weights):
                continue
            matrix = constants[0].node.numbers[constants[0].at.elements(wider)].reshape(size, size)
            try:
                factor = np.linalg.cholesky((matrix + matrix.T) / 2).T
            except np.linalg.LinAlgError:
                break
            products = self.graph.map(
                "multiply", wider, (self.graph.data(factor.reshape(wider)), inner[0])
            )
            return self.piece(
                self.graph.reduce("add", wider, [len(space)], products), weights, space
            )
        raise _NotSquaresError


class Squares:
    """An objective that rises with a weighted sum of squares, S, and depends on nothing else.

    `outputs` are its value and then one array: S, half the gradient of S, and the lower triangle of
    J'WJ, row by row.
    """

    def __init__(self, graph: Graph, output: Ref, pieces: list[Piece], reads: Dependence) -> None:
        self._graph, self._output, self._pieces, self._reads = graph, output, pieces, reads
        self.residuals = sum(math.prod(piece.space) for piece in pieces)

    @staticmethod
    def find(graph: Graph, output: Ref) -> "Squares | None":
        if graph.input.size > MOST_VARIABLES or not has_derivative(output):
            return None
        finder = _Finder(graph, Dependence(graph))
        try:
            whole = finder.within_rising_functions(finder.times(_Addend((), (), ()), output))
            pieces = list(finder.pieces(whole))
        except _NotSquaresError:
            return None
        return Squares(graph, output, pieces, finder.reads) if pieces else None

    def differentiate(self) -> tuple[tuple[Ref, Ref], int]:
        """The outputs, and a bit for each variable that the residuals are jointly linear in."""
        graph, pieces, n = self._graph, self._pieces, self._graph.input.size
        entries = 1 + n + n * (n + 1) // 2
        is_matrix = entries * len(pieces) > _MOST_SEPARATE_SUMS or n > 16
        pieces = [self._joined()] if is_matrix and len(pieces) > 1 else pieces
        wanted = [(piece.residual, piece.space) for piece in pieces]
        (*residuals, value), columns = partials(graph, [*wanted, (self._output, ())], self._reads)
        pairs = [(0, 0), *((1 + j, 0) for j in range(n))]
        pairs += [(1 + j, 1 + k) for j in range(n) for k in range(j + 1)]
        parts = []
        for piece, residual, own in zip(pieces, residuals, columns, strict=False):
            parts += (self._product if n > 16 else self._sums)(piece, [residual, *own], pairs)
        linear = 0
        for j in range(n):
            reads = [
                self._reads.of(c, p.space)
                for p, own in zip(pieces, columns, strict=False)
                if (c := own[j])
            ]
            if not any(each & (linear | 1 << j) for each in reads):
                linear |= 1 << j
        return (value, graph.assemble((entries,), parts, summed=True)), linear

    def _joined(self) -> Piece:
        """All residuals in one array."""
        graph, shape, one = self._graph, (self.residuals,), self._graph.literal(1)
        sizes = [math.prod(piece.space) for piece in self._pieces]
        places = [
            Part(piece.space, Index(int(first), contiguous(piece.space)))
            for piece, first in zip(self._pieces, np.cumsum([0, *sizes]), strict=False)
        ]

        def join(refs: Sequence[Ref]) -> Ref:
            spread = (
                Ref(r.node, r.at.broadcast(len(p.shape))) for r, p in zip(refs, places, strict=True)
            )
            return graph.assemble(shape, list(zip(spread, places, strict=True)), summed=False)

        is_weighted = any(piece.weight for piece in self._pieces)
        weight = join([piece.weight or one for piece in self._pieces]) if is_weighted else None
        return Piece(join([piece.residual for piece in self._pieces]), weight, shape)

    def _weighted(self, piece: Piece, column: Ref) -> Ref:
        """Where the weight is zero, the residual may be anything."""
        return (
            self._graph.map("weighted", piece.space, (piece.weight, column))
            if piece.weight
            else column
        )

    def _sums(
        self, piece: Piece, columns: list[Ref | None], pairs: list[tuple[int, int]]
    ) -> list[tuple[Ref, Part]]:
        """A sum for each pair of columns. Lowering puts them all in one loop."""
        graph, space, parts = self._graph, piece.space, []
        for place, (j, k) in enumerate(pairs):
            if (first := columns[j]) and (second := columns[k]):
                term = graph.map("multiply", space, (self._weighted(piece, first), second))
                total = graph.reduce("add", space, range(len(space)), term) if space else term
                parts.append((Ref(total.node, FIRST), Part((), Index(place))))
        return parts

    def _product(
        self, piece: Piece, columns: list[Ref | None], pairs: list[tuple[int, int]]
    ) -> list[tuple[Ref, Part]]:
        graph, count, rows = self._graph, len(columns), math.prod(piece.space)

        def matrix(refs: list[Ref | None], strides: Shape) -> Ref:
            parts = [
                (
                    Ref(ref.node, ref.at.broadcast(len(piece.space))),
                    Part(piece.space, Index(j * rows, contiguous(piece.space))),
                )
                for j, ref in enumerate(each or graph.literal(0) for each in refs)
            ]
            return Ref(graph.assemble((count, rows), parts, summed=False).node, Index(0, strides))

        step, space = int(rows > 1), (count, count, rows)
        left = matrix([each and self._weighted(piece, each) for each in columns], (rows, 0, step))
        terms = graph.map("multiply", space, (left, matrix(columns, (0, rows, step))))
        triangle = Index.fitting(np.array([j * count + k for j, k in pairs]))
        product = graph.reduce("add", space, [2], terms).node
        return [(Ref(product, triangle), Part((len(pairs),), Index(0, (1,))))]
