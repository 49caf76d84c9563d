"""What a minimisation returns."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Status(enum.IntEnum):
    FINISHED = 0
    TARGET = 1
    MAX_EVALS = 2
    TIME_LIMIT = 3
    CALLBACK = 4
    INTERRUPTED = 5
    NOT_FINITE = 6
    INFEASIBLE = 7
    RUNNING = 8


MESSAGES = {
    Status.FINISHED: "The method finished. Give time_limit or max_evals to search for longer.",
    Status.TARGET: "Reached the target.",
    Status.MAX_EVALS: "Spent max_evals.",
    Status.TIME_LIMIT: "Spent time_limit.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted; this is the best point so far.",
    Status.NOT_FINITE: (
        "No finite value: the objective is {fun} at the best point. Check it, or narrow the bounds."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: the best is infeasible, and violates a constraint by "
        "{violation:.3g}. Check the constraints, or search for longer."
    ),
    Status.RUNNING: "Still running.",
}


@dataclass(frozen=True, eq=False)
class Result:
    """The best point seen, and how it was found. docs/getting-started.md lists the fields."""

    x: NDArray[np.float64]
    fun: float
    success: bool
    status: int
    message: str
    nfev: int
    nit: int
    restarts: int
    history: NDArray[np.float64] = field(
        repr=False
    )  # a row per improvement: evaluations, seconds, best value
    elapsed: float
    compile_time: float
    seed: int
    method: str
    found_by: str
    device: str
    dtype: str
    evaluated_on: str
    constraint_violation: float
    runs: Any = field(default=None, repr=False)  # from multistart: a pandas frame of the restarts

    def keys(self) -> list[str]:
        return [each.name for each in fields(self)]

    def __getitem__(self, name: str) -> Any:
        """`result["x"]`, as in SciPy."""
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name) if name in self else default
