"""The parallel direct searches for MIMD machines, beside Hooke and Jeeves's serial search.

The paper defines its speed-up, serial time over parallel time, and gives no figures. The first
table counts evaluations; the second measures the speed-up on an objective that sleeps.
"""

import time

import numpy as np
import pandas as pd
from shared import Study, show

from clsolvers import HookeJeeves, ParallelDirectSearch, minimize

METHODS = {
    "one at a time": HookeJeeves(population=1, pattern_moves=False),
    "Hooke-Jeeves": HookeJeeves(population=1),
    "2n+1": ParallelDirectSearch(population=1),
    "n+1": ParallelDirectSearch(population=1, poll="n+1"),
}


def evaluations(study: Study) -> None:
    chosen = study.both_ways((name, 4) for name in ("sphere", "schwefel-1.2", "rosenbrock-2.048"))
    if chosen:
        result = study.sweep(
            "direct-search",
            chosen,
            METHODS,
            30 if study.affords(minutes=1) else 5,
            target=1e-6,
            max_evals=100_000,
            evaluate="device",
        )
        table = result.summary().pivot_table("expected_evals", "problem", "method", sort=False)
        show("Expected evaluations to reach 1e-6, in 4 variables", table)


def speed_up(study: Study) -> None:
    pause, budget = (0.2, 182) if study.affords(minutes=2) else (0.05, 92)

    def simulator(x: np.ndarray) -> float:
        time.sleep(pause)
        return np.sum((np.cumsum(x) - [1.3, 0.4, 2.9, -1.7]) ** 2)

    def timed(name: str, workers: int) -> tuple[float, list[float]]:
        """The whole call, starting the worker processes included."""
        result = minimize(
            simulator,
            [(-5, 5)] * 4,
            method=METHODS[name],
            workers=workers,
            max_evals=budget,
            seed=0,
        )
        return result.elapsed + result.compile_time, result.x.tolist()

    minimize(
        np.sum, [(0, 1)], method=METHODS["2n+1"], evaluate="host", max_evals=1
    )  # builds the kernel
    rows = []
    for name, workers in (("2n+1", 8), ("n+1", 4)):
        (serial, x), (parallel, same_x) = timed(name, 1), timed(name, workers)
        rows.append([name, workers, serial, parallel, serial / parallel, x == same_x])
    table = pd.DataFrame(
        rows,
        columns=[
            "form",
            "workers",
            "serial seconds",
            "parallel seconds",
            "speed-up",
            "same result",
        ],
    )
    show(f"Speed-up: {budget} evaluations of {pause} s, in 4 variables", table.set_index("form"))


def main() -> None:
    with Study(__doc__) as study:
        evaluations(study)
        speed_up(study)


if __name__ == "__main__":
    main()
