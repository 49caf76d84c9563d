"""pandas' `Series` and `DataFrame`, able to hold traced values.

A real pandas object holds the cells, so pandas itself does all indexing, shifting and aligning, and
everything whatever for as long as nothing in it is traced.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import current, refuse, unsupported
from clsolvers.compiler.values.traced import (
    Array,
    Wrapper,
    apply,
    from_cells,
    is_boolean,
    is_traced,
    operand,
    plain,
    shape_of,
    to_cells,
)

_MOVING = frozenset(
    """shift copy head tail reindex reset_index set_index rename drop sort_index transpose T to_frame
        squeeze get assign values to_numpy tolist to_list item items iterrows itertuples astype index
        columns name empty keys dtypes""".split()
)
_REDUCTIONS = ("sum", "prod", "mean", "var", "std", "min", "max", "count", "cumsum", "cumprod")
_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "truediv": np.divide,
    "pow": np.power,
}


def wrapped(value: Any) -> Any:
    return _Labelled(value.copy()) if isinstance(value, pd.Series | pd.DataFrame) else value


def _taken_in(value: Any) -> Any:
    """For what pandas returns."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return _Labelled(value)
    if type(value) in (list, tuple):
        return type(value)(map(_taken_in, value))
    if isinstance(value, Iterator):
        return map(_taken_in, value)
    return from_cells(value.copy() if type(value) is np.ndarray else value)


def _given(value: Any) -> Any:
    """For what pandas is passed."""
    if isinstance(value, _Labelled):
        return value._frame
    if isinstance(value, dict):
        return {key: _given(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_given, value))
    return to_cells(value) if is_traced(value) else plain(value)


def _call(function: Any, *args: Any, **options: Any) -> Any:
    return _taken_in(function(*_given(args), **_given(options)))


class _Indexer:
    def __init__(self, owner: "_Labelled", name: str | None) -> None:
        self._owner, self._name = owner, name

    def _real(self, key: Any) -> Any:
        if is_traced(key):
            refuse(
                "a pandas object is indexed by a value that depends on the variables; use numpy.where"
            )
        return getattr(self._owner._frame, self._name) if self._name else self._owner._frame

    def __getitem__(self, key: Any) -> Any:
        return _taken_in(self._real(key)[_given(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        current().array_writes += 1
        if current().overwritten is not None:
            refuse(
                "a pandas object is written to under a branch on the variables; use a NumPy array"
            )
        if is_traced(value) and self._owner._frame.ndim == 1 and self._owner._frame.dtype != float:
            self._owner._frame = self._owner._frame.astype(float)
        self._real(key)[_given(key)] = _given(value)


class _Labelled(Wrapper):
    __slots__ = ("_frame", "_is_truth")

    def __init__(self, frame: Any, *, is_truth: bool = False) -> None:
        self._frame, self._is_truth = frame, is_truth

    @property
    def cells(self) -> Any:  # type: ignore[override]
        frame = (
            self._frame if self._frame.ndim == 1 else self._frame.select_dtypes(["number", "bool"])
        )
        values = frame.to_numpy()
        if values.dtype.kind in "biuf" or frame.ndim == 2:
            return values.astype(float, copy=False)
        return values if values.dtype.kind == "c" else np.zeros(len(values))

    @property
    def boolean(self) -> bool:  # type: ignore[override]
        return self._is_truth or (self._frame.ndim == 1 and self._frame.dtype == bool)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self._frame.shape)

    def unwrapped(self) -> Any:
        return self._frame

    def version_of(self, name: str) -> Callable[..., Any] | None:
        return functools.partial(self._reduced, name, ddof=0) if name in _REDUCTIONS else None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self._needs_number() if is_traced(self) else np.array(self._frame, dtype)

    def __iter__(self) -> Iterator[Any]:
        return map(_taken_in, self._frame)

    def __contains__(self, key: Any) -> bool:
        return key in self._frame

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key) and self.ndim == 1 and not isinstance(key, slice):
            return Array(self.cells.copy())[operand(key)]
        return _Indexer(self, None)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        if key is Ellipsis:  # an operator in place
            self._frame = value._frame if isinstance(value, _Labelled) else self._like(value)._frame
        elif is_traced(key) and is_boolean(key):
            self[...] = where(key, value, self)
        else:
            _Indexer(self, None)[key] = value

    def _like(self, values: Any) -> "_Labelled":
        frame, cells = self._frame, np.array(np.broadcast_to(to_cells(values), self.shape))
        labels = {"columns": frame.columns} if frame.ndim == 2 else {"name": frame.name}
        return _Labelled(type(frame)(cells, frame.index, **labels), is_truth=is_boolean(values))

    def ufunc(self, function: Any, args: tuple[Any, ...]) -> Any:
        if not is_traced(args):
            name = _AS_OPERATORS.get(function)
            return _call(getattr(operator, name) if name else function, *args)
        args = tuple(_Labelled(a) if isinstance(a, pd.Series | pd.DataFrame) else a for a in args)
        first, labelled = self, [a for a in args if isinstance(a, _Labelled)]
        if len(labelled) == 2:
            one, other = labelled
            is_mixed = one.ndim != other.ndim
            table, rest = (other, one) if one.ndim < other.ndim else (one, other)
            frames = table._frame.align(rest._frame, axis=1 if is_mixed else None)
            first, second = (
                _Labelled(f, is_truth=old._is_truth)
                for f, old in zip(frames, (table, rest), strict=True)
            )
            args = tuple(first if a is table else second for a in args)
        return first._like(apply(function, *args))

    def _reduced(
        self, name: str, axis: Any = 0, *_: Any, skipna: bool = True, ddof: int = 1, **__: Any
    ) -> Any:
        """As pandas does, these leave out NaN."""
        values, axis = operand(self), {"index": 0, "columns": 1}.get(axis, axis)
        is_there = values == values if skipna else np.ones(self.shape, bool)
        count = np.sum(is_there, axis)
        if name in ("mean", "var", "std"):
            found = np.sum(where(is_there, values, 0), axis) / count
            if name != "mean":
                offsets = values - (found if axis is None else np.expand_dims(found, axis))
                found = np.sum(where(is_there, offsets**2, 0), axis) / (count - ddof)
                found = np.sqrt(found) if name == "std" else found
        elif name == "count":
            found = count
        else:
            neutral = {"min": np.inf, "max": -np.inf, "prod": 1, "cumprod": 1}.get(name, 0)
            found = getattr(np, name)(where(is_there, values, neutral), axis)
        if name.startswith("cum"):
            return self._like(where(is_there, found, np.nan))
        return (
            _Labelled(pd.Series(to_cells(found), self._frame.axes[1 - axis]))
            if shape_of(found)
            else found
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("iloc", "loc", "at", "iat"):
            return _Indexer(self, name)
        member = getattr(self._frame, name)
        is_moving = name in _MOVING or name in getattr(self._frame, "columns", ())
        if not callable(member) and (is_moving or not is_traced(self)):
            return _taken_in(member)
        if not callable(member):
            return getattr(operand(self), name)

        def method(*args: Any, **options: Any) -> Any:
            if is_moving or not is_traced((self, args, options)):
                return _call(member, *args, **options)
            return self._traced_method(name)(*args, **options)

        return method

    def _traced_method(self, name: str) -> Any:
        if name in _REDUCTIONS:
            return functools.partial(self._reduced, name)
        if name in _OPERATORS:
            return functools.partial(_OPERATORS[name], self)
        methods = {
            "abs": lambda: abs(self),
            "isna": lambda: self != self,
            "notna": lambda: self == self,
            "diff": lambda periods=1: self - self.shift(periods),
            "pct_change": lambda periods=1: self / self.shift(periods) - 1,
            "fillna": lambda value: self._like(where(self != self, value, self)),
            "where": lambda cond, other=np.nan: self._like(where(cond, self, other)),
            "mask": lambda cond, other=np.nan: self._like(where(cond, other, self)),
            "clip": lambda lower=None, upper=None: self._like(np.clip(operand(self), lower, upper)),
            "dot": lambda other: (
                _taken_in(pd.Series(to_cells(found), self._frame.index))
                if shape_of(found := operand(self) @ operand(other))
                else found
            ),
            "dropna": lambda: Array(self.cells.copy())[operand(self == self)],
            "any": lambda: np.any(operand(self)),
            "all": lambda: np.all(operand(self)),
        }
        return methods.get(name) or refuse(unsupported(f"pandas' {name}"))


# For text, dates and categories, pandas has operators where NumPy has no ufuncs.
_AS_OPERATORS: dict[Any, str] = {
    **{
        np.equal: "eq",
        np.not_equal: "ne",
        np.less: "lt",
        np.less_equal: "le",
        np.greater: "gt",
        np.greater_equal: "ge",
    },
    **{np.add: "add", np.subtract: "sub", np.invert: "invert"},
}

TABLE = {
    name: functools.partial(_call, getattr(pd, name)) for name in ("Series", "DataFrame", "concat")
}
