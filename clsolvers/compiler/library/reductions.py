"""Sums, scans, contractions and look-ups of traced arrays: the graph's non-elementwise nodes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from clsolvers.compiler.graph.nodes import Index, Ref
from clsolvers.compiler.library.complexes import join, on_parts
from clsolvers.compiler.library.ufuncs import as_float, where
from clsolvers.compiler.values.session import current, refuse
from clsolvers.compiler.values.traced import (
    Selection,
    Traced,
    is_boolean,
    is_complex,
    is_piecemeal,
    is_traced,
    operand,
    reference,
    result,
    shape_of,
    to_cells,
)

_IDENTITIES = {"add": 0, "multiply": 1, "minimum": np.inf, "maximum": -np.inf}
_SMALL_CONTRACTION = 256
_MOST_COMPARED = 4096  # beyond, a traced array is read directly, and differentiated forwards
_LARGEST_TABLE = 1 << 23  # positions must be exact in float32


def reduce(operation: str, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    if isinstance(a, Selection):
        return reduce(operation, where(a.mask, a.values, _IDENTITIES[operation]))
    a, ufunc = operand(a), getattr(np, operation)
    if not isinstance(a, Traced):
        return ufunc.reduce(a, axis, keepdims=keepdims)
    axes = sorted(normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim))
    kept = tuple(n for k, n in enumerate(a.shape) if k not in axes)
    if a.boolean:
        a = as_float(a)
    if is_complex(a) and operation == "add":
        found = on_parts(functools.partial(reduce, operation), a, axes)
    elif is_complex(a) or not axes or is_piecemeal(a):
        layers = np.moveaxis(a, axes, range(len(axes))).reshape(-1, *kept).copy()
        found = functools.reduce(ufunc, layers)
    else:
        graph = current().graph
        found = result(graph.reduce(operation, a.shape, axes, reference(graph, a)), kept)
    if keepdims:
        return found.reshape([1 if k in axes else n for k, n in enumerate(a.shape)])
    return found


def scan(operation: str, a: Any, axis: int | None = None) -> Any:
    a = operand(a)
    if not is_traced(a):
        return getattr(np, operation).accumulate(a if axis is not None else np.ravel(a), axis or 0)
    if is_complex(a):
        if operation != "add":
            refuse("a cumulative product of complex numbers does not compile; write it as a loop")
        return on_parts(functools.partial(scan, operation), a, axis)
    a = a.ravel() if axis is None else np.moveaxis(a, axis, -1)
    graph = current().graph
    found = result(graph.node("scan", a.shape, (reference(graph, a),), operation).whole, a.shape)
    return found if axis is None else np.moveaxis(found, -1, axis)


def contract(
    operands: Sequence[Any], labels: Sequence[Sequence[Any]], output: Sequence[Any]
) -> Any:
    """Einstein summation. The product over all labels is never held in memory."""
    operands = [operand(value) for value in operands]
    for k, value in enumerate(operands):
        if is_complex(value):
            real, imag = (
                contract([*operands[:k], part, *operands[k + 1 :]], labels, output)
                for part in (value.real, value.imag)
            )
            return real + 1j * imag if is_complex(real) else join(real, imag)
    extents: dict[Any, int] = dict.fromkeys(output, 1)
    for value, names in zip(operands, labels, strict=True):
        for name, extent in zip(names, shape_of(value), strict=True):
            if extents.get(name, 1) not in (1, extent) and extent != 1:
                raise ValueError(f"shapes {[shape_of(v) for v in operands]} do not fit together")
            extents[name] = max(extents.get(name, 1), extent)
    space = tuple(extents.values())
    summed = range(len(output), len(space))
    if math.prod(space) <= _SMALL_CONTRACTION and any(map(is_piecemeal, operands)):
        grid = dict(zip(extents, np.indices(space), strict=True))
        spread = [
            value[tuple(grid[name] % n for name, n in zip(names, value.shape, strict=True))]
            if names
            else value
            for value, names in zip(operands, labels, strict=True)
        ]
        return reduce("add", functools.reduce(np.multiply, spread), tuple(summed))
    graph = current().graph
    factors = []
    for value, names in zip(operands, labels, strict=True):
        node, (offset, strides, table) = reference(graph, value)
        by_label = list(zip(names, strides, strict=True))
        steps = tuple(sum(step for name, step in by_label if name == label) for label in extents)
        factors.append(Ref(node, Index(offset, steps, table)))
    product = functools.reduce(lambda a, b: graph.map("multiply", space, (a, b)), factors)
    total = graph.reduce("add", space, summed, product) if summed else product
    return result(total, space[: len(output)])


def take(a: Any, indices: Any, axis: int | None = None) -> Any:
    """`numpy.take`, also at traced positions. Outside the array it gives NaN."""
    a, indices = operand(a), operand(indices)
    a = a.ravel() if axis is None else a
    if not is_traced(indices):
        return a[(slice(None),) * ((axis or 0) % a.ndim) + (indices,)]
    if axis or is_boolean(indices):
        refuse("only the first axis can be indexed by a value that depends on the variables")
    if is_complex(a):
        return on_parts(take, a, indices, 0)
    rows, width = len(a), a[0].size
    row = where(indices < 0, indices + rows, indices)
    row = row[(..., *[None] * (a.ndim - 1))]
    inside = (row >= 0) & (row < rows)
    if is_traced(a) and rows * np.size(to_cells(indices)) <= _MOST_COMPARED:
        hits = row[..., None] == np.arange(rows)
        return where(inside, reduce("add", where(hits, np.moveaxis(a, 0, -1), 0), -1), np.nan)
    flat = where(inside, row * width + np.arange(width).reshape(a.shape[1:]), a.size)
    if a.size >= _LARGEST_TABLE:
        refuse(f"a table indexed by the variables must have under {_LARGEST_TABLE:,} elements")
    graph = current().graph
    if is_traced(a):
        source = graph.map("copy", (a.size,), (reference(graph, a.ravel()),))
        return result(
            graph.node("pick", flat.shape, (reference(graph, flat), Ref(source.node))).whole,
            flat.shape,
        )
    table = np.asarray(a, np.float64).tobytes()
    return result(
        graph.node("lookup", flat.shape, (reference(graph, flat),), table).whole, flat.shape
    )
