"""Races `auto` against six other optimisers: the same NumPy function, every core, equal wall time.

A time is the median over the seeds of the time to the target, so a problem is solved if most seeds
solve it. A peer's remaining seeds are skipped once most have failed. Our time is a whole first call
of `minimize`, with tracing and any building, on a machine that has not seen the function.
"""

import argparse
import math
import os
import re
import statistics
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a peer has a process a core
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]
)

import numpy as np
from support import peers
from support.cases import Case, all_cases
from support.common import (
    CORES,
    first_call,
    folder_argument,
    prepare_device,
    print_machine,
    print_table,
    shown,
)


def peer_median(peer: str, index: int, arguments: argparse.Namespace) -> float:
    times: list[float] = []
    while len(times) < arguments.seeds and 2 * times.count(math.inf) <= arguments.seeds:
        times.append(
            peers.time_to_target(peer, arguments.nist, index, len(times), arguments.seconds, CORES)
        )
    return statistics.median(times + [math.inf] * (arguments.seeds - len(times)))


def row(index: int, case: Case, arguments: argparse.Namespace) -> list[str]:
    times = [
        first_call(case.problem, case.target, arguments.seconds, seed)
        for seed in range(arguments.seeds)
    ]
    median = statistics.median(times)
    theirs = [peer_median(peer, index, arguments) for peer in peers.PEERS]
    lead = (
        f"{min(theirs) / median:.1f}"
        if min(theirs) < math.inf
        else "only ours"
        if median < math.inf
        else "-"
    )
    solved = f"{sum(t < math.inf for t in times)}/{len(times)}"
    best = list(peers.PEERS)[int(np.argmin(theirs))] if min(theirs) < math.inf else "-"
    return [case.name, shown(median), solved, best, shown(min(theirs)), lead]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", type=folder_argument, help="the folder of NIST's .dat files")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument(
        "--only", default="", help="a regular expression for problems' names or groups"
    )
    arguments = parser.parse_args()
    np.seterr(all="ignore")
    print_machine()
    prepare_device()
    cases = [
        (k, case)
        for k, case in enumerate(all_cases(arguments.nist))
        if re.search(arguments.only, case.group + case.name)
    ]
    header = ["problem", "our first call, s", "seeds solved", "best peer", "its time, s", "ratio"]
    print_table(header, (row(index, case, arguments) for index, case in cases))


if __name__ == "__main__":
    main()
