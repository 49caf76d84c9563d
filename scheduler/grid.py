"""Expands a sweep's problems, dimensions, methods and option grids."""

import itertools
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from clsolvers import checks, methods, problems
from clsolvers.methods.base import Method
from clsolvers.problem import Problem
from clsolvers.problems.catalogue import CATALOGUE, SUITES


def as_list(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        return list(given.tolist())
    return list(given) if isinstance(given, list | tuple | range) else [given]


def built_in(name: Any, dims: Any = None, shift: Any = None, rotate: Any = None) -> list[Problem]:
    """A problem or a whole suite, in each of `dims`."""
    checks.choice("problem", name, [*CATALOGUE, *SUITES])
    if name in SUITES:
        return [
            p
            for dim in as_list(dims)
            for p in problems.suite(name, dim, shift=shift, rotate=rotate)
        ]
    return [problems.get(name, dim, shift=shift, rotate=rotate) for dim in as_list(dims)]


def expand_problems(given: Any, dims: Any) -> list[Problem]:
    found = []
    for item in given if hasattr(given, "__next__") else as_list(given):
        if not isinstance(item, Problem | str):
            raise TypeError(
                f"problems must be names, or made by Problem(fun, bounds, name=...), not {item!r}"
            )
        found += [item] if isinstance(item, Problem) else built_in(item, dims)
    if not found:
        raise ValueError("problems is empty; name at least one")
    return found


def variants(method: Any, options: Mapping[str, Any]) -> list[Method]:
    """The method with every combination of the options; a list gives an option several values."""
    values = [as_list(value) for value in options.values()]
    if not all(values):
        raise ValueError("options: a list of values is empty")
    return [
        methods.resolve(method, dict(zip(options, one, strict=True)))
        for one in itertools.product(*values)
    ]


def expand_methods(given: Any, options: Any) -> dict[str, Method]:
    """Methods by label. Each gets those `options` that it has; a dict of methods gives the labels."""
    if not (options is None or isinstance(options, Mapping)):
        raise TypeError(f"options must be a dict, not {options!r}")
    entries = (
        list(given.items())
        if isinstance(given, Mapping)
        else [(None, item) for item in as_list(given)]
    )
    if not entries:
        raise ValueError("methods is empty; name at least one")
    labelled: dict[str, Method] = {}
    known: dict[str, None] = {}
    for label, entry in entries:
        method = methods.resolve(entry)
        names = [field.name for stage in methods.stages_of(method) for field in fields(stage)]
        known.update(dict.fromkeys([*names, methods.name_of(method)]))
        own = {name: value for name, value in (options or {}).items() if name in names}
        expanded = variants(method, {**own, **(options or {}).get(methods.name_of(method), {})})
        for variant in expanded:
            name = methods.describe(variant)
            name = (
                name if label is None else str(label) if len(expanded) == 1 else f"{label}: {name}"
            )
            if name in labelled:
                raise ValueError(f"methods: {name} is listed twice")
            labelled[name] = variant
    for name in options or {}:
        if name not in known:
            raise ValueError(
                f"options: no method has the option {name!r}. {checks.nearest(name, known)}"
            )
    return labelled
