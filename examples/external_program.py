"""Tunes the inputs of an external program, running a whole poll of it at once."""

import subprocess
import sys

import numpy as np

import clsolvers

# Stands for your simulator: it reads numbers from its arguments and prints a cost.
SIMULATOR = "import sys; a, b = map(float, sys.argv[1:]); print((a - 1.5)**2 + (b + a / 3)**2)"


def objective(x: np.ndarray) -> float:
    command = [sys.executable, "-I", "-S", "-c", SIMULATOR, *map(str, x)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def main(evaluations: int = 200) -> clsolvers.Result:
    result = clsolvers.minimize(
        objective,
        [(-4, 4)] * 2,
        method="parallel-direct-search",
        workers=4,
        max_evals=evaluations,
        seed=0,
    )
    print(
        f"inputs {result.x.round(3)} cost {result.fun:.2g}, after {result.nfev} runs of the program"
    )
    return result


if __name__ == "__main__":
    main()
