"""Runs both sides of an `if` that `rewriting` has turned into a call, and merges what they wrote."""

import contextlib
from collections.abc import Callable, Sequence
from numbers import Number
from types import CellType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from clsolvers.compiler.trace.branches import has_effects, merged
from clsolvers.compiler.trace.state import MISSING
from clsolvers.compiler.values.cells import Cells
from clsolvers.compiler.values.session import current, refuse
from clsolvers.compiler.values.traced import Array, Scalar, Traced


def connect(is_and: bool, first: Any, second: Callable[[], Any]) -> Any:
    if isinstance(first, Scalar):
        return (np.logical_and if is_and else np.logical_or)(first, second())
    return second() if bool(first) == is_and else first


def negate(test: Any) -> Any:
    return np.logical_not(test) if isinstance(test, Scalar) else not test


class _Outcome(NamedTuple):
    value: Any
    variables: list[Any]
    lists: list[list[Any]]
    arrays: dict[int, tuple[Cells, Cells]]  # each array that was written, and what it then held


def _content(cell: CellType) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return MISSING


def _assign(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is MISSING:
        del cell.cell_contents


def _try_out(side: Callable[[], Any], cells: list[CellType], lists: list[list[Any]]) -> _Outcome:
    """Run a side, note what it changed, and change that back."""
    session = current()
    variables, items = list(map(_content, cells)), [list(each) for each in lists]
    outer, session.overwritten = session.overwritten, {}
    entered = len(session.entered)
    value = side()
    overwritten, session.overwritten = session.overwritten, outer
    if any(map(has_effects, session.entered[entered:])):
        refuse("a branch in a loop calls a function with side effects; choose with numpy.where")
    arrays = {key: (array, array.copy()) for key, (array, _) in overwritten.items()}
    outcome = _Outcome(value, list(map(_content, cells)), [list(each) for each in lists], arrays)
    for cell, variable in zip(cells, variables, strict=True):
        _assign(cell, variable)
    for each, before in zip(lists, items, strict=True):
        each[:] = before
    for array, content in overwritten.values():
        array[...] = content
    return outcome


def join(
    test: Any,
    then: FunctionType,
    otherwise: FunctionType,
    assigned: Sequence[str] = (),
    holders: Sequence[Any] = (),
) -> Any:
    """`assigned` names the variables that the sides assign, and `holders` are what they index into."""
    reached = {
        name: cell
        for side in (then, otherwise)
        for name, cell in zip(side.__code__.co_freevars, side.__closure__ or (), strict=True)
    }
    cells = [reached[name] for name in assigned]
    changeable = [value for value in (*map(_content, cells), *holders) if value is not MISSING]
    helpers = [
        value.__code__
        for value in map(_content, reached.values())
        if isinstance(value, FunctionType)
    ]
    can_undo = all(isinstance(v, Traced | Number | np.generic | list | tuple) for v in changeable)
    if not isinstance(test, Scalar) or not can_undo or any(map(has_effects, helpers)):
        return (then if test else otherwise)()

    def choose(a: Any, b: Any) -> Any:
        if a is MISSING or b is MISSING:  # a name that one side uses for itself
            return b if a is MISSING else a
        found = merged(test, a, b)
        if found is MISSING:
            refuse("the sides of a branch in a loop give values of different kinds or sizes")
        return found

    lists = [value for value in changeable if isinstance(value, list)]
    yes, no = _try_out(then, cells, lists), _try_out(otherwise, cells, lists)
    for key, (array, _) in {**yes.arrays, **no.arrays}.items():
        a, b = (side.arrays.get(key, (array, array))[1] for side in (yes, no))
        differs = (a[..., None].view(np.int64) != b[..., None].view(np.int64)).any(axis=-1)
        Array(array)[differs] = choose(Array(a[differs]), Array(b[differs]))
    for each, *sides in zip(lists, yes.lists, no.lists, strict=True):
        each[:] = choose(*sides)
    for cell, *sides in zip(cells, yes.variables, no.variables, strict=True):
        _assign(cell, choose(*sides))
    return choose(yes.value, no.value)
