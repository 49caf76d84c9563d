"""NIST's fits: the compiled sum of squares at the certified parameters, and `auto` with no start."""

import argparse
from pathlib import Path

import numpy as np
from support.cases import NIST_MODELS, nist_fit
from support.common import folder_argument, print_table

import clsolvers


def row(folder: Path, name: str) -> list[str]:
    problem, certified = nist_fit(folder, name)
    value = clsolvers.compile_objective(problem, problem.dim)([certified])[0]
    target = problem.optimum * (1 + 1e-6)
    runs = [
        clsolvers.minimize(problem, evaluate="device", time_limit=2, target=target, seed=seed)
        for seed in range(10)
    ]
    unbudgeted = [clsolvers.minimize(problem, seed=seed).fun <= target for seed in range(3)]
    slowest = max(run.elapsed for run in runs)
    return [
        name,
        f"{abs(value / problem.optimum - 1):.0e}",
        f"{sum(run.success for run in runs)}/10",
        f"{slowest:.3f}",
        f"{sum(unbudgeted)}/3",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", type=folder_argument, help="the folder of NIST's .dat files")
    folder = parser.parse_args().nist
    np.seterr(all="ignore")
    header = [
        "fit",
        "relative error at the certified parameters",
        "solved in 2 s",
        "slowest, s",
        "solved with no budget",
    ]
    print_table(header, (row(folder, name) for name in NIST_MODELS))


if __name__ == "__main__":
    main()
