"""Gives a compiled objective its smooth stand-in, in units that are measured at random points."""

import warnings
from typing import Any

import numpy as np

from clsolvers.compiler.emit.forms import Form
from clsolvers.compiler.graph.relaxation import Limits
from clsolvers.compiler.program import Program
from clsolvers.compiler.trace import tracer
from clsolvers.device.runtime import Runtime
from clsolvers.errors import TraceError
from clsolvers.objective.box import Box, Vector
from clsolvers.objective.evaluator import DeviceEvaluator
from clsolvers.objective.function import Objective

_POINTS = 64
_MEASURED_KINKS = 16  # the others take the unit of the nearest
_TERMS = 8  # of each
_MOST_CONSTRAINTS = 4096


def _spreads(samples: Vector) -> Vector:
    """For each column, the median distance from its median; 1 where that says nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        samples = np.where(np.isfinite(samples), samples, np.nan)
        gaps = abs(samples - np.nanmedian(samples, axis=0))
        spreads = np.nanmedian(np.where(gaps > 0, gaps, np.nan), axis=0)
    return np.where(spreads > 0, spreads, 1.0)


def relax(program: Program, objective: Objective, box: Box, runtime: Runtime) -> bool:
    """Returns whether `program` has a stand-in now."""
    if "relaxing" not in program.on_devices:
        program.on_devices["relaxing"] = True
        try:
            program.relaxed = _stand_in(program, objective, box, runtime)
        except TraceError:
            return False
    return program.relaxed is not None


def _stand_in(program: Program, objective: Objective, box: Box, runtime: Runtime) -> Form | None:
    points = np.random.default_rng(0).uniform(box.search_low, box.search_high, (_POINTS, box.dim))

    def sampled(form: Form) -> Vector:
        return DeviceEvaluator(runtime, form, fused=False).outputs(points)[:, 1:].astype(float)

    def parts(point: Any) -> Any:
        x = box.expand(point)
        return np.concatenate(
            [np.ravel(objective.value(x)), *(each.values(x) for each in objective.constraints)]
        )

    limits, spreads = None, np.ones(1)
    if objective.constraints:
        with np.errstate(all="ignore"):
            sizes = [each.values(box.expand(points[0])).size for each in objective.constraints]
        if not 0 < sum(sizes) <= _MOST_CONSTRAINTS:
            return None
        low, high = np.hstack(
            [
                np.broadcast_to([each.low, each.high], (2, size))
                for each, size in zip(objective.constraints, sizes, strict=True)
            ]
        )
        limits = Limits(low, high, objective.ranking.slack(low, high), objective.ranking)
        program = tracer.trace(parts, box.dim, lambda: None, gives_array=True)
        spreads = _spreads(sampled(program.elements(1 + len(low))))
    units = {}
    if kinks := program.kinks:
        step = -(-len(kinks) // _MEASURED_KINKS)
        sides = sampled(program.sides_of(kinks[step // 2 :: step], _TERMS))
        measured = _spreads(
            sides.reshape(_POINTS, -1, _TERMS).transpose(0, 2, 1).reshape(_POINTS * _TERMS, -1)
        )
        units = {
            node: float(measured[min(k // step, len(measured) - 1)]) for k, node in enumerate(kinks)
        }
    return program.relax(units, spreads, limits) if units or limits else None
