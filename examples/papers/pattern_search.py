"""Table 5 of Zhu and Curry, "Multi-walk parallel pattern search approach on a GPU computing platform".

Rounds of 15,360 walks and 20 iterations in 30 variables restart for 10 s; the mean of 10 runs.
That is the column "ours". In "by variable", each variable has a step of its own. In "continued", walks
go on instead of restarting after 20 iterations.
"""

from dataclasses import replace

from shared import Study, beside, mean_errors, show

from clsolvers import PatternSearch, problems

NAMES = [problem.name for problem in problems.suite("yao")]
PAPER = dict.fromkeys(NAMES, 0.0) | {
    "griewank": 0.007,
    "rastrigin": 24.666,
    "rosenbrock": 13.146,
    "schwefel-1.2": 539.862,
    "schwefel-2.21": 3.510,
}
FULL, QUICK = (10, 10), (0.5, 2)  # seconds a run, and runs


def main() -> None:
    with Study(__doc__) as study:
        method = PatternSearch(population=15_360, iterations=20, min_step=1 / 20 / 2**16)
        methods = {
            "ours": method,
            "by variable": replace(method, halving="variable"),
            "continued": replace(method, iterations=None),
        }
        seconds, runs = FULL if study.affords(minutes=120) else QUICK
        chosen = study.both_ways((name, 30) for name in NAMES)
        result = study.sweep(
            "pattern-search", chosen, methods, runs, time_limit=seconds, dtype="float32"
        )
        title = f"Table 5: mean best value of {result.runs['run'].nunique()} runs of {seconds} s"
        show(title, beside(PAPER, mean_errors(result), "continued", last_digit=0.001))

        if study.keeps("rastrigin", 30):
            steps = {f"step 1/{n}": replace(method, step=1 / n) for n in (20, 12, 10)}
            chosen = study.both_ways([("rastrigin", 30)])[:1]
            seconds, runs = FULL if study.affords(minutes=5) else QUICK
            result = study.sweep(
                "pattern-search-steps", chosen, steps, runs, time_limit=seconds, dtype="float32"
            )
            show("Rastrigin's function by first step, as a share of the range", mean_errors(result))


if __name__ == "__main__":
    main()
