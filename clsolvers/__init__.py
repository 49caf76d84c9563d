"""Global optimisation of NumPy functions over a box, compiled to OpenCL.

This folder holds what users import. docs/architecture.md follows a call through the packages below.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clsolvers._version import __version__

# In a checkout, scheduler/ and kernels_cl/ lie beside this package; installed, they lie within it.
_checkout = Path(__file__).parent.parent
if (_checkout / "kernels_cl" / "maths" / "lanes.cl").exists():
    __path__.append(str(_checkout))

if TYPE_CHECKING:
    from clsolvers import problems
    from clsolvers.api import minimize
    from clsolvers.ask_tell import AskTell
    from clsolvers.compiled import compile_objective
    from clsolvers.device.discovery import devices
    from clsolvers.errors import AccuracyWarning, DeviceError, HostFallbackWarning, TraceError
    from clsolvers.fitting.curves import curve_fit
    from clsolvers.fitting.many import minimize_many
    from clsolvers.methods.annealing import Annealing
    from clsolvers.methods.ant_colony import AntColony
    from clsolvers.methods.auto.portfolio import Auto
    from clsolvers.methods.cma_es import CMAES
    from clsolvers.methods.differential_evolution import DifferentialEvolution
    from clsolvers.methods.direct_search import HookeJeeves, ParallelDirectSearch
    from clsolvers.methods.levenberg_marquardt import LevenbergMarquardt
    from clsolvers.methods.nelder_mead import NelderMead
    from clsolvers.methods.particle_swarm import ParticleSwarm
    from clsolvers.methods.pattern_search import PatternSearch
    from clsolvers.methods.quasi_newton import LBFGS
    from clsolvers.methods.surrogate import Surrogate
    from clsolvers.objective.opencl import OpenCLObjective
    from clsolvers.problem import Problem
    from clsolvers.result import Result
    from clsolvers.scipy_adapter import scipy_method

__all__ = [
    "CMAES",
    "LBFGS",
    "AccuracyWarning",
    "Annealing",
    "AntColony",
    "AskTell",
    "Auto",
    "DeviceError",
    "DifferentialEvolution",
    "HookeJeeves",
    "HostFallbackWarning",
    "LevenbergMarquardt",
    "NelderMead",
    "OpenCLObjective",
    "ParallelDirectSearch",
    "ParticleSwarm",
    "PatternSearch",
    "Problem",
    "Result",
    "Surrogate",
    "TraceError",
    "__version__",
    "compile_objective",
    "curve_fit",
    "devices",
    "minimize",
    "minimize_many",
    "problems",
    "scipy_method",
]

# Names load on first use, so that worker processes and `clsolvers --help` start quickly.
_HOMES = {
    **dict.fromkeys(__all__, "methods"),
    **dict.fromkeys(
        ("AccuracyWarning", "DeviceError", "HostFallbackWarning", "TraceError"), "errors"
    ),
    "AskTell": "ask_tell",
    "OpenCLObjective": "objective.opencl",
    "compile_objective": "compiled",
    "curve_fit": "fitting.curves",
    "minimize_many": "fitting.many",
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
