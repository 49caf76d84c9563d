"""The further functions of Ferreiro, García, López-Salas and Vázquez (2012), misprints mended."""

import numpy as np

from clsolvers.objective.box import Vector
from clsolvers.problems.yao import Value

# Five coordinates and a depth for each hole, from the first International Contest on
# Evolutionary Optimisation (Bersini and others, 1996). Langerman's function uses the first five.
_HOLES = np.array(
    [
        [9.681, 0.667, 4.783, 9.095, 3.517, 0.806],
        [9.400, 2.041, 3.788, 7.931, 2.882, 0.517],
        [8.025, 9.152, 5.114, 7.621, 4.564, 0.100],
        [2.196, 0.415, 5.649, 6.979, 9.510, 0.908],
        [8.074, 8.777, 3.467, 1.863, 6.708, 0.965],
        [7.650, 5.658, 0.720, 2.764, 3.278, 0.669],
        [1.256, 3.605, 8.623, 6.905, 4.584, 0.524],
        [8.314, 2.261, 4.224, 1.781, 4.124, 0.902],
        [0.226, 8.858, 1.420, 0.945, 1.622, 0.531],
        [7.305, 2.228, 1.242, 5.928, 9.133, 0.876],
        [0.652, 7.027, 0.508, 4.876, 8.807, 0.462],
        [2.699, 3.516, 5.874, 4.119, 4.461, 0.491],
        [8.327, 3.897, 2.017, 9.570, 9.825, 0.463],
        [2.132, 7.006, 7.136, 2.641, 1.882, 0.714],
        [4.707, 5.579, 4.080, 0.581, 9.698, 0.352],
        [8.304, 7.559, 8.567, 0.322, 7.128, 0.869],
        [8.632, 4.409, 4.832, 5.768, 7.050, 0.813],
        [4.887, 9.112, 0.170, 8.967, 9.693, 0.811],
        [2.440, 6.686, 4.299, 1.007, 7.008, 0.828],
        [6.306, 8.583, 6.084, 1.138, 4.350, 0.964],
        [0.652, 2.343, 1.370, 0.821, 1.310, 0.789],
        [5.558, 1.272, 5.756, 9.857, 2.279, 0.360],
        [3.352, 7.549, 9.817, 9.437, 8.687, 0.369],
        [8.798, 0.880, 2.370, 0.168, 1.701, 0.992],
        [1.460, 8.057, 1.336, 7.217, 7.914, 0.332],
        [0.432, 8.645, 8.774, 0.249, 8.081, 0.817],
        [0.679, 2.800, 5.523, 3.049, 2.968, 0.632],
        [4.263, 1.074, 7.286, 5.599, 8.291, 0.883],
        [9.496, 4.830, 3.150, 8.270, 5.079, 0.608],
        [4.138, 2.562, 2.532, 9.661, 5.611, 0.326],
    ]
)
_SHEKEL = np.array(
    [
        [4, 4, 4, 4, 0.1],
        [1, 1, 1, 1, 0.2],
        [8, 8, 8, 8, 0.2],
        [6, 6, 6, 6, 0.4],
        [3, 7, 3, 7, 0.4],
        [2, 9, 2, 9, 0.6],
        [5, 5, 3, 3, 0.3],
        [8, 1, 8, 1, 0.7],
        [6, 2, 6, 2, 0.5],
        [7, 3.6, 7, 3.6, 0.5],
    ]
)


def _squared_distances(x: Vector, holes: Vector) -> Value:
    return np.sum((x - holes[:, : len(x)]) ** 2, axis=1)


def _wells(x: Vector, holes: Vector) -> Value:
    return -np.sum(1 / (_squared_distances(x, holes) + holes[:, -1]))


def schwefel(x: Vector) -> Value:
    return -np.mean(x * np.sin(np.sqrt(np.abs(x))))


def branin(x: Vector) -> Value:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def cosine_mixture(x: Vector) -> Value:
    return np.sum(x**2 - 0.1 * np.cos(5 * np.pi * x))


def dekkers_aarts(x: Vector) -> Value:
    squared = x[0] ** 2 + x[1] ** 2
    return 1e5 * x[0] ** 2 + x[1] ** 2 - squared**2 + 1e-5 * squared**4


def easom(x: Vector) -> Value:
    return -np.prod(np.cos(x)) * np.exp(-np.sum((x - np.pi) ** 2))


def exponential(x: Vector) -> Value:
    return -np.exp(-0.5 * np.sum(x**2))


def goldstein_price(x: Vector) -> Value:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * second)


def himmelblau(x: Vector) -> Value:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def langerman(x: Vector) -> Value:
    squared = _squared_distances(x, _HOLES[:5])
    return -np.sum(_HOLES[:5, -1] * np.exp(-squared / np.pi) * np.cos(np.pi * squared))


def michalewicz(x: Vector) -> Value:
    return -np.sum(np.sin(x) * np.sin(np.arange(1, len(x) + 1) / np.pi * x**2) ** 20)


def salomon(x: Vector) -> Value:
    radius = np.sqrt(np.sum(x**2))
    return 1 - np.cos(2 * np.pi * radius) + 0.1 * radius


def six_hump_camel(x: Vector) -> Value:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def shubert(x: Vector) -> Value:
    j = np.arange(1, 6)
    return np.prod(np.sum(j * np.cos((j + 1) * x[:, None] + j), axis=1))


def shekel_5(x: Vector) -> Value:
    return _wells(x, _SHEKEL[:5])


def shekel_7(x: Vector) -> Value:
    return _wells(x, _SHEKEL[:7])


def shekel_10(x: Vector) -> Value:
    return _wells(x, _SHEKEL)


def foxholes(x: Vector) -> Value:
    return _wells(x, _HOLES)
