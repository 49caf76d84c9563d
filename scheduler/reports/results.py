"""The runs of a sweep, and their statistics."""

import contextlib
import itertools
import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from clsolvers.objective.constraints import RANKINGS

from ..store import COLUMNS, Row, Store

TOLERANCE = 1e-6
PROBLEM = ["problem", "dim"]
_SUMMARY = """problem dim method runs failed best mean std median success_rate expected_time
    expected_evals""".split()
_COMPARISON = ["problem", "dim", "method", "rival", "p_value", "p_holm", "better"]


@dataclass(frozen=True, eq=False)
class SweepResult:
    """`runs` has a row a run. A failed run has an `error`, and NaN for `fun`."""

    runs: pd.DataFrame = field(repr=False)
    settings: dict[str, Any]
    interrupted: bool = False

    def scored(self, tolerance: float = TOLERANCE) -> pd.DataFrame:
        """`runs` with the columns that the statistics use.

        `value` is `fun`, or NaN if the run failed or is infeasible. `goal` is the sweep's target, or
        else the optimum plus `tolerance` * max(1, |optimum|). `hit_seconds` and `hit_evals` tell when
        the run reached it, and are NaN if it never did.
        """
        runs = self.runs.copy()
        allowed = (
            runs["dtype"].map({name: r.tolerance for name, r in RANKINGS.items()}).astype(float)
        )
        runs["value"] = runs["fun"].where(runs["constraint_violation"] <= allowed)
        target = self.settings.get("target")
        near = runs["optimum"] + tolerance * runs["optimum"].abs().clip(lower=1)
        runs["goal"] = near if target is None else target
        hits = [
            history[np.argmax(history[:, 2] <= goal), :2] if value <= goal else (math.nan, math.nan)
            for history, value, goal in zip(
                runs["history"], runs["value"], runs["goal"], strict=True
            )
        ]
        runs[["hit_evals", "hit_seconds"]] = np.array(hits, float).reshape(-1, 2)
        return runs

    def summary(self, tolerance: float = TOLERANCE) -> pd.DataFrame:
        """A row per problem and method. The expected time and evaluations are all that the runs
        spent before reaching the goal, or in all if they never did, per success."""
        rows = []
        for key, runs in self.scored(tolerance).groupby([*PROBLEM, "method"], sort=False):
            values, successes = runs["value"], runs["hit_seconds"].count()
            with np.errstate(all="ignore"):
                spread = [
                    values.min(),
                    values.mean(),
                    values.std(),
                    values.median() if values.count() else math.nan,
                ]
            spent = [
                runs["hit_seconds"].fillna(runs["elapsed"]).sum(),
                runs["hit_evals"].fillna(runs["nfev"]).sum(),
            ]
            rates = [
                successes / len(runs),
                *(total / successes if successes else math.inf for total in spent),
            ]
            known = runs["goal"].notna().all()
            rows.append(
                [
                    *key,
                    len(runs),
                    len(runs) - values.count(),
                    *spread,
                    *(rates if known else [math.nan] * 3),
                ]
            )
        return pd.DataFrame(rows, columns=_SUMMARY)

    def _ranked(self, tolerance: float = TOLERANCE) -> pd.DataFrame:
        """`scored`, with each run's `rank` among its problem's.

        Runs that reach the goal are ties in value, and are ordered by the cost of getting there:
        seconds under a time limit, and otherwise evaluations. The others follow by value, and failed
        runs come last. Where no goal is known, the best value found stands for the optimum.
        """
        runs = self.scored(tolerance)
        least = runs.groupby(PROBLEM, sort=False)["value"].transform("min")
        best_known = self.runs.assign(optimum=self.runs["optimum"].fillna(least))
        hits = replace(self, runs=best_known).scored(tolerance)
        cost = hits["hit_seconds" if self.settings.get("time_limit") else "hit_evals"]
        runs["rank"], runs["reached"] = math.nan, cost.notna()
        for _, own in runs.groupby(PROBLEM, sort=False):
            missed = own["value"][~own["reached"]].fillna(math.inf)
            ranks = pd.concat(
                [cost[own.index].dropna().rank(), missed.rank() + own["reached"].sum()]
            )
            runs.loc[ranks.index, "rank"] = ranks
        return runs

    def _leaders(self, tolerance: float) -> set[tuple[Any, ...]]:
        """For each problem with several methods, those of the least mean rank, unless all tie."""
        means = self._ranked(tolerance).groupby([*PROBLEM, "method"], sort=False)["rank"].mean()
        by_problem = means.groupby(PROBLEM)
        return set(
            means.index[
                (means == by_problem.transform("min")) & (means < by_problem.transform("max"))
            ]
        )

    def comparisons(self, alpha: float = 0.05, tolerance: float = TOLERANCE) -> pd.DataFrame:
        """Two-sided Mann-Whitney tests of the ranks between each two methods on each problem, with
        Holm's correction over them all. `better` names a significant winner, and `by` says what
        decided: its values, or the cost of a goal that both mostly reached."""
        from scipy.stats import mannwhitneyu

        rows, winners, grounds = [], [], []
        cost = "seconds" if self.settings.get("time_limit") else "evaluations"
        for key, runs in self._ranked(tolerance).groupby(PROBLEM, sort=False):
            samples = list(runs.groupby("method", sort=False))
            for (a, first), (b, second) in itertools.combinations(samples, 2):
                test = mannwhitneyu(first["rank"], second["rank"])
                rows.append([*key, a, b, 1.0 if math.isnan(test.pvalue) else test.pvalue])
                winners.append(a if test.statistic < len(first) * len(second) / 2 else b)
                both = min(first["reached"].mean(), second["reached"].mean()) > 0.5
                grounds.append(cost if both else "value")
        table = pd.DataFrame(rows, columns=_COMPARISON[:5])
        table["p_holm"] = holm(table["p_value"].to_numpy(float))
        table["better"] = [
            w if p < alpha else "" for w, p in zip(winners, table["p_holm"], strict=True)
        ]
        table["by"] = [by if won else "" for by, won in zip(grounds, table["better"], strict=True)]
        return table


def holm(p_values: Any) -> Any:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def read(store: Store, rows: list[Row], *, interrupted: bool = False) -> SweepResult:
    runs = pd.DataFrame(rows, columns=list(COLUMNS))
    runs = runs.astype({name: float for name, kind in COLUMNS.items() if kind == "REAL"})
    counts = ["dim", "run", "seed", "nfev", "nit", "restarts", "success"]
    runs[counts] = runs[counts].astype(float).fillna(0).astype("int64")
    runs["success"] = runs["success"].astype(bool)
    runs["error"] = pd.Series([row["error"] for row in rows], dtype=object)
    optima = store.optima()
    runs["optimum"] = np.array([optima[row["problem"], row["dim"]] for row in rows], float)
    return SweepResult(runs, store.settings(), interrupted)


def load(store: str | os.PathLike[str]) -> SweepResult:
    """Every run in a store."""
    with contextlib.closing(Store(store, create=False)) as saved:
        return read(saved, saved.rows())
