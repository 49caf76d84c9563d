"""From a new Python process to the answer of a small fit, and the cost of calling `minimize` again."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from support.common import print_machine, print_table

FIT = """import numpy as np, clsolvers
t = np.linspace(0, 4, 20)
y = 3 * np.exp(-0.5 * t) + 0.01 * np.sin(40 * t)
def solve():
    return clsolvers.minimize(lambda p: np.sum((p[0] * np.exp(-p[1] * t) - y) ** 2), [(0, 10)] * 2, seed=0)
assert abs(solve().x[0] - 3) < 0.1
"""
REPEAT = """import time, statistics
def beyond_search():
    started = time.perf_counter()
    searched = solve().elapsed
    return time.perf_counter() - started - searched
print(statistics.median(beyond_search() for _ in range(20)))
"""


def seconds_of_process(environment: dict[str, str]) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", FIT], env=environment, check=True)
    return time.perf_counter() - started


def main() -> None:
    cold, warm = [], []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            environment = {
                **os.environ,
                "XDG_CACHE_HOME": cache,
                "POCL_CACHE_DIR": cache,
                "CUDA_CACHE_PATH": cache,
            }
            cold.append(seconds_of_process(environment))
            warm.append(seconds_of_process(environment))
    repeat = float(subprocess.check_output([sys.executable, "-c", FIT + REPEAT]))
    print_machine()
    rows = [
        ["first use, every cache empty", f"{statistics.median(cold):.2f} s"],
        ["new process, warm caches", f"{statistics.median(warm):.2f} s"],
        ["repeated call, beyond its search", f"{repeat * 1e3:.1f} ms"],
    ]
    print_table(["", "median"], rows)


if __name__ == "__main__":
    main()
