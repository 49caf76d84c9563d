"""Fans runs out over devices and machines with Dask, stores them, and reports on them.

May import the solver through `clsolvers.solver`, and the descriptions of problems, methods and devices.
"""

from .reports.plots import plot_boxes, plot_convergence, plot_runtimes
from .reports.results import SweepResult, load
from .restarts import multistart
from .sweeps import sweep

__all__ = [
    "SweepResult",
    "load",
    "multistart",
    "plot_boxes",
    "plot_convergence",
    "plot_runtimes",
    "sweep",
]
