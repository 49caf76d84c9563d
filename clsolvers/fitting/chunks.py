"""Minimises one objective for a chunk of cases: all at once on the device, or in turn on the host."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsolvers import methods
from clsolvers.compiler.trace import tracer
from clsolvers.device import discovery
from clsolvers.device.faults import despite_faults
from clsolvers.device.pacing import Model
from clsolvers.device.runtime import runtime_for
from clsolvers.errors import AccuracyWarning
from clsolvers.methods.base import Method
from clsolvers.methods.differential_evolution import DifferentialEvolution
from clsolvers.methods.levenberg_marquardt import LevenbergMarquardt, record_equations
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.methods.quasi_newton import LBFGS
from clsolvers.objective.box import Box, Vector
from clsolvers.objective.check import CHECKED_POINTS, disagreement
from clsolvers.objective.compiling import compile_checked
from clsolvers.objective.constraints import RANKINGS
from clsolvers.objective.evaluator import DeviceEvaluator
from clsolvers.objective.function import Objective, one_number
from clsolvers.problem import Problem
from clsolvers.result import Status
from clsolvers.search.accounts import Accounts
from clsolvers.search.context import Allowance, Context, SharedState
from clsolvers.search.populations.cases import Cases
from clsolvers.solver import Supervision, solve

_CHUNK_BYTES = 1 << 28
_CHUNK_SECONDS = 0.1  # modelled, for a descent of each case
_AUDITED = 64  # cases of a chunk, which are searched for longer to see whether the others should be
_MOST_ROUNDS = 24
_SAME_VALUE = 1e-6  # relative
_LEAST_GAIN = 1e-9  # likewise: the parameters are then within a thousandth of their errors


@dataclass(frozen=True)
class Task:
    """What all chunks have in common."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    bounds: Vector
    dtype: str
    device: Any
    seed: int
    examples: NDArray[Any]  # cases, to trace and check the function with


class Chunk(NamedTuple):
    first: int
    cases: Any
    starts: Vector | None

    def part(self, first: int, size: int) -> "Chunk":
        span = slice(first, first + size)
        return Chunk(
            self.first + first, self.cases[span], None if self.starts is None else self.starts[span]
        )


class Found(NamedTuple):
    x: Vector
    fun: Vector
    nfev: Vector
    equations: Vector | None


def _seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1, np.uint64)[0])


class OnHost:
    chunk_size = 4
    residuals = 0

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self, chunk: Chunk) -> Found:
        task, results = self._task, []
        method = methods.resolve("auto" if chunk.starts is None else "l-bfgs+nelder-mead")
        for k, case in enumerate(chunk.cases):
            result = solve(
                Problem(task.fun, task.bounds, args=(case, *task.args)),
                method,
                Supervision(),
                x0=None if chunk.starts is None else chunk.starts[k],
                seed=_seed(task.seed, chunk.first + k),
                dtype=task.dtype,
                device=task.device,
                evaluate="host",
            )
            if result.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            results.append(result)
        x, fun, nfev = (np.array([r[name] for r in results]) for name in ("x", "fun", "nfev"))
        return Found(x, fun, nfev, None)

    def close(self) -> None:
        pass


class OnDevice:
    """Raises TraceError if the function does not compile."""

    def __init__(self, task: Task) -> None:
        self._task, self._box = task, (box := Box(task.bounds, None, task.dtype))
        self._runtime = runtime = runtime_for(discovery.choose(task.device), task.dtype)
        fun, args, shape = task.fun, task.args, task.examples.shape[1:]
        examples = task.examples[np.arange(CHECKED_POINTS) % len(task.examples)]
        drawn = np.random.default_rng(0).uniform(
            box.search_low, box.search_high, (CHECKED_POINTS, box.dim)
        )
        points = np.hstack([drawn.astype(task.dtype), examples.reshape(CHECKED_POINTS, -1)]).astype(
            float
        )
        self._program = program = compile_checked(
            lambda point: fun(box.expand(point).copy(), tracer.case(shape), *args),
            fun,
            runtime,
            points,
            self._limits(points),
            self._python,
            case_rows=points.shape[1] - box.dim,
        )
        self._is_fit = program.squares is not None and not program.is_stepped
        self.residuals = program.squares.residuals if program.squares and self._is_fit else 0
        accounts = Accounts(Objective(fun, args, (), RANKINGS[task.dtype]), box, None, None)
        self._shared = SharedState(accounts, runtime, program, None, incremental=False)
        model = Model.of(runtime, repeatable=True)
        rows = points.shape[1] + 100 + 30 * box.dim + 2 * box.dim**2
        in_time = _CHUNK_SECONDS / model.seconds(model.width, 50 * program.cost)
        in_memory = min(_CHUNK_BYTES, runtime.largest_buffer // 4) // (
            rows * runtime.dtype.itemsize
        )
        self.chunk_size = max(min(model.width * int(np.clip(in_time, 8, 1024)), in_memory), 1)

    def _limits(self, points: Vector) -> Vector:
        """For the check's nudges, which may change a case too, unless it counts something."""
        box, cases = self._box, points[:, self._box.dim :]
        room = np.inf if self._task.examples.dtype.kind == "f" else 0
        with np.errstate(invalid="ignore"):
            sides = (
                (box.search_low, np.fmin(cases - room, cases)),
                (box.search_high, np.fmax(cases + room, cases)),
            )
        return np.array([np.hstack([np.tile(own, (len(points), 1)), case]) for own, case in sides])

    def _python(self, point: Vector) -> float:
        task, dim = self._task, self._box.dim
        case = point[dim:].reshape(task.examples.shape[1:]).astype(task.examples.dtype)[()]
        with np.errstate(all="ignore"):
            return one_number(task.fun(self._box.expand(point[:dim].copy()), case, *task.args))

    def __call__(self, chunk: Chunk) -> Found:
        def attempt(share: float) -> Found:
            runtime = runtime_for(self._runtime.device, self._task.dtype)
            if runtime is not self._runtime:
                self._runtime, self._shared = (
                    runtime,
                    replace(self._shared, runtime=runtime, kernels={}),
                )
            size = math.ceil(len(chunk.cases) * share)
            parts = [
                self._solve(chunk.part(first, size)) for first in range(0, len(chunk.cases), size)
            ]
            return Found._make(
                each[0] if each[0] is None else np.concatenate(each)
                for each in zip(*parts, strict=True)
            )

        return despite_faults(self._runtime.device, self._task.dtype, attempt)

    def _solve(self, chunk: Chunk) -> Found:
        box, table = self._box, np.asarray(chunk.cases, np.float64).reshape(len(chunk.cases), -1)
        if chunk.starts is None:
            found = self._search(table, _seed(self._task.seed, chunk.first))
        else:
            starts = np.clip(chunk.starts[:, box.free], box.search_low, box.search_high)
            found = self._run(self._descent(), table, starts, _seed(self._task.seed, chunk.first))
        largest = np.finfo(self._task.dtype).max  # the kernels rank inf as this, and NaN as inf
        fun = np.where(
            found.fun == np.inf, np.nan, np.where(found.fun == largest, np.inf, found.fun)
        )
        self._confirm(found.x, table, fun, is_first=not chunk.first)
        return found._replace(x=box.expand(found.x), fun=fun)

    def _confirm(self, points: Vector, table: Vector, values: Vector, *, is_first: bool) -> None:
        """Python's values take the place of a few, which must agree with them."""
        finite = np.flatnonzero(np.isfinite(values))
        chosen = finite[:: max(len(finite) // (32 if is_first else 2), 1)]
        if len(chosen):
            joined = np.hstack([points[chosen], table[chosen]])
            expected = np.array([self._python(each) for each in joined])
            if not np.allclose(values[chosen], expected, 1e4 * np.finfo(self._task.dtype).eps, 0):
                evaluator = DeviceEvaluator(self._runtime, self._program.full, fused=False)
                if complaint := disagreement(
                    evaluator, joined, expected, self._limits(joined), self._program.tolerance
                ):
                    warnings.warn(
                        f"The search may have been misled: {complaint}. "
                        f"To rule this out, pass evaluate='host'.",
                        AccuracyWarning,
                        stacklevel=4,
                    )
            values[chosen] = expected

    def _descent(self) -> list[Method]:
        program = self._program
        first: list[Method] = (
            [LevenbergMarquardt(ftol=_LEAST_GAIN)]
            if self._is_fit
            else []
            if program.is_stepped
            else [LBFGS()]
        )
        return (
            first
            if self._is_fit or program.suits_descents
            else [*first, NelderMead(xtol=self._resolution)]
        )

    @property
    def _resolution(self) -> float:
        return 1e-9 if self._task.dtype == "float64" else 1e-6

    def _exploration(self, number: int) -> list[Method]:
        """Many starts get one step each, and the best of them a whole descent."""
        starts = 4 * self._box.dim << min(number // 2, 5)
        if self._program.is_stepped:
            return [DifferentialEvolution(evaluations=60 * starts), *self._descent()]
        steps = 1 + 3 * (number > 3)
        if self._is_fit:
            return [
                LevenbergMarquardt(restarts=starts - 1, iterations=steps, solve_linear=True),
                *self._descent(),
            ]
        return [LBFGS(hops=starts - 1, perturb=False, iterations=2 * steps), *self._descent()]

    def _search(self, table: Vector, seed: int) -> Found:
        """A case is searched until enough rounds have ended at its best value. Two are enough, unless
        an audited case improves after that."""
        best = self._run(self._exploration(0), table, None, _seed(seed, 0))
        agreeing, enough = np.ones(len(table), int), 2
        audit = np.zeros(len(table), int)
        audit[:: max(len(table) // _AUDITED, 1)] = 3
        for number in itertools.count(1):
            chosen = np.flatnonzero(agreeing < enough + audit)
            if not len(chosen) or number == _MOST_ROUNDS:
                break
            found = self._run(self._exploration(number), table[chosen], None, _seed(seed, number))
            old = best.fun[chosen]
            with np.errstate(all="ignore"):
                is_near = np.all(
                    abs(found.x - best.x[chosen])
                    <= 1e-4 * (self._box.search_high - self._box.search_low),
                    axis=1,
                )
                is_same = (
                    is_near | (found.fun == old) | (abs(found.fun - old) <= _SAME_VALUE * abs(old))
                )
            is_better = found.fun < old
            is_new = is_better & ~is_same
            enough = max(enough, agreeing[chosen][is_new].max(initial=0) + 1)
            agreeing[chosen] = np.where(is_new, 1, agreeing[chosen] + is_same)
            best.nfev[chosen] += found.nfev
            for kept, new in (
                (best.x, found.x),
                (best.fun, found.fun),
                (best.equations, found.equations),
            ):
                if kept is not None and new is not None:
                    kept[chosen[is_better]] = new[is_better]
        return best

    def _run(self, stages: list[Method], table: Vector, starts: Vector | None, seed: int) -> Found:
        """Each stage starts where the last one ended."""
        shared, spent = self._shared, np.zeros(len(table))
        uploaded = self._runtime.upload(table, "The cases")
        for stage in stages:
            cases = shared.cases = Cases(uploaded, len(table), starts)
            if self._is_fit and stage is stages[-1]:
                cases.extra = record_equations(self._box.dim)
            context = Context(shared, "", seed, Allowance(np.inf, 0, np.inf, None))
            try:
                for _ in replace(stage, population=len(table)).round(context):
                    pass
            finally:
                context.close()
            starts, spent = cases.points, spent + cases.evaluations
        return Found(
            cases.points, cases.values.copy(), spent, cases.extras if cases.extra else None
        )

    def close(self) -> None:
        self._runtime.tidy()
        for kernel in self._shared.kernels.values():
            kernel.close()
