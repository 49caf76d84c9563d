"""How near each method comes to the limits of the default device. It needs only clsolvers.

The limits are measured by the kernels of limits.cl. Operations are counted, not measured: the
objective's from its graph, the method's own by the table below, a multiply-add as two. Then time and
memory are shown at ten times the population and ten times the dimension. Compiling is not counted.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyopencl as cl
from support.common import best_seconds, print_machine, print_table, use_fused_kernels

import clsolvers
from clsolvers import Problem, methods, problems
from clsolvers.compiler.trace.tracer import trace
from clsolvers.device import discovery, sources
from clsolvers.device.pacing import Model
from clsolvers.device.runtime import Runtime, runtime_for

DRAW = 10  # operations for one uniform number
OWN_OPERATIONS = {  # for each evaluation, in n variables; other methods count as free
    "pattern-search": lambda n: 10,
    "ant-colony": lambda n: 10,
    "annealing": lambda n: 3 * DRAW + 16 + 30,
    "hooke-jeeves": lambda n: 14,
    "parallel-direct-search": lambda n: 24,
    "particle-swarm": lambda n: n * (DRAW + 24),
    "nelder-mead": lambda n: 8 * ((n if n <= 20 else 4) + 1) ** 2,
    "differential-evolution": lambda n: n * (DRAW + 24) + 250,
    "cma-es": lambda n: 70 * n + 2 * n * n,
    "levenberg-marquardt": lambda n: 60 * n + 8 * n * n + n**3 / 3,
    "l-bfgs": lambda n: 50 * n + 8 * n * n,
}
# Other methods keep a search in cache for many steps; a swarm passes through memory every step.
SWARM_WORDS = 7  # for each variable


def objectives() -> dict[str, Problem]:
    t = np.linspace(0, 12, 200)
    y = 2.5 * np.exp(-0.25 * t) * np.cos(3.7 * t + 0.6)

    def fit(p: np.ndarray) -> float:
        return np.sum((p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]) + p[4] - y) ** 2)

    return {
        "separable": problems.get("rastrigin", 30, shift=1),
        "rotated": problems.get("rastrigin", 30, shift=1, rotate=1),
        "fit": Problem(fit, [(0, 10), (0, 2), (0, 20), (-3, 3), (-5, 5)]),
    }


def limits(runtime: Runtime) -> tuple[float, float]:
    """Operations per second and bytes per second."""
    layout, on_cpu = runtime.layout, runtime.device.kind == "cpu"
    registers = max(
        layout.lanes
        * runtime.dtype.itemsize
        // (4 * runtime.device.handle.native_vector_width_float),
        1,
    )
    chains, rounds, rows = 12 // registers if on_cpu else 12, 200_000 if on_cpu else 4000, 1024
    text = f"#define CHAINS {chains}\n" + sources.expand(
        Path(__file__).with_name("support").joinpath("limits.cl").read_text()
    )
    program = cl.Program(runtime.queue.context, layout.definitions() + text).build(["-w"])
    scalars = (
        min(1 << 29, runtime.largest_buffer // 2)
        // runtime.dtype.itemsize
        // (rows * 4096)
        * (rows * 4096)
    )
    numbers = runtime.upload(np.zeros(scalars, runtime.dtype))
    items = 32 * runtime.device.compute_units * layout.group

    def launch(name: str, count: int, length: int) -> None:
        runtime.launch(cl.Kernel(program, name), count, [numbers, np.int32(length)])
        runtime.queue.finish()

    times = best_seconds(
        {
            "arithmetic": lambda: launch("multiply_add", items, rounds),
            "memory": lambda: launch("stream", scalars // (rows * layout.lanes), rows),
        }
    )
    return 2 * items * layout.lanes * chains * rounds / times[
        "arithmetic"
    ], 2 * scalars * runtime.dtype.itemsize / times["memory"]


def share(
    method: str,
    problem: Problem,
    runtime: Runtime,
    peak: tuple[float, float],
    population: int | None,
) -> str:
    program = trace(problem.fun, problem.dim, lambda: None)
    if methods.resolve(method).objection(program):
        return "-"
    source = program.form(methods.REGISTRY[method].form)
    options = {
        "population": population,
        **({"hops": 1000, "memory": 0} if method == "l-bfgs" else {}),
    }
    settings = {
        "method": method,
        "options": options,
        "dtype": runtime.dtype,
        "time_limit": 1.5 if population else 0.15,
        "seed": 0,
    }
    rate = max(
        run.nfev / run.elapsed
        for run in (clsolvers.minimize(problem, **settings) for _ in range(2))
    )
    of_arithmetic = (
        rate * (source.cost + OWN_OPERATIONS.get(method, lambda n: 0)(problem.dim)) / peak[0]
    )
    of_memory = (
        rate * SWARM_WORDS * problem.dim * runtime.dtype.itemsize / peak[1] if population else 0
    )
    return f"{rate / 1e6:.3g} ({max(of_arithmetic, of_memory):.0%}{', memory' * (of_memory > of_arithmetic)})"


def shares(dtype: str, only: str) -> None:
    runtime = runtime_for(discovery.choose(None), dtype)
    peak = limits(runtime)
    print(f"{dtype}: {peak[0] / 1e9:.0f} billion operations/s, {peak[1] / 1e9:.0f} GB/s.")
    print("Million evaluations/s, and the share of the limit, which is arithmetic unless marked.\n")
    cases = [*((name, None) for name in methods.WITH_KERNELS), ("particle-swarm", 1 << 18)]
    rows = (
        [
            f"{name}, {size:,} particles" if size else name,
            *(share(name, problem, runtime, peak, size) for problem in objectives().values()),
        ]
        for name, size in cases
        if only in name
    )
    print_table(["method", *objectives()], rows)


def growth(name: str, **options: float) -> Iterator[list[object]]:
    """The same number of sweeps at each size."""
    device = discovery.choose(None)
    runtime = runtime_for(device, device.default_dtype)
    base = 32 * Model.of(runtime, repeatable=True).width
    first = None
    for population, dim in ((base, 100), (10 * base, 100), (base, 1000), (base, 10_000)):
        problem, method = (
            problems.get("rastrigin", dim, shift=1),
            methods.resolve(name, {"population": population, **options}),
        )
        runtime.bytes_allocated = 0
        first_run = clsolvers.minimize(problem, method=method, seed=0)
        held = runtime.bytes_allocated
        seconds = min(clsolvers.minimize(problem, method=method, seed=0).elapsed for _ in range(2))
        first = first or (seconds, held)
        ratios = (f"{seconds / first[0]:.1f}", f"{held / 1e6:.1f}", f"{held / first[1]:.1f}")
        yield [
            name,
            f"{population:,}",
            f"{dim:,}",
            f"{seconds:.3f}",
            *ratios,
            f"{first_run.compile_time:.1f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a method's name")
    only = parser.parse_args().only
    use_fused_kernels()
    print_machine()
    for dtype in ("float32", "float64")[: 1 + discovery.choose(None).float64]:
        shares(dtype, only)
    if not only:
        header = [
            "method",
            "population",
            "variables",
            "seconds",
            "ratio",
            "device MB",
            "ratio",
            "compiling, s",
        ]
        print_table(
            header,
            [
                *growth("pattern-search", iterations=50),
                *growth("annealing", t0=10, t_min=0.1, cooling=0.9),
            ],
        )


if __name__ == "__main__":
    main()
