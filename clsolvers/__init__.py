"""Global optimisation of NumPy functions over a box, compiled to OpenCL."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clsolvers._version import __version__

# In a checkout, scheduler/ and kernels_cl/ lie beside this package; installed, they lie within it.
_checkout = Path(__file__).parent.parent
if (_checkout / "kernels_cl" / "lanes.cl").exists():
    __path__.append(str(_checkout))

if TYPE_CHECKING:
    from clsolvers import problems
    from clsolvers.api import minimize
    from clsolvers.compiled import OpenCLObjective, compile_objective
    from clsolvers.device.discovery import devices
    from clsolvers.errors import AccuracyWarning, DeviceError, HostFallbackWarning, TraceError
    from clsolvers.methods import (
        CMAES,
        LBFGS,
        Annealing,
        AntColony,
        Auto,
        DifferentialEvolution,
        HookeJeeves,
        NelderMead,
        ParallelDirectSearch,
        ParticleSwarm,
        PatternSearch,
    )
    from clsolvers.problem import Problem
    from clsolvers.result import Result
    from clsolvers.scipy_adapter import scipy_method

__all__ = [
    "CMAES",
    "LBFGS",
    "AccuracyWarning",
    "Annealing",
    "AntColony",
    "Auto",
    "DeviceError",
    "DifferentialEvolution",
    "HookeJeeves",
    "HostFallbackWarning",
    "NelderMead",
    "OpenCLObjective",
    "ParallelDirectSearch",
    "ParticleSwarm",
    "PatternSearch",
    "Problem",
    "Result",
    "TraceError",
    "__version__",
    "compile_objective",
    "devices",
    "minimize",
    "problems",
    "scipy_method",
]

# Names load on first use, so that worker processes and `clsolvers --help` start quickly.
_HOMES = {
    **dict.fromkeys(__all__, "methods"),
    **dict.fromkeys(
        ("AccuracyWarning", "DeviceError", "HostFallbackWarning", "TraceError"), "errors"
    ),
    **dict.fromkeys(("OpenCLObjective", "compile_objective"), "compiled"),
    "Problem": "problem",
    "Result": "result",
    "devices": "device.discovery",
    "minimize": "api",
    "problems": "problems",
    "scipy_method": "scipy_adapter",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'clsolvers' has no attribute {name!r}")
        home = importlib.import_module(f"clsolvers.{_HOMES[name]}")
        return home if name == "problems" else getattr(home, name)


def __dir__() -> list[str]:
    return __all__
