"""The problems of the race: shifted and rotated functions, NIST's fits and Lennard-Jones clusters."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clsolvers import Problem, problems

NIST_MODELS = {
    "Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "BoxBOD": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Lanczos3": lambda b, x: (
        b[0] * np.exp(-b[1] * x) + b[2] * np.exp(-b[3] * x) + b[4] * np.exp(-b[5] * x)
    ),
    "Thurber": lambda b, x: (
        (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)
    ),
    "Gauss3": lambda b, x: (
        b[0] * np.exp(-b[1] * x)
        + b[2] * np.exp(-((x - b[3]) ** 2) / b[4] ** 2)
        + b[5] * np.exp(-((x - b[6]) ** 2) / b[7] ** 2)
    ),
    "ENSO": lambda b, x: (
        b[0]
        + sum(
            a * np.cos(2 * np.pi * x / period) + c * np.sin(2 * np.pi * x / period)
            for period, a, c in ((12, b[1], b[2]), b[3:6], b[6:9])
        )
    ),
}
CLUSTER_ENERGIES = {
    15: -52.322627,
    19: -72.659782,
    38: -173.928427,
    55: -279.248470,
    26: -108.315616,
    31: -133.586422,
}


@dataclass(frozen=True)
class Case:
    problem: Problem
    target: float
    group: str

    @property
    def name(self) -> str:
        return f"{self.problem.name} ({self.problem.dim})"


class Certified(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    parameters: np.ndarray
    deviations: np.ndarray


def nist_fit(folder: Path, name: str) -> tuple[Problem, Certified]:
    """The fit, whose optimum is the certified sum of squares, and the data behind it.

    A parameter's box runs from 0 to ten times its larger start, over both signs if one is negative.
    """
    text = (folder / f"{name}.dat").read_text()
    table = np.array(
        [row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE)], float
    )
    certified = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
    y, x = np.loadtxt(text.splitlines()[60:], unpack=True)
    high = 10 * np.abs(table[:, :2]).max(axis=1)
    low = np.where((table[:, :2] < 0).any(axis=1), -high, 0)
    model = NIST_MODELS[name]

    def sum_of_squares(b: np.ndarray) -> float:
        return np.sum((y - model(b, x)) ** 2)

    return Problem(
        sum_of_squares, np.column_stack([low, high]), name=name, optimum=certified
    ), Certified(x, y, table[:, 2], table[:, 3])


def cluster(atoms: int) -> Case:
    first, second = np.triu_indices(atoms, 1)

    def energy(x: np.ndarray) -> float:
        positions = x.reshape(atoms, 3)
        inverse_sixth = 1 / np.sum((positions[first] - positions[second]) ** 2, axis=1) ** 3
        return 4 * np.sum(inverse_sixth**2 - inverse_sixth)

    reach = 0.7 * atoms ** (1 / 3)
    optimum = CLUSTER_ENERGIES[atoms]
    return Case(
        Problem(energy, [(-reach, reach)] * 3 * atoms, name=f"lj{atoms}", optimum=optimum),
        optimum + 1e-5,
        "clusters",
    )


def ellipsoid(z: np.ndarray) -> float:
    return np.sum(1e6 ** np.linspace(0, 1, len(z)) * z**2)


def sharp_ridge(z: np.ndarray) -> float:
    return z[0] ** 2 + 100 * np.sqrt(np.sum(z[1:] ** 2))


def different_powers(z: np.ndarray) -> float:
    return np.sqrt(np.sum(np.abs(z) ** np.linspace(2, 6, len(z))))


def schaffer(z: np.ndarray) -> float:
    s = np.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    return np.mean(np.sqrt(s) * (1 + np.sin(50 * s**0.2) ** 2)) ** 2


def moved(name: str, dim: int, seed: int, group: str) -> Case:
    """Solved within 1e-6 of the minimum, which is 0."""
    own = {f.__name__: f for f in (ellipsoid, sharp_ridge, different_powers, schaffer)}
    if name not in own:
        problem = problems.get(name, dim, shift=seed, rotate=seed)
        return Case(Problem(problem.fun, problem.bounds, name=name, optimum=0), 1e-6, group)
    generator, fun = np.random.default_rng(seed), own[name]
    centre, rotation = (
        generator.uniform(-4, 4, dim),
        np.linalg.qr(generator.normal(size=(dim, dim)))[0],
    )
    return Case(
        Problem(lambda x: fun(rotation @ (x - centre)), [(-5, 5)] * dim, name=name, optimum=0),
        1e-6,
        group,
    )


def all_cases(nist: Path) -> list[Case]:
    """The group "held out" was first run after `auto` had been tuned on the others."""
    tuned = [
        moved(name, dim, 1, "functions")
        for name in ("ellipsoid", "rosenbrock", "ackley", "rastrigin")
        for dim in (10, 30, 100)
    ]
    fits = [nist_fit(nist, name)[0] for name in NIST_MODELS]
    aside = (
        ("griewank", 10),
        ("penalty2", 30),
        ("schwefel-2.21", 30),
        ("sharp_ridge", 10),
        ("different_powers", 100),
        ("schaffer", 10),
    )
    return [
        *tuned,
        *(Case(fit, fit.optimum * (1 + 1e-6), "fits") for fit in fits),
        *map(cluster, (15, 19, 38)),
        *(moved(name, dim, 7, "held out") for name, dim in aside),
    ]
