"""One minimisation, from checked arguments to the result.

This is the one way into the solver: `minimize` and the scheduler both come through `solve`, and
whatever else the scheduler wants of a run, it says in a `Supervision`.
"""

import contextlib
import math
import os
import secrets
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clsolvers import checks, methods
from clsolvers.compiler.program import Program
from clsolvers.device.builder import builder
from clsolvers.device.choice import choose_for
from clsolvers.device.faults import despite_faults
from clsolvers.device.runtime import Runtime, precision, read_dtype, runtime_for
from clsolvers.errors import AccuracyWarning, DeviceError, HostFallbackWarning, TraceError
from clsolvers.exchange.feeding import feed
from clsolvers.exchange.pool import open_workers
from clsolvers.methods.base import Method
from clsolvers.objective.box import Box, Vector
from clsolvers.objective.check import disagreement
from clsolvers.objective.compiling import compile_for_search
from clsolvers.objective.constraints import RANKINGS, read_constraints
from clsolvers.objective.function import Objective
from clsolvers.objective.identity import fingerprint
from clsolvers.objective.large_data import evaluator_for, large_data
from clsolvers.objective.opencl import OpenCLObjective
from clsolvers.objective.workers import check_workers
from clsolvers.preparing import order_first_kernels
from clsolvers.problem import Problem
from clsolvers.result import Result, Status
from clsolvers.search.accounts import Accounts, thinned
from clsolvers.search.checkpoint import Checkpoint
from clsolvers.search.context import SharedState
from clsolvers.search.driver import Driver
from clsolvers.search.shared_rows import SharedRows

__all__ = ["Supervision", "check_settings", "read_seed", "solve", "thinned"]

_STEPS_A_VARIABLE = 200  # that a search needs to be of use


@dataclass
class Supervision:
    """`should_stop` is given the seconds searched. Runs that share `programs` promise that their
    objective and its data are the same, and are traced and checked once for each device.
    With `builds_first`, fused kernels are built while the clock stands, so that times compare."""

    should_stop: Callable[[float], bool] = lambda _: False
    programs: dict[Any, tuple[Program, Program]] = field(default_factory=dict)
    builds_first: bool = False
    _accounts: Accounts | None = None
    _compiled: tuple[Runtime, Program] | None = None

    @property
    def normal_equations(self) -> Callable[[Vector], Vector] | None:
        """For a point of the searched variables, if the last run compiled a sum of squares."""
        if not self._compiled or not self._compiled[1].squares or self._compiled[1].is_stepped:
            return None
        evaluator = evaluator_for(*self._compiled, "squares")
        return lambda point: evaluator.outputs(point[None])[0, 1:]

    @property
    def searched(self) -> float:
        """The seconds that the run has searched for, without building. Any thread may ask."""
        return self._accounts.elapsed if self._accounts else 0.0

    def compiled(self, objective: Objective, box: Box, runtime: Runtime) -> tuple[Program, Program]:
        key = (runtime.device.handle, runtime.layout)
        if key not in self.programs:
            self.programs[key] = compile_for_search(objective, box, runtime)
        self._compiled = runtime, self.programs[key][1]
        return self.programs[key]


@builder()
def solve(
    problem: Problem,
    method: Method,
    supervision: Supervision,
    *,
    x0: Any = None,
    time_limit: float | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    seed: Any = None,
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
    """`minimize` describes the arguments."""
    time_limit, max_evals, target = check_settings(
        time_limit, max_evals, target, evaluate, incremental, workers, vectorized
    )
    seed = read_seed(seed)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the Result so far, not {callback!r}")

    if evaluate == "auto" and method.prefers_host and not isinstance(problem.fun, OpenCLObjective):
        evaluate = "host"

    called = time.perf_counter()
    order_first_kernels(method, device, dtype, on_host=evaluate == "host" or workers is not None)
    searches = (
        0
        if evaluate == "host" or workers is not None
        else _parallelism(problem, method, time_limit, max_evals)
    )
    chosen = choose_for(device, read_dtype(dtype), searches)
    dtype = precision(chosen, dtype)
    box = Box(np.array(problem.bounds), problem.integrality, dtype)
    start = None if x0 is None else box.read_start(x0)
    fun = problem.fun
    if isinstance(fun, OpenCLObjective):
        if problem.args or vectorized or workers is not None:
            raise ValueError("An OpenCLObjective takes no args, vectorized or workers")
        fun = fun.on(chosen, dtype)
    limits = read_constraints(problem.constraints, problem.dim)
    objective = Objective(fun, problem.args, limits, RANKINGS[dtype], vectorized)
    saved = None
    if checkpoint is not None:
        identity = fingerprint(problem.fun, problem.args, limits)
        budgets = {"time_limit": time_limit, "max_evals": max_evals, "target": target}
        saved = open_checkpoint(
            checkpoint, objective, identity, box, start, method, dtype=dtype, seed=seed, **budgets
        )
        seed = saved.settings["seed"]

    accounts = Accounts(objective, box, time_limit, target, max_evals, supervision.should_stop)
    accounts.count_as_compiling(time.perf_counter() - called)
    supervision._accounts = accounts
    seed, drivers = or_random(seed), list[Driver]()

    def attempt(population_share: float) -> Result:
        program, bare, host, used = None, None, None, chosen
        with accounts.compiling():
            if evaluate != "host" and workers is None and box.dim:
                program, bare = _compiled(supervision, accounts, runtime_for(used, dtype), evaluate)
            if box.dim:
                methods.check_suits(method, program)
            # Only now is it known how many rows there are to share, or that Python evaluates.
            if program is None or program.rows:
                used = choose_for(device, dtype, math.inf if program else 0)
            if program and (data := large_data(runtime_for(used, dtype), program)):
                host = SharedRows(accounts, data)
            runtime = runtime_for(used, dtype, one_lane=program is None or host is not None)
        shared = SharedState(
            accounts,
            runtime,
            program,
            host,
            incremental,
            supervision.builds_first,
            population_share,
        )
        accounts.may_hang = program is not None and program.may_give_up
        accounts.has_jumps = program is not None and program.may_give_up and program.tolerance > 0
        driver = Driver(
            shared,
            method,
            methods.name_of(method),
            seed,
            start,
            callback,
            progress,
            saved,
            is_retry=bool(drivers),
        )
        drivers[:] = [driver]
        try:
            result = driver.run_here() if program else _on_host(driver, workers)
        finally:
            shared.release()
        if bare:
            _warn_if_misled(runtime_for(used, dtype), bare, accounts)
        return result

    try:
        return despite_faults(chosen, dtype, attempt)
    except DeviceError as error:
        if drivers and accounts.leader:
            with contextlib.suppress(Exception):  # an OpenCLObjective needs the device for this too
                error.result = replace(drivers[0].result(Status.INTERRUPTED), message=str(error))
        raise


def _parallelism(
    problem: Problem, method: Method, time_limit: float | None, max_evals: int | None
) -> float:
    """How many searches the job can keep busy. Without a budget, it ends as soon as a few do."""
    first = methods.stages_of(method)[0]
    if first.population:
        return first.population * (getattr(first, "members", None) or 1)
    if max_evals:
        return max_evals / (_STEPS_A_VARIABLE * problem.dim)
    return math.inf if time_limit else 1


def open_checkpoint(
    path: Any,
    objective: Objective,
    identity: str,
    box: Box,
    start: Vector | None,
    method: Method,
    **settings: Any,
) -> Checkpoint:
    """Its settings then hold the seed."""
    described = {
        "objective": identity,
        "bounds": fingerprint(box.bounds, box.integer),
        "x0": fingerprint(start),
        "method": methods.describe(method),
    }
    saved = Checkpoint(path, {**described, **settings}, objective)
    saved.settings["seed"] = or_random(saved.settings["seed"])
    return saved


def _compiled(
    supervision: Supervision, accounts: Accounts, runtime: Runtime, evaluate: str
) -> tuple[Program, Program] | tuple[None, None]:
    try:
        return supervision.compiled(accounts.objective, accounts.box, runtime)
    except TraceError as error:
        if evaluate == "device":
            raise
        warnings.warn(
            f"Evaluating on the host, which is far slower: {error}. Pass evaluate='host' to silence this.",
            HostFallbackWarning,
            stacklevel=7,
        )
    return None, None


def _on_host(driver: Driver, workers: Any) -> Result:
    accounts = driver.shared.accounts
    with contextlib.ExitStack() as stack:
        with accounts.compiling():
            opened = stack.enter_context(open_workers(workers, accounts.objective))
        return feed(driver, opened)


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
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(1 << 31))
    return None if seed is None else checks.whole("seed", seed, 0)


def or_random(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else seed


def _warn_if_misled(runtime: Runtime, program: Program, accounts: Accounts) -> None:
    """The check before the search used random points; a search can find where it fails."""
    claim, box = accounts.leader, accounts.box
    if claim is None or claim.confirmed is None or claim is accounts.admitted:
        return
    if accounts.objective.constraints and not claim.merit < accounts.objective.ranking.ceiling:
        return
    # Near a minimum, rounding is measured against the values on the way there.
    values = [abs(row[2]) for row in accounts.totals.history if math.isfinite(row[2])]
    rounding = max(math.sqrt(np.finfo(runtime.dtype).eps), program.tolerance) * max(
        values, default=0
    )
    if abs(claim.merit - claim.confirmed.value) <= rounding:
        return
    point, limits = box.searched(claim.x)[None], np.array([box.search_low, box.search_high])
    evaluator, expected = (
        evaluator_for(runtime, program),
        np.array([claim.confirmed.value]),
    )
    complaint = disagreement(evaluator, point, expected, limits, program.tolerance, claim.merit)
    if complaint:
        warnings.warn(
            f"The search may have been misled: {complaint}. The result holds Python's value. "
            "To rule this out, pass evaluate='host'.",
            AccuracyWarning,
            stacklevel=7,
        )
