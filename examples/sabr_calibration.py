"""Calibrates the SABR model to a synthetic volatility smile, by Hagan's lognormal formula."""

import numpy as np

import clsolvers

FORWARD, EXPIRY, BETA = 100.0, 1.5, 0.7
STRIKES = np.linspace(60, 150, 19)
TRUE_PARAMETERS = np.array([0.9, -0.35, 0.6])
bounds = [(0.01, 5), (-0.99, 0.99), (0.01, 3)]


def implied_volatility(alpha: float, rho: float, nu: float) -> np.ndarray:
    moneyness = np.log(FORWARD / STRIKES)
    level = (FORWARD * STRIKES) ** ((1 - BETA) / 2)
    z = nu / alpha * level * moneyness
    with np.errstate(invalid="ignore"):
        chi = np.log((np.sqrt(1 - 2 * rho * z + z**2) + z - rho) / (1 - rho))
        smile = np.where(np.abs(z) < 1e-8, 1.0, z / chi)
    drift = (1 - BETA) ** 2 * alpha**2 / (24 * level**2) + rho * BETA * nu * alpha / (4 * level)
    drift += (2 - 3 * rho**2) * nu**2 / 24
    wings = 1 + ((1 - BETA) * moneyness) ** 2 / 24 + ((1 - BETA) * moneyness) ** 4 / 1920
    return alpha / (level * wings) * smile * (1 + drift * EXPIRY)


quotes = implied_volatility(*TRUE_PARAMETERS).round(4)


def objective(parameters: np.ndarray) -> float:
    return np.mean((implied_volatility(*parameters) - quotes) ** 2)


def main() -> clsolvers.Result:
    result = clsolvers.minimize(objective, bounds, seed=0)
    print(
        f"alpha, rho, nu: {result.x.round(3)} (true: {TRUE_PARAMETERS}), on the {result.evaluated_on}"
    )
    return result


if __name__ == "__main__":
    main()
