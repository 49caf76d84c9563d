"""Tunes the inputs of an external program on four workers. The search is killed, and resumed."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import clsolvers

EVALUATIONS = 80
# Stands for your simulator: it reads numbers from its arguments, logs its run, and prints a cost.
SIMULATOR = """import sys, time
a, b = map(float, sys.argv[2:])
time.sleep(0.05)
print(a, b, file=open(sys.argv[1], "a"))
print((a - 1.5)**2 + abs(b + a / 3)**3)"""


def objective(x: np.ndarray, log: str) -> float:
    command = [sys.executable, "-I", "-S", "-c", SIMULATOR, log, *map(str, x)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def search(log: Path) -> clsolvers.Result:
    with ThreadPoolExecutor(4) as workers:  # threads are enough to wait for programs
        return clsolvers.minimize(
            objective,
            [(-4, 4)] * 2,
            args=(str(log),),
            workers=workers,
            max_evals=EVALUATIONS,
            seed=0,
            checkpoint=log.with_name("search.npz"),
        )


def runs_in(log: Path) -> int:
    return len(log.read_text().splitlines()) if log.exists() else 0


def main() -> tuple[clsolvers.Result, int]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "runs.log")
        first = multiprocessing.get_context("spawn").Process(target=search, args=(log,))
        first.start()
        while first.is_alive() and runs_in(log) < EVALUATIONS // 2:
            time.sleep(0.01)
        first.kill()
        first.join()
        print(f"killed after {runs_in(log)} runs of the program")
        result = search(log)  # the same call carries on
        print(f"inputs {result.x.round(3)} cost {result.fun:.2g}, after {runs_in(log)} runs in all")
        return result, runs_in(log)


if __name__ == "__main__":
    main()
