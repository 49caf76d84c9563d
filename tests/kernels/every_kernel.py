"""Launches every kernel briefly. test_gpu_fitness.py runs this under Oclgrind."""

import os

import numpy as np

import clsolvers
from clsolvers import minimize
from clsolvers.methods import WITH_KERNELS
from clsolvers.methods.auto.arms import RelaxedDescents

MATRIX = np.random.default_rng(0).normal(size=(7, 5))
# Options that reach all of a kernel's code within a short run. Other methods take their defaults.
OPTIONS = {
    "ant-colony": [
        {"local_iterations": 1, "bins": 8, "elites": 3},
        {"local_iterations": 0, "bins": 80, "elites": 2, "trail": "shared", "population": 300},
    ],
    "annealing": [{"chain_length": 5}],
    "particle-swarm": [{"topology": name} for name in ("ring", "random", "global")],
    "nelder-mead": [{}, {"subspace": 1}],
    "differential-evolution": [
        {"members": 8, "evaluations": 30},
        {"members": 40, "evaluations": 300, "side_by_side": True, "population": 2},
    ],
    "cma-es": [
        {"members": 5},
        {"members": 5, "diagonal": True},
        *(
            {"members": 70, "diagonal": each, "side_by_side": True, "population": 2}
            for each in (False, True)
        ),
    ],
    "levenberg-marquardt": [{"restarts": 2, "iterations": 4, "solve_linear": True}],
    "l-bfgs": [{"hops": 2, "iterations": 4}, {"memory": 2}],
}


def neighbours(x):
    return np.sum((x[1:] - x[:-1]) ** 2) + np.max(x)


def coupled(x):
    return np.sum(np.cumsum(MATRIX @ x) ** 2)


def looping(x):
    v = np.abs(MATRIX @ x)
    while np.max(v) > 2:
        v = np.sqrt(v)
    return np.sum(v)


assert "Oclgrind" in clsolvers.devices()[0].name
os.environ["CLSOLVERS_KERNELS"] = "fused"  # a simulated interpreter is too slow for every method
for method in WITH_KERNELS:
    variants = OPTIONS.get(method, [{}])
    fun = coupled if method in ("particle-swarm", "l-bfgs", "levenberg-marquardt") else neighbours
    settings = {"method": method, "dtype": "float32", "seed": 0}
    for options in variants:
        # More searches than one work-group holds, and a last tile that is not full.
        result = minimize(
            fun,
            [(-1, 2)] * 5,
            options={"population": 67, **options},
            max_evals=2100,
            evaluate="device",
            **settings,
        )
        assert result.nfev == 2100
    if method == "levenberg-marquardt":
        clsolvers.minimize_many(
            lambda x, case: np.sum((x - case) ** 2),
            [(-1, 2)] * 5,
            np.tile(MATRIX, (10, 1)),
            x0=np.ones(5),
            dtype="float32",
        )
        continue
    minimize(
        fun,
        [(-1, 2)] * 5,
        options={**variants[0], "population": 3},
        max_evals=45,
        evaluate="host",
        **settings,
    )
for kernels in ("fused", "interpreted"):
    os.environ["CLSOLVERS_KERNELS"] = kernels
    for method, fun in (("annealing", neighbours), ("l-bfgs", looping)):
        minimize(
            fun,
            [(-1, 2)] * 5,
            method=method,
            options={"population": 67},
            max_evals=400,
            dtype="float32",
            seed=0,
        )
os.environ["CLSOLVERS_KERNELS"] = "fused"
relaxed = RelaxedDescents(population=3, hops=3, iterations=1)
minimize(
    lambda x: np.max(np.sum(x.reshape(5, 2) ** 2, axis=1) * x[::2]),
    [(-1, 2)] * 10,
    method=relaxed,
    max_evals=300,
    dtype="float32",
    seed=0,
)
print("done")
