import forms
import numpy as np
import pytest
from idioms import DIM, IDIOMS

from clsolvers import compile_objective

POINTS = np.random.default_rng(1).uniform(-2, 2, (60, DIM))


def in_python(function):
    with np.errstate(all="ignore"):
        return np.array([function(x.copy()) for x in POINTS], float)


@pytest.mark.parametrize("name", IDIOMS)
def test_device_agrees_with_python(name):
    compiled = compile_objective(IDIOMS[name], DIM)
    np.testing.assert_allclose(compiled(POINTS), in_python(IDIOMS[name]), rtol=1e-10, atol=1e-11)
    interpreted = forms.values(IDIOMS[name], POINTS, fused_too=False)
    np.testing.assert_array_equal(interpreted, compiled(POINTS))
    assert len(compiled.source) < 30_000


@pytest.mark.parametrize("name", ["reductions", "products", "runge_kutta", "numerics"])
def test_in_float32_in_the_gpu_form(name, gpu_form):
    compiled = compile_objective(IDIOMS[name], DIM, dtype="float32")
    interpreted = forms.values(IDIOMS[name], POINTS, dtype="float32", fused_too=False)
    np.testing.assert_array_equal(interpreted, compiled(POINTS))
    np.testing.assert_allclose(compiled(POINTS), in_python(IDIOMS[name]), rtol=1e-3, atol=1e-3)
