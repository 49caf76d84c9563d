import numpy as np
import pytest
from scipy import optimize

from clsolvers import problems
from clsolvers.problems.catalogue import CATALOGUE, SUITES

CASES = sorted({case for cases in SUITES.values() for case in cases})

# To the digits that the papers, or corrections of their misprints, give.
PUBLISHED = {
    ("schwefel", 32): -418.98288727,
    ("branin", 2): 0.397887,
    ("cosine-mixture", 4): -0.4,
    ("dekkers-aarts", 2): -24776.51834232,
    ("langerman", 2): -1.08093846,
    ("langerman", 5): -0.96499992,
    ("michalewicz", 5): -4.68765818,
    ("six-hump-camel", 2): -1.03162845,
    ("shubert", 2): -186.73090883,
    ("shekel-5", 4): -10.15319968,
    ("shekel-7", 4): -10.40294057,
    ("shekel-10", 4): -10.53640982,
    ("foxholes", 2): -12.11900838,
    ("foxholes", 5): -10.40561724,
}


def test_suites_are_whole():
    assert [len(problems.suite(name)) for name in ("yao", "ferreiro", "kondo")] == [12, 41, 3]


@pytest.mark.parametrize(("name", "dim"), CASES)
def test_the_optimum_is_reached_and_nothing_nearby_or_at_random_beats_it(name, dim):
    problem, best = problems.get(name, dim), CATALOGUE[name].minimiser_for(dim)
    slack = 1e-12 * max(abs(problem.optimum), 1)
    assert problem(best) == pytest.approx(problem.optimum, abs=slack)
    assert problem.optimum == pytest.approx(PUBLISHED.get((name, dim), problem.optimum), abs=1e-6)
    generator, (low, high) = np.random.default_rng(0), np.transpose(problem.bounds)
    for spread in (1e-5, 1e-2, 1):
        others = np.clip(
            best + spread * (high - low) * generator.uniform(-1, 1, (100, dim)), low, high
        )
        assert min(map(problem, others)) >= problem.optimum - slack


@pytest.mark.parametrize(("name", "dim"), [case for case in CASES if case[1] == 2])
def test_planar_optima_are_global_also_when_moved(name, dim):
    for problem in (problems.get(name, dim), problems.get(name, dim, shift=1, rotate=1)):
        found = optimize.brute(problem, problem.bounds, Ns=60, finish=None)
        polished = optimize.minimize(problem, found, bounds=problem.bounds, tol=1e-12)
        assert polished.fun >= problem.optimum - 1e-8


@pytest.mark.parametrize("name", ["rosenbrock", "schwefel", "penalty1"])
def test_shift_and_rotate_move_the_minimum_and_keep_its_value(name):
    plain, moved = problems.get(name, 8), problems.get(name, 8, shift=4, rotate=5)
    low, high = np.transpose(moved.bounds)
    assert moved(moved.fun.new) == pytest.approx(plain.optimum, abs=1e-9)
    assert (
        (low < moved.fun.new).all()
        and (moved.fun.new < high).all()
        and np.std(moved.fun.new) > (high - low)[0] / 10
    )
    np.testing.assert_allclose(moved.fun.rotation @ moved.fun.rotation.T, np.eye(8), atol=1e-12)
    x = np.linspace(low[0], high[0], 8)
    assert (
        moved(x)
        == problems.get(name, 8, shift=4, rotate=5)(x)
        != problems.get(name, 8, shift=0, rotate=5)(x)
    )


def test_unknown_names_and_dimensions():
    with pytest.raises(ValueError, match="Did you mean 'rastrigin'"):
        problems.get("rastrign")
    with pytest.raises(ValueError, match="exists for 2 variables"):
        problems.get("branin", 3)
