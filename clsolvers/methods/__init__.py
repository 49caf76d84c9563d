"""The algorithms and nothing else, one file each, and their registry.

May import `search` and what lies below it.
"""

import importlib
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from clsolvers import checks
from clsolvers.compiler.program import Program
from clsolvers.methods.base import Method
from clsolvers.methods.chain import Chain

# A line here is all that a method needs to be found: by name, by the tests and by the benchmarks.
_HOMES = {
    "Auto": "auto.portfolio",
    "PatternSearch": "pattern_search",
    "AntColony": "ant_colony",
    "Annealing": "annealing",
    "ParticleSwarm": "particle_swarm",
    "HookeJeeves": "direct_search",
    "ParallelDirectSearch": "direct_search",
    "NelderMead": "nelder_mead",
    "DifferentialEvolution": "differential_evolution",
    "CMAES": "cma_es",
    "LBFGS": "quasi_newton",
    "LevenbergMarquardt": "levenberg_marquardt",
    "Surrogate": "surrogate",
}
_CLASSES: dict[str, type[Method]] = {
    name: getattr(importlib.import_module(f"{__name__}.{home}"), name)
    for name, home in _HOMES.items()
}
globals().update(_CLASSES)

REGISTRY = {method.name: method for method in _CLASSES.values()}
WITH_KERNELS = {name: method for name, method in REGISTRY.items() if method.kernel}


def stages_of(method: Method) -> tuple[Method, ...]:
    return method.stages if isinstance(method, Chain) else (method,)


def name_of(method: Method) -> str:
    return "+".join(stage.name for stage in stages_of(method))


def check_suits(method: Method, program: Program | None) -> None:
    for stage in stages_of(method):
        if objection := stage.objection(program):
            raise ValueError(
                f"method={stage.name!r} does not suit this call: {objection}. Use 'auto'."
            )


def label(name: str, options: Mapping[str, Any]) -> str:
    """Stores keep this text, and runs' seeds follow from it, so its form is fixed."""
    listed = ", ".join(f"{key}={value}" for key, value in sorted(options.items()))
    return f"{name}({listed})" if listed else name


def describe(method: Method) -> str:
    """The name, with the options that are not at their defaults."""
    return "+".join(label(stage.name, stage.options()) for stage in stages_of(method))


def _stages(given: Any) -> list[Method]:
    if isinstance(given, Method):
        return list(stages_of(given))
    if isinstance(given, type) and given in REGISTRY.values():
        return [given()]
    if isinstance(given, list | tuple) and given:
        return [stage for item in given for stage in _stages(item)]
    if not isinstance(given, str):
        raise TypeError(f"method must be a name, a method object or a list of them, not {given!r}")
    names = [name.strip().lower().replace("_", "-") for name in given.split("+")]
    for name in names:
        checks.choice("method", name, REGISTRY)
    return [REGISTRY[name]() for name in names]


def resolve(given: Any, options: Mapping[str, Any] | None = None) -> Method:
    """The method that `method=` and `options=` name.

    In a chain, an option goes to the first stage that has it; a stage's name can hold its own.
    """
    stages = _stages(given)
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r}")
    known = [[field.name for field in fields(stage)] for stage in stages]
    own: list[dict[str, Any]] = [{} for _ in stages]
    for key, value in (options or {}).items():
        named = [k for k, stage in enumerate(stages) if stage.name == key]
        having = [k for k, names in enumerate(known) if key in names]
        if named and isinstance(value, Mapping):
            stages[named[0]] = resolve(stages[named[0]], value)
        elif having:
            own[having[0]][key] = value
        else:
            choices = list(dict.fromkeys(name for names in known for name in names))
            methods = "+".join(stage.name for stage in stages)
            raise ValueError(
                f"options: {methods} has no option {key!r}. {checks.nearest(key, choices)}"
            )
    stages = [replace(stage, **changes) for stage, changes in zip(stages, own, strict=True)]
    return stages[0] if len(stages) == 1 else Chain(stages=tuple(stages))
