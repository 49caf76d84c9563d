"""`clsolvers report`"""

import argparse
import math
from pathlib import Path
from typing import Any

from clsolvers import checks
from clsolvers.cli.outcome import Outcome
from clsolvers.scheduler import SweepResult, load
from clsolvers.scheduler.reports.formats import FORMATS

_BY_EXTENSION = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html"}


def as_data(result: SweepResult, tolerance: float) -> dict[str, Any]:
    return {
        "settings": result.settings,
        "summary": result.summary(tolerance),
        "comparisons": result.comparisons(tolerance=tolerance),
        "runs": result.runs.drop(columns="history"),
    }


def run(arguments: argparse.Namespace) -> Outcome:
    tolerance = checks.real("--tolerance", arguments.tolerance, 0, math.inf, "[)")
    result = load(arguments.store)
    output = Path(arguments.output) if arguments.output else None
    if output and output.exists() and output.samefile(arguments.store):
        raise ValueError("--output would overwrite the store; choose another file")
    kind = arguments.format or _BY_EXTENSION.get(output.suffix.lower() if output else "", "text")
    text = FORMATS[kind](result, tolerance)
    if output:
        output.write_text(text, encoding="utf-8", newline="")
        text = f"Wrote {output}"
    return Outcome(text, as_data(result, tolerance) if arguments.json else None)
