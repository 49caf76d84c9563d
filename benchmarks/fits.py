"""Fits of very many rows, and very many small fits, beside SciPy's `curve_fit` and JAX.

SciPy is at its quickest: MINPACK, without bounds, from a start near the answer. Our times include
tracing and checking. A first call has only the kernels that serve every function; a warm one has its
fused kernel too.
"""

import argparse
import os
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import optimize
from support.common import CORES, best_seconds, print_machine, print_table

import clsolvers
from clsolvers.device import discovery
from clsolvers.device.runtime import runtime_for

TRUTH = np.array([2.5, 0.35, 4.2, 0.8, 0.3])
BOUNDS = ([0, 0, 0, -np.pi, -5], [20, 5, 10, np.pi, 5])
CHANNELS = np.linspace(0, 10, 64)
PEAK_BOUNDS = [(0, 50), (0, 10), (0.1, 4), (-5, 10)]
PEAK_START = np.array([10, 5, 1, 1.0])
LOOPED = 2000  # cases that SciPy's loop is timed on


def ringing(t: Any, height: Any, decay: Any, frequency: Any, phase: Any, level: Any) -> Any:
    return height * np.exp(-decay * t) * np.cos(frequency * t + phase) + level


def peak(t: Any, height: Any, centre: Any, width: Any, level: Any, exp: Any = np.exp) -> Any:
    return height * exp(-0.5 * ((t - centre) / width) ** 2) + level


def misfit(p: Any, spectrum: Any) -> Any:
    return np.sum((peak(CHANNELS, *p) - spectrum) ** 2)


def many_rows(rows: int) -> list[str]:
    t = np.linspace(0, 10, rows)
    y = ringing(t, *TRUTH) + np.random.default_rng(0).normal(0, 0.2, rows)
    start, found = TRUTH * [1.2, 0.8, 1.2, 1.2, 0.8], {}
    runs: dict[str, Callable[[], object]] = {
        "ours": lambda: found.update(
            ours=clsolvers.curve_fit(ringing, t, y, bounds=BOUNDS, seed=0)[0]
        ),
        "scipy": lambda: found.update(scipy=optimize.curve_fit(ringing, t, y, start)[0]),
    }
    os.environ["CLSOLVERS_KERNELS"] = "interpreted"
    times, peaks = best_seconds(runs, 1 if rows > 2e6 else 3), {}
    np.testing.assert_allclose(found["ours"], found["scipy"], rtol=1e-6)
    device = discovery.choose(None)
    runtime = runtime_for(device, device.default_dtype)
    runtime.largest_allocation = 0
    for name, run in {**runs, "model": lambda: ringing(t, *TRUTH) - y}.items():
        tracemalloc.start()
        run()
        peaks[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    sizes = [runtime.largest_allocation, peaks["ours"], peaks["scipy"], peaks["model"]]
    return [
        f"{rows:,}",
        *(f"{times[name]:.2f}" for name in runs),
        *(f"{size / (t.nbytes + y.nbytes):.1f}" for size in sizes),
    ]


def jax_fitter() -> Callable[[np.ndarray, int], np.ndarray]:
    """Levenberg-Marquardt under `jit(vmap(...))`, without bounds, in batches that fit the cache."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def fit(spectrum: Any) -> Any:
        def residuals(p: Any) -> Any:
            return peak(CHANNELS, *p, exp=jnp.exp) - spectrum

        def iterate(state: Any) -> Any:
            p, damping, _, count = state
            r, jacobian = residuals(p), jax.jacfwd(residuals)(p)
            normal = jacobian.T @ jacobian
            trial = p - jnp.linalg.solve(
                normal + damping * jnp.diag(jnp.diag(normal)), jacobian.T @ r
            )
            fall = 1 - jnp.sum(residuals(trial) ** 2) / (r @ r)
            return (
                jnp.where(fall > 0, trial, p),
                damping * jnp.where(fall > 0, 0.2, 10),
                fall,
                count + 1,
            )

        first = (jnp.array(PEAK_START), 1e-2, 1.0, 0)
        return jax.lax.while_loop(lambda s: (abs(s[2]) > 1.5e-8) & (s[3] < 100), iterate, first)[0]

    batch = jax.jit(jax.vmap(fit))

    def in_batches(spectra: np.ndarray, size: int) -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(
                list(
                    pool.map(
                        lambda part: np.asarray(batch(part)),
                        spectra.reshape(-1, size, len(CHANNELS)),
                    )
                )
            )

    return in_batches


def many_cases(count: int) -> list[list[str]]:
    generator = np.random.default_rng(0)
    truths = generator.uniform([5, 4, 0.6, 0], [15, 6, 1.4, 2], (count, 4))
    spectra = peak(CHANNELS, *truths.T[..., None]) + generator.normal(
        0, 0.5, (count, len(CHANNELS))
    )

    def values(x: np.ndarray) -> np.ndarray:
        return np.sum((peak(CHANNELS, *x.T[..., None]) - spectra[: len(x)]) ** 2, axis=1)

    def loop() -> np.ndarray:
        return np.array(
            [optimize.curve_fit(peak, CHANNELS, each, PEAK_START)[0] for each in spectra[:LOOPED]]
        )

    def ours(kernels: str, start: np.ndarray | None) -> np.ndarray:
        os.environ["CLSOLVERS_KERNELS"] = kernels
        return clsolvers.minimize_many(misfit, PEAK_BOUNDS, spectra, x0=start, seed=0).x

    in_jax = jax_fitter()
    sizes = {
        str(size): lambda size=size: in_jax(spectra[:10_000], size) for size in (50, 250, 2000)
    }
    size = int(min((times := best_seconds(sizes, 1)), key=times.__getitem__))
    runs = {
        "a loop over SciPy's `curve_fit`": loop,
        "JAX, compiled": lambda: in_jax(spectra, size),
        "ours from the same start, first call": lambda: ours("interpreted", PEAK_START),
        "ours from the same start, warm": lambda: ours("fused", PEAK_START),
        "ours from no start, first call": lambda: ours("interpreted", None),
        "ours from no start, warm": lambda: ours("fused", None),
    }
    found: dict[str, np.ndarray] = {}
    times = best_seconds(
        {name: lambda name=name: found.update({name: runs[name]()}) for name in runs}, 1
    )
    looped, in_jax_seconds = next(iter(runs)), times["JAX, compiled"]
    times[looped] *= count / LOOPED
    least = np.min([values(x) for name, x in found.items() if name != looped], axis=0)
    least[:LOOPED] = np.minimum(least[:LOOPED], values(found[looped]))
    return [
        [
            name,
            f"{times[name]:.2f}",
            f"{times[looped] / times[name]:.0f}",
            f"{in_jax_seconds / times[name]:.2g}",
            f"{np.mean(values(x) <= least[: len(x)] * (1 + 1e-6)):.3%}",
        ]
        for name, x in found.items()
    ]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_machine()
    memory = ["device memory / data", "host memory / data", "SciPy's", "one call of the model's"]
    print_table(["rows", "ours, s", "SciPy, s", *memory], map(many_rows, (10**6, 10**7)))
    header = ["100,000 fits", "s", "times the loop", "times JAX", "at the best value"]
    print_table(header, many_cases(100_000))


if __name__ == "__main__":
    main()
