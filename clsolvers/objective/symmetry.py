"""Finds out whether the variables form blocks that can change places, as atoms or circles do."""

from typing import NamedTuple

import numpy as np

from clsolvers.objective.box import Box
from clsolvers.objective.evaluator import Evaluator

_LARGEST_BLOCK, _FEWEST_BLOCKS = 4, 5  # the first as in relocation.cl


class Blocks(NamedTuple):
    size: int
    is_planar: bool  # all first coordinates come first


def interchangeable_blocks(evaluate: Evaluator, box: Box) -> Blocks | None:
    """None also if single variables can change places, since blocks then mean nothing."""
    dim, generator = box.dim, np.random.default_rng(0)
    if dim < 2 * _FEWEST_BLOCKS:
        return None
    sizes = [
        size
        for size in range(1, _LARGEST_BLOCK + 1)
        if dim % size == 0 and dim >= _FEWEST_BLOCKS * size
    ]
    layouts, orders = [], [np.arange(dim)]
    for blocks in (Blocks(size, is_planar) for size in sizes for is_planar in (False, True)):
        places = (
            np.arange(dim).reshape(blocks.size, -1).T
            if blocks.is_planar
            else np.arange(dim).reshape(-1, blocks.size)
        )
        order = np.empty(dim, int)
        # No block stays in its place, and it is no mere rotation, which any ring would allow.
        order[places] = np.roll(places, 1, axis=0)[[2, 1, 0, *range(3, len(places))]]
        if all((limits[order] == limits).all() for limits in (box.search_low, box.search_high)):
            layouts.append(blocks)
            orders.append(order)
    points = generator.uniform(box.search_low, box.search_high, (4, dim))
    values = evaluate(points[:, orders].reshape(-1, dim)).reshape(len(points), -1)
    rounding = np.sqrt(np.finfo(evaluate.runtime.dtype).eps)
    same = map(np.all, np.isclose(values[:, 1:], values[:, :1], rounding, 0).T)
    found = next((blocks for blocks, holds in zip(layouts, same, strict=True) if holds), None)
    return found if found and found.size > 1 else None
