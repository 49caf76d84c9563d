"""The other optimisers, each restarting for ever on one core, until its process is killed.

Where a peer has a quick and a thorough setting, the cores take one each.
"""

import itertools
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cma
import minionpy
import numpy as np
import pygmo
from fcmaes import bitecpp
from scipy import optimize

from support.cases import all_cases

Objective = Callable[[np.ndarray], float]


def scipy_de(fun: Objective, box: np.ndarray, seed: int, thorough: bool) -> None:
    optimize.differential_evolution(
        fun, box, rng=seed, **({"tol": 1e-9, "maxiter": 10**6} if thorough else {})
    )


def dual_annealing(fun: Objective, box: np.ndarray, seed: int, thorough: bool) -> None:
    tight = {
        "method": "L-BFGS-B",
        "bounds": box,
        "options": {"ftol": 1e-15, "gtol": 1e-12, "maxfun": 10**6},
    }
    optimize.dual_annealing(fun, box, rng=seed, minimizer_kwargs=tight if thorough else None)


def pycma(fun: Objective, box: np.ndarray, seed: int, thorough: bool) -> None:
    low, width = box[:, 0], box[:, 1] - box[:, 0]
    generator = np.random.default_rng(seed)
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "tolfun": 1e-14}
    cma.fmin2(
        lambda u: fun(low + width * u),
        lambda: generator.uniform(size=len(box)),
        0.25,
        options,
        restarts=9,
        bipop=True,
    )


class PygmoProblem:
    def __init__(self, fun: Objective, box: np.ndarray) -> None:
        self.fun, self.box = fun, box

    def fitness(self, x: np.ndarray) -> list[float]:
        return [self.fun(x)]

    def get_bounds(self) -> Any:
        return self.box[:, 0], self.box[:, 1]


def sade(fun: Objective, box: np.ndarray, seed: int, thorough: bool) -> None:
    population = pygmo.population(PygmoProblem(fun, box), 60 if thorough else 20, seed=seed)
    pygmo.algorithm(pygmo.sade(gen=10**6, ftol=1e-13, xtol=1e-11, seed=seed)).evolve(population)


def biteopt(fun: Objective, box: np.ndarray, seed: int, thorough: bool) -> None:
    bitecpp.minimize(
        fun,
        optimize.Bounds(*box.T.copy()),
        max_evaluations=10**7,
        M=6 if thorough else 1,
        stall_criterion=32,
        rg=np.random.default_rng(seed),
    )


def arrde(fun: Objective, box: np.ndarray, seed: int, thorough: bool) -> None:
    budget = 150_000 if thorough else 2000 * len(box)  # its population shrinks over the budget
    bounds = [tuple(pair) for pair in box.tolist()]
    minionpy.Minimizer(
        lambda points: [fun(np.array(x)) for x in points],
        bounds,
        algo="ARRDE",
        maxevals=budget,
        seed=seed,
    ).optimize()


PEERS = {
    "SciPy DE": scipy_de,
    "dual_annealing": dual_annealing,
    "pycma": pycma,
    "pygmo sade": sade,
    "BiteOpt": biteopt,
    "ARRDE": arrde,
}


def _search(
    peer: str, nist: Path, index: int, seed: int, core: int, ready: Any, report: Any
) -> None:
    case = all_cases(nist)[index]
    fun, target = case.problem.fun, case.target
    np.seterr(all="ignore")
    warnings.simplefilter("ignore")
    ready.wait()
    started = time.perf_counter()

    def watched(x: np.ndarray) -> float:
        value = float(fun(x))
        if value <= target:
            report.send(time.perf_counter() - started)
            os._exit(0)
        return value if value < 1e300 else 1e300  # some peers cannot rank NaN or inf

    for restart in itertools.count():
        PEERS[peer](
            watched,
            np.array(case.problem.bounds),
            10**6 * seed + 1000 * restart + core,
            core % 2 == 1,
        )


def time_to_target(
    peer: str, nist: Path, index: int, seed: int, seconds: float, cores: int
) -> float:
    """The first of one process a core to reach the target; inf if none does in time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["peers"])
    ready, (results, report) = context.Barrier(cores + 1), context.Pipe(duplex=False)
    processes = [
        context.Process(target=_search, args=(peer, nist, index, seed, core, ready, report))
        for core in range(cores)
    ]
    for process in processes:
        process.start()
    ready.wait()
    found = results.recv() if results.poll(seconds) else float("inf")
    crashed = any(process.exitcode for process in processes)
    for process in processes:
        process.kill()
        process.join()
    if crashed:
        raise RuntimeError(f"{peer} crashed")
    return found
