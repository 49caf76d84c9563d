"""COCO's bbob suite, evaluated on the host: the targets that `auto` and its peers reach.

Each problem has COCO's 51 targets, from 100 down to 1e-8 above its minimum. Peers start at random and
restart until the budget ends; pycma runs BIPOP. Counts do not depend on the clock. `auto` was tuned on
instances 1 to 4, so the default ones are others.
"""

import argparse
import contextlib
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import cocoex
import numpy as np
from scipy import optimize
from support.common import CORES, print_table

import clsolvers

TARGETS = np.logspace(2, -8, 51)
PEERS = ("dual_annealing", "COBYQA", "Py-BOBYQA", "pycma")
SMALL_BUDGETS, LARGE_BUDGET = (20, 50, 200), 2000  # evaluations a variable


class FinishedError(BaseException):
    pass


def run_once(solver: str, fun: Any, dim: int, budget: int, generator: np.random.Generator) -> None:
    bounds, seed = [(-5, 5)] * dim, int(generator.integers(1, 1 << 30))
    if solver == "pycma":
        import cma

        options = {"bounds": [-5, 5], "seed": seed, "verbose": -9}
        cma.fmin2(fun, lambda: generator.uniform(-4, 4, dim), 2, options, restarts=20, bipop=True)
    elif solver == "dual_annealing":
        optimize.dual_annealing(fun, bounds, maxfun=budget, seed=seed)
    elif solver == "COBYQA":
        options = {"maxfev": budget, "initial_tr_radius": 2, "final_tr_radius": 1e-8}
        optimize.minimize(
            fun, generator.uniform(-4, 4, dim), method=solver, bounds=bounds, options=options
        )
    elif solver == "Py-BOBYQA":
        import pybobyqa

        np.random.seed(seed)
        limits = tuple(np.transpose(bounds).astype(float))
        start = generator.uniform(-4, 4, dim)
        pybobyqa.solve(fun, start, bounds=limits, rhobeg=2, maxfun=budget, do_logging=False)
    else:
        clsolvers.minimize(fun, bounds, method=solver, evaluate="host", max_evals=budget, seed=seed)


def targets_reached(solver: str, function: int, dim: int, instance: int, budget: int) -> np.ndarray:
    """After each number of evaluations a variable, up to `budget`."""
    problem = cocoex.BareProblem("bbob", function, dim, instance)
    least, values = problem.best_value(), []

    def objective(x: np.ndarray) -> float:
        values.append(problem(np.asarray(x)))
        if len(values) == budget * dim or values[-1] <= least + TARGETS[-1]:
            raise FinishedError
        return values[-1]

    generator = np.random.default_rng([function, dim, instance])
    with contextlib.suppress(FinishedError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while True:
            run_once(solver, objective, dim, budget * dim, generator)
    errors = np.minimum.accumulate(values) - least
    errors = errors[np.minimum(dim * np.arange(1, budget + 1), len(errors)) - 1]
    return np.sum(errors[:, None] <= TARGETS, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12])
    parser.add_argument("--solvers", nargs="+", default=["auto", *PEERS])
    arguments = parser.parse_args()
    with ProcessPoolExecutor(CORES, get_context("spawn")) as pool:

        def counts(solver: str, dim: int, budgets: tuple[int, ...]) -> list[Any]:
            if solver not in PEERS and len(budgets) > 1:  # it plans for its budget
                return [counts(solver, dim, (budget,))[0] for budget in budgets]
            if solver in PEERS[:-1] and budgets[-1] == LARGE_BUDGET:
                return ["-"]
            runs = [
                pool.submit(targets_reached, solver, function, dim, instance, budgets[-1])
                for function in range(1, 25)
                for instance in arguments.instances
            ]
            return [sum(run.result()[budget - 1] for run in runs) for budget in budgets]

        plan = [
            *((dim, SMALL_BUDGETS) for dim in (2, 5, 10)),
            *((dim, (LARGE_BUDGET,)) for dim in (5, 20)),
        ]
        rows = (
            [dim, *row]
            for dim, budgets in plan
            for row in zip(
                budgets, *(counts(each, dim, budgets) for each in arguments.solvers), strict=True
            )
        )
        print(f"Targets reached, of {24 * len(arguments.instances) * len(TARGETS):,}.\n")
        print_table(["variables", "evaluations a variable", *arguments.solvers], rows)


if __name__ == "__main__":
    main()
