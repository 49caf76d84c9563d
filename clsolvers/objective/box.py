"""The box that variables live in, and the part of it that is searched."""

import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

MOST_VARIABLES = 100_000
_ALMOST_HALF = 0.499  # each whole number gets an equal share of the searched range


def read_bounds(bounds: Any, dim: int | None = None) -> Vector:
    """A (dim, 2) array from pairs or from `scipy.optimize.Bounds`, whose scalars fill `dim`."""
    form = "one (low, high) pair of finite numbers per variable, such as [(-5, 5)] * 3"
    if bounds is None:
        raise ValueError(f"bounds are required: {form}")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        bounds = np.repeat(bounds, dim, axis=0) if dim and len(bounds) == 1 else bounds
    elif not hasattr(bounds, "__len__") and hasattr(bounds, "__iter__"):
        bounds = list(bounds)
    if operator.length_hint(bounds) > MOST_VARIABLES:
        raise ValueError(f"bounds: the dimension is limited to {MOST_VARIABLES:,} variables")
    try:
        pairs = np.array(bounds, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be {form}") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"bounds must be {form}; they have the shape {pairs.shape}")
    for wrong, why in (
        (~np.isfinite(pairs).all(axis=1), "is not finite; a global search needs a finite box"),
        (pairs[:, 0] > pairs[:, 1], "has low above high; swap them"),
    ):
        if wrong.any():
            index = int(wrong.argmax())
            raise ValueError(f"bounds[{index}] = {tuple(pairs[index].tolist())} {why}")
    return pairs


def read_integrality(integrality: Any, dim: int) -> NDArray[np.bool_]:
    flags = np.asarray(False if integrality is None else integrality)
    if flags.dtype.kind not in "biuf" or flags.shape not in ((), (1,), (dim,)):
        raise ValueError(f"integrality must hold True or False for each of the {dim} variables")
    if not np.isin(flags, (0, 1)).all():
        raise ValueError("integrality must hold only True and False, or 1 and 0")
    return np.broadcast_to(flags.astype(bool), (dim,)).copy()


class Box:
    """Methods search only the variables that are free, and see integers as real numbers.

    `search_low` and `search_high` are exact in the search's precision, and never outside the bounds.
    """

    def __init__(self, bounds: Vector, integrality: Any, dtype: str) -> None:
        self.bounds = bounds
        self.integer = read_integrality(integrality, len(bounds))
        low = np.where(self.integer, np.ceil(bounds[:, 0]), bounds[:, 0])
        high = np.where(self.integer, np.floor(bounds[:, 1]), bounds[:, 1])
        if (low > high).any():
            index = int((low > high).argmax())
            raise ValueError(f"bounds[{index}] holds no whole number, yet integrality asks for one")
        if np.abs(bounds).max() > np.finfo(dtype).max / 4:
            remedy = "dtype='float64'" if dtype == "float32" else "rescaled variables"
            raise ValueError(f"bounds are too large for {dtype}; use {remedy}")
        margin = np.where(self.integer & (low < high), _ALMOST_HALF, 0)
        inner_low, inner_high = (
            _rounded_up(low - margin, dtype),
            -_rounded_up(-high - margin, dtype),
        )
        self.free = inner_high - inner_low >= np.finfo(dtype).tiny
        self.search_low, self.search_high = inner_low[self.free], inner_high[self.free]
        self.dim = int(self.free.sum())
        self._pinned_at = np.where(self.integer, low, low + (high - low) / 2)
        self._sources = np.maximum(np.cumsum(self.free) - 1, 0)

    def expand(self, point: Any) -> Any:
        """The user's x for a searched point, or for one point a row. It can be traced."""
        if not self.dim:
            return self._pinned_at + np.zeros((*point.shape[:-1], 1))
        if self.dim < len(self.free):
            point = np.where(self.free, point[..., self._sources], self._pinned_at)
        if self.integer.any():
            point = np.where(self.integer, np.rint(point) + 0.0, point)
        return point

    def searched(self, x: Vector) -> Vector:
        return np.clip(x[self.free], self.search_low, self.search_high)

    def read_start(self, x0: Any, name: str = "x0") -> Vector:
        count = len(self.bounds)
        try:
            x = np.atleast_1d(np.array(x0, dtype=np.float64))
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be {count} numbers, one per variable") from None
        if x.shape != (count,):
            raise ValueError(f"{name} has the shape {x.shape}, but bounds give {count} variables")
        low, high = self.bounds.T
        outside = ~((low <= x) & (x <= high))
        if outside.any():
            k = int(outside.argmax())
            raise ValueError(f"{name}[{k}] = {x[k]} is outside its bounds ({low[k]}, {high[k]})")
        return np.where(self.integer, np.clip(np.rint(x), np.ceil(low), np.floor(high)), x)


def _rounded_up(numbers: Vector, dtype: str) -> Vector:
    rounded = numbers.astype(dtype)
    return np.where(rounded < numbers, np.nextafter(rounded, np.inf), rounded).astype(np.float64)
