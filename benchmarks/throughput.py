"""Evaluations per second of annealing, particle swarm and ant colony, beside the same methods elsewhere.

pygmo evaluates its own C++ test functions, in float64, in one process a core. evosax runs its whole
loop under `jax.jit`. Each pair has the same precision, and no one's compiling is counted.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor

import pygmo
from support.common import CORES, best_seconds, print_machine, print_table, use_fused_kernels

import clsolvers
from clsolvers import Annealing, AntColony, ParticleSwarm, problems


def pygmo_run(name: str) -> int:
    if name == "annealing":
        population = pygmo.population(pygmo.schwefel(32), 1, seed=0)
        algorithm = pygmo.simulated_annealing(
            Ts=1000, Tf=0.01, n_T_adj=200, n_range_adj=10, bin_size=10, seed=0
        )
    else:  # small colonies are its fastest
        population = pygmo.population(pygmo.rastrigin(30), 64, seed=0)
        algorithm = pygmo.gaco(gen=1000, ker=16, seed=0)
    return pygmo.algorithm(algorithm).evolve(population).problem.get_fevals()


def in_pygmo(pool: Executor, name: str) -> Callable[[], int]:
    return lambda: sum(pool.map(pygmo_run, [name] * CORES))


def in_evosax(particles: int, dim: int, generations: int) -> Callable[[], int]:
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import PSO

    def rastrigin(x: jax.Array) -> jax.Array:
        return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10, axis=1)

    swarm = PSO(population_size=particles, solution=jnp.zeros(dim))
    settings, key = swarm.default_params, jax.random.key(0)
    starts = jax.random.uniform(key, (particles, dim), minval=-5.12, maxval=5.12)
    first = swarm.init(key, starts, rastrigin(starts), settings)

    def generation(state: object, key: jax.Array) -> tuple[object, None]:
        points, state = swarm.ask(key, state, settings)
        return swarm.tell(key, points, rastrigin(points), state, settings)[0], None

    evolve = jax.jit(
        lambda state: jax.lax.scan(generation, state, jax.random.split(key, generations))[0]
    )
    return lambda: (jax.block_until_ready(evolve(first)), particles * generations)[1]


def row(
    title: str,
    peer: str,
    theirs: Callable[[], int],
    problem: clsolvers.Problem,
    method: object,
    dtype: str,
) -> list[str]:
    def ours() -> clsolvers.Result:
        return clsolvers.minimize(problem, method=method, dtype=dtype, seed=0)

    times = best_seconds({"ours": ours, "theirs": theirs}, repeats=3)
    our_rate, their_rate = ours().nfev / times["ours"], theirs() / times["theirs"]
    return [
        title,
        dtype,
        f"{our_rate / 1e6:.3g}",
        peer,
        f"{their_rate / 1e6:.3g}",
        f"{our_rate / their_rate:.1f}",
    ]


def main() -> None:
    use_fused_kernels()
    annealing = Annealing(
        population=16_384, t0=1000, t_min=0.01, cooling=0.9, chain_length=100, proposal="uniform"
    )
    schwefel, rastrigin = problems.get("schwefel", 32), problems.get("rastrigin", 30)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        annealer, colony = in_pygmo(pool, "annealing"), in_pygmo(pool, "colony")
        pairs = [
            (
                "synchronous annealing, Schwefel, 32 variables, incremental",
                "pygmo",
                annealer,
                schwefel,
                annealing,
                "float64",
            ),
            (
                "the same, in the paper's precision",
                "pygmo (float64)",
                annealer,
                schwefel,
                annealing,
                "float32",
            ),
            (
                "ant colony alone, Rastrigin, 30 variables",
                "pygmo gaco",
                colony,
                rastrigin,
                AntColony(population=15_360, generations=50, local_iterations=0),
                "float64",
            ),
            (
                "ant colony with pattern search, incremental",
                "pygmo gaco",
                colony,
                rastrigin,
                AntColony(population=15_360, generations=5),
                "float64",
            ),
            (
                "ring PSO, 65,536 particles, Rastrigin, 20 variables",
                "evosax",
                in_evosax(65_536, 20, 20),
                problems.get("rastrigin", 20),
                ParticleSwarm(population=65_536, iterations=200),
                "float32",
            ),
        ]
        print_machine()
        print_table(
            ["search", "precision", "ours, million/s", "peer", "peer, million/s", "ratio"],
            (row(*pair) for pair in pairs),
        )


if __name__ == "__main__":
    main()
