"""Factorisations of small dense matrices, real or complex, along the last two axes.

Each step works on whole arrays, and pivots by selecting, so that all lanes take the same steps.
"""

import functools
import math
from typing import Any

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.control import frozen, in_one_piece
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse
from clsolvers.compiler.values.traced import (
    is_complex,
    operand,
)

LARGEST = 128
_LARGEST_IN_REGISTERS = 3
_MOST_SWEEPS = 30


def as_matrix(a: Any, *, square: bool = True) -> Any:
    a = operand(a)
    if np.ndim(a) < 2 or (square and a.shape[-1] != a.shape[-2]):
        raise np.linalg.LinAlgError(f"expected a square matrix, not the shape {np.shape(a)}")
    if min(a.shape[-2:]) > LARGEST:
        refuse(f"linear algebra compiles for matrices of up to {LARGEST} x {LARGEST}")
    accept_tolerance(1e-13)
    return a if max(a.shape[-2:]) <= _LARGEST_IN_REGISTERS else in_one_piece(a)


def adjoint(a: Any) -> Any:
    return np.swapaxes(np.conj(a) if is_complex(a) else a, -1, -2)


def side_by_side(a: Any, b: Any) -> Any:
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    both = np.concatenate([np.broadcast_to(m, (*batch, *m.shape[-2:])) for m in (a, b)], -1)
    return both if max(a.shape[-2:]) <= _LARGEST_IN_REGISTERS else in_one_piece(both)


def eliminate(rest: Any) -> tuple[Any, Any, Any]:
    """Gauss and Jordan's elimination of [A | B], with partial pivoting.

    Returns the inverse of A times B, the pivots along a last axis, and the permutation's sign.
    """
    solves = rest.shape[-1] > rest.shape[-2]
    done, pivots, sign = None, [], 1.0
    while count := rest.shape[-2]:
        row, rest = rest[..., :1, :], rest[..., 1:, :]
        if count > 1:
            column = np.concatenate([row[..., 0], rest[..., 0]], -1)
            sizes = abs(column.real) + abs(column.imag) if is_complex(column) else abs(column)
            place = np.argmax(frozen(sizes), -1)
            is_pivot = np.arange(1, count)[:, None] == place[..., None, None]
            chosen = np.sum(where(is_pivot, rest, 0), -2, keepdims=True)
            row, rest = where(place[..., None, None] == 0, row, chosen), where(is_pivot, row, rest)
            sign = where(place == 0, sign, -sign)
        pivots.append(row[..., 0, 0])
        row = row[..., 1:] * (1 / where(row[..., :1] == 0, 1, row[..., :1]))
        rest = rest[..., 1:] - rest[..., :1] * row
        if solves:
            done = (
                row
                if done is None
                else np.concatenate([done[..., 1:] - done[..., :1] * row, row], -2)
            )
    return done, np.stack(pivots, -1), sign


def cholesky(rest: Any) -> tuple[Any, Any]:
    """The lower factor from the lower triangle, and whether there is none."""
    n, columns, roots = rest.shape[-1], [], []
    for k in range(n):
        roots.append(np.sqrt(rest[..., 0, 0].real))
        below = rest[..., 1:, :1] * (1 / roots[-1])[..., None, None]
        rest = rest[..., 1:, 1:] - below * adjoint(below)
        columns.append(
            np.concatenate(
                [np.zeros((*below.shape[:-2], k)), roots[-1][..., None], below[..., 0]], -1
            )
        )
    # A failure leaves NaN in every later root.
    return np.stack(columns, -1), np.logical_not(np.all(roots[-1] > 0))


def substitute(lower: Any, rest: Any) -> Any:
    """Solves a lower triangular system, for right-hand sides in columns."""
    rows = []
    for k in range(lower.shape[-1]):
        rows.append(rest[..., :1, :] / lower[..., k : k + 1, k : k + 1])
        rest = rest[..., 1:, :] - lower[..., k + 1 :, k : k + 1] * rows[-1]
    return np.concatenate(rows, -2)


def least_squares(a: Any, b: Any) -> tuple[Any, Any]:
    """For a tall matrix of full rank, by modified Gram-Schmidt. Also gives the residuals."""
    n, rest, rows = a.shape[1], side_by_side(a, b), []
    for k in range(n):
        column = rest[:, :1]
        products = (adjoint(column) @ rest)[0]
        shares = products[1:] / products[0].real
        rest = rest[:, 1:] - column * shares
        rows.append(np.concatenate([np.zeros(k), [1.0], shares]))
    upper = np.stack(rows)
    return substitute(upper[::-1, :n][:, ::-1], upper[::-1, n:])[::-1], rest


def _rotated(a: Any, cosine: Any, sine: Any, order: Any) -> Any:
    """Turns each column of the first half with its like in the second, then reorders them."""
    left, right = np.split(a, 2, -1)
    turned = [cosine * left - np.conj(sine) * right, sine * left + cosine * right]
    return np.concatenate(turned, -1)[..., order]


def _jacobi(a: Any) -> Any:
    """Eigenvectors by Jacobi's rotations, as many at once as there are disjoint pairs. The pairs
    change as in a round-robin tournament, so every round is the same code."""
    n = a.shape[-1]
    half = (n + 1) // 2
    ring = np.array([*range(1, half), *range(2 * half - 1, half - 1, -1)])
    order = np.arange(2 * half)
    order[ring] = np.roll(ring, 1)
    padded = np.pad(a, [(0, 0)] * (a.ndim - 2) + [(0, n % 2)] * 2)
    off_diagonal = 1 - np.eye(2 * half)

    def one_round(state: tuple[Any, Any], _: Any) -> tuple[Any, None]:
        matrix, vectors = map(in_one_piece, state) if n > _LARGEST_IN_REGISTERS else state
        diagonal = np.diagonal(matrix, 0, -2, -1).real[..., None, :]
        coupling = np.diagonal(matrix, half, -2, -1)[..., None, :]
        gap = (diagonal[..., half:] - diagonal[..., :half]) / 2
        divisor = gap + np.copysign(np.hypot(gap, abs(coupling)), gap)
        tangent = coupling / where(divisor == 0, 1, divisor)
        cosine = 1 / np.sqrt(1 + abs(tangent) ** 2)
        turn = functools.partial(_rotated, cosine=cosine, sine=tangent * cosine, order=order)
        return (turn(adjoint(turn(matrix))), turn(vectors)), None

    def sweep(state: tuple[Any, Any]) -> tuple[Any, Any]:
        state, _ = control.scan(one_round, state, np.arange(2.0 * half - 1))
        squares = abs(state[0]) ** 2
        left = np.sum(squares * off_diagonal, (-2, -1)) > (4 * control.epsilon()) ** 2 * np.sum(
            squares, (-2, -1)
        )
        return state, np.any(left)

    first = padded, np.broadcast_to(np.eye(2 * half), padded.shape)
    (_, vectors), _ = control.while_loop(sweep, first, typical=6, most=_MOST_SWEEPS)
    return vectors[..., :n, :n]


def hermitian_eigen(a: Any) -> tuple[Any, Any]:
    """Ascending values, and vectors in columns, from the lower triangle. Their derivatives follow
    from first-order perturbation theory, and not from the iteration."""
    n = a.shape[-1]
    a = where(np.tri(n, dtype=bool), a, adjoint(a))
    vectors = frozen(_jacobi(frozen(a))) if n > 1 else np.ones(a.shape)
    turned = adjoint(vectors) @ (a @ vectors)
    values = np.diagonal(turned, 0, -2, -1).real
    gaps = frozen(values[..., None, :] - values[..., :, None])
    vectors = vectors + vectors @ (control.change_of(turned) * where(gaps == 0, 0, 1 / gaps))
    order = np.argsort(frozen(values))[..., None, :] == np.arange(n)[:, None]
    return np.sum(where(order, values[..., None], 0), -2), vectors @ (order * 1.0)


def exponential(a: Any) -> Any:
    """Scaling and squaring, around Taylor's series to the 19th power, which is ample for a norm of 1."""
    norm = frozen(np.max(np.sum(abs(a), -2)))
    squarings = np.clip(np.ceil(np.log2(norm)), 0, 100)
    powers = [np.eye(a.shape[-1]), a * 0.5**squarings]
    for _ in range(3):
        powers.append(powers[-1] @ powers[1])
    total = None
    for start in range(16, -1, -4):
        part = sum(powers[k] / math.factorial(start + k) for k in range(4))
        total = part if total is None else total @ powers[4] + part

    def square(state: tuple[Any, Any]) -> tuple[Any, Any]:
        matrix = as_matrix(state[0])
        return (matrix @ matrix, state[1] - 1), state[1] > 1

    return control.while_loop(square, (total, squarings), squarings > 0, typical=4, most=100)[0][0]
