"""Pattern search on Rastrigin's function: clsolvers beside the same search in C and in Numba.

15,360 walks, 30 variables, 20 iterations, float32, on every core. Our time is `Result.elapsed`.
No one's compiling is counted.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from support.common import best_seconds, print_machine, print_table, use_fused_kernels

import clsolvers

WALKS, DIM, ITERATIONS = 15_360, 30, 20
EVALUATIONS = WALKS * (1 + 2 * DIM * ITERATIONS)
LIMIT, TEN, TURN = np.float32(5.12), np.float32(10), np.float32(2 * np.pi)


def in_c(starts: np.ndarray) -> Callable[[], float]:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "search.so"
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(
            [
                "cc",
                *flags,
                Path(__file__).with_name("support") / "pattern_search.c",
                "-o",
                library,
                "-lm",
            ],
            check=True,
        )
        search = ctypes.CDLL(str(library)).search
    search.restype = ctypes.c_float
    return lambda: search(starts.ctypes.data_as(ctypes.c_void_p), WALKS, ITERATIONS)


@numba.njit(fastmath=True, inline="always")
def rastrigin(x: np.ndarray) -> float:
    total = np.float32(0)
    for j in range(DIM):
        total += x[j] * x[j] - TEN * np.cos(TURN * x[j]) + TEN
    return total


@numba.njit(parallel=True, fastmath=True)
def in_numba(starts: np.ndarray) -> float:
    values = np.empty(WALKS, np.float32)
    first_step = LIMIT / TEN
    for walk in numba.prange(WALKS):
        x, step = starts[walk].copy(), first_step
        value = rastrigin(x)
        for _ in range(ITERATIONS):
            before = value
            for j in range(DIM):
                centre = x[j]
                up = x[j] = min(centre + step, LIMIT)
                plus = rastrigin(x)
                down = x[j] = max(centre - step, -LIMIT)
                minus = rastrigin(x)
                least = min(plus, minus)
                x[j] = centre if least > value else up if plus <= minus else down
                value = min(least, value)
            if value >= before:
                step *= np.float32(0.5)
            if step * np.float32(65536) <= first_step:
                step = first_step
        values[walk] = value
    return values.min()


def in_clsolvers(incremental: bool) -> clsolvers.Result:
    method = clsolvers.PatternSearch(population=WALKS, iterations=ITERATIONS, min_step=0.05 / 2**16)
    problem = clsolvers.problems.get("rastrigin", DIM)
    result = clsolvers.minimize(
        problem, method=method, dtype="float32", incremental=incremental, seed=0
    )
    assert result.nfev == EVALUATIONS
    return result


def main() -> None:
    use_fused_kernels()
    starts = np.random.default_rng(0).uniform(-LIMIT, LIMIT, (WALKS, DIM)).astype(np.float32)
    runs = {
        "C": in_c(starts),
        "Numba": lambda: in_numba(starts),
        "clsolvers, full evaluations": lambda: in_clsolvers(incremental=False),
        "clsolvers, incremental": lambda: in_clsolvers(incremental=True),
    }
    times = best_seconds(runs)
    print_machine()
    print_table(
        ["", "ms", "million evaluations/s", "times C", "best value"],
        [
            [
                name,
                f"{t * 1e3:.1f}",
                f"{EVALUATIONS / t / 1e6:.0f}",
                f"{times['C'] / t:.1f}",
                f"{getattr(found := runs[name](), 'fun', found):.1f}",
            ]
            for name, t in times.items()
        ],
    )


if __name__ == "__main__":
    main()
