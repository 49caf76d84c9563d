"""Table 3a of Zhu and Curry, "Parallel ant colony for nonlinear function optimization with graphics
hardware acceleration": 15,360 ants in 30 variables for 1 s; the mean of 10 runs.

The paper appears to keep one trail for all variables, so both kinds of trail are shown.
"""

from dataclasses import replace

from shared import Study, beside, mean_errors, show

from clsolvers import AntColony, problems

NAMES = [problem.name for problem in problems.suite("yao")]
WITH_SEARCH = dict.fromkeys(NAMES, 0.0) | {
    "penalty2": 0.0004,
    "rosenbrock": 14.0661,
    "schwefel-1.2": 0.4840,
    "schwefel-2.21": 8.0703,
}
ALONE = dict(
    zip(
        NAMES,
        [
            3.7563,
            1.9834,
            3.0930,
            3.4548,
            0.0018,
            20.7891,
            841.1869,
            28862.5313,
            2.0480,
            26.6323,
            1.0696,
            199.0,
        ],
        strict=True,
    )
)


def main() -> None:
    with Study(__doc__) as study:
        chosen = study.both_ways((name, 30) for name in NAMES)
        runs = 10 if study.affords(minutes=9) else 1
        for title, local_iterations, paper in (
            ("with pattern search", 20, WITH_SEARCH),
            ("alone", 0, ALONE),
        ):
            colony = AntColony(
                population=15_360,
                local_iterations=local_iterations,
                min_step=1 / 20 / 2**16,
                mutation=0,
            )
            methods = {trail: replace(colony, trail=trail) for trail in ("shared", "per-variable")}
            result = study.sweep(
                f"ant-colony-{local_iterations}",
                chosen,
                methods,
                runs,
                time_limit=1,
                dtype="float32",
            )
            heading = (
                f"Table 3a, {title}: mean best value of {result.runs['run'].nunique()} runs of 1 s"
            )
            show(heading, beside(paper, mean_errors(result), "shared", last_digit=0.0001))


if __name__ == "__main__":
    main()
