"""Matrix and vector products of traced arrays."""

from typing import Any

import numpy as np

from clsolvers.compiler.library.reductions import contract, reduce
from clsolvers.compiler.values.session import refuse
from clsolvers.compiler.values.traced import (
    Selection,
    operand,
    shape_of,
)


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = operand(a), operand(b)
    first, second = list(range(len(shape_of(a)))), [-1 - k for k in range(len(shape_of(b)))]
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    for i, j in zip(*pairs, strict=True):
        if a.shape[i] != b.shape[j]:
            raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned")
        second[j] = first[i]
    free = [label for label in first + second if (label in first) != (label in second)]
    return contract((a, b), (first, second), free)


def dot(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if isinstance(a, Selection):
        return reduce("add", a * b)
    if not shape_of(a) or not shape_of(b):
        return a * b
    return tensordot(a, b, (-1, max(b.ndim - 2, 0)))


def matmul(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if isinstance(a, Selection) or b.ndim <= 2 or a.ndim == 1:
        return dot(a, b)
    return einsum("...ij,...jk->...ik", a, b)


def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        refuse("numpy.einsum compiles with its subscripts in a string")
    operands = tuple(map(operand, operands))
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")

    def labelled(letters: str, ndim: int) -> list[Any]:
        before, dots, after = letters.partition("...")
        return [*before, *range(len(before + after) - ndim if dots else 0, 0), *after]

    labels = [
        labelled(s, len(shape_of(v))) for s, v in zip(inputs.split(","), operands, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    batch = len({label for names in labels for label in names if isinstance(label, int)})
    return contract(operands, labels, labelled(output, batch + len(output.replace("...", ""))))


def cross(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        refuse("numpy.cross compiles for vectors of three elements")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    v, a = sorted((operand(a), operand(v)), key=len)
    n = len(v)
    windows = np.arange(len(a) + n - 1)[:, None] + np.arange(n)
    start, count = {
        "full": (0, None),
        "same": ((n - 1) // 2, len(a)),
        "valid": (n - 1, len(a) - n + 1),
    }[mode]
    return dot(np.pad(a, n - 1)[windows[start:][:count]], v[::-1])
