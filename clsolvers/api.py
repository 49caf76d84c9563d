"""`minimize`: checks its arguments, compiles the objective, and hands over to the driver."""

import contextlib
import math
import os
import secrets
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from clsolvers import checks, methods
from clsolvers.box import Box, read_bounds
from clsolvers.checkpoint import Checkpoint
from clsolvers.compiled import OpenCLObjective, compile_goal
from clsolvers.compiler.program import Program
from clsolvers.constraints import RANKINGS, read_constraints
from clsolvers.device import discovery
from clsolvers.device.runtime import Runtime, precision, runtime_for
from clsolvers.driver import Driver
from clsolvers.errors import AccuracyWarning, HostFallbackWarning, TraceError
from clsolvers.evaluator import Evaluator
from clsolvers.fingerprint import fingerprint
from clsolvers.goal import Goal
from clsolvers.host import HostObjective, check_workers, open_pool
from clsolvers.ledger import Ledger
from clsolvers.methods.task import Workshop
from clsolvers.problem import Problem, as_args
from clsolvers.result import Result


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
    problem = as_problem(fun, bounds, args, constraints, integrality, x0)
    search = methods.resolve(method, options)
    time_limit, max_evals, target = check_settings(
        time_limit, max_evals, target, evaluate, incremental, workers, vectorized
    )
    seed = read_seed(seed)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the Result so far, not {callback!r}")

    chosen = discovery.choose(device)
    dtype = precision(chosen, dtype)
    box = Box(np.array(problem.bounds), problem.integrality, dtype)
    start = None if x0 is None else box.read_start(x0)
    objective = problem.fun
    if isinstance(objective, OpenCLObjective):
        if problem.args or vectorized or workers is not None:
            raise ValueError("An OpenCLObjective takes no args, vectorized or workers")
        objective = objective.on(chosen, dtype)
    limits = read_constraints(problem.constraints, problem.dim)
    goal = Goal(objective, problem.args, limits, RANKINGS[dtype], vectorized)
    saved = None
    if checkpoint is not None:
        settings = {
            "objective": fingerprint(problem.fun, problem.args, limits),
            "bounds": fingerprint(box.bounds, box.integer),
            "x0": fingerprint(start),
            "method": methods.describe(search),
            **{"time_limit": time_limit, "max_evals": max_evals, "target": target},
            **{"dtype": dtype, "seed": seed},
        }
        saved = Checkpoint(checkpoint, settings)
        seed = saved.settings["seed"] = _or_random(saved.settings["seed"])

    ledger = Ledger(goal, box, time_limit, target)
    program = bare = None
    with contextlib.ExitStack() as stack:
        with ledger.compiling():
            if evaluate != "host" and workers is None and box.dim:
                try:
                    program, bare = compile_goal(goal, box, runtime_for(chosen, dtype))
                except TraceError as error:
                    if evaluate == "device":
                        raise
                    warnings.warn(
                        f"Evaluating on the host, which is far slower: {error}. "
                        "Pass evaluate='host' to silence this.",
                        HostFallbackWarning,
                        stacklevel=2,
                    )
            host = HostObjective(ledger, stack.enter_context(open_pool(workers, goal)))
            runtime = runtime_for(chosen, dtype, one_lane=program is None)
        shop = Workshop(ledger, runtime, program, host, incremental)
        result = Driver(
            shop, search, _or_random(seed), start, max_evals, callback, progress, saved
        ).run()
    if bare:
        _warn_if_misled(runtime, bare, ledger)
    return result


def as_problem(
    fun: Any,
    bounds: Any,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    x0: Any = None,
) -> Problem:
    """Arguments that are given take the place of a `Problem`'s own."""
    if bounds is not None and x0 is not None:
        bounds = read_bounds(bounds, len(x0) if hasattr(x0, "__len__") else None)
    if not isinstance(fun, Problem):
        return Problem(fun, bounds, args=args, constraints=constraints, integrality=integrality)
    unconstrained = constraints is None or (
        isinstance(constraints, list | tuple) and not constraints
    )
    if bounds is None and integrality is None and unconstrained and not as_args(args):
        return fun
    return Problem(
        fun.fun,
        fun.bounds if bounds is None else bounds,
        name=fun.name,
        args=as_args(args) or fun.args,
        constraints=fun.constraints if unconstrained else constraints,
        integrality=fun.integrality if integrality is None else integrality,
    )


def check_settings(
    time_limit: Any = None,
    max_evals: Any = None,
    target: Any = None,
    evaluate: Any = "auto",
    incremental: Any = True,
    workers: Any = None,
    vectorized: Any = False,
) -> tuple[float | None, int | None, float | None]:
    """Returns the budgets as plain numbers."""
    checks.choice("evaluate", evaluate, ("auto", "device", "host"))
    checks.flag("incremental", incremental)
    checks.flag("vectorized", vectorized)
    check_workers(workers)
    if workers is not None and evaluate == "device":
        raise ValueError("workers evaluate on the host; drop either them or evaluate='device'")
    return (
        None if time_limit is None else checks.positive("time_limit", time_limit),
        None if max_evals is None else checks.whole("max_evals", max_evals),
        None if target is None else checks.real("target", target, -math.inf, math.inf),
    )


def read_seed(seed: Any) -> int | None:
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(1 << 63))
    return None if seed is None else checks.whole("seed", seed, 0)


def _or_random(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else seed


def _warn_if_misled(runtime: Runtime, program: Program, ledger: Ledger) -> None:
    """The check before the search used random points; a search can find where it fails."""
    claim, box = ledger.leader, ledger.box
    if claim is None or claim.confirmed is None or claim is ledger.admitted:
        return
    if ledger.goal.constraints and not claim.merit < ledger.goal.ranking.ceiling:
        return
    # Near a minimum, rounding is measured against the values on the way there.
    values = [abs(row[2]) for row in ledger.accounts.history if math.isfinite(row[2])]
    rounding = math.sqrt(np.finfo(runtime.dtype).eps) * max(values, default=0)
    if abs(claim.merit - claim.confirmed.value) <= rounding:
        return
    point, limits = box.searched(claim.x)[None], np.array([box.search_low, box.search_high])
    complaint = Evaluator(runtime, program).disagreement(
        point, np.array([claim.confirmed.value]), limits
    )
    if complaint:
        warnings.warn(
            f"The search may have been misled: {complaint}. The result holds Python's value. "
            "To rule this out, pass evaluate='host'.",
            AccuracyWarning,
            stacklevel=3,
        )
