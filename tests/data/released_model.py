"""The objectives of the stored files beside this one, which the first release wrote. Do not edit."""

import numpy as np
from scipy.optimize import LinearConstraint

from clsolvers import Problem, problems

TIMES = np.linspace(0, 2, 9)


class Decay:
    def __init__(self, rate):
        self.measured = 1 / (1 + rate * TIMES)

    def __call__(self, p):
        return np.sum((p[0] * np.exp(-p[1] * TIMES) - self.measured) ** 2)


def offset(x, centre):
    return np.sum((x - centre) ** 2)


PROBLEMS = [
    problems.get("ackley", 3, shift=1),
    Problem(Decay(0.5), [(0, 3)] * 2),
    Problem(offset, [(-2, 2)] * 2, args=(0.3,), constraints=LinearConstraint([[1, 1]], 1, 2)),
]
SWEEP = {"methods": ["auto", "annealing"], "options": {"exchange_every": [0, 1]}, "max_evals": 300}
SOLVE = {"method": "cma-es", "max_evals": 20_000, "seed": 4}
