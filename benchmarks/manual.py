"""Runs the benchmarks and the papers' scripts, one after the other, and writes their tables into the docs.

A page marks a place with `<!-- script number -->`, and that script's table of that number replaces the
one below the mark. Outputs are kept in the results folder, so that a run which is stopped goes on from
there. Empty the folder to measure afresh, and leave the machine to itself.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from support.common import folder_argument

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLE = r"(?:\|.*\n)+"
MARK = re.compile(rf"<!-- ([\w/]+) (\d+) -->\n(?:{TABLE})?")
MINUTES_A_TABLE = 15  # a paper's table that takes longer is reduced
RACED = r"(ellipsoid|rosenbrock|ackley|rastrigin) \(30|MGH10|Thurber|Gauss3|lj19|griewank|sharp"


def command_for(script: str, arguments: argparse.Namespace) -> list[str]:
    if script.startswith("papers/"):
        size = ["--full"] if arguments.full else [f"--full={MINUTES_A_TABLE}"]
        return [f"{ROOT}/examples/{script}.py", "--out", str(arguments.results), *size]
    own = {
        "first_call": [arguments.objectives] if arguments.objectives else [],
        "nist": [arguments.nist],
        "race": [arguments.nist, "--only", RACED],
    }
    return [f"{ROOT}/benchmarks/{script}.py", *map(str, own.get(script, []))]


def tables_of(script: str, arguments: argparse.Namespace) -> list[str]:
    kept = arguments.results / f"{script.replace('/', '-')}.md"
    if not kept.exists():
        print(f"running {script}", file=sys.stderr, flush=True)
        printed = subprocess.check_output(
            [sys.executable, "-X", "utf8", *command_for(script, arguments)], encoding="utf-8"
        )
        kept.write_text(printed, encoding="utf-8")
    return re.findall(rf"^{TABLE}", kept.read_text(encoding="utf-8"), re.MULTILINE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", type=folder_argument, help="the folder of NIST's .dat files")
    parser.add_argument("--objectives", type=folder_argument, help="more files for first_call.py")
    parser.add_argument(
        "--full", action="store_true", help="reduce no paper's table: several hours"
    )
    parser.add_argument("--only", default="", help="a regular expression for the scripts to run")
    parser.add_argument("--results", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    for page in PAGES:
        for script in dict.fromkeys(
            name for name, _ in MARK.findall(page.read_text(encoding="utf-8"))
        ):
            if re.search(arguments.only, script):
                tables = tables_of(script, arguments)
                text = MARK.sub(
                    lambda mark, script=script, tables=tables: (
                        f"<!-- {script} {mark[2]} -->\n{tables[int(mark[2]) - 1]}"
                        if mark[1] == script
                        else mark[0]
                    ),
                    page.read_text(encoding="utf-8"),
                )
                page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
