"""Kinks, constraints and interchangeable blocks, against exact optima."""

import numpy as np
import pytest
import rig
from scipy import optimize

from clsolvers import LBFGS, minimize
from clsolvers.methods.auto import lines
from clsolvers.methods.auto.arms import RelaxedDescents
from clsolvers.methods.quasi_newton import blocks_in

T = np.linspace(-1, 1, 41)
BASIS = np.vander(T, 6)


def running_maximum(x):
    worst = -np.inf
    for error in BASIS @ x - np.exp(2 * T):
        worst = max(worst, abs(error))
    return worst


@pytest.mark.parametrize("fun", [lambda x: np.max(abs(BASIS @ x - np.exp(2 * T))), running_maximum])
def test_a_minimax_fit_matches_linear_programming(fun):
    sides = np.block([[BASIS, -np.ones((41, 1))], [-BASIS, -np.ones((41, 1))]])
    exact = optimize.linprog(
        np.eye(7)[6], sides, np.r_[np.exp(2 * T), -np.exp(2 * T)], bounds=(None, None)
    )
    found = minimize(fun, [(-5, 5)] * 6, method=RelaxedDescents(population=8), seed=0)
    assert found.fun == pytest.approx(exact.fun, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_multipliers_follow_a_curved_equality_at_any_scale(scale):
    constraints = [
        optimize.NonlinearConstraint(lambda x: x @ x, 1, 1),
        optimize.LinearConstraint(np.eye(8)[0], -np.inf, 0.1),
    ]
    found = minimize(
        lambda x: -scale * np.sum(x),
        [(-2, 3)] * 8,
        constraints=constraints,
        method=RelaxedDescents(population=8),
        seed=0,
    )
    assert found.success and found.x[0] <= 0.1
    np.testing.assert_allclose(found.x, [0.1, *[np.sqrt(0.99 / 7)] * 7], atol=1e-4)


def crowding(places):
    first, second = np.triu_indices(len(places), 1)
    return -np.min(np.linalg.norm(places[first] - places[second], axis=1))


@pytest.mark.parametrize(
    ("fun", "blocks"),
    [
        (lambda x: crowding(x.reshape(6, 2)), (2, False)),
        (lambda x: crowding(x.reshape(2, 6).T), (2, True)),
        (lambda x: crowding(x.reshape(6, 2)) + x[0], None),
        (lambda x: np.sum(x**2), None),
    ],
)
def test_interchangeable_blocks_are_recognised(fun, blocks):
    assert blocks_in(rig.context_for(fun, [(0, 1)] * 12)) == blocks


def test_auto_spreads_nine_points_on_a_grid():
    found = minimize(
        lambda x: crowding(x.reshape(9, 2)),
        [(0, 1)] * 18,
        target=-0.5 + 1e-9,
        max_evals=400_000,
        seed=0,
    )
    assert found.success


def test_a_hop_moves_one_block_at_a_time():
    context = rig.context_for(lambda x: crowding(x.reshape(6, 2)), [(0, 1)] * 12)
    descents, single_moves = LBFGS(population=16, hops=50, iterations=2).descents(context), 0
    for _ in range(60):
        rig.take_steps(descents, 1)
        moved = (rig.vector(descents, 2) != rig.vector(descents, 9)).reshape(16, 6, 2).any(axis=2)
        is_placing = rig.vector(descents, 10, 3)[:, 2] > 0
        assert (moved.sum(axis=1)[is_placing] == 1).all()
        single_moves += is_placing.sum()
    assert single_moves > 100


@pytest.mark.parametrize("coupling", [0, 0.5])
def test_a_black_box_is_searched_along_its_axes_only_if_they_are_independent(coupling, monkeypatch):
    centre, learnt, learn = np.linspace(-3, 2, 8), [], lines._Line.learn
    monkeypatch.setattr(lines._Line, "learn", lambda *args: learnt.append(learn(*args)))

    def rugged(x):
        z = x - centre
        return np.sum(abs(z) + 3 * np.sin(2.3 * z) ** 2) + coupling * (z[0] * z[5]) ** 2

    result = minimize(rugged, [(-5, 5)] * 8, evaluate="host", max_evals=4000, seed=0)
    assert bool(learnt) == (not coupling)
    assert coupling or result.fun < 1e-6
