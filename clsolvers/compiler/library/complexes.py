"""Elementwise functions of complex numbers, in terms of their real and imaginary parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.library.ufuncs import where, whole_power
from clsolvers.compiler.values.traced import (
    COMPLEX_UFUNCS,
    from_cells,
    is_complex,
    shape_of,
    to_cells,
)


def join(real: Any, imag: Any) -> Any:
    content = np.empty(np.broadcast_shapes(shape_of(real), shape_of(imag)), complex)
    content.real, content.imag = to_cells(real), to_cells(imag)
    return from_cells(content)


def on_parts(linear: Callable[..., Any], z: Any, *args: Any) -> Any:
    return join(linear(z.real, *args), linear(z.imag, *args))


def _imag(z: Any) -> Any:
    return z.imag if is_complex(z) else 0


def _add(a: Any, b: Any) -> Any:
    both = is_complex(a) and is_complex(b)
    return join(a.real + b.real, a.imag + b.imag if both else a.imag if is_complex(a) else b.imag)


def _multiply(a: Any, b: Any) -> Any:
    if not is_complex(a):
        a, b = b, a
    if not is_complex(b):
        return on_parts(np.multiply, a, b)
    return join(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _scaled(z: Any) -> tuple[Any, Any, Any]:
    """The parts over the larger one's size, and that size: their squares cannot overflow."""
    size = np.maximum(abs(z.real), abs(z.imag))
    usable = where((size > 0) & (size < np.inf), size, 1)
    return z.real / usable, z.imag / usable, usable


def _divide(a: Any, b: Any) -> Any:
    if not is_complex(b):
        return on_parts(np.divide, a, b)
    real, imag, size = _scaled(b)
    factor = 1 / ((real * real + imag * imag) * size)
    return a * join(real * factor, -imag * factor)


def _absolute(z: Any) -> Any:
    real, imag, size = _scaled(z)
    return size * np.sqrt(real * real + imag * imag)


def _sqrt(z: Any) -> Any:
    larger = np.sqrt((abs(z) + abs(z.real)) / 2)
    smaller = where(larger == 0, 0, abs(z.imag) / (2 * larger))
    right = z.real >= 0
    return join(where(right, larger, smaller), np.copysign(where(right, smaller, larger), z.imag))


def _exp(z: Any) -> Any:
    size = np.exp(z.real)
    return join(size * np.cos(z.imag), size * np.sin(z.imag))


def _power(base: Any, exponent: Any) -> Any:
    product = whole_power(base, exponent)
    if product is not None:
        return product
    return where((base == 0) & (exponent.real > 0), 0, np.exp(exponent * np.log(base + 0j)))


def _tanh(z: Any) -> Any:
    side = np.copysign(1, z.real)
    decay = np.exp(z * (-2 * side))
    return (1 - decay) / (1 + decay) * side


def _arcsin(z: Any) -> Any:
    """Kahan's form, which keeps to the right side of the branch cuts."""
    below, above = np.sqrt(join(1 - z.real, -z.imag)), np.sqrt(join(1 + z.real, z.imag))
    return join(np.arctan2(z.real, (below * above).real), np.arcsinh((np.conj(below) * above).imag))


COMPLEX_UFUNCS.update(
    add=_add,
    subtract=lambda a, b: a + np.negative(b),
    multiply=_multiply,
    divide=_divide,
    negative=lambda z: on_parts(np.negative, z),
    positive=lambda z: join(z.real, z.imag),
    conjugate=lambda z: join(z.real, -z.imag),
    square=lambda z: z * z,
    reciprocal=lambda z: 1 / z,
    absolute=_absolute,
    sqrt=_sqrt,
    exp=_exp,
    log=lambda z: join(np.log(abs(z)), np.arctan2(z.imag, z.real)),
    log10=lambda z: np.log(z) / np.log(10),
    power=_power,
    sinh=lambda z: join(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag)),
    cosh=lambda z: join(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag)),
    tanh=_tanh,
    sin=lambda z: -1j * np.sinh(1j * z),
    cos=lambda z: np.cosh(1j * z),
    tan=lambda z: -1j * np.tanh(1j * z),
    arcsin=_arcsin,
    arccos=lambda z: np.pi / 2 - _arcsin(z),
    arcsinh=lambda z: -1j * _arcsin(1j * z),
    arctanh=lambda z: (np.log(1 + z) - np.log(1 - z)) / 2,
    arctan=lambda z: -1j * np.arctanh(1j * z),
    expm1=lambda z: 2 * np.exp(z / 2) * np.sinh(z / 2),
    log1p=lambda z: np.log(1 + z),
    equal=lambda a, b: (a.real == b.real) & (_imag(a) == _imag(b)),
    not_equal=lambda a, b: (a.real != b.real) | (_imag(a) != _imag(b)),
    isnan=lambda z: np.isnan(z.real) | np.isnan(z.imag),
    isfinite=lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
    where=lambda c, a, b: join(where(c, a.real, b.real), where(c, _imag(a), _imag(b))),
)
