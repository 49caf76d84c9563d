"""Expensive objectives: how busy `auto` keeps its workers, how much sooner they reach a target, what it
spends without a budget, and our own cost for each evaluation.

An expensive evaluation is a sleep, so that 32 workers fit any machine.
"""

import argparse
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from distributed import Client
from scipy import optimize
from support.cases import moved
from support.common import print_machine, print_table

import clsolvers
from clsolvers import problems

SLEEP = (0.02, 0.08)
TARGETS = {
    ("ellipsoid", 10): 1e-6,
    ("rosenbrock", 10): 1e-6,
    ("different_powers", 20): 1e-3,
    ("sharp_ridge", 5): 1e-3,
    ("ackley", 10): 1e-3,
    ("schaffer", 5): 1e-3,
}
SEEDS = 5


def slow(x: np.ndarray, fun: Any) -> float:
    time.sleep(random.Random(x.tobytes()).uniform(*SLEEP))
    return fun(x)


def busy(workers: Any, count: int, dim: int) -> float:
    """Over 4 s of evaluations, whose lengths follow from their points."""
    problem = problems.get("rastrigin", dim, shift=1, rotate=1)
    budget = int(4 * count / np.mean(SLEEP))
    result = clsolvers.minimize(
        slow, problem.bounds, args=(problem.fun,), workers=workers, max_evals=budget, seed=0
    )
    return result.nfev * np.mean(SLEEP) / (count * result.elapsed)


def occupation(count: int) -> list[str]:
    with ThreadPoolExecutor(count) as executor:
        shares = [busy(executor, count, dim) for dim in (3, 10, 50)]
    shares.append(busy(count, count, 10))
    with Client(
        n_workers=2,
        threads_per_worker=count // 2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as client:
        busy(client, 1, 10)  # the workers import what they need
        shares.append(busy(client, count, 10))
    return [str(count), *(f"{share:.0%}" for share in shares)]


def evaluations(name: str, dim: int, count: int) -> float:
    """They do not depend on the clock, so they are counted without the sleep."""
    with ThreadPoolExecutor(count) as executor:
        settings = {
            "workers": executor if count > 1 else None,
            "evaluate": "host",
            "max_evals": 3000 * dim,
        }
        runs = (
            clsolvers.minimize(
                moved(name, dim, 20 + seed, "").problem,
                target=TARGETS[name, dim],
                seed=seed,
                **settings,
            )
            for seed in range(SEEDS)
        )
        return statistics.median(run.nfev for run in runs)


def speed_ups(share: float) -> list[list[str]]:
    rows, ratios = [], []
    for name, dim in TARGETS:
        one, eight = (evaluations(name, dim, count) for count in (1, 8))
        ratios.append(8 * share * one / eight)
        rows.append([f"{name}, {dim} variables", f"{one:,}", f"{eight:,}", f"{ratios[-1]:.1f}"])
    return [*rows, ["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}"]]


def unbudgeted(name: str) -> list[str]:
    problem = problems.get(name, None if name in ("branin", "shekel-5") else 5, shift=1)

    def fun(x: np.ndarray) -> float:
        return problem.fun(x) + 10  # SciPy's tolerance is relative, so at zero it would hardly stop

    runs = (
        [
            clsolvers.minimize(fun, problem.bounds, evaluate="host", seed=seed)
            for seed in range(SEEDS)
        ],
        [optimize.differential_evolution(fun, problem.bounds, seed=seed) for seed in range(SEEDS)],
    )
    medians = (
        np.median([(r.nfev, r.fun - 10 - problem.optimum) for r in each], axis=0) for each in runs
    )
    return [name, *(f"{count:,.0f}; {abs(error):.0e}" for count, error in medians)]


def own_cost(method: str) -> str:
    runs = [
        clsolvers.minimize(
            lambda x: x[0] * x[1] + x.dot(x),
            [(-5, 5)] * 10,
            method=method,
            evaluate="host",
            max_evals=300 if method == "surrogate" else 4000,
            seed=0,
        )
        for _ in range(3)
    ]
    return f"{1e6 * min(run.elapsed / run.nfev for run in runs):.0f}"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_machine()
    rows = [occupation(count) for count in (8, 32)]
    print_table(["workers", "threads, 3 variables", "10", "50", "processes, 10", "Dask, 10"], rows)
    print_table(
        ["problem", "evaluations with 1 worker", "with 8", "times as soon"],
        speed_ups(int(rows[0][2][:-1]) / 100),
    )
    names = ("sphere", "rosenbrock-2.048", "branin", "shekel-5", "ackley", "levy-montalvo")
    print_table(
        ["no budget: evaluations; error", "`auto`", "`differential_evolution`"],
        map(unbudgeted, names),
    )
    names = (
        "particle-swarm",
        "differential-evolution",
        "cma-es",
        "ant-colony",
        "nelder-mead",
        "surrogate",
    )
    print_table(["", *names], [["µs an evaluation", *map(own_cost, names)]])


if __name__ == "__main__":
    main()
