"""Plots of a sweep, with a panel for each problem. Each function returns a Matplotlib figure."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clsolvers import checks

from .labels import with_full_labels
from .results import PROBLEM, TOLERANCE, SweepResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255")
_DASHES = ("-", "--", ":", "-.")
_AXES = {"evaluations": 0, "seconds": 1}


def _verbatim(text: object) -> str:
    return str(text).replace("$", r"\$")


class _Panels:
    def __init__(self, runs: pd.DataFrame) -> None:
        from matplotlib.figure import Figure
        from matplotlib.lines import Line2D

        self._groups = list(runs.groupby(PROBLEM, sort=False))
        self.styles: dict[str, dict[str, Any]] = {
            method: {
                "color": _COLOURS[k % len(_COLOURS)],
                "linestyle": _DASHES[k // len(_COLOURS) % len(_DASHES)],
            }
            for k, method in enumerate(runs["method"].unique())
        }
        count = max(len(self._groups), 1)
        self._columns = 2 if count == 4 else min(count, 3)
        self._rows = math.ceil(count / self._columns)
        width = max(4.2 * self._columns, 6)
        per_line = max(int(width / (0.8 + 0.08 * max(map(len, self.styles), default=0))), 1)
        legend_height = 0.25 * math.ceil(len(self.styles) / per_line)
        self.figure = Figure(
            figsize=(width, 3.1 * self._rows + legend_height), layout="constrained"
        )
        if self.styles:
            handles = [Line2D([], [], linewidth=2, **style) for style in self.styles.values()]
            labels = [f" {_verbatim(method)}" for method in self.styles]
            self.figure.legend(
                handles, labels, loc="outside lower center", ncols=per_line, frameon=False
            )

    def __iter__(self) -> Iterator[tuple[Any, pd.DataFrame]]:
        for k, ((name, dim), runs) in enumerate(self._groups):
            axes = self.figure.add_subplot(self._rows, self._columns, k + 1)
            axes.set_title(f"{_verbatim(name)}, {dim} variables", fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
            yield axes, runs


def _errors(axes: Any, runs: pd.DataFrame) -> Any:
    """Set up the value axis, and return the function that maps values onto it."""
    optimum = runs["optimum"].iloc[0]
    finite = runs["value"][np.isfinite(runs["value"])]
    if math.isnan(optimum):
        axes.set_ylabel("best value")
        if len(finite) and finite.min() > 0:
            axes.set_yscale("log")
        return lambda values: np.asarray(values, float)
    floor = 1e-15 * max(abs(optimum), 1)
    axes.set_ylabel(
        "error" if (finite - optimum > floor).all() else f"error (cut off at {floor:.0e})"
    )
    axes.set_yscale("log")
    return lambda values: np.maximum(np.asarray(values, float) - optimum, floor)


def plot_convergence(result: SweepResult, against: str = "evaluations") -> "Figure":
    """The median best value so far, in a band from the first to the third quartile.

    `against` is "evaluations" or "seconds".
    """
    checks.choice("against", against, _AXES)
    column, panels = _AXES[against], _Panels(with_full_labels(result).scored())
    for axes, runs in panels:
        errors = _errors(axes, runs)
        axes.set(xscale="log", xlabel=against)
        for method, own in runs[runs["error"].isna()].groupby("method", sort=False):
            histories = list(own["history"])
            first = max(min(history[0, column] for history in histories), 1e-6)
            grid = np.geomspace(
                first, max(first, *(history[-1, column] for history in histories)), 200
            )
            curves = [
                np.append(np.inf, h[:, 2])[np.searchsorted(h[:, column], grid * (1 + 1e-9))]
                for h in histories
            ]
            low, median, high = np.quantile(
                errors(curves), (0.25, 0.5, 0.75), axis=0, method="nearest"
            )
            style = panels.styles[str(method)]
            axes.plot(grid, median, **style)
            axes.fill_between(grid, low, high, color=style["color"], alpha=0.2, linewidth=0)
    return panels.figure


def plot_boxes(result: SweepResult) -> "Figure":
    """The spread of the final values."""
    panels = _Panels(with_full_labels(result).scored())
    for axes, runs in panels:
        errors = _errors(axes, runs)
        for place, (method, style) in enumerate(panels.styles.items()):
            values = errors(runs["value"][(runs["method"] == method) & np.isfinite(runs["value"])])
            line = {"color": style["color"], "linewidth": 1.5}
            axes.boxplot(
                [values],
                positions=[place],
                widths=0.6,
                boxprops={**line, **style},
                whiskerprops=line,
                capprops=line,
                medianprops={**line, "linewidth": 2.5},
                flierprops={"markeredgecolor": style["color"], "markersize": 4},
            )
        axes.set(xticks=[], xlim=(-0.6, len(panels.styles) - 0.4))
    return panels.figure


def plot_runtimes(result: SweepResult, tolerance: float = TOLERANCE) -> "Figure":
    """The share of runs that had reached the goal, by time."""
    panels = _Panels(with_full_labels(result).scored(tolerance))
    for axes, runs in panels:
        axes.set(xlabel="seconds", ylabel="share of runs at the goal", ylim=(-0.03, 1.03))
        if not runs["hit_seconds"].count():
            note = (
                "no target or optimum is known"
                if runs["goal"].isna().all()
                else "no run reached the goal"
            )
            axes.text(0.5, 0.5, note, ha="center", transform=axes.transAxes)
            axes.set_xticks([])
            continue
        first, last = max(runs["hit_seconds"].min() / 3, 1e-6), runs["elapsed"].max() * 1.5
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter("")
        for method, own in runs.groupby("method", sort=False):
            times = np.sort(own["hit_seconds"].dropna())
            shares = np.arange(len(times) + 1) / len(own)
            axes.step(
                [first, *times, last],
                [*shares, shares[-1]],
                where="post",
                **panels.styles[str(method)],
            )
    return panels.figure
