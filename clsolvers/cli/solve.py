"""`clsolvers solve`"""

import argparse
import sys
from dataclasses import fields

import numpy as np

from clsolvers import problems
from clsolvers.api import minimize
from clsolvers.cli.arguments import RUN_SETTINGS, given
from clsolvers.cli.outcome import INTERRUPTED, Outcome
from clsolvers.loading import load_problem
from clsolvers.problem import Problem, as_problem
from clsolvers.result import Result, Status


def named_problem(name: str, dim: int | None, arguments: argparse.Namespace) -> Problem:
    if ":" in name or name.endswith(".py"):
        if arguments.shift is not None or arguments.rotate is not None:
            raise ValueError("--shift and --rotate are for built-in problems")
        problem = load_problem(name, arguments.bounds, dim)
    else:
        bounds = arguments.bounds or []
        size = len(bounds) if len(bounds) > 1 else dim
        problem = problems.get(name, size, shift=arguments.shift, rotate=arguments.rotate)
        problem = as_problem(problem, bounds * (problem.dim // len(bounds)) if bounds else None)
    if dim is not None and problem.dim != dim:
        raise ValueError(f"--dim is {dim}, but the bounds give {problem.dim} variables")
    return problem


def shows_progress(arguments: argparse.Namespace) -> bool:
    return sys.stderr.isatty() if arguments.progress is None else bool(arguments.progress)


def _solve(problem: Problem, arguments: argparse.Namespace) -> Result:
    settings = given(arguments, (*RUN_SETTINGS, "method", "workers", "checkpoint"))
    settings.update(options=dict(arguments.option), progress=shows_progress(arguments))
    if not (arguments.distributed or arguments.scheduler):
        if arguments.store:
            raise ValueError("--store needs --distributed; for a single run, use --checkpoint")
        return minimize(problem, **settings)
    if arguments.time_limit is None:
        raise ValueError("--distributed needs --time-limit")
    from clsolvers.scheduler import multistart

    best: Result = multistart(
        problem, client=arguments.scheduler, store=arguments.store, **settings
    )
    return best


def run(arguments: argparse.Namespace) -> Outcome:
    problem = named_problem(arguments.problem, arguments.dim, arguments)
    result = _solve(problem, arguments)
    data = {
        "problem": problem.name,
        **{f.name: getattr(result, f.name) for f in fields(result) if f.name != "runs"},
    }
    facts = {
        "problem": f"{problem.name}, {problem.dim} variables",
        "best value": f"{result.fun:.12g}"
        + ("" if problem.optimum is None else f" (the optimum is {problem.optimum:.12g})"),
        "x": np.array2string(
            result.x, precision=8, threshold=50, prefix=" " * 13, max_line_width=100
        ),
        "outcome": result.message,
        "method": result.method
        + (f" (found by {result.found_by})" if result.found_by != result.method else "")
        + f", seed {result.seed}",
        "evaluations": f"{result.nfev:,} in {result.elapsed:.3f} s, "
        f"after {result.compile_time:.2f} s of compiling",
        "device": f"{result.device}, {result.dtype}, evaluated on the {result.evaluated_on}",
    }
    if result.runs is not None:
        data.update(mean=float(result.runs["fun"].mean()), runs=result.runs.drop(columns="history"))
    text = "\n".join(f"{name:<13}{value}" for name, value in facts.items())
    return Outcome(
        text, data, INTERRUPTED if result.status == Status.INTERRUPTED else int(not result.success)
    )
