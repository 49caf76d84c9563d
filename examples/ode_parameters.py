"""Estimates the rates of a predator-prey model from synthetic counts, through a Runge-Kutta loop."""

import numpy as np

import clsolvers

TRUE_RATES = np.array([1.1, 0.4, 0.1, 0.5])
bounds = [(0.1, 3), (0.05, 1), (0.01, 1), (0.1, 3)]


def simulate(rates: np.ndarray, observations: int = 30, substeps: int = 10) -> np.ndarray:
    birth, predation, growth, death = rates

    def slope(y: np.ndarray) -> np.ndarray:
        prey, predators = y
        return np.array(
            [prey * (birth - predation * predators), predators * (growth * prey - death)]
        )

    y, h = np.array([10.0, 2.0]), 0.5 / substeps
    path = np.zeros((observations, 2))
    for row in range(observations):
        for _ in range(substeps):
            k1 = slope(y)
            k2 = slope(y + h / 2 * k1)
            k3 = slope(y + h / 2 * k2)
            k4 = slope(y + h * k3)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        path[row] = y
    return path


counts = simulate(TRUE_RATES) + np.random.default_rng(0).normal(0, 0.1, (30, 2))


def objective(rates: np.ndarray) -> float:
    return np.sum((simulate(rates) - counts) ** 2)


def main() -> clsolvers.Result:
    result = clsolvers.minimize(objective, bounds, method="differential-evolution", seed=0)
    print(f"rates {result.x.round(3)} (true: {TRUE_RATES}), on the {result.evaluated_on}")
    return result


if __name__ == "__main__":
    main()
