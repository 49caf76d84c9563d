import numpy as np

from clsolvers.compiler.trace.tracer import trace
from clsolvers.device import discovery
from clsolvers.device.runtime import runtime_for
from clsolvers.objective.evaluator import pacer_for

DIM = 10_000


def separable(x):
    return np.sum(x**2 - np.cos(3 * x))


def with_an_open_loop(x):
    y = x[0]
    while y > 1e-3:
        y = y / 2
    return separable(x) + y


def longest_launch(objective):
    """In steps, once the pacer has learnt that they take no time."""
    form = trace(objective, DIM, lambda: None).form("moving")
    pacer = pacer_for(runtime_for(discovery.choose(None), "float32"), form, fused=True)
    tiles = pacer.tiles(1, 1 << 24)
    return form, max(steps for *_, steps in tiles)


def test_incremental_steps_are_not_paced_as_whole_evaluations():
    form, steps = longest_launch(separable)
    assert form.incremental
    assert steps > 10 * DIM


def test_a_loop_that_may_run_long_keeps_launches_short():
    _, steps = longest_launch(with_an_open_loop)
    assert steps < 1000
