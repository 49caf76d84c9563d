"""Follows both sides of every branch on a traced condition, and merges the results.

Paths multiply. So a call to a function without side effects merges its own paths as it returns,
and thirty calls with one branch each cost sixty short paths instead of a billion long ones.
"""

import contextlib
import dis
import functools
import types
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np

from clsolvers.compiler.graph.nodes import Ref
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.trace.state import MISSING
from clsolvers.compiler.values.session import current, is_within_try, refuse
from clsolvers.compiler.values.traced import Scalar, Traced, shape_of

MOST_PATHS = 256

_STORES = frozenset({"STORE_ATTR", "STORE_GLOBAL", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"})
MUTATORS = frozenset(
    """append extend insert pop remove clear update add setdefault sort reverse setattr
        next""".split()
)
_UNSET: Any = object()
_NAN_ONLY: Any = object()  # the outcome of a failing path that only a NaN can take


Merge = Callable[[Scalar, Any, Any], Any]


class _Unmergeable(BaseException):
    """A function's paths cannot be merged where it returns."""


class _StartOver(BaseException):
    """Trace again, leaving that function's paths to its caller."""


@functools.lru_cache(1024)
def has_effects(code: types.CodeType) -> bool:
    return (
        bool(MUTATORS.intersection(code.co_names))
        or any(
            op.opname in _STORES or (op.opname == "STORE_DEREF" and op.argval in code.co_freevars)
            for op in dis.get_instructions(code)
        )
        or any(has_effects(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    )


@dataclass
class _Fork:
    condition: Scalar
    if_true: Any = _UNSET  # set once the true side has been followed to its end


@dataclass
class _Call:
    forks: list[_Fork] = field(default_factory=list)
    depth: int = 0  # forks passed on the current path
    paths: int = 1


class Explorer:
    def __init__(self, most_paths: int) -> None:
        self._most_paths = most_paths
        self._calls: list[_Call] = []
        self.decided: dict[Ref, bool] = {}
        self._unmergeable: set[types.CodeType] = set()

    def decide(self, condition: Scalar) -> bool:
        if condition.ref not in self.decided:
            call = self._calls[-1]
            if call.depth == len(call.forks):
                call.forks.append(_Fork(condition))
                call.paths += 1
                if call.paths > self._most_paths:
                    current().too_many_paths = True
                    refuse(
                        f"branches on the variables give more than {MOST_PATHS} paths; choose with "
                        "numpy.where, or move the branch into a helper function"
                    )
            self.decided[condition.ref] = call.forks[call.depth].if_true is _UNSET
            call.depth += 1
        return self.decided[condition.ref]

    def explore_all(self, run: Callable[[], Any]) -> Any:
        """The merged result of the whole objective; `run` must start afresh each time."""
        while True:
            self.decided.clear()
            with contextlib.suppress(_StartOver):
                return self._paths(run, lambda: True)

    def explore_call(self, function: Any, run: Callable[[], Any], args: tuple[Any, ...]) -> Any:
        code = function.__code__
        current().entered.append(code)
        if code in self._unmergeable:
            return run()
        entered, writes = len(current().entered) - 1, current().array_writes

        def is_repeatable() -> bool:
            return not (
                current().array_writes != writes
                or any(map(has_effects, set(current().entered[entered:])))
                or any(isinstance(arg, types.FunctionType | Iterator) for arg in args)
            )

        try:
            return self._paths(run, is_repeatable)
        except _Unmergeable:
            self._unmergeable.add(code)
            raise _StartOver from None

    def explore_region(self, run: Callable[[], Any], merge: Merge | None = None) -> Any:
        """For a loop's body, whose branches cannot be left to the code around it."""
        try:
            return self._paths(run, lambda: True, merge)
        except _Unmergeable:
            refuse(
                "within a loop or a solver, the sides of a branch give unlike values, or one raises"
            )

    def _paths(
        self, run: Callable[[], Any], is_repeatable: Callable[[], bool], merge: Merge | None = None
    ) -> Any:
        session, call, merge = current(), _Call(), merge or _merge
        begun = most_begun = session.loops_begun
        self._calls.append(call)
        inherited = len(self.decided)
        try:
            while True:
                call.depth, session.loops_begun = 0, begun
                value = self._follow(run, call)
                most_begun = session.loops_begun = max(most_begun, session.loops_begun)
                if not call.forks:
                    return value
                while len(self.decided) > inherited:
                    self.decided.popitem()
                if not is_repeatable():
                    raise _Unmergeable
                while call.forks and call.forks[-1].if_true is not _UNSET:
                    fork = call.forks.pop()
                    value = merge(fork.condition, fork.if_true, value)
                if not call.forks:
                    return np.nan if value is _NAN_ONLY else value
                call.forks[-1].if_true = value
        finally:
            self._calls.pop()

    def _follow(self, run: Callable[[], Any], call: _Call) -> Any:
        try:
            value = run()
        except Exception as error:
            if call.forks and (self._needs_nan() or self._is_solvers_failure(error)):
                return _NAN_ONLY
            if call.forks and len(self._calls) > 1:
                raise _Unmergeable from None  # the caller may catch it, on this path alone
            raise
        return _NAN_ONLY if value is None and call.forks and self._needs_nan() else value

    def _is_solvers_failure(self, error: Exception) -> bool:
        """Whether nobody catches what a library raised, or a complaint that a loop did not converge."""
        after_loop = next(reversed(self.decided), None) in current().loop_exits
        return (after_loop or hasattr(error, "gives_nan")) and not is_within_try()

    def _needs_nan(self) -> bool:
        """Whether this path took none of a < b, a == b and a > b, as when `elif`s run out."""
        excluded: defaultdict[frozenset[Ref], set[Ref | None]] = defaultdict(set)
        for (node, _), truth in self.decided.items():
            if not truth and node.kind in ("less", "less_equal", "equal"):
                smaller: dict[str, list[Ref | None]] = {
                    "less": [node.args[0]],
                    "less_equal": [node.args[0], None],
                }
                excluded[frozenset(node.args)].update(smaller.get(node.kind, [None]))
        return any(len(orders) == 3 for orders in excluded.values())


def merged(condition: Scalar, a: Any, b: Any) -> Any:
    """`a` where the condition holds and `b` where not; MISSING if they are too unlike."""
    if a is b:
        return a
    if type(a) in (list, tuple) and type(a) is type(b) and len(a) == len(b):
        items = [merged(condition, *pair) for pair in zip(a, b, strict=True)]
        return MISSING if any(item is MISSING for item in items) else type(a)(items)
    numeric = all(isinstance(side, Traced | Number | np.generic | np.ndarray) for side in (a, b))
    return where(condition, a, b) if numeric and shape_of(a) == shape_of(b) else MISSING


def _has_whole_numbers(value: Any) -> bool:
    return type(value) is int or (
        type(value) in (list, tuple) and any(map(_has_whole_numbers, value))
    )


def _merge(condition: Scalar, a: Any, b: Any) -> Any:
    a, b = (np.nan if side is _NAN_ONLY and a is not b else side for side in (a, b))
    # Whole numbers may be meant as indices or counts, which must stay plain.
    found = (
        MISSING
        if _has_whole_numbers(a) and _has_whole_numbers(b) and a is not b
        else merged(condition, a, b)
    )
    if found is MISSING:
        raise _Unmergeable
    return found
