"""Runs a Python function on traced values, and returns its graph."""

import contextlib
import functools
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.graph.nodes import Ref, needed, without_collecting
from clsolvers.compiler.graph.vectorising import vectorised
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.program import Program
from clsolvers.compiler.trace.branches import MOST_PATHS, Explorer
from clsolvers.compiler.trace.library_calls import call_library
from clsolvers.compiler.trace.lifting import Lifter
from clsolvers.compiler.trace.state import Place, Watch, changing
from clsolvers.compiler.values import session
from clsolvers.compiler.values.session import Refusal, Session, current, users_line
from clsolvers.compiler.values.traced import (
    Scalar,
    is_complex,
    operand,
    reference,
    result,
    shape_of,
)
from clsolvers.errors import TraceError

_MOST_PASSES = 5


class _TooManyPathsError(Exception):
    """The function may still compile if its branches are merged where they end."""


def trace(
    fun: Callable[[Any], Any],
    dim: int,
    call_for_real: Callable[[], object],
    *,
    gives_array: bool = False,
) -> Program:
    """Compile `fun`, a function of `dim` variables, to a graph.

    `call_for_real` calls it on numbers. That is done only if tracing raises, so that an error in
    the function reaches the caller as itself, or if it changes state, which a first call may settle.
    """

    def attempt(manner: str) -> Program:
        return _trace_until_settled(
            functools.partial(_trace_once, fun, dim, call_for_real, manner, gives_array),
            call_for_real,
        )

    # Most functions have no branches. The others are best rewritten, to merge them where they end;
    # following every path to the function's end is for those whose rewritten form is refused.
    with without_collecting():
        with contextlib.suppress(_TooManyPathsError):
            return attempt("straight")
        try:
            return attempt("rewritten")
        except TraceError:
            with contextlib.suppress(_TooManyPathsError):
                return attempt("by paths")
            raise


def _trace_until_settled(
    trace_once: Callable[[frozenset[Place]], tuple[Program, set[Place]]],
    call_for_real: Callable[[], object],
) -> Program:
    program, changes = trace_once(frozenset())
    if not changes:
        return program
    call_for_real()
    known: frozenset[Place] = frozenset()
    for _ in range(_MOST_PASSES):
        program, changes = trace_once(known)
        if changes <= known:
            return program
        known |= changes
    raise TraceError(changing("state outside the function"))


def _trace_once(
    fun: Callable[[Any], Any],
    dim: int,
    call_for_real: Callable[[], object],
    manner: str,
    gives_array: bool,
    known: frozenset[Place],
) -> tuple[Program, set[Place]]:
    with_joins = manner == "rewritten"
    trace_session, explorer = Session(dim), Explorer(1 if manner == "straight" else MOST_PATHS)
    trace_session.decide, trace_session.decided = explorer.decide, explorer.decided
    trace_session.region = explorer.explore_region
    graph = trace_session.graph
    changes: set[Place] = set()

    def run() -> Any:
        watch = Watch(known)
        lifter = Lifter(watch, explorer.explore_call, with_joins)
        trace_session.call = functools.partial(call_library, lifter)
        value = session.run_objective(lifter.lift(fun), result(graph.input.whole, (dim,)))
        changes.update(watch.changes())
        return value if gives_array else _one_number(value)

    failure = None
    token = session.active.set(trace_session)
    try:
        with np.errstate(all="ignore"):
            value = explorer.explore_all(run)
            for failure_condition in dict.fromkeys(each.ref for each in trace_session.failures):
                value = where(Scalar(failure_condition), np.nan, value)
            output = reference(graph, value)
    except Refusal:
        pass
    except Exception as error:
        frames = list(traceback.walk_tb(error.__traceback__))
        failure = f"{users_line(frames)}{type(error).__name__} while tracing: {error}"
    finally:
        session.active.reset(token)
    if trace_session.too_many_paths and not with_joins:
        raise _TooManyPathsError
    if trace_session.refusal:
        raise TraceError(trace_session.refusal)
    if failure:
        call_for_real()
        raise TraceError(failure)
    for node in needed([output.node]) if known or trace_session.loops_begun else ():
        if node.kind == "carried":
            raise TraceError("a value from within a loop or a solver is kept, and used after it")
        if node.kind == "state":
            raise TraceError(node.detail)
    program = Program(graph, vectorised(graph, output), trace_session.tolerance)
    program.printed_at = trace_session.printed_at
    return program, changes


def _one_number(value: Any) -> Any:
    value = operand(value)
    if (
        is_complex(value)
        or np.prod(shape_of(value)) != 1
        or np.dtype(getattr(value, "dtype", float)).kind not in "biuf"
    ):
        raise TypeError("the function did not return one real number")
    value = value.item() if shape_of(value) else value
    return value if hasattr(value, "ref") else float(value)


def external(source: str, x: Any) -> Any:
    """The user's own OpenCL function of the traced vector `x`."""
    graph = current().graph
    ref = reference(graph, x)
    if ref != ref.node.whole:
        ref = graph.map("add", x.shape, (ref, graph.literal(0)))
    return result(Ref(graph.node("external", (), (Ref(ref.node),), source)), ())


def case(shape: tuple[int, ...]) -> Any:
    """Stands for the numbers that each search has for itself."""
    return result(current().graph.case(shape), shape)
