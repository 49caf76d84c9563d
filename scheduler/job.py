"""What a sweep and a multistart share: checked arguments, seeds, and problems ready to send."""

import contextlib
import hashlib
import json
import math
import secrets
from typing import Any

import numpy as np

from clsolvers import checks, methods, solver
from clsolvers.device.runtime import read_dtype
from clsolvers.methods.base import Method
from clsolvers.objective.box import Box
from clsolvers.objective.constraints import RANKINGS, read_constraints
from clsolvers.objective.function import Objective
from clsolvers.objective.identity import fingerprint, gives_again
from clsolvers.objective.shipping import Parcel, pack
from clsolvers.problem import Problem, as_problem

from .cluster.worker import Run
from .store import Row, Store, StoredProblem

_CHECKED_SECONDS = 10  # an evaluation that takes longer is not repeated in this process
_CHECKED_RUNS = 100
_OF_THE_PROBLEM = ("bounds", "args", "constraints", "integrality")
_SETTINGS = ("time_limit", "max_evals", "target", "evaluate", "incremental", "vectorized")
_ARGUMENTS = (*_OF_THE_PROBLEM, *_SETTINGS, "x0", "dtype", "device", "options")
_NOT_FOR_SWEEPS = {
    "callback": "it would run on a worker",
    "checkpoint": "use store instead",
    "workers": "each run has its worker's share of the machine",
    "method": "list the methods instead",
}


def check_names(arguments: dict[str, Any]) -> None:
    for name in arguments:
        if name in _NOT_FOR_SWEEPS:
            raise TypeError(f"{name} cannot be used here: {_NOT_FOR_SWEEPS[name]}")
        if name not in _ARGUMENTS:
            raise TypeError(f"There is no argument {name!r}. {checks.nearest(name, _ARGUMENTS)}")


class Job:
    """`kind` is "sweep" or "multistart". Making a job checks everything and enrols it in the store."""

    def __init__(
        self,
        kind: str,
        problems: list[Problem],
        labelled: dict[str, Method],
        seed: Any,
        arguments: dict[str, Any],
        store: Store,
        **further_settings: Any,
    ) -> None:
        self.methods = labelled
        self.device = arguments.get("device")
        if not (self.device is None or isinstance(self.device, int | str)):
            raise TypeError(
                "device must be 'gpu', 'cpu', an index or part of a name, for each worker to look up"
            )
        own = {name: arguments[name] for name in _OF_THE_PROBLEM if name in arguments}
        self.problems = [as_problem(problem, **{"bounds": None, **own}) for problem in problems]
        self.arguments = {
            name: arguments[name] for name in (*_SETTINGS, "x0", "dtype") if name in arguments
        }
        budgets = solver.check_settings(
            **{name: arguments[name] for name in _SETTINGS if name in arguments}
        )
        self.time_limit, _, self.target = budgets
        dtype = read_dtype(arguments.get("dtype"))
        x0 = arguments.get("x0")

        self._objectives: dict[tuple[str, int], Objective] = {}
        identities = []
        for problem in self.problems:
            box = Box(np.array(problem.bounds), problem.integrality, dtype or "float64")
            if x0 is not None:
                box.read_start(x0)
            if (problem.name, problem.dim) in self._objectives:
                raise ValueError(
                    f"Two problems are called {problem.name!r} and have {problem.dim} variables. "
                    "Give each its own name: Problem(fun, bounds, name=...)."
                )
            limits = read_constraints(problem.constraints, problem.dim)
            self._objectives[problem.name, problem.dim] = Objective(
                problem.fun,
                problem.args,
                limits,
                RANKINGS["float64"],
                arguments.get("vectorized", False),
            )
            whole = fingerprint(problem.fun, problem.args, limits, box.bounds, box.integer)
            identities.append((whole, fingerprint(box.bounds, box.integer)))
        # Workers must not mistake another job's problem for ours.
        self._token = secrets.token_hex(8)
        self._parcels = {self._key(problem): self._pack(problem) for problem in self.problems}
        self.on_host = set(self._parcels if arguments.get("evaluate") == "host" else ())

        seed = solver.read_seed(seed)
        self.seed: int = (
            store.settings().get("seed", secrets.randbits(32)) if seed is None else seed
        )
        settings = {
            "kind": kind,
            "seed": self.seed,
            **dict(zip(("time_limit", "max_evals", "target"), budgets, strict=True)),
            "dtype": dtype,
            "x0": None if x0 is None else np.ravel(x0).astype(float).tolist(),
            "evaluate": arguments.get("evaluate", "auto"),
            "incremental": bool(arguments.get("incremental", True)),
            **further_settings,
        }
        described = [
            StoredProblem(p.name, p.dim, whole, p.optimum, box_digest)
            for p, (whole, box_digest) in zip(self.problems, identities, strict=True)
        ]
        stages = {
            label: [[stage.name, stage.options()] for stage in methods.stages_of(method)]
            for label, method in labelled.items()
        }
        store.enrol(settings, described, stages, self._gives_stored_values)
        for p in self.problems:  # a fingerprint does not follow an import in a function's body
            if self._parcels[self._key(p)].imports_own_code and store.has_runs_of(p.name, p.dim):
                store.require_values(p.name, p.dim, lambda rows: not self.contradiction(rows[0]))

    def _key(self, problem: Problem) -> str:
        return f"{self._token}/{problem.dim}/{problem.name}"

    def _pack(self, problem: Problem) -> Parcel:
        try:
            return pack((problem, self.arguments))
        except Exception as error:
            raise TypeError(
                f"The problem {problem.name!r} cannot be sent to workers: {error}"
            ) from error

    def parcel(self, key: str) -> Parcel:
        return self._parcels[key]

    def _gives(self, row: Row) -> bool:
        objective = self._objectives[row["problem"], row["dim"]]
        values = row["history"][:, 2]
        scale = next(iter(values[np.isfinite(values)]), 0)
        rounding = 1e-9 if row["dtype"] == "float64" else 1e-4  # an OpenCLObjective has either
        fun = math.nan if row["fun"] is None else row["fun"]
        return gives_again(
            lambda x: objective.assess(x[None])[0].value, row["x"], fun, scale, rounding
        )

    def _gives_stored_values(self, rows: list[Row]) -> bool:
        problem = next(
            p for p in self.problems if (p.name, p.dim) == (rows[0]["problem"], rows[0]["dim"])
        )
        low, high = np.transpose(problem.bounds)
        spread = rows[:: math.ceil(len(rows) / _CHECKED_RUNS)]
        return all(((low <= r["x"]) & (r["x"] <= high)).all() and self._gives(r) for r in spread)

    def contradiction(self, row: Row) -> str | None:
        """How a run's value differs from this process's at its point, as it would if the function
        read another file there. None also for a function that is noisy, slow or fails here."""
        objective = self._objectives[row["problem"], row["dim"]]
        with contextlib.suppress(Exception):
            if row["elapsed"] < _CHECKED_SECONDS * row["nfev"] and not self._gives(row):
                first, second = (objective.assess(row["x"][None])[0].value for _ in range(2))
                if first == second and not self._gives(row):
                    return f"it found {row['fun']!r} at a point where this process finds {first!r}"
        return None

    def run(self, problem: Problem, label: str, number: int) -> Run:
        """A run's seed follows from the job's seed and the run's identity alone."""
        identity = json.dumps([self.seed, problem.name, problem.dim, label, number]).encode()
        # 53 bits, which are exact as a double, and so in JSON.
        seed = int.from_bytes(hashlib.sha256(identity).digest()[:8]) >> 11
        return Run(
            problem.name, problem.dim, label, self.methods[label], number, seed, self._key(problem)
        )


def run_timeout(timeout: Any, time_limit: float | None) -> float | None:
    """By default, a run with a time limit gets twice that, and a minute more."""
    if timeout is not None:
        return checks.positive("timeout", timeout)
    return None if time_limit is None else 2 * time_limit + 60
