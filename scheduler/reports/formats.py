"""A sweep's tables as text, CSV, Markdown or LaTeX, and its HTML page. Users' text stays text."""

import base64
import csv
import io
import math
import re
from collections.abc import Callable
from importlib import resources
from typing import Any

import pandas as pd

from . import plots
from .labels import with_full_labels
from .results import SweepResult

# Significant digits. Objective values keep six; what varies from sweep to sweep deserves fewer.
_DIGITS = {
    "std": 2,
    "success_rate": 2,
    "expected_time": 2,
    "expected_evals": 3,
    "p_value": 2,
    "p_holm": 2,
}
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"},
}
_MARKDOWN = {
    **{symbol: "\\" + symbol for symbol in "\\`*_[]|~$"},
    "<": "&lt;",
    ">": "&gt;",
    "&": "&amp;",
}


def printable(text: str) -> str:
    """Control characters are spelt out, so that they cannot break a row or command a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return "-"
        rounded = float(f"{value:.{_DIGITS.get(column, 6)}g}")
        return f"{rounded:g}"
    return printable(str(value))


def _rows(table: pd.DataFrame, escapes: dict[str, str] | None = None) -> list[list[str]]:
    """The header, then the body."""
    body = [list(map(_cell, table.columns, row)) for row in table.itertuples(index=False)]
    rows = [[name.replace("_", " ") for name in table.columns], *body]
    return [[cell.translate(str.maketrans(escapes or {})) for cell in row] for row in rows]


def _is_numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def tables(result: SweepResult, tolerance: float) -> dict[str, pd.DataFrame]:
    """Those that have rows, by title."""
    result = with_full_labels(result)
    failed = result.runs[result.runs["error"].notna()]
    found = {
        "Summary": result.summary(tolerance),
        "Rank tests": result.comparisons(tolerance=tolerance),
        "Failed runs": failed.groupby(["problem", "dim", "method", "error"], sort=False)
        .size()
        .reset_index(name="runs"),
    }
    return {title: table for title, table in found.items() if len(table) or title == "Summary"}


def text_table(table: pd.DataFrame) -> str:
    rows = _rows(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = list(zip(widths, _is_numeric(table), strict=True))
    return "".join(
        "  ".join(
            cell.rjust(w) if right else cell.ljust(w)
            for cell, (w, right) in zip(row, layout, strict=True)
        ).rstrip()
        + "\n"
        for row in rows
    )


def _markdown_table(table: pd.DataFrame) -> str:
    header, *body = _rows(table, _MARKDOWN)
    rule = ["---:" if right else "---" for right in _is_numeric(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _latex_table(table: pd.DataFrame) -> str:
    header, *body = (" & ".join(row) + " \\\\\n" for row in _rows(table, _LATEX))
    columns = "".join("r" if right else "l" for right in _is_numeric(table))
    parts = [f"\\begin{{tabular}}{{{columns}}}\n", header, "".join(body), "\\end{tabular}\n"]
    return "\\hline\n".join(parts)


def _sections(
    heading: str, render: Callable[[pd.DataFrame], str]
) -> Callable[[SweepResult, float], str]:
    return lambda result, tolerance: "\n".join(
        heading.format(title) + render(table) for title, table in tables(result, tolerance).items()
    )


def csv_table(table: pd.DataFrame) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
            return "'" + value
        return "" if isinstance(value, float) and math.isnan(value) else value

    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerows([table.columns, *(map(cell, row) for row in table.itertuples(index=False))])
    return out.getvalue()


def _html(result: SweepResult, tolerance: float) -> str:
    import jinja2

    def embedded(figure: Any) -> str:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=110)
        return base64.b64encode(image.getvalue()).decode()

    against = "seconds" if result.settings.get("time_limit") else "evaluations"
    figures = {
        "Convergence": plots.plot_convergence(result, against),
        "Final values": plots.plot_boxes(result),
        "Runtime distributions": plots.plot_runtimes(result, tolerance),
    }
    versions = {
        f"{name} {number}"
        for found in result.runs["versions"].dropna()
        for name, number in found.items()
    }
    facts = {
        **{
            name: value
            for name, value in result.settings.items()
            if value is not None and name not in ("status", "built")
        },
        "runs": len(result.runs),
        "hardware of a run": "; ".join(result.runs["share"].dropna().unique()),
        "versions": ", ".join(sorted(versions)),
    }
    found, leaders = tables(result, tolerance), with_full_labels(result)._leaders(tolerance)
    keys = found["Summary"][["problem", "dim", "method"]].itertuples(index=False)
    template = (
        resources.files("clsolvers.scheduler.reports")
        .joinpath("report.html.jinja")
        .read_text(encoding="utf-8")
    )
    return (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            facts=facts,
            tolerance=tolerance,
            tables={title: (_rows(table), _is_numeric(table)) for title, table in found.items()},
            is_best=[tuple(key) in leaders for key in keys],
            images={title: embedded(figure) for title, figure in figures.items()},
        )
    )


FORMATS: dict[str, Callable[[SweepResult, float], str]] = {
    "text": _sections("{}\n", text_table),
    "csv": lambda result, tolerance: csv_table(with_full_labels(result).summary(tolerance)),
    "csv-tests": lambda result, tolerance: csv_table(
        with_full_labels(result).comparisons(tolerance=tolerance)
    ),
    "markdown": _sections("## {}\n\n", _markdown_table),
    "latex": _sections("% {}\n", _latex_table),
    "html": _html,
}
