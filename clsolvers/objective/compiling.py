"""Traces the user's function, and checks the result against Python."""

import inspect
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.program import Program
from clsolvers.compiler.trace import tracer
from clsolvers.device import discovery
from clsolvers.device.building import BuildError
from clsolvers.device.runtime import Runtime, precision, runtime_for
from clsolvers.errors import TraceError
from clsolvers.objective.box import Box, Vector
from clsolvers.objective.check import CHECKED_POINTS, verify
from clsolvers.objective.evaluator import DeviceEvaluator
from clsolvers.objective.function import Objective, one_number
from clsolvers.objective.large_data import large_data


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
        return self._program.full.fused.text

    @property
    def incremental(self) -> bool:
        """Whether methods that move one variable recompute only the terms that read it."""
        return self._program.plan is not None

    def evaluator(self) -> DeviceEvaluator:
        if not hasattr(self._threads, "evaluator"):
            self._threads.evaluator = _build(
                runtime_for(self._device, self._dtype), self._program, fused=True
            )
        found: DeviceEvaluator = self._threads.evaluator
        return found

    def __call__(self, points: Any) -> Vector:
        array = np.asarray(points, np.float64)
        if array.ndim != 2 or array.shape[1] != self._program.dim:
            raise ValueError(
                f"points must have the shape (points, {self._program.dim}), not {array.shape}"
            )
        return self.evaluator()(array)


def _build(runtime: Runtime, program: Program, *, fused: bool) -> DeviceEvaluator:
    try:
        return DeviceEvaluator(runtime, program.full, fused=fused)
    except BuildError as error:
        raise (ValueError if program.is_opaque else TraceError)(str(error)) from None


def definition_of(fun: Any) -> str:
    """Where a function is defined, for errors that no single line explains."""
    while hasattr(fun, "func"):
        fun = fun.func
    code = getattr(fun if inspect.isroutine(fun) else type(fun).__call__, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""


def compile_checked(
    fun: Callable[[Any], Any],
    blamed: Any,
    runtime: Runtime,
    points: Vector,
    box: Vector | None,
    python: Callable[[Vector], float | None],
    *,
    fused: bool = False,
    case_rows: int = 0,
) -> Program:
    """Where the function reads a case, the last `case_rows` numbers of each point are one."""
    try:
        program = tracer.trace(fun, points.shape[1] - case_rows, lambda: python(points[0]))
        shared = None if fused else large_data(runtime, program)
        evaluator = shared.evaluator("full") if shared else _build(runtime, program, fused=fused)
        # Python takes long over large data, and each point tries the function on very many rows.
        verify(evaluator, program, points[:2] if shared else points, python, box)
    except TraceError as error:
        located = ", line " in str(error).partition(": ")[0].partition(" (`")[0]
        raise TraceError(str(error) if located else definition_of(blamed) + str(error)) from None
    if program.printed_at is not None:
        where = program.printed_at.partition(" (`")[0].removesuffix(": ")
        warnings.warn(
            f"{where}: the compiled function does not print. Use a callback to follow the search.",
            stacklevel=2,
        )
    return program


def compile_for_search(objective: Objective, box: Box, runtime: Runtime) -> tuple[Program, Program]:
    """The program that searches minimise, and that of the objective without its constraints."""
    limits = np.array([box.search_low, box.search_high])
    drawn = np.random.default_rng(0).uniform(
        box.search_low, box.search_high, (CHECKED_POINTS, box.dim)
    )
    points = drawn.astype(runtime.dtype).astype(float)

    def checked(part: Callable[[Any], Any], blamed: Any) -> Program:
        def python(point: Vector) -> float:
            with np.errstate(all="ignore"):
                return one_number(part(box.expand(point)))

        return compile_checked(
            lambda point: part(box.expand(point)), blamed, runtime, points, limits, python
        )

    program = bare = checked(objective.value, objective.fun)
    if objective.constraints:
        checked(objective.excess, objective.constraints[0].fun)
        program = tracer.trace(
            lambda point: objective.merit(box.expand(point)), box.dim, lambda: None
        )
    return program, bare
