"""The trace under way in this thread."""

import dis
import functools
import linecache
import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import Any, NoReturn

import numpy as np

from clsolvers.compiler.graph.nodes import Graph, Ref
from clsolvers.errors import TraceError

MOST_OPERATIONS = 1_000_000

# Code from these packages is nobody's objective: it is not rewritten unless a traced value is
# passed to it, and errors are reported at the line that called it.
LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "pandas", "matplotlib", "sympy", "mpmath", "sklearn", "xarray"),
    *("numba", "jax", "jaxlib", "torch", "tensorflow", "dask", "distributed", "astropy"),
    *("lmfit", "asteval", "uncertainties", "statsmodels", "llvmlite"),
}


class Refusal(BaseException):
    """Ends a trace. Not an Exception, so that the objective's own handlers let it through."""


class Session:
    decide: Callable[[Any], bool]  # the truth of a traced condition on the path being followed
    call: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any]  # a library function, traced
    region: Callable[..., Any]  # runs something once for each of its paths, and merges the results
    decided: dict[Ref, bool]  # the conditions of the path being followed

    def __init__(self, dim: int) -> None:
        self.graph = Graph(dim)
        self.refusal: str | None = None
        self.library_calls: list[str] = []
        self.too_many_paths = False
        self.entered: list[CodeType] = []  # every function called so far
        self.array_writes = 0
        self.guards: list[Any] = []  # further conditions, under which the present code matters
        self.loops_begun = 0  # on the path being followed
        self.loop_depth = 0
        self.loop_exits: set[Ref] = set()  # conditions that tell how a loop has ended
        self.failures: list[Any] = []  # conditions under which the result is NaN
        self.tolerance = 0.0  # the loosest that was asked of a solver
        self.printed_at: str | None = None
        # While one side of a join is tried: each array written, with what it held before.
        self.overwritten: dict[int, tuple[Any, Any]] | None = None

    def before_writing(self, cells: Any) -> None:
        self.array_writes += 1
        if self.overwritten is not None:
            key, cells = storage_of(cells)
            if key not in self.overwritten:
                self.overwritten[key] = (cells, cells.copy())


def storage_of(cells: Any) -> tuple[int, Any]:
    """The address and the whole of the array that `cells` is a view of."""
    while isinstance(cells.base, np.ndarray):
        cells = cells.base
    cells = cells.view(np.float64) if cells.dtype.kind == "i" else cells
    return cells.__array_interface__["data"][0], cells


active: ContextVar[Session] = ContextVar("clsolvers_trace")


def current() -> Session:
    try:
        return active.get()
    except LookupError:
        raise TraceError("A traced value was used outside the call that made it.") from None


def package_of(module: object) -> str:
    return str(module).partition(".")[0]


def _is_users(frame: FrameType) -> bool:
    package = package_of(frame.f_globals.get("__name__"))
    return package not in LIBRARIES and package != "clsolvers"


def users_line(frames: list[tuple[FrameType, int]]) -> str:
    """The innermost of these frames, given outermost first, that runs the user's own code."""
    for frame, line in reversed(frames):
        if _is_users(frame):
            text = linecache.getline(frame.f_code.co_filename, line).strip()
            return f"{frame.f_code.co_filename}, line {line}{f' (`{text}`)' if text else ''}: "
    return ""


def run_objective(fun: Callable[[Any], Any], x: Any) -> Any:
    """Marks where the objective's frames begin."""
    return fun(x)


_boundary = run_objective.__code__


def here() -> str:
    """The user's line that is running now."""
    frames: list[tuple[FrameType, int]] = []
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code is not _boundary:
        frames.append((frame, frame.f_lineno))
        frame = frame.f_back
    return users_line(frames[::-1])


def is_within_try() -> bool:
    """Whether some running function of the user's may be about to catch an exception."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code is not _boundary:
        if _is_users(frame) and any(frame.f_lasti in span for span in _tried(frame.f_code)):
            return True
        frame = frame.f_back
    return False


@functools.lru_cache(256)
def _tried(code: CodeType) -> list[range]:
    bytecode: Any = dis.Bytecode(code)
    names = {op.offset: op.opname for op in bytecode}
    handlers = [
        each for each in bytecode.exception_entries if names[each.target] == "PUSH_EXC_INFO"
    ]
    if all(names.get(each.target + 2) == "WITH_EXCEPT_START" for each in handlers):
        return []
    return [range(each.start, each.end) for each in handlers]


def accept_tolerance(tolerance: float) -> None:
    """Python's solver and ours may differ by this much."""
    session = current()
    session.tolerance = max(session.tolerance, float(tolerance))


def refuse(reason: str) -> NoReturn:
    """Give up tracing. The first reason sticks, even if the exception is swallowed."""
    session = current()
    if session.refusal is None:
        calls = session.library_calls
        session.refusal = here() + (unsupported(calls[0]) if calls else reason)
    raise Refusal


def unsupported(name: str) -> str:
    return f"{name} cannot be compiled for values that depend on the variables"
