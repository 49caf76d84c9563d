import forms
import numpy as np
import pytest
from idioms import DIM, IDIOMS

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


@pytest.mark.parametrize("forwards", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_gradient_matches_central_differences(name, forwards):
    points = np.random.default_rng(3).uniform(-2, 2, (16, DIM))
    found = forms.slopes_along(DIRECTION, CASES[name], points, forwards, fused_too=not forwards)
    expected = forms.differences_along(DIRECTION, CASES[name], points)
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-5)
