"""The functions of Yao, Liu and Lin, "Evolutionary programming made faster" (1999)."""

from typing import Any

import numpy as np

from clsolvers.objective.box import Vector

Value = Any  # a NumPy scalar, or a traced one


def ackley(x: Vector) -> Value:
    radial = np.exp(-0.2 * np.sqrt(np.mean(x**2)))
    return 20 * (1 - radial) + (np.e - np.exp(np.mean(np.cos(2 * np.pi * x))))


def griewank(x: Vector) -> Value:
    return np.sum(x**2) / 4000 + (1 - np.prod(np.cos(x / np.sqrt(np.arange(1, len(x) + 1)))))


def levy_montalvo(x: Vector) -> Value:
    y = 1 + (x + 1) / 4
    coupled = np.sum((y[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * y[1:]) ** 2))
    return np.pi / len(x) * (10 * np.sin(np.pi * y[0]) ** 2 + coupled + (y[-1] - 1) ** 2)


def _wall(x: Vector, limit: float) -> Value:
    return np.sum(100 * np.maximum(np.abs(x) - limit, 0) ** 4)


def penalty1(x: Vector) -> Value:
    return levy_montalvo(x) + _wall(x, 10)


def penalty2(x: Vector) -> Value:
    first = np.sin(3 * np.pi * x[0]) ** 2
    coupled = np.sum((x[:-1] - 1) ** 2 * (1 + np.sin(3 * np.pi * x[1:]) ** 2))
    last = (x[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * x[-1]) ** 2)
    return 0.1 * (first + coupled + last) + _wall(x, 5)


def quartic(x: Vector) -> Value:
    """Without Yao's noise, as in the papers that we reproduce."""
    return np.sum(np.arange(1, len(x) + 1) * x**4)


def rastrigin(x: Vector) -> Value:
    return np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10)


def rosenbrock(x: Vector) -> Value:
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def schwefel_1_2(x: Vector) -> Value:
    return np.sum(np.cumsum(x) ** 2)


def schwefel_2_22(x: Vector) -> Value:
    return np.sum(np.abs(x)) + np.prod(np.abs(x))


def schwefel_2_21(x: Vector) -> Value:
    return np.max(np.abs(x))


def sphere(x: Vector) -> Value:
    return np.sum(x**2)


def step(x: Vector) -> Value:
    return np.sum(np.floor(x + 0.5) ** 2)
