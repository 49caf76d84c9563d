"""The trace under way in this thread."""

import linecache
import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import Any, NoReturn

import numpy as np

from clsolvers.compiler.graph.nodes import Graph
from clsolvers.errors import TraceError

MOST_OPERATIONS = 1_000_000

# Code from these packages is nobody's objective: it is not rewritten unless a traced value is
# passed to it, and errors are reported at the line that called it.
LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "pandas", "matplotlib", "sympy", "mpmath", "sklearn", "xarray"),
    *("numba", "jax", "jaxlib", "torch", "tensorflow", "dask", "distributed", "astropy"),
}


class Refusal(BaseException):
    """Ends a trace. Not an Exception, so that the objective's own handlers let it through."""


class Session:
    decide: Callable[[Any], bool]  # the truth of a traced condition on the path being followed
    call: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any]  # a library function, traced

    def __init__(self, dim: int) -> None:
        self.graph = Graph(dim)
        self.refusal: str | None = None
        self.library_calls: list[str] = []
        self.too_many_paths = False
        self.entered: list[CodeType] = []  # every function called so far
        self.array_writes = 0
        # While one side of a join is tried: each array written, with what it held before.
        self.overwritten: dict[int, tuple[Any, Any]] | None = None

    def before_writing(self, cells: Any) -> None:
        self.array_writes += 1
        if self.overwritten is not None:
            while isinstance(cells.base, np.ndarray):
                cells = cells.base
            cells = cells.view(np.float64) if cells.dtype.kind == "i" else cells
            key = cells.__array_interface__["data"][0]
            if key not in self.overwritten:
                self.overwritten[key] = (cells, cells.copy())


active: ContextVar[Session] = ContextVar("clsolvers_trace")


def current() -> Session:
    try:
        return active.get()
    except LookupError:
        raise TraceError("A traced value was used outside the call that made it.") from None


def package_of(module: object) -> str:
    return str(module).partition(".")[0]


def users_line(frames: list[tuple[FrameType, int]]) -> str:
    """The innermost of these frames, given outermost first, that runs the user's own code."""
    for frame, line in reversed(frames):
        package = package_of(frame.f_globals.get("__name__"))
        if package not in LIBRARIES and package != "clsolvers":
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


def refuse(reason: str) -> NoReturn:
    """Give up tracing. The first reason sticks, even if the exception is swallowed."""
    session = current()
    if session.refusal is None:
        calls = session.library_calls
        session.refusal = here() + (unsupported(calls[0]) if calls else reason)
    raise Refusal


_REWRITES = {
    "integrate": "write a fixed-step Runge-Kutta loop or a fixed quadrature rule instead",
    "interpolate": "numpy.interp can be",
    "optimize": "a fixed number of Newton or bisection steps can be",
    "linalg": "if the matrix does not depend on the variables, factor it outside the objective",
    "fft": "multiply by a transform matrix made outside the objective instead",
}


def unsupported(name: str) -> str:
    rewrite = next((f"; {text}" for part, text in _REWRITES.items() if f".{part}" in name), "")
    return f"{name} cannot be compiled for values that depend on the variables{rewrite}"
