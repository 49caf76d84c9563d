"""Hard problems with known optima: rugged, with several funnels, minimax, and constrained."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from clsolvers import Problem
from support.cases import Case, cluster, moved

# The least distance among so many points in the unit square, at its largest.
SPREADS = {26: 0.238734757, 28: 0.230535494, 20: 0.286611652, 23: 0.258819045}
# From the report on CEC 2006 by Liang and others. Its problem 20 has no known feasible point.
CEC_2006 = {
    **{1: -15, 2: -0.8036191042, 3: -1.0005001000, 4: -30665.5386717834, 5: 5126.4967140071},
    **{6: -6961.8138755802, 7: 24.3062090681, 8: -0.0958250415, 9: 680.6300573745},
    **{10: 7049.2480205286, 11: 0.7499, 12: -1, 13: 0.0539415140, 14: -47.7648884595},
    **{15: 961.7150222899, 16: -1.9051552586, 17: 8853.5396748064, 18: -0.8660254038},
    **{19: 32.6555929502, 21: 193.7245100700, 22: 236.4309755040, 23: -400.0551, 24: -5.5080132716},
}


def spread(points: int) -> Case:
    first, second = np.triu_indices(points, 1)

    def crowding(x: np.ndarray) -> float:
        places = x.reshape(points, 2)
        return -np.min(np.linalg.norm(places[first] - places[second], axis=1))

    return Case(Problem(crowding, [(0, 1)] * 2 * points, name="spread"), 1e-8 - SPREADS[points], "")


def morse(atoms: int, rho: float, energy: float) -> Case:
    """A cluster with a short-ranged potential."""
    first, second = np.triu_indices(atoms, 1)

    def total(x: np.ndarray) -> float:
        places = x.reshape(atoms, 3)
        near = np.exp(rho * (1 - np.linalg.norm(places[first] - places[second], axis=1)))
        return np.sum(near * (near - 2))

    reach = 0.6 * atoms ** (1 / 3)
    return Case(Problem(total, [(-reach, reach)] * 3 * atoms, name="morse"), energy + 1e-5, "")


def chebyshev(degree: int) -> Case:
    """The best approximation of a power by lower ones is off by 2^(1 - degree), at these points."""
    t = np.cos(np.linspace(0, np.pi, 20 * degree + 1))

    def worst_error(x: np.ndarray) -> float:
        return np.max(np.abs(t**degree - np.polyval(x, t)))

    return Case(
        Problem(worst_error, [(-8, 8)] * degree, name="minimax fit"),
        2.0 ** (1 - degree) * (1 + 1e-6),
        "",
    )


def cec_2006(number: int) -> Case:
    """As pymoo writes it. By the contest's rules, equalities hold and values count within 1e-4."""
    from pymoo.problems.single import g

    definition = getattr(g, f"G{number}")()

    def part(name: str, x: np.ndarray) -> Any:
        if (number, name) == (12, "G"):  # pymoo loops over these spheres, which takes long to trace
            return (
                np.min(np.sum((x - 1 - np.indices((9, 9, 9)).reshape(3, -1).T) ** 2, axis=1))
                - 1 / 16
            )
        if number == 12:
            return np.sum((x - 5) ** 2, keepdims=True) / 100 - 1
        definition._evaluate(x[None], found := {})
        parts = found[name] if isinstance(found[name], list) else [found[name]]
        return np.concatenate([np.ravel(each) for each in parts])

    limits = [NonlinearConstraint(partial(part, "G"), -np.inf, 0)] * bool(definition.n_ieq_constr)
    limits += [NonlinearConstraint(partial(part, "H"), -1e-4, 1e-4)] * bool(definition.n_eq_constr)
    bounds = np.column_stack([definition.xl, definition.xu])
    return Case(
        Problem(lambda x: part("F", x)[0], bounds, constraints=limits, name="CEC"),
        CEC_2006[number] + 1e-4,
        "",
    )


# A name, the seconds allowed, and the case for a seed.
HARD: dict[str, tuple[float, Callable[[int], Case]]] = {
    "rotated Rastrigin, 30 variables": (3, lambda seed: moved("rastrigin", 30, 1 + seed, "")),
    "rotated Rastrigin, 50 variables": (10, lambda seed: moved("rastrigin", 50, 1 + seed, "")),
    "Lennard-Jones, 38 atoms": (3, lambda _: cluster(38)),
    "Lennard-Jones, 55 atoms": (10, lambda _: cluster(55)),
    "widest spread of 26 points": (10, lambda _: spread(26)),
    "widest spread of 28 points": (10, lambda _: spread(28)),
}
HELD_OUT: dict[str, tuple[float, Callable[[int], Case]]] = {
    "rotated Schaffer, 30 variables": (10, lambda seed: moved("schaffer", 30, 1 + seed, "")),
    "Lennard-Jones, 31 atoms": (10, lambda _: cluster(31)),
    "Morse, 19 atoms, range 14": (10, lambda _: morse(19, 14, -60.812425)),
    "widest spread of 23 points": (10, lambda _: spread(23)),
    "minimax fit, 10 coefficients": (10, lambda _: chebyshev(10)),
}
CONSTRAINED = {
    f"g{number:02}": (3, lambda _, number=number: cec_2006(number)) for number in CEC_2006
}
