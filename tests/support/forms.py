"""Evaluates a function on the device in both ways, and holds them to the same bits."""

import numpy as np

from clsolvers.compiler.emit.forms import Form
from clsolvers.compiler.graph.gradient import with_slopes
from clsolvers.compiler.graph.nodes import Ref
from clsolvers.compiler.graph.tangents import jacobian
from clsolvers.compiler.trace.tracer import trace
from clsolvers.device import discovery
from clsolvers.device.runtime import runtime_for
from clsolvers.objective.evaluator import DeviceEvaluator


def evaluate(form, points, dtype="float64", fused_too=True):
    runtime = runtime_for(discovery.choose(None), dtype)
    found = DeviceEvaluator(runtime, form, fused=False)(points)
    if fused_too:
        np.testing.assert_array_equal(DeviceEvaluator(runtime, form, fused=True)(points), found)
    return found


def values(function, points, **settings):
    return evaluate(trace(function, points.shape[1], lambda: None).full, points, **settings)


def slopes_along(direction, function, points, forwards=False, **settings):
    program = trace(function, points.shape[1], lambda: None)
    graph, output, dim = program._graph, program._output, program.dim
    _, slopes = jacobian(graph, output, ()) if forwards else with_slopes(graph, output)
    terms = graph.map("multiply", (dim,), (slopes, graph.data(direction)))
    total = graph.reduce("add", (dim,), [0], terms)
    return evaluate(Form([Ref(total.node)], dim), points, **settings)


def in_python(function, points):
    with np.errstate(all="ignore"):
        return np.array([function(x.copy()) for x in points], float)


def differences_along(direction, function, points, step=1e-6):
    ahead, behind = (in_python(function, points + sign * step * direction) for sign in (1, -1))
    return (ahead - behind) / (2 * step)
