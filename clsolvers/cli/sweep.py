"""`clsolvers sweep`"""

import argparse
from pathlib import Path
from typing import Any

from clsolvers.cli.arguments import RUN_SETTINGS, given
from clsolvers.cli.outcome import INTERRUPTED, Outcome
from clsolvers.cli.report import as_data
from clsolvers.cli.solve import named_problem, shows_progress
from clsolvers.problems.catalogue import SUITES
from clsolvers.scheduler import grid, sweep
from clsolvers.scheduler.experiment import read_experiment
from clsolvers.scheduler.reports import formats
from clsolvers.scheduler.reports.results import TOLERANCE


def _from_file(arguments: argparse.Namespace) -> dict[str, Any]:
    if len(arguments.problems) > 1 or given(arguments, ("dims", "shift", "rotate", "bounds")):
        raise ValueError("an experiment file names its own problems, dimensions and bounds")
    return dict(read_experiment(Path(arguments.problems[0])))


def _from_names(arguments: argparse.Namespace) -> dict[str, Any]:
    problems = []
    for name in arguments.problems:
        if name in SUITES:
            problems += grid.built_in(name, arguments.dims, arguments.shift, arguments.rotate)
        else:
            problems += [
                named_problem(name, dim, arguments) for dim in grid.as_list(arguments.dims)
            ]
    return {"problems": problems}


def run(arguments: argparse.Namespace) -> Outcome:
    is_file = any(name.lower().endswith(".toml") for name in arguments.problems)
    settings = _from_file(arguments) if is_file else _from_names(arguments)
    settings.update(given(arguments, (*RUN_SETTINGS, "methods", "runs", "store", "timeout")))
    if arguments.option:
        settings["options"] = {**settings.get("options", {}), **dict(arguments.option)}
    result = sweep(
        client=arguments.scheduler,
        progress=shows_progress(arguments),
        retry_failed=arguments.retry_failed,
        **settings,
    )
    tables = formats.tables(result, TOLERANCE)
    text = "\n".join(
        formats.text_table(table) for title, table in tables.items() if title != "Rank tests"
    )
    hardware = "; ".join(result.runs["share"].dropna().unique())
    workers, seed = result.runs["worker"].nunique(), result.settings["seed"]
    text += f"\n{len(result.runs)} runs on {workers} Dask workers ({hardware}), seed {seed}"
    exit_code = INTERRUPTED if result.interrupted else int(result.runs["error"].notna().any())
    return Outcome(text, as_data(result, TOLERANCE), exit_code)
