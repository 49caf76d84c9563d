"""`compile_objective`: a function on the device, for many points at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers import checks
from clsolvers.device import discovery
from clsolvers.device.runtime import precision, runtime_for
from clsolvers.objective.box import MOST_VARIABLES, Vector
from clsolvers.objective.check import CHECKED_POINTS
from clsolvers.objective.compiling import CompiledObjective, compile_checked
from clsolvers.objective.constraints import RANKINGS
from clsolvers.objective.function import Objective, one_number
from clsolvers.objective.opencl import OpenCLObjective
from clsolvers.problem import Problem, as_args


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
    objective = Objective(fun, as_args(args), (), RANKINGS[runtime.layout.dtype])

    def python(x: Vector) -> float | None:
        # There are no bounds to keep these points inside the function's domain.
        try:
            with np.errstate(all="ignore"):
                value = objective.value(x)
        except (ArithmeticError, ValueError, IndexError):
            return None
        return one_number(value)

    points = np.random.default_rng(0).uniform(0.1, 1, (CHECKED_POINTS, dim))
    points[CHECKED_POINTS // 2 :] = 4 * points[CHECKED_POINTS // 2 :] - 2.2
    program = compile_checked(
        objective.value,
        fun,
        runtime,
        points.astype(runtime.dtype).astype(float),
        None,
        python,
        fused=True,
    )
    return CompiledObjective(program, chosen, runtime.dtype)
