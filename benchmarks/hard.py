"""Hard problems: the wall clock of a first call of `auto` until the known optimum, with tracing and all
building counted. The problems of the second table were first run after `auto` had been tuned."""

import argparse
import math
import statistics
from typing import Any

import numpy as np
from support.common import first_call, prepare_device, print_machine, print_table, shown
from support.hard_cases import CONSTRAINED, HARD, HELD_OUT


def row(name: str, entry: Any, seeds: int) -> list[Any]:
    seconds, case_for = entry
    times = [
        first_call((case := case_for(seed)).problem, case.target, seconds, seed)
        for seed in range(seeds)
    ]
    return [
        name,
        seconds,
        f"{sum(t < math.inf for t in times)} of {seeds}",
        shown(statistics.median(times)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    np.seterr(all="ignore")
    print_machine()
    prepare_device()
    for group in (HARD, HELD_OUT):
        print_table(
            ["problem", "allowed, s", "seeds solved", "median, s"],
            (row(*each, seeds) for each in group.items()),
        )
    medians = {name: row(name, entry, seeds)[-1] for name, entry in CONSTRAINED.items()}
    solved = [float(each) for each in medians.values() if each != "-"]
    missed = ", ".join(name for name, median in medians.items() if median == "-")
    print_table(
        ["CEC 2006: solved by most seeds in 3 s", "median, s", "slowest, s", "missed"],
        [
            [
                f"{len(solved)} of {len(medians)}",
                shown(statistics.median(solved)),
                max(solved),
                missed or "-",
            ]
        ],
    )


if __name__ == "__main__":
    main()
