"""The command line's grammar."""

import argparse
import json
import re
from typing import Any

from clsolvers._version import __version__

RUN_SETTINGS = ("time_limit", "max_evals", "target", "seed", "dtype", "device", "evaluate")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working once a later flag shared its start.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # argparse takes -1e3 for a flag


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    try:
        return name.replace("-", "_"), json.loads(
            value.lower() if value in ("True", "False") else value
        )
    except ValueError:
        return name.replace("-", "_"), value


def _add_run_settings(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--shift", type=int, metavar="SEED", help="move a built-in problem's minimum")
    add("--rotate", type=int, metavar="SEED", help="turn a built-in problem about its minimum")
    add(
        "--bounds",
        type=float,
        nargs=2,
        action="append",
        metavar=("LOW", "HIGH"),
        help="once for all --dim variables, or once for each",
    )
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method; may be repeated",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="compiling is not counted")
    add("--max-evals", type=float, metavar="COUNT")
    add("--target", type=float, metavar="VALUE", help="stop on reaching this value")
    add("--seed", type=int)
    add("--dtype", choices=("float32", "float64"))
    add("--device", help="an index from `clsolvers devices`, gpu, cpu, or part of a name")
    add("--evaluate", choices=("auto", "device", "host"))
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    add("--store", metavar="FILE", help="keep the runs in this SQLite file, and resume from it")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="clsolvers", description="Global optimisation on OpenCL devices.")
    root.add_argument("--version", action="version", version=f"clsolvers {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    devices = commands.add_parser(
        "devices", help="show which devices work, and why the rest do not"
    )
    devices.add_argument(
        "--tune",
        action="store_true",
        help="time each lane width or work-group size, and keep the fastest",
    )
    devices.add_argument(
        "--prepare",
        action="store_true",
        help="build the kernels that serve every objective, so that no first call waits for them",
    )
    devices.add_argument(
        "--check",
        action="store_true",
        help="test the maths and every method on one device, and print a report",
    )
    devices.add_argument("--device", help="the one to check: an index, gpu, cpu, or part of a name")
    devices.add_argument("--dtype", choices=("float32", "float64"), help="the precision to check")

    solve = commands.add_parser("solve", help="minimise one problem")
    solve.add_argument("problem", help="a built-in problem, such as ackley, or file.py:function")
    solve.add_argument("--dim", type=int, help="the number of variables")
    solve.add_argument("--method", default="auto", help="a name, or a chain: annealing+nelder-mead")
    _add_run_settings(solve)
    solve.add_argument("--workers", type=int, help="evaluate on the host, in this many processes")
    solve.add_argument("--checkpoint", metavar="FILE", help="save the run here, and resume from it")
    solve.add_argument(
        "--distributed", action="store_true", help="restart on every device until --time-limit"
    )

    sweep = commands.add_parser("sweep", help="run methods on problems many times, on Dask workers")
    sweep.add_argument(
        "problems",
        nargs="+",
        help="experiment.toml, or built-in problems, suites and file.py:function",
    )
    sweep.add_argument("--dim", "--dims", type=int, nargs="+", action="extend", dest="dims")
    sweep.add_argument("--method", "--methods", nargs="+", action="extend", dest="methods")
    sweep.add_argument("--runs", type=int, help="of each method on each problem (default 10)")
    _add_run_settings(sweep)
    sweep.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="fail a run that takes longer"
    )
    sweep.add_argument("--retry-failed", action="store_true", help="repeat the store's failed runs")

    report = commands.add_parser("report", help="tables and plots from a store")
    report.add_argument("store")
    report.add_argument(
        "--format",
        choices=("text", "csv", "csv-tests", "markdown", "latex", "html"),
        help="default: by the output's extension, or text",
    )
    report.add_argument("--output", "-o", metavar="FILE")
    report.add_argument(
        "--tolerance", type=float, default=1e-6, help="how near the optimum counts as success"
    )

    for command in commands.choices.values():
        command.add_argument("--json", action="store_true", help="print only JSON")
    return root


def given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
