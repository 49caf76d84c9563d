import numpy as np
import pytest
from idioms import DIM, IDIOMS

from clsolvers.compiler.trace.tracer import trace
from clsolvers.device import discovery
from clsolvers.device.runtime import runtime_for
from clsolvers.objective.evaluator import DeviceEvaluator

DIRECTION = np.array([0.3, -1.1, 0.7, 0.2, 1.3, -0.6])


def masked_pairs(x):
    points = x.reshape(3, 2)
    distances = np.sqrt(np.sum((points[:, None] - points[None]) ** 2, axis=-1))
    np.fill_diagonal(distances, np.inf)
    return np.sum(distances**-2) + np.sum(np.where(x > 0, np.sqrt(x) * np.sin(np.pi * x), 0))


CASES = {
    name: IDIOMS[name]
    for name in """math_module shapes constant_indices products reductions numerics special_functions
        other_ufuncs complex_numbers masks runge_kutta time_steps_on_an_array""".split()
} | {"masked_pairs": masked_pairs}


@pytest.mark.parametrize("name", CASES)
def test_gradient_matches_central_differences(name):
    function = CASES[name]
    program = trace(function, DIM, lambda: None)
    source = program.with_gradient
    slope = " + ".join(f"WORK(GRADIENT_ROW + {j}) * {d}" for j, d in enumerate(DIRECTION))
    text = source.text.replace("real objective(", "real with_gradient(")
    text += "INLINE real objective(OBJECTIVE_PARAMETERS)"
    text += f"{{ with_gradient(OBJECTIVE_ARGUMENTS); return {slope}; }}"
    runtime = runtime_for(discovery.choose(None), "float64")
    points = np.random.default_rng(3).uniform(-2, 2, (16, DIM))

    found = DeviceEvaluator(runtime, program, source._replace(text=text))(points)

    h = 1e-6 * DIRECTION
    with np.errstate(all="ignore"):
        expected = [(function(x + h) - function(x - h)) / 2e-6 for x in points]
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-5)
