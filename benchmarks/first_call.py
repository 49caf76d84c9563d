"""The wall clock of a first call, from a new Python process to the answer, beside SciPy's
`differential_evolution`. Both have their defaults, and importing and all building are counted.

The machine has been used before (`clsolvers devices --prepare`), but has seen none of the functions.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from support.as_written import CASES
from support.common import folder_argument, print_machine, print_table

PATIENCE = 15  # seconds, after which SciPy is stopped, and polishes what it has
OWN = "from support.as_written import {0}; fun, bounds = {0}(); args = ()"
FILE = "import runpy; m = runpy.run_path({0!r}); fun, bounds, args = m['fun'], m['bounds'], m.get('args', ())"
OURS = "import clsolvers; found = clsolvers.minimize(fun, bounds, args=args, seed={seed}{more})"
SCIPYS = """import time; from scipy.optimize import differential_evolution
end = time.monotonic() + {patience}
found = differential_evolution(fun, bounds, args, seed={seed}, callback=lambda *_: time.monotonic() > end)"""
REPORT = "print(); print(float(found.fun))"
SPEED = "from support.speed import times_python; print(times_python(fun, bounds, args))"
AGAIN = """import time; from support.as_written import damped_wave; fun, bounds = damped_wave()
began = time.perf_counter(); clsolvers.minimize(fun, bounds, seed=0); print(time.perf_counter() - began)"""


def run(cache: str, *lines: str) -> tuple[float, float]:
    """The seconds that a process takes, and the last number that it prints."""
    caches = dict.fromkeys(("XDG_CACHE_HOME", "POCL_CACHE_DIR", "CUDA_CACHE_PATH"), cache)
    environment = {**os.environ, **caches, "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", "\n".join(lines)]
    printed = subprocess.check_output(
        command, env=environment, cwd=Path(__file__).parent, text=True
    )
    return time.perf_counter() - started, json.loads(printed.split()[-1].replace("inf", "Infinity"))


def speed(cache: str, set_up: str) -> str:
    """Of the fused kernel, over Python's, at the same random points. Building is not counted."""
    return f"{run(cache, set_up, SPEED)[1]:,.0f}"


def start_up(cache: str) -> list[list[str]]:
    fit, default = OWN.format("dose_response"), OURS.format(seed=0, more="")
    cold = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty:
            cold.append(run(empty, fit, default, REPORT)[0])
    limited = OURS.format(seed=0, more=", time_limit=1")
    timed = f"import time, clsolvers; at = time.perf_counter(); {limited}; print(time.perf_counter() - at)"
    figures = {
        "a small fit, with every cache empty": cold,
        "a small fit, in a new process": [run(cache, fit, default, REPORT)[0] for _ in range(5)],
        "another, in the same process": [run(cache, fit, default, AGAIN)[1] for _ in range(5)],
        "a first call with `time_limit=1`": [run(cache, fit, timed)[1] for _ in range(3)],
    }
    return [[name, f"{statistics.median(times):.2f} s"] for name, times in figures.items()]


def long_search(cache: str) -> list[str]:
    call = OURS.format(seed=0, more=", time_limit=30")
    first, second = (
        run(cache, OWN.format("damped_wave"), call, "print(found.nfev)")[1] for _ in range(2)
    )
    return ["evaluations in 30 s, first call over second", f"{first / second:.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=folder_argument, help="more files with fun, bounds and args"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    set_ups = {case.__name__: OWN.format(case.__name__) for case in CASES}
    for file in sorted(arguments.folder.resolve().glob("*.py")) if arguments.folder else ():
        set_ups[file.stem] = FILE.format(str(file))
    print_machine()
    with tempfile.TemporaryDirectory() as cache:
        run(cache, "from clsolvers.cli import main; main(['devices', '--prepare']); print(0)")
        ratios, verdicts = [], []

        def row(name: str) -> list[str]:
            calls = (
                OURS.format(seed=arguments.seed, more=""),
                SCIPYS.format(seed=arguments.seed, patience=PATIENCE),
            )
            (ours, value), (theirs, their_value) = (
                run(cache, set_ups[name], c, REPORT) for c in calls
            )
            ratios.append(theirs / ours)
            excess = (value - their_value) / max(abs(their_value), 1e-9)
            verdict = (
                "the same"
                if abs(excess) < 1e-6
                else "better"
                if excess < 0
                else f"worse by {excess:.0e}"
            )
            verdicts.append(verdict)
            return [
                name,
                f"{ours:.2f}",
                f"{theirs:.2f}" + "+" * (theirs > PATIENCE),
                f"{ratios[-1]:.1f}",
                verdict,
                speed(cache, set_ups[name]),
            ]

        print_table(
            ["objective", "ours, s", "SciPy, s", "ratio", "our value", "times Python"],
            map(row, set_ups),
        )
        print_table(
            [
                "functions",
                "ratio, geometric mean",
                "we were slower on",
                "our value was better on",
                "worse on",
            ],
            [
                [
                    len(ratios),
                    f"{statistics.geometric_mean(ratios):.1f}",
                    sum(r < 1 for r in ratios),
                    verdicts.count("better"),
                    sum("worse" in v for v in verdicts),
                ]
            ],
        )
        print_table(["", "median"], [*start_up(cache), long_search(cache)])


if __name__ == "__main__":
    main()
