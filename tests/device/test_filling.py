"""What fills a GPU: default sizes, teams, and reductions by many work-groups."""

import gpu_model
import numpy as np
import pytest
import rig
from scipy import stats

from clsolvers import AntColony, minimize, problems
from clsolvers.methods import WITH_KERNELS
from clsolvers.methods.ant_colony import Trails


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_a_second_fills_every_compute_unit(name):
    for card, (units, _, _, gibibytes) in gpu_model.CARDS.items():
        for plan in filter(None, (gpu_model.plan(card, name, dim) for dim in (30, 100))):
            assert plan.items >= 256 * units and plan.bytes <= (gibibytes << 30) / 7


def test_many_groups_elect_and_choose_elites_as_numpy_does(gpu_form):
    method = AntColony(local_iterations=0, elites=7)
    ants = method.colony(rig.context_for(lambda x: np.sum(np.floor(90 * x)), [(0, 1)] * 2), 5003, 1)
    trails = Trails(method, ants)
    rig.take_steps(ants, 1)
    ants.tally()
    trails.update(0)
    order = np.argsort(rig.values_of(ants), kind="stable")
    assert ants.context.accounts.totals.nfev == 5003
    assert ants.best_point.tolist() == rig.vector(ants)[order[0]].tolist()
    assert (
        ants.runtime.download(trails.elites, 21).reshape(7, 3)[:, 1:].tolist()
        == rig.vector(ants)[order[:7]].tolist()
    )


ROTATION = stats.ortho_group.rvs(10, random_state=0)


def ellipsoid(x):
    return np.sum(np.logspace(0, 6, 10) * (ROTATION @ (x - np.linspace(-3, 2, 10))) ** 2)


@pytest.mark.parametrize(
    ("method", "options", "enough"),
    [
        ("cma-es", {"members": 40}, 13_000),
        ("differential-evolution", {"evaluations": 80_000}, 80_000),
    ],
)
def test_a_team_learns_a_rotation_whatever_the_lanes(method, options, enough, monkeypatch):
    def run():
        own = {**options, "population": 2, "side_by_side": True}
        return minimize(
            ellipsoid, [(-5, 5)] * 10, method=method, options=own, max_evals=2 * enough, seed=0
        )

    many = run()
    monkeypatch.setenv("CLSOLVERS_LANES", "1")
    assert many.fun < 1e-8 and many.nfev == 2 * enough and run().x.tolist() == many.x.tolist()


def test_a_large_population_finds_a_rugged_minimum_near_the_bounds():
    problem = problems.get("rastrigin", 20, shift=4, rotate=4)
    assert (
        minimize(problem, method="cma-es", options={"members": 512, "population": 2}, seed=0).fun
        < 1e-9
    )
