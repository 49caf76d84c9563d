"""Objectives on the device: `compile_objective`, `OpenCLObjective`, and what `minimize` compiles."""

import inspect
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clsolvers import checks
from clsolvers.box import MOST_VARIABLES, Box, Vector
from clsolvers.compiler import tracer
from clsolvers.compiler.program import Program
from clsolvers.compiler.values import is_traced
from clsolvers.constraints import RANKINGS
from clsolvers.device import discovery
from clsolvers.device.runtime import BuildError, Runtime, precision, runtime_for
from clsolvers.errors import TraceError
from clsolvers.evaluator import CHECKED_POINTS, Evaluator
from clsolvers.goal import Goal, one_number
from clsolvers.problem import Problem, as_args

MOST_OPENCL_VARIABLES = 16_384  # the point is a private array, and large ones crash runtimes

# Set by whoever knows that the objective and its data stay the same from call to call, as a sweep's
# worker does. Tracing and checking are then done once for each device.
reusable: ContextVar[dict[Any, tuple[Program, Program]] | None] = ContextVar(
    "reusable", default=None
)


@dataclass(frozen=True)
class OpenCLObjective:
    """An objective written in OpenCL C, as `real objective(const real *x, int n)`.

    `real` is float or double, following `dtype`. Calling this object evaluates one point.
    """

    source: str

    def __post_init__(self) -> None:
        if not isinstance(self.source, str) or "objective" not in self.source:
            raise ValueError(
                "source must be OpenCL C defining `real objective(const real *x, int n)`"
            )

    def __call__(self, x: Any) -> Any:
        return self.on(None, None)(x)

    def on(self, device: Any, dtype: Any) -> "_BoundSource":
        return _BoundSource(self.source, device, dtype)


@dataclass(frozen=True)
class _BoundSource:
    source: str
    device: Any
    dtype: Any
    _compiled: dict[int, "CompiledObjective"] = field(default_factory=dict)

    def __call__(self, x: Any) -> Any:
        if len(x) > MOST_OPENCL_VARIABLES:
            raise ValueError(
                f"An OpenCLObjective is limited to {MOST_OPENCL_VARIABLES:,} variables"
            )
        return tracer.external(self.source, x) if is_traced(x) else self._evaluate(x)

    def _evaluate(self, x: Any) -> float:
        if len(x) not in self._compiled:
            program = tracer.trace(self, len(x), lambda: None)
            self._compiled[len(x)] = CompiledObjective(program, self.device, self.dtype)
        return float(self._compiled[len(x)](np.asarray(x)[None])[0])


class CompiledObjective:
    """Maps a (points, dim) array to its values, on the device."""

    def __init__(self, program: Program, device: Any, dtype: Any) -> None:
        self._program = program
        self._device = discovery.choose(device)
        self._dtype = precision(self._device, dtype)
        self._threads = threading.local()
        self.evaluator()

    @property
    def source(self) -> str:
        """The generated OpenCL C."""
        return self._program.full.text

    @property
    def incremental(self) -> bool:
        """Whether methods that move one variable recompute only the terms that read it."""
        return self._program.plan is not None

    def evaluator(self) -> Evaluator:
        if not hasattr(self._threads, "evaluator"):
            self._threads.evaluator = _build(runtime_for(self._device, self._dtype), self._program)
        found: Evaluator = self._threads.evaluator
        return found

    def __call__(self, points: Any) -> Vector:
        array = np.asarray(points, np.float64)
        if array.ndim != 2 or array.shape[1] != self._program.dim:
            raise ValueError(
                f"points must have the shape (points, {self._program.dim}), not {array.shape}"
            )
        return self.evaluator()(array)


def _build(runtime: Runtime, program: Program) -> Evaluator:
    try:
        return Evaluator(runtime, program)
    except BuildError as error:
        raise (ValueError if program.is_opaque else TraceError)(str(error)) from None


def definition_of(fun: Any) -> str:
    """Where a function is defined, for errors that no single line explains."""
    while hasattr(fun, "func"):
        fun = fun.func
    code = getattr(fun if inspect.isroutine(fun) else type(fun).__call__, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""


def _compile(
    fun: Callable[[Any], Any],
    blamed: Any,
    runtime: Runtime,
    points: Vector,
    box: Vector | None,
    python: Callable[[Vector], float | None],
) -> Program:
    try:
        program = tracer.trace(fun, points.shape[1], lambda: python(points[0]))
        _build(runtime, program).verify(points, python, box)
    except TraceError as error:
        located = ", line " in str(error).partition(": ")[0].partition(" (`")[0]
        raise TraceError(str(error) if located else definition_of(blamed) + str(error)) from None
    return program


def compile_objective(
    fun: Callable[..., Any], dim: int, *, args: Any = (), dtype: Any = None, device: Any = None
) -> CompiledObjective:
    """Compile `fun(x, *args)` to a callable from a (points, dim) array to values.

    The callable has `.source` and `.incremental`. Raises TraceError if `fun` cannot be compiled.
    """
    dim = checks.whole("dim", dim, 1, MOST_VARIABLES)
    if isinstance(fun, Problem):
        args, fun = as_args(args) or fun.args, fun.fun
    if not callable(fun):
        raise TypeError(f"fun must be a function of a 1-D array, not {fun!r}")
    chosen = discovery.choose(device)
    runtime = runtime_for(chosen, precision(chosen, dtype))
    if isinstance(fun, OpenCLObjective):
        fun = fun.on(chosen, runtime.dtype)
    goal = Goal(fun, as_args(args), (), RANKINGS[runtime.layout.dtype])

    def python(x: Vector) -> float | None:
        # There are no bounds to keep these points inside the function's domain.
        try:
            with np.errstate(all="ignore"):
                value = goal.value(x)
        except (ArithmeticError, ValueError, IndexError):
            return None
        return one_number(value)

    points = np.random.default_rng(0).uniform(0.1, 1, (CHECKED_POINTS, dim))
    points[CHECKED_POINTS // 2 :] = 4 * points[CHECKED_POINTS // 2 :] - 2.2
    program = _compile(
        goal.value, fun, runtime, points.astype(runtime.dtype).astype(float), None, python
    )
    return CompiledObjective(program, chosen, runtime.dtype)


def compile_goal(goal: Goal, box: Box, runtime: Runtime) -> tuple[Program, Program]:
    """The program that searches minimise, and that of the objective without its constraints."""
    known, key = reusable.get(), (runtime.device.handle, runtime.layout)
    if known is None:
        return _compile_goal(goal, box, runtime)
    if key not in known:
        known[key] = _compile_goal(goal, box, runtime)
    return known[key]


def _compile_goal(goal: Goal, box: Box, runtime: Runtime) -> tuple[Program, Program]:
    limits = np.array([box.search_low, box.search_high])
    drawn = np.random.default_rng(0).uniform(
        box.search_low, box.search_high, (CHECKED_POINTS, box.dim)
    )
    points = drawn.astype(runtime.dtype).astype(float)

    def checked(part: Callable[[Any], Any], blamed: Any) -> Program:
        def python(point: Vector) -> float:
            with np.errstate(all="ignore"):
                return one_number(part(box.expand(point)))

        return _compile(
            lambda point: part(box.expand(point)), blamed, runtime, points, limits, python
        )

    program = bare = checked(goal.value, goal.fun)
    if goal.constraints:
        checked(goal.excess, goal.constraints[0].fun)
        program = tracer.trace(lambda point: goal.merit(box.expand(point)), box.dim, lambda: None)
    return program, bare
