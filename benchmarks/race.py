"""Races `auto` against six other optimisers: the same NumPy function, every core, equal wall time.

A time is the median over the seeds of the time to the target, so a problem is solved if most seeds
solve it. A peer's remaining seeds are skipped once most have failed. Our warm time is a whole call
of `minimize`, tracing included; the cold time is the first call with an empty kernel cache.
"""

import argparse
import math
import os
import statistics
import tempfile
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a peer has a process a core
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]
)

import numpy as np
from support import peers
from support.cases import Case, all_cases
from support.common import CORES, folder_argument, print_machine, print_table

import clsolvers


def ours(case: Case, seed: int, seconds: float) -> float:
    started = time.perf_counter()
    result = clsolvers.minimize(case.problem, time_limit=seconds, target=case.target, seed=seed)
    return time.perf_counter() - started if result.success else math.inf


def peer_median(peer: str, index: int, arguments: argparse.Namespace) -> float:
    times: list[float] = []
    while len(times) < arguments.seeds and 2 * times.count(math.inf) <= arguments.seeds:
        times.append(
            peers.time_to_target(peer, arguments.nist, index, len(times), arguments.seconds, CORES)
        )
    return statistics.median(times + [math.inf] * (arguments.seeds - len(times)))


def shown(seconds: float) -> str:
    return f"{seconds:.3g}" if seconds < math.inf else "-"


def row(index: int, case: Case, arguments: argparse.Namespace) -> list[str]:
    cold = ours(case, 0, arguments.seconds)
    warm = []
    for seed in range(arguments.seeds):
        result = clsolvers.minimize(
            case.problem, time_limit=arguments.seconds, target=case.target, seed=seed
        )
        built = result.compile_time > 0.1  # this seed got to a method that the first did not
        took = result.elapsed + result.compile_time if result.success else math.inf
        warm.append(ours(case, seed, arguments.seconds) if built else took)
    median = statistics.median(warm)
    theirs = [peer_median(peer, index, arguments) for peer in peers.PEERS]
    lead = (
        f"{min(theirs) / median:.1f}"
        if min(theirs) < math.inf
        else "only ours"
        if median < math.inf
        else "-"
    )
    solved = f"{sum(t < math.inf for t in warm)}/{len(warm)}"
    return [case.group, case.name, shown(cold), shown(median), solved, *map(shown, theirs), lead]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", type=folder_argument, help="the folder of NIST's .dat files")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--only", default="", help="part of a problem's name or group")
    arguments = parser.parse_args()
    np.seterr(all="ignore")
    with tempfile.TemporaryDirectory() as os.environ["POCL_CACHE_DIR"]:
        print_machine()
        cases = [
            (k, case)
            for k, case in enumerate(all_cases(arguments.nist))
            if arguments.only in case.group + case.name
        ]
        header = [
            "group",
            "problem",
            "ours, cold",
            "ours, warm",
            "seeds solved",
            *peers.PEERS,
            "best peer / ours",
        ]
        print_table(header, (row(index, case, arguments) for index, case in cases))


if __name__ == "__main__":
    main()
