"""Chooses a device's lane width or work-group size by measurement. No result depends on either."""

import statistics

from clsolvers import problems
from clsolvers.device import discovery, probe
from clsolvers.device.layout import Layout
from clsolvers.device.runtime import forget_runtimes
from clsolvers.methods import resolve
from clsolvers.solver import Supervision, solve

_MOST_CANDIDATES = 4
# A method, and the seed of the problem's rotation.
_WORKLOADS = (("pattern-search", None), ("particle-swarm", 1))


def _speed(device: discovery.Device, layout: Layout) -> float:
    """The geometric mean of the workloads' evaluations per second."""
    discovery.prefer(device, layout)
    forget_runtimes()
    rates = []
    for method, rotate in _WORKLOADS:
        problem = problems.get("ackley", 20, rotate=rotate)
        runs = [
            solve(
                problem,
                resolve(method),
                Supervision(builds_first=True),
                device=device,
                dtype=layout.dtype,
                time_limit=0.1,
                seed=0,
            )
            for _ in range(3)
        ]
        rates.append(max(run.nfev / run.elapsed for run in runs))
    return statistics.geometric_mean(rates)


def tune(device: discovery.Device, dtype: str) -> dict[Layout, float]:
    """Time the layouts that work, and keep the fastest."""
    best = discovery.working_layout(device, dtype)
    try:
        candidates = discovery.layouts(device, dtype)[:_MOST_CANDIDATES]
        speeds = {
            layout: _speed(device, layout)
            for layout in candidates
            if not probe.failure(device.handle, layout)
        }
        best = max(speeds, key=speeds.__getitem__)
    finally:
        discovery.prefer(device, best)
        forget_runtimes()
    return speeds
