"""`minimize`, the way in for a single solve."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from clsolvers import methods
from clsolvers.problem import as_problem
from clsolvers.result import Result
from clsolvers.solver import Supervision, solve


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    method: Any = "auto",
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    args: Any = (),
    time_limit: float | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    seed: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    dtype: Any = None,
    device: Any = None,
    evaluate: str = "auto",
    incremental: bool = True,
    workers: Any = None,
    vectorized: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the least value of `fun(x, *args)` over a box.

    Args:
        fun: a function of a 1-D array, a `Problem` or an `OpenCLObjective`.
        bounds: one (low, high) pair per variable, or `scipy.optimize.Bounds`.
        method: a name, a method object, or a chain: "annealing+nelder-mead", or a list.
        options: fields of the named method.
        x0: a point to start from. The result is never worse.
        args: further arguments of `fun`.
        time_limit: seconds to search for, restarting as needed. Compiling is not counted.
        max_evals: a hard cap on evaluations, which is spent in the same way.
        target: stop as soon as a value this low is found.
        seed: a whole number that makes the run repeatable.
        constraints: `LinearConstraint`, `NonlinearConstraint` or dicts, as in SciPy.
        integrality: for each variable, whether it must be a whole number.
        dtype: "float64", the default wherever the device has it, or "float32".
        device: an index from `devices()`, "gpu", "cpu", part of a name, or a PyOpenCL device.
        evaluate: "device", "host", or "auto": the device if `fun` compiles, else the host.
        incremental: whether to recompute only the terms that a move changes.
        workers: evaluate on the host, in parallel: a count, a map, an `Executor` or a Dask client.
        vectorized: `fun` takes a (dim, points) array.
        callback: gets the `Result` so far; returning True or raising StopIteration stops.
        progress: show a progress bar.
        checkpoint: a file to save the run to, and to resume it from.
    """
    return solve(
        as_problem(fun, bounds, args, constraints, integrality, x0),
        methods.resolve(method, options),
        Supervision(),
        x0=x0,
        time_limit=time_limit,
        max_evals=max_evals,
        target=target,
        seed=seed,
        dtype=dtype,
        device=device,
        evaluate=evaluate,
        incremental=incremental,
        workers=workers,
        vectorized=vectorized,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
    )
