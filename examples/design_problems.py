"""Three classic constrained designs: a welded beam, a pressure vessel and a spring."""

import numpy as np
from scipy.optimize import NonlinearConstraint

import clsolvers
from clsolvers import Problem


def beam_limits(x: np.ndarray) -> list[float]:
    weld, length, height, width = x
    load, span, young, shear = 6000, 14, 30e6, 12e6
    radius = np.sqrt(length**2 / 4 + ((weld + height) / 2) ** 2)
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + ((weld + height) / 2) ** 2)
    direct, twisting = (
        load / (np.sqrt(2) * weld * length),
        load * (span + length / 2) * radius / inertia,
    )
    stress = np.sqrt(direct**2 + direct * twisting * length / radius + twisting**2)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * np.sqrt(young / (4 * shear))
    return [
        stress - 13_600,
        6 * load * span / (width * height**2) - 30_000,
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (14 + length) - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def vessel_cost(x: np.ndarray) -> float:
    shell, head, radius, length = x * [0.0625, 0.0625, 1, 1]  # plates come in sixteenths of an inch
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius)


def vessel_limits(x: np.ndarray) -> list[float]:
    shell, head, radius, length = x * [0.0625, 0.0625, 1, 1]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


def spring_limits(x: np.ndarray) -> list[float]:
    wire, coil, turns = x
    return [
        1 - coil**3 * turns / (71_785 * wire**4),
        (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4))
        + 1 / (5108 * wire**2)
        - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


DESIGNS = [  # each optimum is the best known value
    Problem(
        lambda x: 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1]),
        [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
        name="welded beam",
        constraints=NonlinearConstraint(beam_limits, -np.inf, 0),
        optimum=1.724852,
    ),
    Problem(
        vessel_cost,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        name="pressure vessel",
        constraints=NonlinearConstraint(vessel_limits, -np.inf, 0),
        integrality=[True, True, False, False],
        optimum=6059.714335,
    ),
    Problem(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        name="spring",
        constraints=NonlinearConstraint(spring_limits, -np.inf, 0),
        optimum=0.01266523,
    ),
]


def main() -> list[clsolvers.Result]:
    results = [clsolvers.minimize(design, seed=0) for design in DESIGNS]
    for design, result in zip(DESIGNS, results, strict=True):
        print(
            f"{design.name}: {result.fun:.8g} (best known {design.optimum}), "
            f"violation {result.constraint_violation}, at {result.x.round(5)}"
        )
    return results


if __name__ == "__main__":
    main()
