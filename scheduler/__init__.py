"""Fans runs out over devices and machines with Dask, stores them, and reports on them."""

from clsolvers.scheduler.plots import plot_boxes, plot_convergence, plot_runtimes
from clsolvers.scheduler.restarts import multistart
from clsolvers.scheduler.results import SweepResult, load
from clsolvers.scheduler.sweeps import sweep

__all__ = [
    "SweepResult",
    "load",
    "multistart",
    "plot_boxes",
    "plot_convergence",
    "plot_runtimes",
    "sweep",
]
