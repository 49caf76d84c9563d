"""Each paper's headline figure beside ours: with the paper's settings, and with the same method's
defaults in the same budget. The paper on direct search gives no figure."""

from dataclasses import replace

import pandas as pd
from annealing import SCHEDULE
from shared import Study, mean_errors, show

from clsolvers import AntColony, ParticleSwarm, PatternSearch

LEAST_STEP = 1 / 20 / 2**16
# The method with the paper's settings, its problem and budget, and the paper's error.
HEADLINES = [
    (
        PatternSearch(population=15_360, iterations=20, min_step=LEAST_STEP),
        ("rastrigin", 30),
        {"time_limit": 10},
        24.666,
    ),
    (
        AntColony(population=15_360, min_step=LEAST_STEP, mutation=0, trail="shared"),
        ("rosenbrock", 30),
        {"time_limit": 1},
        14.0661,
    ),
    (
        replace(SCHEDULE, population=16_384),
        ("schwefel", 32),
        {"max_evals": 16_384 * (1 + 1146 * 100)},
        1.573e-4,
    ),
    (
        ParticleSwarm(population=65_536, iterations=10_000),
        ("sphere-5.12", 5),
        {"max_evals": 65_536 * 10_001},
        "none given",
    ),
]


def main() -> None:
    with Study(__doc__) as study:
        tables = []
        for method, case, budget, figure in HEADLINES:
            if chosen := study.both_ways([case]):
                methods = {"its settings": method, "our defaults": method.name}
                result = study.sweep(
                    f"headline-{method.name}",
                    chosen,
                    methods,
                    10 if study.affords(minutes=16) else 1,
                    dtype="float32",
                    **budget,
                )
                table = mean_errors(result)
                table.insert(0, "paper", figure)
                table.insert(0, "method", method.name)
                tables.append(
                    table.assign(
                        **{
                            "our seconds": result.runs.query("method == 'its settings'")[
                                "elapsed"
                            ].mean()
                        }
                    )
                )
        show("Mean error", pd.concat(tables))


if __name__ == "__main__":
    main()
