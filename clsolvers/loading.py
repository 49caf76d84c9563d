"""Loads a user's objective from `file.py:name`."""

import functools
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from clsolvers import checks
from clsolvers.objective.box import MOST_VARIABLES, read_bounds
from clsolvers.problem import Problem, as_problem


@functools.cache
def _module(path: Path) -> ModuleType:
    name = f"objective_{len(sys.modules)}"  # not the file's own name, which a library may have
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"there is no Python file {path}")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for the modules beside it
    spec.loader.exec_module(module)
    return module


def load_problem(reference: Any, bounds: Any, dim: int | None, folder: Path = Path()) -> Problem:
    """The name may be a `Problem`, or a function; its bounds are those given, or the file's `bounds`.

    A single pair of bounds is repeated `dim` times.
    """
    file, _, name = str(reference).rpartition(":")
    if not file or not name:
        raise ValueError(f"an objective is written as file.py:function, not {reference!r}")
    module = _module((folder / file).resolve())
    if not hasattr(module, name):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise ValueError(f"{file} defines no {name!r}. {checks.nearest(name, functions)}")
    found = getattr(module, name)
    if bounds is None and not isinstance(found, Problem):
        bounds = getattr(module, "bounds", getattr(module, "BOUNDS", None))
        if bounds is None:
            raise ValueError(f"{reference} needs bounds: give them, or define `bounds` in {file}")
    if bounds is not None:
        is_one_pair = (
            isinstance(bounds, list | tuple) and len(bounds) == 2 and np.isscalar(bounds[0])
        )
        bounds = read_bounds([bounds] if is_one_pair else bounds)
        if dim is not None and len(bounds) == 1:
            bounds = np.repeat(bounds, checks.whole("dim", dim, 1, MOST_VARIABLES), axis=0)
    return (
        as_problem(found, bounds)
        if isinstance(found, Problem)
        else Problem(found, bounds, name=name)
    )
