"""What a sweep and a multistart share: checked arguments, seeds, and problems ready to send."""

import contextlib
import hashlib
import inspect
import json
import secrets
import sys
import sysconfig
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from clsolvers import checks, methods, solver
from clsolvers.device.runtime import read_dtype
from clsolvers.methods.base import Method
from clsolvers.objective.box import Box
from clsolvers.objective.constraints import read_constraints
from clsolvers.objective.identity import fingerprint
from clsolvers.problem import Problem, as_problem

from .cluster.worker import Run
from .store import Store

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


@contextlib.contextmanager
def _by_value(fun: Any) -> Iterator[None]:
    """Send the user's own module along with the function, since workers may not have it."""
    module = inspect.getmodule(getattr(fun, "func", fun))
    file = getattr(module, "__file__", None) or ""
    installed = file.startswith(
        tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    )
    name = getattr(module, "__name__", "")
    known = name in cloudpickle.list_registry_pickle_by_value()
    own = (
        bool(file)
        and not installed
        and not known
        and name in sys.modules
        and not name.startswith("clsolvers.")
    )
    if own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        if own:
            cloudpickle.unregister_pickle_by_value(module)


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

        self._digests: dict[tuple[str, int], str] = {}
        for problem in self.problems:
            box = Box(np.array(problem.bounds), problem.integrality, dtype or "float64")
            if x0 is not None:
                box.read_start(x0)
            if (problem.name, problem.dim) in self._digests:
                raise ValueError(
                    f"Two problems are called {problem.name!r} and have {problem.dim} variables. "
                    "Give each its own name: Problem(fun, bounds, name=...)."
                )
            limits = read_constraints(problem.constraints, problem.dim)
            self._digests[problem.name, problem.dim] = fingerprint(
                problem.fun, problem.args, limits, box.bounds, box.integer
            )
        # Workers must not mistake another job's problem for ours.
        self._token = secrets.token_hex(8)
        self._pickles = {self._key(problem): self._pickle(problem) for problem in self.problems}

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
            (p.name, p.dim, self._digests[p.name, p.dim], p.optimum) for p in self.problems
        ]
        stages = {
            label: [[stage.name, stage.options()] for stage in methods.stages_of(method)]
            for label, method in labelled.items()
        }
        store.enrol(settings, described, stages)

    def _key(self, problem: Problem) -> str:
        return f"{self._token}/{problem.dim}/{problem.name}"

    def _pickle(self, problem: Problem) -> bytes:
        payload = (problem, self.arguments)
        with contextlib.suppress(Exception), _by_value(problem.fun):
            return bytes(cloudpickle.dumps(payload))
        try:
            return bytes(cloudpickle.dumps(payload))
        except Exception as error:
            raise TypeError(
                f"The problem {problem.name!r} cannot be sent to workers: {error}"
            ) from error

    def pickled(self, key: str) -> bytes:
        return self._pickles[key]

    def run(self, problem: Problem, label: str, number: int) -> Run:
        """A run's seed follows from the job's seed and the run's identity alone."""
        identity = json.dumps([self.seed, problem.name, problem.dim, label, number]).encode()
        # 53 bits, which are exact as a double, and so in JSON.
        seed = int.from_bytes(hashlib.sha256(identity).digest()[:8]) >> 11
        return Run(
            problem.name, problem.dim, label, self.methods[label], number, seed, self._key(problem)
        )


def run_timeout(timeout: Any, time_limit: float | None) -> float | None:
    """By default, a run with a time limit gets twice that, and a minute to compile."""
    if timeout is not None:
        return checks.positive("timeout", timeout)
    return None if time_limit is None else 2 * time_limit + 60
