"""Fourier transforms, convolutions and recursive filters."""

import functools
import math
from typing import Any

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.complexes import join
from clsolvers.compiler.library.control import in_one_piece
from clsolvers.compiler.values.session import accept_tolerance, refuse, unsupported
from clsolvers.compiler.values.traced import (
    is_complex,
    is_traced,
    operand,
)

_LARGEST_RADIX = 64  # a larger prime goes through a convolution
_MOST_DIRECT_PRODUCTS = 20_000


def _butterfly(parts: list[Any]) -> Any:
    """The transform across the parts, laid end to end along the last axis but one."""
    if len(parts) == 2:
        return np.concatenate([parts[0] + parts[1], parts[0] - parts[1]], -2)
    if len(parts) == 4:
        even, odd, low, high = (
            parts[0] + parts[2],
            parts[1] + parts[3],
            parts[0] - parts[2],
            parts[1] - parts[3],
        )
        turned = join(high.imag, -high.real)
        return np.concatenate([even + odd, low + turned, even - odd, low - turned], -2)
    matrix = np.fft.fft(np.eye(len(parts)))
    found = np.einsum("qj,j...lr->...qlr", matrix, np.stack(parts))
    return found.reshape(*found.shape[:-3], -1, found.shape[-1])


def _by_chirp(z: Any) -> Any:
    """Bluestein's transform of any length, as a convolution of a length that is a power of two."""
    n = z.shape[-1]
    size = 1 << (2 * n - 2).bit_length()
    chirp = np.exp(-1j * np.pi * (np.arange(n) ** 2 % (2 * n)) / n)
    kernel = np.fft.fft(np.concatenate([chirp, np.zeros(size - 2 * n + 1), chirp[:0:-1]]).conj())
    return _backward(_forward(_resized(z * chirp, size)) * kernel)[..., :n] * (chirp / size)


def _forward(z: Any) -> Any:
    """Stockham's order: transforms of a growing length, of ever fewer interleaved sequences."""
    z = in_one_piece(z if is_complex(z) else join(z, np.zeros(z.shape)))
    stages = z[..., None, :]
    while (rest := stages.shape[-1]) > 1:
        radix = next((p for p in (4, *range(2, _LARGEST_RADIX)) if rest % p == 0), None)
        if radix is None:
            return _by_chirp(z)
        length = stages.shape[-2]
        parts = np.split(stages, radix, -1)
        for j in range(1, radix if length > 1 else 0):
            parts[j] = (
                parts[j] * np.exp(-2j * np.pi * j * np.arange(length) / (length * radix))[:, None]
            )
        stages = in_one_piece(_butterfly(parts))
    return stages[..., 0]


def _backward(z: Any) -> Any:
    return _forward(z)[..., -np.arange(z.shape[-1])]


def _resized(a: Any, n: int) -> Any:
    return np.pad(a[..., :n], [(0, 0)] * (a.ndim - 1) + [(0, max(n - a.shape[-1], 0))])


def _transform(
    name: str,
    a: Any,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = None,
    *_: Any,
    **__: Any,
) -> Any:
    a = np.moveaxis(operand(a), axis, -1)
    accept_tolerance(1e-14)
    n = n or (2 * a.shape[-1] - 2 if name == "irfft" else a.shape[-1])
    if name == "irfft":
        half = _resized(a, n // 2 + 1)
        a = np.concatenate([half, np.conj(half[..., (n - 1) // 2 : 0 : -1])], -1)
    is_inverse = name.startswith("i")
    found = (_backward if is_inverse else _forward)(_resized(a, n))
    found = found.real if name == "irfft" else found[..., : n // 2 + 1] if name == "rfft" else found
    if norm == "ortho" or is_inverse != (norm == "forward"):
        found = found * (1 / (math.sqrt(n) if norm == "ortho" else n))
    return np.moveaxis(found, -1, axis)


def _along_two(
    name: str, a: Any, s: Any = None, axes: Any = (-2, -1), norm: str | None = None
) -> Any:
    for n, axis in zip(s or (None, None), axes, strict=True):
        a = _transform(name, a, n, axis, norm)
    return a


def _convolve(in1: Any, in2: Any, mode: str = "full", *_: Any, **__: Any) -> Any:
    a, b = operand(in1), operand(in2)
    if a.ndim != 1 or b.ndim != 1:
        refuse(unsupported("a convolution in several dimensions"))
    accept_tolerance(1e-13)
    n = len(a) + len(b) - 1
    if len(a) * len(b) <= _MOST_DIRECT_PRODUCTS or min(len(a), len(b)) <= _LARGEST_RADIX:
        full = np.convolve(a, b)
    else:
        size = 1 << (n - 1).bit_length()
        spectra = [
            _transform("fft", each, size) if is_traced(each) else np.fft.fft(each, size)
            for each in (a, b)
        ]
        full = _transform("ifft", spectra[0] * spectra[1])[:n]
        full = full if is_complex(a) or is_complex(b) else full.real
    kept = {"full": n, "same": len(a), "valid": abs(len(a) - len(b)) + 1}[mode]
    return full[(n - kept) // 2 :][:kept]


def _lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """The transposed direct form II."""
    b, a, x = np.atleast_1d(operand(b)), np.atleast_1d(operand(a)), np.moveaxis(operand(x), axis, 0)
    if any(map(is_complex, (b, a, x))):
        refuse(unsupported("lfilter of complex numbers"))
    if len(a) == 1 and x.ndim == 1 and zi is None:
        return _convolve(x, b / a[0])[: len(x)]
    order = max(len(a), len(b), 2) - 1
    b, a = (_resized(each / a[0], order + 1).reshape(-1, *[1] * (x.ndim - 1)) for each in (b, a))
    delays = np.zeros((order, *x.shape[1:])) if zi is None else np.moveaxis(operand(zi), axis, 0)

    def step(delays: Any, sample: Any) -> tuple[Any, Any]:
        out = (b[0] * sample + delays[0]).reshape(x.shape[1:])
        shifted = np.concatenate([delays[1:], np.zeros((1, *x.shape[1:]))])
        return shifted + b[1:] * sample - a[1:] * out, out

    last, found = control.scan(step, delays, x * 1.0)
    found = np.moveaxis(found, 0, axis)
    return found if zi is None else (found, np.moveaxis(last, 0, axis))


def _shift(sign: int, x: Any, axes: Any = None) -> Any:
    x = operand(x)
    chosen = tuple(range(x.ndim) if axes is None else np.atleast_1d(axes))
    return np.roll(x, [sign * (x.shape[axis] // 2) for axis in chosen], chosen)


TABLE = {
    **{name: functools.partial(_transform, name) for name in ("fft", "ifft", "rfft", "irfft")},
    **{f"{name}2": functools.partial(_along_two, name) for name in ("fft", "ifft")},
    **dict.fromkeys(("convolve", "fftconvolve", "oaconvolve"), _convolve),
    "correlate": lambda a, b, mode="full", method=None: _convolve(
        a, np.conj(operand(b))[::-1], mode
    ),
    "fftshift": functools.partial(_shift, 1),
    "ifftshift": functools.partial(_shift, -1),
    "lfilter": _lfilter,
}
