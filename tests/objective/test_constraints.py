"""Constraints, integer and pinned variables, and the SciPy adapter."""

import numpy as np
import pytest
from rig import Recorder
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from clsolvers import minimize, scipy_method
from clsolvers.methods import REGISTRY
from clsolvers.result import Status


def bowl(x):
    return np.sum((x - np.array([2.0, 1.0, 2.6, 5.0])) ** 2)


MIXED = {
    "bounds": [(-3, 3), (-3, 3), (-0.5, 4.7), (0.3, 0.3)],
    "integrality": [0, 0, 1, 0],
    "constraints": LinearConstraint([[1, 0, 0, 0]], -np.inf, 1.5),
}


@pytest.mark.parametrize("method", [name for name in REGISTRY if name != "levenberg-marquardt"])
def test_every_method_honours_constraints_integers_and_pins(method):
    seen = Recorder(bowl)
    result = minimize(seen, **MIXED, method=method, evaluate="host", max_evals=1500, seed=1)
    points = np.array(seen.points)
    assert set(points[:, 2]) <= {0, 1, 2, 3, 4} and set(points[:, 3]) == {0.3}
    assert result.success and result.constraint_violation == 0
    assert result.fun == min(
        value for value, x in zip(seen.values, points, strict=True) if x[0] <= 1.5
    )
    assert result.fun < bowl([1.5, 1, 3, 0.3]) + 0.5


@pytest.mark.parametrize("method", ["pattern-search", "annealing", "l-bfgs"])
def test_the_same_on_the_device(method):
    result = minimize(bowl, **MIXED, method=method, max_evals=300_000, seed=1)
    assert result.evaluated_on == "device" and result.x[0] <= 1.5
    np.testing.assert_allclose(result.x, [1.5, 1, 3, 0.3], atol=0.05)


def test_a_fit_honours_integers_and_pins():
    unconstrained = {**MIXED, "constraints": ()}
    result = minimize(bowl, **unconstrained, method="levenberg-marquardt", max_evals=9000, seed=1)
    np.testing.assert_allclose(result.x, [2, 1, 3, 0.3], atol=1e-6)


def test_scipys_three_forms_agree():
    forms = [
        LinearConstraint([1, 1], 1, np.inf),
        NonlinearConstraint(lambda x: x[0] + x[1], 1, np.inf),
        [{"type": "ineq", "fun": lambda x, least: x[0] + x[1] - least, "args": (1,)}],
    ]
    for constraints in forms:
        result = minimize(
            lambda x: x @ x,
            Bounds([-2, -2], [2, 2]),
            constraints=constraints,
            method="cma-es",
            evaluate="host",
            seed=0,
        )
        np.testing.assert_allclose(result.x, [0.5, 0.5], atol=1e-5)


def test_a_curved_equality():
    on_sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    weights = np.array([1.0, -2, 3, 0.5, 4])
    result = minimize(
        lambda x: weights @ x, [(-2, 2)] * 5, constraints=on_sphere, seed=0, max_evals=300_000
    )
    assert result.success and result.constraint_violation <= 1e-6
    assert result.fun == pytest.approx(-np.linalg.norm(weights), abs=1e-5)


def test_an_infeasible_result_says_so():
    result = minimize(
        bowl,
        MIXED["bounds"],
        constraints=LinearConstraint([1, 1, 0, 0], 7, 8),
        method="nelder-mead",
        evaluate="host",
        seed=0,
    )
    assert (
        not result.success and result.status == Status.INFEASIBLE and "infeasible" in result.message
    )
    assert result.constraint_violation == pytest.approx(1) and result.fun == bowl(result.x)


def test_everything_pinned():
    result = minimize(bowl, [(1, 1)] * 4, time_limit=60)
    assert (result.x.tolist(), result.nfev, result.fun) == ([1] * 4, 1, bowl(np.ones(4)))


def test_through_scipy():
    seen = []
    result = optimize.minimize(
        lambda x, a: optimize.rosen(x) + a,
        [0.0, 0.0],
        args=(2.0,),
        method=scipy_method,
        bounds=Bounds(-2, 2),
        constraints={"type": "ineq", "fun": lambda x: 1 - x @ x},
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        options={"seed": 0, "method": "cma-es", "maxfev": 50_000},
    )
    assert isinstance(result, optimize.OptimizeResult) and result.evaluated_on == "device"
    np.testing.assert_allclose(result.x, [0.78641515, 0.61769831], atol=1e-6)
    assert result.nfev == 50_000 and seen[-1] == pytest.approx(result.fun)
    with pytest.raises(ValueError, match="bounds are required"):
        optimize.minimize(optimize.rosen, [0.0, 0.0], method=scipy_method)


def test_scipys_habits():
    def solve(**options):
        return optimize.minimize(
            optimize.rosen, [0.0, 0.0], method=scipy_method, bounds=Bounds(-2, 2), options=options
        )

    limited = solve(maxiter=100, ftol=1e-9, disp=0, time_limit=600, seed=0)
    assert limited.success and "maxiter" in limited.message and limited.nit >= 100
    first, second = (
        minimize(optimize.rosen, [(-2, 2)] * 2, seed=np.random.default_rng(1), max_evals=99)
        for _ in range(2)
    )
    assert first["x"] is first.x and first["x"].tolist() == second.x.tolist()
    assert dict(first)["nfev"] == 99 and "jac" not in first and first.get("jac") is None
