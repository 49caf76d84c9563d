"""Finds the least-energy cluster of Lennard-Jones atoms. For 19 atoms it is -72.659782."""

import numpy as np

import clsolvers

bounds = [(-2, 2)] * 3 * 19


def objective(x: np.ndarray) -> float:
    atoms = x.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), 1)
    inverse_sixth = np.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
    return 4 * np.sum(inverse_sixth**2 - inverse_sixth)


def main(atoms: int = 19, evaluations: int = 2_000_000) -> clsolvers.Result:
    result = clsolvers.minimize(objective, bounds[:1] * 3 * atoms, max_evals=evaluations, seed=0)
    print(
        f"{atoms} atoms: energy {result.fun:.6f}, found by {result.found_by} on the {result.evaluated_on}"
    )
    return result


if __name__ == "__main__":
    main()
