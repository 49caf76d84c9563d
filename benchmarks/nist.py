"""NIST's fits by `curve_fit`, with no start and no budget: the certified digits that it gives."""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
from support.cases import NIST_MODELS, nist_fit
from support.common import folder_argument, print_table

import clsolvers

SEEDS = 10
ALIKE = {
    "Lanczos3": [[0, 1], [2, 3], [4, 5]],
    "Gauss3": [[2, 3, 4], [5, 6, 7]],
    "ENSO": [[3, 4, 5], [6, 7, 8]],
}


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    return float(-np.log10(np.max(abs(found / certified - 1)) + 1e-11))


def in_order(name: str, parameters: np.ndarray, certified: np.ndarray) -> np.ndarray:
    """Terms of the same form can change places. This is the order that is nearest to NIST's."""
    orders = []
    for terms in itertools.permutations(groups := ALIKE.get(name, [])):
        orders.append(order := np.arange(len(certified)))
        order[np.array(groups, int)] = np.array(terms, int)
    return max(orders, key=lambda order: digits(parameters[order], certified))


def row(folder: Path, name: str) -> list[str]:
    problem, certified = nist_fit(folder, name)
    model, found, seconds = NIST_MODELS[name], [], []
    for seed in range(SEEDS):
        started = time.perf_counter()
        popt, pcov = clsolvers.curve_fit(
            lambda x, *b: model(b, x),
            certified.x,
            certified.y,
            bounds=np.transpose(problem.bounds),
            seed=seed,
        )
        seconds.append(time.perf_counter() - started)
        if name == "ENSO":  # at whole months, a period has aliases, some of which mirror the sine
            for period in (3, 6):
                turns = (1 / popt[period] + 0.5) % 1 - 0.5
                slope = 1 / (turns * popt[period]) ** 2
                popt[period], popt[period + 2] = 1 / abs(turns), popt[period + 2] * np.sign(turns)
                pcov[period, period] *= slope**2
        order = in_order(name, popt, certified.parameters)
        errors = np.sqrt(np.diag(pcov))[order]
        found.append(
            [digits(popt[order], certified.parameters), digits(errors, certified.deviations)]
        )
    found = np.array(found)
    return [
        name,
        f"{np.all(found >= (6, 4), axis=1).sum()} of {SEEDS}",
        *(f"{each:.1f}" for each in np.median(found, axis=0)),
        f"{np.median(seconds):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", type=folder_argument, help="the folder of NIST's .dat files")
    folder = parser.parse_args().nist
    np.seterr(all="ignore")
    header = [
        "fit",
        "seeds with 6 and 4 digits",
        "digits of the parameters",
        "of their deviations",
        "s",
    ]
    print_table(header, (row(folder, name) for name in NIST_MODELS))


if __name__ == "__main__":
    main()
