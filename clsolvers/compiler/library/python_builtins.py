"""Python's built-in functions, for arguments that may be traced."""

import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from clsolvers.compiler.library.movers import astype
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import current, here, refuse
from clsolvers.compiler.values.traced import (
    UNKNOWN_TEXT,
    Array,
    Scalar,
    Selection,
    Traced,
    is_traced,
    operand,
    plain,
)

_SCALAR_TYPES = (float, int, complex, np.float64, np.float32, np.int64, np.int32, np.complex128)


def _is_vector(value: Any) -> bool:
    return isinstance(value, Selection) or (isinstance(value, Array) and value.ndim == 1)


def _sum(terms: Iterable[Any], start: Any = 0) -> Any:
    if _is_vector(terms) and is_traced(terms):
        return start + np.sum(terms)  # type: ignore[call-overload]
    return sum(terms, start)


def _extreme(original: Any, beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def run(*args: Any, **options: Any) -> Any:
        if len(args) == 1 and isinstance(args[0], Selection):
            return getattr(args[0], original.__name__)()
        items = list(args[0] if len(args) == 1 else args)
        if "key" in options or not is_traced(items) or isinstance(items[0], list | tuple):
            return original(items, **options)
        # Not numpy.maximum: Python keeps the earlier value when either is NaN.
        return functools.reduce(lambda best, item: where(beats(item, best), item, best), items)

    return run


def _quantifier(original: Any, whole: Any) -> Callable[[Iterable[Any]], Any]:
    def run(items: Iterable[Any]) -> Any:
        if isinstance(items, Traced):
            return whole(items)
        traced = []
        for item in items:
            if isinstance(item, Scalar):
                traced.append(item)
            elif original([item]) != original([]):
                return original([item])
        return whole(operand(traced)) if traced else original([])

    return run


def _sorted(items: Iterable[Any], *, key: Any = None, reverse: bool = False) -> list[Any]:
    items = list(items)
    if key or not is_traced(items) or not all(isinstance(i, Scalar | int | float) for i in items):
        return sorted(items, key=key, reverse=reverse)
    return list(np.sort(operand(items)))[:: -1 if reverse else 1]


def _len(value: Any) -> Any:
    return value.size if isinstance(value, Selection) else len(value)


def _print(*_: Any, file: Any = None, **__: Any) -> None:
    session = current()
    session.printed_at = session.printed_at or here()


def convert(kind: Any, *args: Any, **options: Any) -> Any:
    """Call one of the scalar types."""
    if args and isinstance(args[0], str) and UNKNOWN_TEXT in args[0]:
        refuse("a value that depends on the variables is turned into text, and read back")
    if not is_traced(args):
        return kind(*plain(args), **options)
    value = operand(args[0] + 1j * args[1] if len(args) == 2 else args[0])
    return astype(value.item() if kind in (float, int, complex) else value, kind)


def is_scalar_type(value: Any) -> bool:
    return any(value is kind for kind in _SCALAR_TYPES)


def example_of(value: Any) -> Any:
    """A plain value of the type that a traced one stands for."""
    if not isinstance(value, Traced):
        return value
    is_array = isinstance(value, Selection) or value.ndim
    return np.zeros(1, value.dtype) if is_array else value.dtype.type()


def caller_of_super() -> tuple[type, Any]:
    """The class and the instance that a bare `super()`, two frames up, refers to."""
    frame = sys._getframe(2)
    return frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]


STAND_INS: dict[str, Any] = {
    "sum": _sum,
    "max": _extreme(max, lambda item, best: item > best),
    "min": _extreme(min, lambda item, best: item < best),
    "any": _quantifier(any, np.any),
    "all": _quantifier(all, np.all),
    "sorted": _sorted,
    "len": _len,
    "print": _print,
}
