"""Runs both sides of an `if` that `rewriting` has turned into a call, and merges what they wrote."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from types import CellType, FunctionType, MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from clsolvers.compiler.trace.branches import Merge, has_effects, merged
from clsolvers.compiler.trace.state import MISSING
from clsolvers.compiler.values.cells import Cells
from clsolvers.compiler.values.session import current, refuse, storage_of
from clsolvers.compiler.values.traced import Array, Scalar, Traced, to_cells


def connect(is_and: bool, first: Any, second: Callable[[], Any]) -> Any:
    if isinstance(first, Scalar):
        return (np.logical_and if is_and else np.logical_or)(first, second())
    return second() if bool(first) == is_and else first


def negate(test: Any) -> Any:
    return np.logical_not(test) if isinstance(test, Scalar) else not test


class Outcome(NamedTuple):
    value: Any
    variables: list[Any]
    lists: list[list[Any]]
    arrays: dict[int, tuple[Cells, Cells]]  # each array that was written, and what it then held
    # Copies, by identity, of the variables' lists and arrays that were changed in place.
    changed: Mapping[int, Any] = MappingProxyType({})


def content(cell: CellType) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return MISSING


def assign(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is MISSING:
        del cell.cell_contents


class Changeable(NamedTuple):
    """The variables and lists that some code may change. Arrays are noted as they are written."""

    cells: list[CellType]
    lists: list[list[Any]]

    def as_they_are(self, value: Any = None) -> Outcome:
        return Outcome(
            value, list(map(content, self.cells)), [list(each) for each in self.lists], {}
        )

    def try_out(self, run: Callable[[], Any], guard: Any = True) -> Outcome:
        """Run it, note what it changed, and change that back."""
        session, before = current(), self.as_they_are()
        outer, overwritten = session.overwritten, dict[int, tuple[Any, Any]]()
        session.overwritten = overwritten
        session.guards.append(guard)
        try:
            after = self.as_they_are(run())
            changed = {
                id(each): each.copy()
                for each in after.variables
                if any(each is known for known in self.lists)
                or (isinstance(each, Array) and storage_of(each.cells)[0] in overwritten)
            }
            arrays = {key: (a, a.copy()) for key, (a, _) in overwritten.items()}
            return after._replace(arrays=arrays, changed=changed)
        finally:
            session.guards.pop()
            self.commit(before._replace(arrays=overwritten))
            session.overwritten = outer

    def commit(self, outcome: Outcome) -> Any:
        for cell, variable in zip(self.cells, outcome.variables, strict=True):
            assign(cell, variable)
        for each, items in zip(self.lists, outcome.lists, strict=True):
            each[:] = items
        for array, held in list(outcome.arrays.values()):
            current().before_writing(array)
            array[...] = held
        return outcome.value


def _strictly_merged(test: Scalar, a: Any, b: Any) -> Any:
    if a is MISSING or b is MISSING:  # a name that one side uses for itself
        return b if a is MISSING else a
    found = merged(test, a, b)
    if found is MISSING:
        refuse("the sides of a branch in a loop give values of different kinds or sizes")
    return found


def merge_outcomes(
    test: Scalar, yes: Outcome, no: Outcome, of_variables: Merge = _strictly_merged
) -> Outcome:
    def of_variable(a: Any, b: Any) -> Any:
        """One side may have changed in place what the other has replaced."""
        if a is not b:
            a, b = yes.changed.get(id(a), a), no.changed.get(id(b), b)
        return of_variables(test, a, b)

    arrays = {}
    for key, (array, _) in {**yes.arrays, **no.arrays}.items():
        a, b = (side.arrays.get(key, (array, array))[1] for side in (yes, no))
        differs = (a[..., None].view(np.int64) != b[..., None].view(np.int64)).any(axis=-1)
        arrays[key] = array, a.copy()
        arrays[key][1][differs] = to_cells(merged(test, Array(a[differs]), Array(b[differs])))
    return Outcome(
        _strictly_merged(test, yes.value, no.value),
        [of_variable(*sides) for sides in zip(yes.variables, no.variables, strict=True)],
        [_strictly_merged(test, *sides) for sides in zip(yes.lists, no.lists, strict=True)],
        arrays,
    )


def cells_of(*functions: FunctionType) -> dict[str, CellType]:
    return {
        name: cell
        for each in functions
        for name, cell in zip(each.__code__.co_freevars, each.__closure__ or (), strict=True)
    }


def join(
    test: Any,
    then: FunctionType,
    otherwise: FunctionType,
    assigned: Sequence[str] = (),
    holders: Sequence[Any] = (),
) -> Any:
    """`assigned` names the variables that the sides assign, and `holders` are what they index into."""
    reached = cells_of(then, otherwise)
    cells = [reached[name] for name in assigned]
    changeable = [value for value in (*map(content, cells), *holders) if value is not MISSING]
    helpers = [
        value.__code__
        for value in map(content, reached.values())
        if isinstance(value, FunctionType)
    ]
    can_undo = all(isinstance(v, Traced | Number | np.generic | list | tuple) for v in changeable)
    if not isinstance(test, Scalar) or not can_undo or any(map(has_effects, helpers)):
        return (then if test else otherwise)()

    session, entered = current(), len(current().entered)
    state = Changeable(cells, [value for value in changeable if isinstance(value, list)])
    yes, no = state.try_out(then, test), state.try_out(otherwise, np.logical_not(test))
    if any(map(has_effects, session.entered[entered:])):
        refuse("a branch in a loop calls a function with side effects; choose with numpy.where")
    return state.commit(merge_outcomes(test, yes, no))
