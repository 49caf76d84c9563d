"""COCO's bbob suite, evaluated on the host: the targets that `cma-es`, `auto` and pycma reach.

Each problem has COCO's 51 targets, from 100 down to 1e-8 above its minimum, and a budget of 2,000
evaluations a variable. pycma runs BIPOP with its defaults. Counts do not depend on the clock.
"""

import argparse
import contextlib

import cma
import cocoex
import numpy as np
from support.common import print_table

import clsolvers

TARGETS = np.logspace(2, -8, 51)
EVALUATIONS_PER_VARIABLE = 2000


class FinishedError(Exception):
    pass


def targets_reached(solver: str, function: int, dim: int, instance: int) -> int:
    problem = cocoex.BareProblem("bbob", function, dim, instance)
    least, budget = problem.best_value(), EVALUATIONS_PER_VARIABLE * dim
    values: list[float] = []

    def objective(x: np.ndarray) -> float:
        values.append(problem(np.asarray(x)))
        if len(values) == budget or values[-1] <= least + TARGETS[-1]:
            raise FinishedError
        return values[-1]

    with contextlib.suppress(FinishedError):
        if solver == "pycma":
            generator = np.random.default_rng(instance)
            options = {"bounds": [-5, 5], "seed": instance, "verbose": -9}
            cma.fmin2(
                objective,
                lambda: generator.uniform(-4, 4, dim),
                2,
                options,
                restarts=20,
                bipop=True,
            )
        else:
            clsolvers.minimize(
                objective,
                [(-5, 5)] * dim,
                method=solver,
                evaluate="host",
                max_evals=budget,
                seed=instance,
            )
    return int(np.sum(min(values) - least <= TARGETS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=3)
    instances = range(1, 1 + parser.parse_args().instances)

    def row(dim: int) -> list[object]:
        counts = [
            sum(
                targets_reached(solver, f, dim, instance)
                for f in range(1, 25)
                for instance in instances
            )
            for solver in ("pycma", "cma-es", "auto")
        ]
        ours = (f"{count} ({count / counts[0]:.0%})" for count in counts[1:])
        return [dim, 24 * len(instances) * len(TARGETS), counts[0], *ours]

    print_table(["variables", "targets", "pycma", "cma-es", "auto"], map(row, (5, 20)))


if __name__ == "__main__":
    main()
