"""Fits a damped oscillation to a CSV file, with no starting guess.

ringdown.csv is synthetic: 2.5 exp(-0.25 t) cos(3.7 t + 0.6) + 0.4, with noise of 0.05.
"""

from pathlib import Path

import numpy as np

import clsolvers

t, volts = np.loadtxt(Path(__file__).with_name("ringdown.csv"), delimiter=",", skiprows=1).T
bounds = [(0, 10), (0, 2), (0, 20), (-np.pi, np.pi), (-5, 5)]


def objective(p: np.ndarray) -> float:
    amplitude, damping, frequency, phase, offset = p
    model = amplitude * np.exp(-damping * t) * np.cos(frequency * t + phase) + offset
    return np.sum((model - volts) ** 2)


def main() -> clsolvers.Result:
    result = clsolvers.minimize(objective, bounds, seed=0)
    print("amplitude, damping, frequency, phase, offset:", result.x.round(3))
    print(
        f"sum of squares {result.fun:.4f}, {result.nfev:,} evaluations on the {result.evaluated_on}"
    )
    return result


if __name__ == "__main__":
    main()
