"""Sorting, searching and interpolating, by comparisons and without branches."""

from typing import Any

import numpy as np

from clsolvers.compiler.library.reductions import reduce, take
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import refuse
from clsolvers.compiler.values.traced import (
    Array,
    Traced,
    operand,
    shape_of,
)

MOST_SORTED = 256
_COMPARED_KNOTS = 16  # longer tables are bisected


def _ranks(a: Any) -> Any:
    """Each element's place once the last axis is sorted: stable, with NaN last."""
    n = a.shape[-1]
    if n > MOST_SORTED:
        refuse(f"sorting compiles for up to {MOST_SORTED} elements, not {n}")
    mine, other = a[..., :, None], a[..., None, :]
    earlier = np.tri(n, k=-1, dtype=bool)
    before = where(
        earlier,
        (other <= mine) | (mine != mine),
        (other < mine) | ((mine != mine) & (other == other)),
    )
    return reduce("add", before, -1)


def sort(a: Any, axis: int | None = -1, kind: Any = None, *, indices: bool = False) -> Any:
    a = operand(a).ravel() if axis is None else np.moveaxis(operand(a), axis, -1)
    places = np.arange(a.shape[-1])
    hits = _ranks(a)[..., None, :] == places[:, None]
    found = reduce("add", where(hits, places if indices else a[..., None, :], 0), -1)
    return np.moveaxis(found, -1, axis or 0)


def sort_in_place(a: Array, axis: int = -1) -> None:
    a[...] = sort(a, axis)


def median(a: Any, axis: int | None = None) -> Any:
    ordered = np.moveaxis(sort(a, axis), axis or 0, 0)
    middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    return where(np.isnan(ordered[-1]), np.nan, middle)


def argmin(a: Any, axis: int | None = None) -> Any:
    a = operand(a).ravel() if axis is None else np.moveaxis(operand(a), axis, -1)
    found = (a == reduce("minimum", a, -1, keepdims=True)) | (a != a)
    return reduce("minimum", where(found, np.arange(a.shape[-1]), np.inf), -1)


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    a, v = operand(a), operand(v)

    def passed(knot: Any, value: Any) -> Any:
        return np.logical_not(value <= knot if side == "left" else value < knot)

    if isinstance(a, Traced) or len(a) <= _COMPARED_KNOTS:
        return reduce("add", passed(a, np.expand_dims(v, -1)), -1)
    count: Any = 0
    for bit in reversed(range(len(a).bit_length())):
        further = np.minimum(count + (1 << bit), len(a))
        count = where(passed(take(a, further - 1), v), further, count)
    return count


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = operand(x), operand(xp), operand(fp)
    if len(xp) == 1:
        inside = fp[0] + np.zeros(shape_of(x))
    else:
        segment = np.searchsorted(xp[1:-1], x, side="right")
        slopes = np.diff(fp) / np.diff(xp)
        inside = take(slopes, segment) * (x - take(xp, segment)) + take(fp, segment)
    inside = where(
        x >= xp[-1], where(x > xp[-1], fp[-1] if right is None else right, fp[-1]), inside
    )
    return where(x < xp[0], fp[0] if left is None else left, inside)
