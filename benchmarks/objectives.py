"""The examples' objectives: compiled by us, in a Python loop, and rewritten for `jax.jit(vmap(...))`.

All in float64, with full evaluations. Our time includes copying points in and values out; JAX's
points are on its device already. The build is timed in a new process with an empty kernel cache.
"""

import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from support.common import best_seconds, print_machine, print_table

import clsolvers

jax.config.update("jax_enable_x64", True)
EXAMPLES = Path(__file__).parent.parent / "examples"
sys.path.insert(0, str(EXAMPLES))

BUILD = """import time, clsolvers, {name} as example
clsolvers.devices()
started = time.perf_counter()
clsolvers.compile_objective(example.objective, len(example.bounds))
print(time.perf_counter() - started)"""


def curve_fit(example: Any, p: jax.Array) -> jax.Array:
    model = p[0] * jnp.exp(-p[1] * example.t) * jnp.cos(p[2] * example.t + p[3]) + p[4]
    return jnp.sum((model - example.volts) ** 2)


def lennard_jones(example: Any, x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), 1)
    inverse_sixth = jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def ode_parameters(example: Any, rates: jax.Array) -> jax.Array:
    """By diffrax, with the same pair of Dormand and Prince and the same tolerances."""

    def slope(t: jax.Array, y: Any, _: None) -> tuple[jax.Array, jax.Array]:
        return y[0] * (rates[0] - rates[1] * y[1]), y[1] * (rates[2] * y[0] - rates[3])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Dopri5(),
        0.0,
        15.0,
        None,
        (10.0, 2.0),
        saveat=diffrax.SaveAt(ts=example.YEARS),
        stepsize_controller=diffrax.PIDController(example.TOLERANCE, example.TOLERANCE),
        adjoint=diffrax.ForwardMode(),  # keeps no checkpoints
        throw=False,
    )
    return jnp.sum((jnp.stack(solution.ys, axis=1) - example.counts) ** 2)


def sabr_calibration(example: Any, p: jax.Array) -> jax.Array:
    (alpha, rho, nu), beta = p, example.BETA
    moneyness = np.log(example.FORWARD / example.STRIKES)
    level = (example.FORWARD * example.STRIKES) ** ((1 - beta) / 2)
    z = nu / alpha * level * moneyness
    chi = jnp.log((jnp.sqrt(1 - 2 * rho * z + z**2) + z - rho) / (1 - rho))
    drift = (1 - beta) ** 2 * alpha**2 / (24 * level**2) + rho * beta * nu * alpha / (4 * level)
    drift += (2 - 3 * rho**2) * nu**2 / 24
    wings = 1 + ((1 - beta) * moneyness) ** 2 / 24 + ((1 - beta) * moneyness) ** 4 / 1920
    smile = jnp.where(jnp.abs(z) < 1e-8, 1.0, z / chi)
    return jnp.mean(
        (alpha / (level * wings) * smile * (1 + drift * example.EXPIRY) - example.quotes) ** 2
    )


def cold_build(name: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "POCL_CACHE_DIR": cache, "CUDA_CACHE_DISABLE": "1"}
        return float(
            subprocess.check_output(
                [sys.executable, "-c", BUILD.format(name=name)], cwd=EXAMPLES, env=environment
            )
        )


def row(rewritten: Any) -> list[str]:
    example = importlib.import_module(rewritten.__name__)
    points = np.random.default_rng(0).uniform(
        *np.transpose(example.bounds), (32_768, len(example.bounds))
    )
    ours = clsolvers.compile_objective(example.objective, points.shape[1])
    theirs = jax.jit(jax.vmap(lambda x: rewritten(example, x)))
    expected = [example.objective(x) for x in points[:64]]
    np.testing.assert_allclose(ours(points[:64]), expected, rtol=1e-6)
    # diffrax takes other steps than SciPy, which shows where populations come close to dying out.
    allowed = 100 * getattr(example, "TOLERANCE", 1e-10)
    assert np.median(abs(theirs(points[:64]) / np.array(expected) - 1)) < allowed
    batches = {size: jnp.asarray(points[:size]) for size in (64, 512, 4096, 32_768)}
    times = best_seconds(
        {
            "ours": lambda: ours(points),
            "loop": lambda: [example.objective(x) for x in points[:50]],
            **{
                str(size): lambda b=batch: theirs(b).block_until_ready()
                for size, batch in batches.items()
            },
        }
    )
    rate, loop, best_jax = (
        len(points) / times["ours"],
        50 / times["loop"],
        max(size / times[str(size)] for size in batches),
    )
    return [
        rewritten.__name__,
        f"{rate / 1e6:.3g}",
        f"{rate / loop:.0f}",
        f"{rate / best_jax:.1f}",
        f"{cold_build(rewritten.__name__):.1f}",
    ]


def main() -> None:
    np.seterr(all="ignore")
    print_machine()
    header = [
        "example",
        "million evaluations/s",
        "times a Python loop",
        "times JAX",
        "cold build, s",
    ]
    print_table(header, map(row, (curve_fit, lennard_jones, ode_parameters, sabr_calibration)))


if __name__ == "__main__":
    main()
