"""`numpy.linalg`, `scipy.linalg` and `polyfit`."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.control import frozen
from clsolvers.compiler.library.factorisations import (
    adjoint,
    as_matrix,
    cholesky,
    eliminate,
    exponential,
    hermitian_eigen,
    least_squares,
    side_by_side,
    substitute,
)
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse, unsupported
from clsolvers.compiler.values.traced import (
    from_cells,
    is_complex,
    is_traced,
    operand,
    to_cells,
)

_SINGULAR = "Singular matrix"


def _in_columns(solver: Callable[[Any], Any], b: Any) -> Any:
    b = operand(b)
    return solver(b[:, None])[..., 0] if b.ndim == 1 else solver(b)


def solve(
    a: Any, b: Any, *_: Any, transposed: bool = False, assume_a: Any = None, **__: Any
) -> Any:
    if assume_a in ("lower triangular", "upper triangular"):
        return _solve_triangular(a, b, int(transposed), assume_a.startswith("lower"))
    a = np.swapaxes(as_matrix(a), -1, -2) if transposed else as_matrix(a)
    if not is_traced(a):
        return _in_columns(lambda columns: np.linalg.inv(a) @ columns, b)

    def solver(columns: Any) -> Any:
        found, pivots, _ = eliminate(side_by_side(a, columns))
        return control.fail_if(np.any(pivots == 0), np.linalg.LinAlgError(_SINGULAR), found)

    return _in_columns(solver, b)


def inv(a: Any, *_: Any, **__: Any) -> Any:
    return solve(a, np.eye(np.shape(operand(a))[-1]))


def _det(a: Any, *_: Any, **__: Any) -> Any:
    _, pivots, sign = eliminate(as_matrix(a))
    return sign * np.prod(pivots, -1)


class _SignAndLog(NamedTuple):
    sign: Any
    logabsdet: Any


def _slogdet(a: Any) -> _SignAndLog:
    _, pivots, sign = eliminate(as_matrix(a))
    sizes = abs(pivots)
    phases = (
        frozen(pivots / where(sizes == 0, 1, sizes)) if not is_complex(pivots) else pivots / sizes
    )
    return _SignAndLog(sign * np.prod(phases, -1), np.sum(np.log(sizes), -1))


def _cholesky(a: Any, lower: bool, *_: Any, **__: Any) -> Any:
    factor, fails = cholesky(as_matrix(a) if lower else adjoint(as_matrix(a)))
    # The last element alone is enough to carry NaN into whatever is solved or summed.
    error = np.linalg.LinAlgError("Matrix is not positive definite")
    factor[..., -1, -1] = control.fail_if(fails, error, factor[..., -1, -1])
    return factor if lower else adjoint(factor)


def _solve_triangular(
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    *_: Any,
    **__: Any,
) -> Any:
    a = operand(a)
    if trans not in (0, "N"):
        a, lower = adjoint(a) if trans in (2, "C") else np.swapaxes(a, -1, -2), not lower
    if unit_diagonal:
        a = where(np.eye(a.shape[-1], dtype=bool), 1, a)
    accept_tolerance(1e-13)
    order = slice(None, None, 1 if lower else -1)
    found = _in_columns(
        lambda columns: substitute(a[..., order, order], columns[..., order, :])[..., order, :], b
    )
    is_singular = np.any(np.diagonal(a, 0, -2, -1) == 0)
    return control.fail_if(is_singular, np.linalg.LinAlgError(_SINGULAR), found)


def _cho_solve(factor_and_side: tuple[Any, bool], b: Any, *_: Any, **__: Any) -> Any:
    factor, is_lower = factor_and_side
    lower = operand(factor) if is_lower else adjoint(operand(factor))
    upper = adjoint(lower)[..., ::-1, ::-1]
    return _in_columns(
        lambda columns: substitute(upper, substitute(lower, columns)[..., ::-1, :])[..., ::-1, :], b
    )


def _lstsq(a: Any, b: Any, *_: Any, **__: Any) -> tuple[Any, ...]:
    a, b = as_matrix(a, square=False), operand(b)
    rows, n = a.shape
    columns = b.reshape(rows, -1)
    if not is_traced(a):
        found = np.linalg.pinv(a) @ columns
        left, rank, singular = (
            columns - a @ found,
            np.linalg.matrix_rank(a),
            np.linalg.svd(a, compute_uv=False),
        )
    elif rows < n:
        refuse("lstsq compiles for at least as many rows as columns")
    else:
        (found, left), rank = least_squares(a, columns), n
        singular = np.sqrt(abs(hermitian_eigen(as_matrix(adjoint(a) @ a))[0]))[::-1]
    sums = (
        np.sum(abs(left) ** 2 if is_complex(left) else left**2, 0)
        if rows > n == rank
        else np.zeros(0)
    )
    return found.reshape(n, *b.shape[1:]), sums, rank, singular


def _scipys_lstsq(a: Any, b: Any, *_: Any, **__: Any) -> tuple[Any, ...]:
    found, sums, rank, singular = _lstsq(a, b)
    return found, sums[0] if found.ndim == 1 and len(sums) else sums, rank, singular


def _pinv(a: Any, *_: Any, **__: Any) -> Any:
    a = as_matrix(a, square=False)
    return (
        adjoint(_pinv(adjoint(a))) if len(a) < a.shape[1] else least_squares(a, np.eye(len(a)))[0]
    )


def _polyfit(
    x: Any,
    y: Any,
    deg: int,
    rcond: Any = None,
    full: bool = False,
    w: Any = None,
    cov: bool = False,
) -> Any:
    if cov:
        refuse(unsupported("polyfit's covariance"))
    x, y = operand(x), operand(y)
    powers = np.stack([x**k for k in range(deg, 0, -1)] + [np.ones(len(x))], -1)
    if w is not None:
        powers, y = powers * operand(w)[:, None], (y.T * operand(w)).T
    scale = frozen(np.sqrt(np.sum(powers**2, 0)))
    found, *others = _lstsq(powers / scale, y)
    found = (found.T / scale).T
    return (found, *others, rcond) if full else found


class _Eigen(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


def _eigh(
    a: Any, b: Any = None, *, lower: bool = True, eigvals_only: bool = False, **options: Any
) -> Any:
    """With `b`, the generalised problem."""
    if options.get("subset_by_value") is not None or options.get("type", 1) != 1:
        refuse(unsupported("this form of eigh"))
    a = as_matrix(a) if lower else adjoint(as_matrix(a))
    if b is None:
        values, vectors = hermitian_eigen(a)
    else:
        whitening = (
            substitute(_cholesky(b, True), np.eye(a.shape[-1]))
            if is_traced(b)
            else np.linalg.inv(np.linalg.cholesky(operand(b)))
        )
        a = where(np.tri(a.shape[-1], dtype=bool), a, adjoint(a))
        values, vectors = hermitian_eigen(as_matrix(whitening @ a @ adjoint(whitening)))
        vectors = adjoint(whitening) @ vectors
    first, last = options.get("subset_by_index") or (0, a.shape[-1])
    values, vectors = values[..., first : last + 1], vectors[..., first : last + 1]
    return values if eigvals_only else _Eigen(values, vectors)


def _matrix_power(a: Any, n: int) -> Any:
    a = inv(a) if n < 0 else as_matrix(a)
    if abs(n) <= 1:
        return a.copy() if n else from_cells(np.broadcast_to(np.eye(a.shape[-1]), a.shape).copy())
    half = _matrix_power(a, abs(n) // 2)
    return half @ half @ a if n % 2 else half @ half


def _moved(function: Any, *blocks: Any) -> Any:
    return from_cells(
        function(
            *(
                np.asarray(to_cells(block), complex if is_complex(operand(block)) else float)
                for block in blocks
            )
        )
    )


def _scipys(name: str) -> Callable[..., Any]:
    """One that only moves elements about."""
    return lambda *blocks: _moved(getattr(importlib.import_module("scipy.linalg"), name), *blocks)


TABLE = {
    "solve": solve,
    "inv": inv,
    "pinv": _pinv,
    "det": _det,
    "slogdet": _slogdet,
    "cholesky": lambda a, lower=False, *_, **__: _cholesky(a, lower),
    "cho_factor": lambda a, lower=False, *_, **__: (_cholesky(a, lower), lower),
    "cho_solve": _cho_solve,
    "solve_triangular": _solve_triangular,
    "lstsq": _scipys_lstsq,
    "polyfit": _polyfit,
    "eigh": _eigh,
    "eigvalsh": functools.partial(_eigh, eigvals_only=True),
    "expm": lambda a: exponential(as_matrix(a)),
    "matrix_power": _matrix_power,
    "multi_dot": lambda arrays: functools.reduce(np.matmul, map(operand, arrays)),
    **{name: _scipys(name) for name in ("block_diag", "circulant", "hankel")},
    # NumPy's functions of these names have other arguments or defaults.
    "numpy.cholesky": lambda a, upper=False: _cholesky(a, not upper),
    "numpy.lstsq": _lstsq,
    "numpy.eigh": lambda a, UPLO="L": _eigh(a, lower=UPLO == "L"),
    "numpy.eigvalsh": lambda a, UPLO="L": _eigh(a, lower=UPLO == "L", eigvals_only=True),
}
