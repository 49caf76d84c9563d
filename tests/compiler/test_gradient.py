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


def test_many_terms_add_to_the_same_slopes():
    """More terms than the interpreter's block, with factors that are computed, constant and data."""
    generator = np.random.default_rng(0)
    i, j, k = generator.integers(DIM, size=(3, 75))
    weights, points = generator.normal(size=75), generator.uniform(-2, 2, (16, DIM))

    def springs(x):
        return np.sum(np.sin(x[i] - x[j]) + weights * x[k] + x[i] * x[k])

    moved = DIRECTION[i], DIRECTION[j], DIRECTION[k]
    expected = [
        np.sum(np.cos(x[i] - x[j]) * (moved[0] - moved[1]) + (weights + x[i]) * moved[2])
        + x[k] @ moved[0]
        for x in points
    ]
    np.testing.assert_allclose(forms.slopes_along(DIRECTION, springs, points), expected, atol=1e-11)
