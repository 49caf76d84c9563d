"""Runs a `while` or `for` that `rewriting` has turned into a function of one turn.

Turns are simply run, each with its branches merged, for as long as it is certain that they happen.
Once that depends on the variables, the rest becomes a loop node. A `for` over anything but a count
goes on turn by turn, each taking effect only where the loop has not been left.
"""

import dis
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from numbers import Number
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.trace.branches import merged
from clsolvers.compiler.trace.joins import (
    Changeable,
    Outcome,
    assign,
    cells_of,
    content,
    merge_outcomes,
)
from clsolvers.compiler.trace.state import MISSING, Unusable
from clsolvers.compiler.values.session import current, refuse
from clsolvers.compiler.values.traced import Array, Scalar, Selection, Traced, is_traced, to_cells

GOES_ON, BROKE, ENDED, RETURNED, RAISED = range(5)
_MOST_UNROLLED_TURNS = 8
_MOST_ATTEMPTS = 6

Slot = tuple[str, int]  # a "variable", a "list" or an "array", and its number or key


class Exit(NamedTuple):
    """How a loop was left. A test of `ended` or `returned` may branch."""

    ended: Any
    returned: Any
    value: Any


class _WiderError(Exception):
    """A turn changed something that was not being carried."""


def _is_numeric(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, Traced | Number | np.generic | np.ndarray) and not isinstance(
        value, Selection
    )


def _leniently_merged(test: Scalar, a: Any, b: Any) -> Any:
    """Before its first turn, a loop's variable may be absent, None, or a number in place of an array."""
    if a is MISSING or b is MISSING or a is None or b is None:
        return b if a is MISSING or (a is None and b is not MISSING) else a
    found = merged(test, a, b)
    if found is MISSING and _is_numeric(a) and _is_numeric(b) and 0 in (np.ndim(a), np.ndim(b)):
        return where(test, a, b)
    return (
        Unusable("a variable holds unlike values on the branches of a loop")
        if found is MISSING
        else found
    )


@functools.lru_cache(1024)
def _writes_outside(code: CodeType) -> bool:
    stores = ("STORE_GLOBAL",) if code.co_name == "__init__" else ("STORE_GLOBAL", "STORE_ATTR")
    return any(op.opname in stores for op in dis.get_instructions(code))


def _was_raised_on_purpose(error: Exception) -> bool:
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    is_ours = last is None or last.tb_frame.f_globals.get("__name__", "").startswith("clsolvers.")
    return (
        not is_ours
        and last is not None
        and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    )


class _Loop:
    def __init__(self, turn: FunctionType, assigned: Sequence[str], holders: Sequence[str]) -> None:
        reached = cells_of(turn)
        self._turn = turn
        self._held = [content(reached[name]) for name in holders if name in reached]
        self.signal, self.value = CellType(GOES_ON), CellType()
        cells = [self.signal, self.value, *(reached[name] for name in assigned)]
        self._state = Changeable(cells, [each for each in self._held if isinstance(each, list)])
        self._slots: dict[Slot, Any] = {}  # each with the array, or with an example of its values
        self._written: dict[int, Any] = {}  # the arrays that earlier turns have written
        self.error: Exception | None = None

    def _run(self, item: Any, may_fail: Callable[[], bool]) -> None:
        try:
            signal, *value = self._turn(item)
        except Exception as error:
            if not (may_fail() and _was_raised_on_purpose(error)):
                raise
            signal, value, self.error = RAISED, [], error
        assign(self.signal, signal)
        if value:
            assign(self.value, value[0])

    def _attempt(self, item: Any, guard: Any, *, is_doubtful: bool) -> Outcome:
        """What a turn would do. It `is_doubtful` if it happens for some values of the variables only."""
        session = current()
        entered, decided, runs = len(session.entered), len(session.decided), itertools.count()

        def may_fail() -> bool:
            return is_doubtful or len(session.decided) > decided

        def run() -> Outcome:
            next(runs)
            return self._state.try_out(lambda: self._run(item, may_fail), guard)

        found: Outcome = session.region(
            run, functools.partial(merge_outcomes, of_variables=_leniently_merged)
        )
        can_undo = all(
            v is MISSING or isinstance(v, Traced | list) for v in self._held
        ) and not any(map(_writes_outside, (self._turn.__code__, *session.entered[entered:])))
        if (is_doubtful or next(runs) > 1) and not can_undo:
            refuse(
                "a loop that branches on the variables has side effects on objects, dicts or globals"
            )
        return found

    def _note_changes(self, before: Outcome, after: Outcome) -> bool:
        """Whether there may be more to carry than was known. An array that two turns have both
        written is older than they are."""
        known = len(self._slots)
        for k, (old, new) in enumerate(zip(before.variables, after.variables, strict=True)):
            if old is not new and _is_numeric(new):
                self._slots.setdefault(("variable", k), new)
        for k, (old, new) in enumerate(zip(before.lists, after.lists, strict=True)):
            if list(map(id, old)) != list(map(id, new)):
                self._slots.setdefault(("list", k), new)
        is_unsure = bool(after.arrays) and not self._written
        for key, (array, _) in after.arrays.items():
            if key in self._written:
                self._slots.setdefault(("array", key), array)
            self._written[key] = array
        return is_unsure or len(self._slots) > known

    def take(self, item: Any) -> None:
        signal, before = content(self.signal), self._state.as_they_are()
        runs = signal == GOES_ON
        after = self._attempt(item, runs, is_doubtful=is_traced(signal))
        if is_traced(signal):
            after = merge_outcomes(runs, after, before, _leniently_merged)
        if is_traced(after.variables[0]):
            self._note_changes(before, after)
        self._state.commit(after)

    def _read(self, outcome: Outcome) -> list[Any]:
        values: list[Any] = []
        for (kind, k), example in self._slots.items():
            if kind == "array":
                values.append(Array(outcome.arrays.get(k, (example, example))[1].copy()))
            else:
                found = (outcome.variables if kind == "variable" else outcome.lists)[k]
                if kind == "list" and not _is_numeric(found):
                    refuse(
                        "a list of objects changes in a loop whose length depends on the variables"
                    )
                values.append(found if _is_numeric(found) else _unknown_like(example))
        return values

    def _holding(self, values: list[Any]) -> Outcome:
        outcome = self._state.as_they_are()
        for ((kind, k), example), value in zip(self._slots.items(), values, strict=True):
            if kind == "array":
                outcome.arrays[k] = example, to_cells(value)
            else:
                (outcome.variables if kind == "variable" else outcome.lists)[k] = value
        return outcome

    def take_the_rest(self, counts: range | None) -> None:
        def step(carried: tuple[list[Any], Any]) -> tuple[Any, Any]:
            values, count = carried
            results = []

            def run() -> None:
                self._state.commit(self._holding(values))
                before = self._state.as_they_are()
                after = self._attempt(count if counts else None, True, is_doubtful=True)
                if self._note_changes(before, after):
                    raise _WiderError
                results.extend([self._read(after), after.variables[0] == GOES_ON])

            self._state.try_out(run)
            if counts is None:
                return (results[0], count), results[1]
            return (results[0], count + counts.step), np.logical_and(
                results[1], count != counts[-1]
            )

        session = current()
        for _ in range(_MOST_ATTEMPTS):
            try:
                first = self._read(self._state.as_they_are()), counts[0] if counts else 0
                most = len(counts) if counts and len(counts) <= 1000 else None
                (last, _), exhausted = control.while_loop(
                    step, first, content(self.signal) == GOES_ON, most=most
                )
            except _WiderError:
                continue
            self._state.commit(self._holding(last))
            if not session.loop_depth:  # otherwise, the outer loop runs out with it
                session.failures.append(exhausted)
            return
        refuse("a loop whose length depends on the variables keeps changing other things")


def _unknown_like(example: Any) -> Any:
    if type(example) in (list, tuple):
        return type(example)(map(_unknown_like, example))
    return np.full(np.shape(example), np.nan)


def loop(
    turn: FunctionType,
    assigned: Sequence[str],
    holders: Sequence[str],
    items: Iterable[Any] | None = None,
    is_count: bool = False,
) -> Exit:
    """`turn(item)` gives a signal, and after RETURNED a value. A `while` has no `items`. Where the
    item `is_count`, it indexes nothing, and so may be traced."""
    state, session = _Loop(turn, assigned, holders), current()
    for done, item in enumerate(itertools.repeat(None) if items is None else items, 1):
        state.take(item)
        signal = content(state.signal)
        if not is_traced(signal) and signal != GOES_ON:
            break
        rest = items[done:] if is_count and isinstance(items, range) else None
        if is_traced(signal) and (items is None or len(rest or ()) > _MOST_UNROLLED_TURNS):
            state.take_the_rest(rest)
            break
    signal = content(state.signal)
    if state.error is not None:
        control.fail_if(signal == RAISED, state.error, 0.0)
        if not session.loop_depth and is_traced(signal):
            session.failures.append(np.logical_and(signal == RAISED, control.path_condition()))
    value = content(state.value)
    exits = (
        np.logical_or(signal == GOES_ON, signal == ENDED),
        value is not MISSING and signal == RETURNED,
    )
    session.loop_exits.update(each.ref for each in exits if isinstance(each, Scalar))
    return Exit(*exits, value)
