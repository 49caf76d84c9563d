"""Fans runs out over devices and machines with Dask, stores them, and reports on them."""

from .plots import plot_boxes, plot_convergence, plot_runtimes
from .restarts import multistart
from .results import SweepResult, load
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
