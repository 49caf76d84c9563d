"""Distances and rotations, from `scipy.spatial`."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import refuse, unsupported
from clsolvers.compiler.values.traced import (
    StandIn,
    from_cells,
    operand,
    shape_of,
)


def _distances(a: Any, b: Any, metric: str = "euclidean", p: float = 2) -> Any:
    if metric == "cosine":
        return 1 - np.sum(a * b, -1) / np.sqrt(np.sum(a * a, -1) * np.sum(b * b, -1))
    if metric == "sqeuclidean":
        return np.sum((a - b) ** 2, -1)
    orders = {"euclidean": 2, "cityblock": 1, "chebyshev": np.inf, "minkowski": p}
    if metric not in orders:
        refuse(unsupported(f"the metric {metric!r}"))
    return np.linalg.norm(a - b, orders[metric], -1)


def _pdist(points: Any, metric: str = "euclidean", **options: Any) -> Any:
    points = operand(points)
    i, j = np.triu_indices(len(points), 1)
    return _distances(points[i], points[j], metric, **options)


def _cdist(a: Any, b: Any, metric: str = "euclidean", **options: Any) -> Any:
    return _distances(operand(a)[:, None], operand(b)[None], metric, **options)


def _squareform(values: Any, *_: Any, **__: Any) -> Any:
    values = operand(values)
    if values.ndim == 2:
        return values[np.triu_indices(len(values), 1)]
    n = (1 + math.isqrt(1 + 8 * len(values))) // 2
    (i, j), square = np.triu_indices(n, 1), from_cells(np.zeros((n, n)))
    square[i, j] = square[j, i] = values
    return square


def _last(parts: Sequence[Any]) -> Any:
    return np.stack(np.broadcast_arrays(*map(operand, parts)), -1)


class _Rotation(StandIn):
    """One rotation or several, as unit quaternions with the scalar last."""

    def __init__(self, quaternions: Any) -> None:
        self._q = quaternions

    @staticmethod
    def of(rotation: Any) -> "_Rotation":
        return (
            rotation
            if isinstance(rotation, _Rotation)
            else _Rotation(np.asarray(rotation.as_quat()))
        )

    def __len__(self) -> int:
        return len(self._q)

    def __getitem__(self, key: Any) -> "_Rotation":
        return _Rotation(self._q[key])

    def __mul__(self, other: Any) -> "_Rotation":
        p, q = self._q, _Rotation.of(other)._q
        vector = (
            p[..., 3:] * q[..., :3] + q[..., 3:] * p[..., :3] + np.cross(p[..., :3], q[..., :3])
        )
        scalar = p[..., 3] * q[..., 3] - np.sum(p[..., :3] * q[..., :3], -1)
        return _Rotation(np.concatenate([vector, scalar[..., None]], -1))

    def inv(self) -> "_Rotation":
        return _Rotation(self._q * np.array([-1.0, -1, -1, 1]))

    def as_quat(self, *, scalar_first: bool = False) -> Any:
        return from_cells(np.roll(self._q, int(scalar_first), -1))

    def as_matrix(self) -> Any:
        x, y, z, w = np.moveaxis(self._q, -1, 0)
        rows = (
            (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
            (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
            (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
        )
        return from_cells(np.stack([_last(row) for row in rows], -2))

    def magnitude(self) -> Any:
        return 2 * np.arctan2(np.linalg.norm(self._q[..., :3], axis=-1), abs(self._q[..., 3]))

    def as_rotvec(self, degrees: bool = False) -> Any:
        angle = self.magnitude()
        factor = np.copysign(2, self._q[..., 3]) / np.sinc(angle / (2 * np.pi))
        return self._q[..., :3] * factor[..., None] * (180 / np.pi if degrees else 1)

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        return np.einsum(
            "...ji,...j->...i" if inverse else "...ij,...j->...i",
            self.as_matrix(),
            operand(vectors),
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        refuse(unsupported(f"Rotation.{name}"))


def _from_quat(quat: Any, *, scalar_first: bool = False) -> _Rotation:
    q = np.roll(operand(quat), -int(scalar_first), -1)
    return _Rotation(q / np.linalg.norm(q, axis=-1, keepdims=True))


def _from_rotvec(rotvec: Any, degrees: bool = False) -> _Rotation:
    half = operand(rotvec) * (np.pi / 360 if degrees else 0.5)
    angle = np.sqrt(np.sum(half * half, -1, keepdims=True) + 1e-36)  # smooth at no rotation
    return _Rotation(np.concatenate([half * (np.sin(angle) / angle), np.cos(angle)], -1))


def _from_euler(seq: str, angles: Any, degrees: bool = False) -> _Rotation:
    halves = operand(angles) * (np.pi / 360 if degrees else 0.5)
    if len(seq) == 1 and shape_of(halves)[-1:] != (1,):
        halves = halves[..., None]
    turns = [
        _Rotation(_last([np.sin(half) if name == axis else 0.0 for name in "xyz"] + [np.cos(half)]))
        for axis, half in zip(seq.lower(), np.moveaxis(halves, -1, 0), strict=True)
    ]
    return functools.reduce(operator.mul, turns if seq.isupper() else turns[::-1])


def _from_matrix(matrix: Any, **_: Any) -> _Rotation:
    """Of the four ways to read a quaternion off a rotation, the one with the largest divisor."""
    m = np.moveaxis(operand(matrix), (-2, -1), (0, 1))
    trace, skew = (
        m[0, 0] + m[1, 1] + m[2, 2],
        [m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]],
    )
    best, size = _last([*skew, 1 + trace]), trace
    for i in range(3):
        vector = [1 - trace + 2 * m[i, i] if j == i else m[i, j] + m[j, i] for j in range(3)]
        best = where((m[i, i] > size)[..., None], _last([*vector, skew[i]]), best)
        size = np.maximum(m[i, i], size)
    return _from_quat(best)


TABLE = {
    "pdist": _pdist,
    "cdist": _cdist,
    "distance_matrix": lambda a, b, p=2: _cdist(a, b, "minkowski", p=p),
    "squareform": _squareform,
    **{
        name: lambda u, v, name=name: _distances(operand(u), operand(v), name)
        for name in ("euclidean", "sqeuclidean", "cityblock", "chebyshev", "cosine")
    },
    **dict.fromkeys(("Rotation", "Rotation.from_quat"), _from_quat),
    "Rotation.from_rotvec": _from_rotvec,
    "Rotation.from_euler": _from_euler,
    "Rotation.from_matrix": _from_matrix,
    "Rotation.apply": lambda r, *args, **options: _Rotation.of(r).apply(*args, **options),
    "Rotation.__mul__": lambda r, other: _Rotation.of(r) * other,
}
