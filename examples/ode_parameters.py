"""Estimates the rates of a predator-prey model from synthetic counts, through SciPy's solve_ivp."""

import numpy as np
from scipy.integrate import solve_ivp

import clsolvers

TRUE_RATES = np.array([1.1, 0.4, 0.1, 0.5])
YEARS = np.linspace(0.5, 15, 30)
TOLERANCE = 1e-6
bounds = [(0.1, 3), (0.05, 1), (0.01, 1), (0.1, 3)]


def simulate(rates: np.ndarray) -> np.ndarray:
    birth, predation, growth, death = rates

    def slope(t: float, y: np.ndarray) -> list[float]:
        prey, predators = y
        return [prey * (birth - predation * predators), predators * (growth * prey - death)]

    return solve_ivp(slope, (0, 15), [10, 2], t_eval=YEARS, rtol=TOLERANCE, atol=TOLERANCE).y.T


counts = simulate(TRUE_RATES) + np.random.default_rng(0).normal(0, 0.1, (30, 2))


def objective(rates: np.ndarray) -> float:
    return np.sum((simulate(rates) - counts) ** 2)


def main() -> clsolvers.Result:
    result = clsolvers.minimize(objective, bounds, seed=0)
    print(f"rates {result.x.round(3)} (true: {TRUE_RATES}), on the {result.evaluated_on}")
    return result


if __name__ == "__main__":
    main()
