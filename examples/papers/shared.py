"""What the reproductions of the five papers share."""

import argparse
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from clsolvers.scheduler import SweepResult, sweep
from distributed import Client

from clsolvers import Problem, problems


class Study:
    """Reads the command line, and runs sweeps one run at a time on the whole device, as the papers did."""

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--full",
            nargs="?",
            type=float,
            const=math.inf,
            default=0,
            metavar="MINUTES",
            help="the paper's own sizes, for every table or for those that take two CPU cores "
            "at most so many minutes; the default is a quick version",
        )
        parser.add_argument(
            "--runs", type=int, help="Monte Carlo runs, in place of the size's own number"
        )
        parser.add_argument(
            "--only", default="", help="a regular expression for the problems to keep"
        )
        parser.add_argument(
            "--out", type=Path, default=Path("results"), help="for stores and plots"
        )
        self.arguments = parser.parse_args()
        self.arguments.out.mkdir(parents=True, exist_ok=True)

    def __enter__(self) -> "Study":
        self.client = Client(
            n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
        )
        return self

    def __exit__(self, *_: object) -> None:
        self.client.shutdown()

    def path(self, name: str, extension: str) -> Path:
        minutes = self.arguments.full
        size = {0: "quick", math.inf: "full"}.get(minutes, f"full-{minutes:g}")
        return self.arguments.out / f"{name}-{size}.{extension}"

    def affords(self, minutes: float) -> bool:
        """Whether to run a table at full size, where it takes about this long on two CPU cores."""
        return minutes <= self.arguments.full

    def keeps(self, name: str, dim: int) -> bool:
        return re.search(self.arguments.only, f"{name} {dim}") is not None

    def both_ways(self, cases: Iterable[tuple[str, int]]) -> list[Problem]:
        """Each case as the paper has it, and with its minimum shifted."""
        return [
            problems.get(name, dim, shift=shift)
            for name, dim in cases
            if self.keeps(name, dim)
            for shift in (None, 1)
        ]

    def sweep(
        self, name: str, chosen: list[Problem], methods: Any, runs: int, **settings: Any
    ) -> SweepResult:
        """Resumes from its store, if it was cut short."""
        runs = self.arguments.runs or runs
        return sweep(
            chosen,
            methods,
            runs=runs,
            seed=0,
            client=self.client,
            store=self.path(name, "db"),
            progress=True,
            **settings,
        )


def mean_errors(result: SweepResult) -> pd.DataFrame:
    """A row a case, and a column for each method, plain and shifted."""
    runs = result.runs
    shifted = runs["problem"].str.endswith("-shift1")
    table = runs.assign(
        error=(runs["fun"] - runs["optimum"]).abs(),
        problem=runs["problem"].str.removesuffix("-shift1"),
        method=runs["method"].where(~shifted, runs["method"] + ", shifted"),
    )
    return table.pivot_table("error", ["problem", "dim"], "method", sort=False)


def show(title: str, table: pd.DataFrame) -> None:
    table = table.reset_index()
    print(f"\n### {title}\n\n| {' | '.join(map(str, table.columns))} |\n|{'---|' * table.shape[1]}")
    for row in table.itertuples(index=False):
        print(
            "| "
            + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
            + " |"
        )


def beside(
    paper: dict[Any, float], table: pd.DataFrame, column: str, last_digit: float = 0
) -> pd.DataFrame:
    """Add the paper's figures, and whether `column` is as small, to the digits that they print."""
    figures = [paper.get((name, dim), paper.get(name, float("nan"))) for name, dim in table.index]
    table.insert(0, "paper", figures)
    table[f"{column} as good"] = (table[column] <= table["paper"] + last_digit / 2).map(
        {True: "yes", False: "no"}
    )
    return table
