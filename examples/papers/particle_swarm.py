"""Tables 3 and 4 and the convergence plots of Kondo, Tanaka and Tanji, "GPU implementation and its
evaluation of particle swarm optimization".

The paper's times are those of a GPU of 2010: context, not a comparison.
"""

from clsolvers.scheduler import plot_convergence
from shared import Study, mean_errors, show

from clsolvers import ParticleSwarm, problems

PAPER_SECONDS = {
    "ring": {5: 17.85, 10: 30.69, 15: 48.48, 20: 77.32},
    "random": {5: 19.43, 10: 32.89, 15: 51.70, 20: 77.85},
}


def timings(study: Study) -> None:
    particles, iterations = (65_536, 10_000) if study.affords(minutes=5) else (4096, 1000)
    methods = {
        name: ParticleSwarm(population=particles, iterations=iterations, topology=name)
        for name in PAPER_SECONDS
    }
    chosen = study.both_ways(("sphere-5.12", dim) for dim in (5, 10, 15, 20))
    if chosen:
        result = study.sweep("particle-swarm-times", chosen, methods, 1, dtype="float32")
        table = mean_errors(result)
        seconds = result.runs.groupby(["method", "dim"])["elapsed"].mean()
        for name, theirs in PAPER_SECONDS.items():
            table[f"{name}: our seconds"] = [seconds[name, dim] for _, dim in table.index]
            table[f"{name}: their seconds"] = [theirs[dim] for _, dim in table.index]
        show(
            f"Tables 3 and 4: error and time, {particles:,} particles, {iterations:,} iterations "
            "(theirs: 65,536 and 10,000)",
            table,
        )


def couplings(study: Study) -> None:
    iterations, runs = (10_000, 10) if study.affords(minutes=2) else (2000, 3)
    methods = {
        name: ParticleSwarm(population=256, iterations=iterations, topology=name)
        for name in ("ring", "random", "global")
    }
    chosen = study.both_ways((problem.name, 20) for problem in problems.suite("kondo"))
    if chosen:
        result = study.sweep("particle-swarm-couplings", chosen, methods, runs, dtype="float32")
        show(
            f"Couplings: mean error, 256 particles, {iterations:,} iterations", mean_errors(result)
        )
        plot_convergence(result).savefig(study.path("particle-swarm-convergence", "png"), dpi=100)


def main() -> None:
    with Study(__doc__) as study:
        timings(study)
        couplings(study)


if __name__ == "__main__":
    main()
