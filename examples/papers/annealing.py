"""Tables 1, 2, 9 and 10 of Ferreiro, García, López-Salas and Vázquez, "An efficient implementation
of parallel simulated annealing algorithm in GPUs". Errors are |value - optimum|.

The paper's times are those of a GPU of 2010: context, not a comparison.
"""

from dataclasses import replace

import pandas as pd
from clsolvers.scheduler import plot_convergence
from shared import Study, beside, mean_errors, show

from clsolvers import Annealing, NelderMead
from clsolvers.problems.catalogue import SUITES

SCHEDULE = Annealing(t0=1000, t_min=0.01, cooling=0.99, chain_length=100, proposal="uniform")
# Errors of the sequential, asynchronous and synchronous versions, and the last one's seconds.
TABLE_1 = {32: (0.33774, 0.28171, 1.573e-4, 60.2), 512: (7.3054, 26.2282, 0.4635, 893.8)}
# The synchronous errors in the order of the suite; those of Schwefel's function are from table 1.
TABLE_9 = [
    *(1.7e-5, 1.9e-6, 1.573e-4, 3.188e-4, 1.2225e-4, 1.4953e-2, 0.4635),
    *(3.2e-5, 1.69e-4, 1.93e-4, 3.9e-4, 1e-7, 1e-7, 1e-7, 4.2e-4, 1e-7, 1e-7, 2.7e-5),
    *(1e-7, 3e-6, 5.43e-3, 1e-7, 1e-7, 1e-7, 1e-7, 1e-6, 1e-7, 1e-7, 1e-7, 4e-6),
    *(5.49e-4, 9.52e-3, 1e-6, 1e-7, 4.53e-7, 1e-7, 1e-7, 1e-7, 1e-7, 4e-6, 4e-6),
]
# The error, and the evaluations after which annealing hands over.
TABLE_10 = {
    ("schwefel", 512): (2.1e-12, 5.4e7),
    ("ackley", 400): (2.17e-8, 8.33e7),
    ("griewank", 400): (3.33e-16, 9.01e7),
    ("rastrigin", 400): (3.63e-12, 3.47e8),
}


def three_versions(study: Study) -> None:
    full, dims = study.affords(minutes=13), TABLE_1 if study.affords(minutes=200) else [32]
    chosen = study.both_ways(("schwefel", dim) for dim in dims)
    if not chosen:
        return
    chains = 16_384 if full else 1024
    methods = {
        "sequential": replace(SCHEDULE, population=1, chain_length=100 * chains),
        "asynchronous": replace(SCHEDULE, population=chains, exchange_every=0),
        "synchronous": replace(SCHEDULE, population=chains),
    }
    # One chain with all the evaluations takes as long as a hundred parallel runs, so it gets one run.
    parallel = {name: method for name, method in methods.items() if name != "sequential"}
    result = study.sweep("annealing-versions", chosen, parallel, 30 if full else 3, dtype="float32")
    alone = study.sweep(
        "annealing-sequential", chosen, {"sequential": methods["sequential"]}, 1, dtype="float32"
    )
    errors, rows, every = (
        mean_errors(result).join(mean_errors(alone)),
        [],
        pd.concat([result.runs, alone.runs]),
    )
    for (_, dim), ours in errors.iterrows():
        for k, version in enumerate(methods):
            runs = every[
                (every["dim"] == dim)
                & (every["method"] == version)
                & (every["problem"] == "schwefel")
            ]
            their_seconds = TABLE_1[dim][3] if version == "synchronous" else "-"
            rows.append(
                [
                    dim,
                    version,
                    TABLE_1[dim][k],
                    ours[version],
                    ours[f"{version}, shifted"],
                    runs["elapsed"].mean(),
                    their_seconds,
                ]
            )
    columns = [
        "variables",
        "version",
        "paper",
        "ours",
        "ours, shifted",
        "our seconds",
        "their seconds",
    ]
    count = result.runs["run"].nunique()
    title = f"Tables 1 and 2: Schwefel's function, {chains:,} chains, mean error of {count} runs"
    show(title, pd.DataFrame(rows, columns=columns).set_index("variables"))
    plot_convergence(result).savefig(study.path("annealing-convergence", "png"), dpi=100)


def whole_suite(study: Study) -> None:
    """The paper gives no settings, and spent 1e9 to 3e13 evaluations a case. These are our defaults."""
    chosen = study.both_ways(SUITES["ferreiro"])
    budget = 10**9 if study.affords(minutes=40) else 3 * 10**7
    if chosen:
        result = study.sweep("annealing-suite", chosen, {"ours": "annealing"}, 1, max_evals=budget)
        paper = dict(zip(SUITES["ferreiro"], TABLE_9, strict=True))
        table = beside(paper, mean_errors(result), "ours")
        show(f"Table 9: error after {budget:.0e} evaluations", table)
        missed = table[table[["ours", "ours, shifted"]].max(axis=1) > table["paper"]]
        show(f"Those of its {len(table)} cases that we miss, plain or shifted", missed)


def hybrid(study: Study) -> None:
    tables, full = [], study.affords(minutes=3)
    for case, (_, evaluations) in TABLE_10.items():
        if study.keeps(*case):
            # The schedule is ours, and spends the paper's evaluations: 1,000 levels, a step a variable.
            chains = int(evaluations / (1000 * case[1])) // (1 if full else 4)
            method = [Annealing(population=chains, cooling=0.98), NelderMead()]
            result = study.sweep(
                f"annealing-hybrid-{case[0]}",
                study.both_ways([case]),
                {"ours": method},
                3 if full else 1,
            )
            tables.append(mean_errors(result).assign(seconds=result.runs["elapsed"].mean()))
    if tables:
        paper = {case: error for case, (error, _) in TABLE_10.items()}
        show(
            "Table 10: annealing, then Nelder-Mead; mean error",
            beside(paper, pd.concat(tables), "ours"),
        )


def main() -> None:
    with Study(__doc__) as study:
        three_versions(study)
        whole_suite(study)
        hybrid(study)


if __name__ == "__main__":
    main()
