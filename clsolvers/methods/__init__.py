"""The methods, and their registry."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from clsolvers import checks
from clsolvers.methods.annealing import Annealing
from clsolvers.methods.ant_colony import AntColony
from clsolvers.methods.auto import Auto
from clsolvers.methods.base import Method
from clsolvers.methods.chain import Chain
from clsolvers.methods.cma_es import CMAES
from clsolvers.methods.differential_evolution import DifferentialEvolution
from clsolvers.methods.direct_search import HookeJeeves, ParallelDirectSearch
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.methods.particle_swarm import ParticleSwarm
from clsolvers.methods.pattern_search import PatternSearch
from clsolvers.methods.quasi_newton import LBFGS

__all__ = [
    "CMAES",
    "LBFGS",
    "Annealing",
    "AntColony",
    "Auto",
    "DifferentialEvolution",
    "HookeJeeves",
    "NelderMead",
    "ParallelDirectSearch",
    "ParticleSwarm",
    "PatternSearch",
]

REGISTRY: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Auto,
        PatternSearch,
        AntColony,
        Annealing,
        ParticleSwarm,
        HookeJeeves,
        ParallelDirectSearch,
        NelderMead,
        DifferentialEvolution,
        CMAES,
        LBFGS,
    )
}


def stages_of(method: Method) -> tuple[Method, ...]:
    return method.stages if isinstance(method, Chain) else (method,)


def name_of(method: Method) -> str:
    return "+".join(stage.name for stage in stages_of(method))


def describe(method: Method) -> str:
    """The name, with the options that are not at their defaults."""

    def one(stage: Method) -> str:
        options = ", ".join(f"{key}={value}" for key, value in sorted(stage.options().items()))
        return f"{stage.name}({options})" if options else stage.name

    return "+".join(map(one, stages_of(method)))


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
