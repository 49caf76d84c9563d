"""For each kernel, a test that a wrong algorithm would fail."""

import itertools

import numpy as np
import pytest
import rig
from rig import Recorder
from scipy import optimize, stats

from clsolvers import LBFGS, Annealing, AntColony, ParticleSwarm, minimize, problems
from clsolvers.device.runtime import Runtime
from clsolvers.methods import particle_swarm
from clsolvers.methods.ant_colony import Trails
from clsolvers.search import desk
from clsolvers.search.accounts import Accounts

BOX = [(-3.0, 3.0), (-1.0, 4.0)]
LOW, HIGH = np.transpose(BOX)


def double_well(x):
    return np.sum((x**2 - 1) ** 2 + 0.5 * x)


def trajectory(method, fun, x0, count, **options):
    seen = Recorder(fun)
    minimize(
        seen,
        BOX,
        method=method,
        options=options,
        x0=x0,
        evaluate="host",
        max_evals=count,
        seed=0,
    )
    return np.array(seen.points)


def distinct(points, count):
    """The first so many, since the host evaluates no point twice."""
    found = {}
    for point in points:
        found.setdefault(point.tobytes(), point)
        if len(found) == count:
            return list(found.values())


def valley(x):
    return (x[0] - 0.83) ** 2 + 7 * (x[1] - 0.6 * x[0] ** 2 - 0.21) ** 2


@pytest.mark.parametrize("proposal", ["uniform", "adaptive"])
def test_chains_at_a_fixed_temperature_follow_boltzmanns_distribution(proposal):
    chains = Annealing(population=3000, proposal=proposal).chains(
        rig.context_for(double_well, BOX), 100
    )
    chains.options["temperature"] = 0.8
    rig.take_steps(chains, 1500)
    for j, (low, high) in enumerate(BOX):
        grid = np.linspace(low, high, 20_001)
        mass = np.cumsum(np.exp(-((grid**2 - 1) ** 2 + 0.5 * grid) / 0.8))
        drawn = rig.vector(chains)[:, j]
        quantiles = np.interp(drawn, grid, mass / mass[-1])
        # Adapting the width bends the distribution a little; uniform proposals are exact.
        assert stats.kstest(quantiles, "uniform").statistic < (
            0.03 if proposal == "uniform" else 0.06
        )


@pytest.mark.parametrize(("every", "levels"), [(0, []), (1, [1, 2, 3, 4]), (2, [2, 4])])
def test_chains_restart_from_the_best_one_only_when_they_exchange(every, levels):
    seen = Recorder(double_well)
    schedule = {
        "t0": 1e-12,
        "t_min": 4e-14,
        "cooling": 0.5,
        "chain_length": 1,
        "proposal": "uniform",
    }
    minimize(
        seen,
        BOX,
        method=Annealing(population=6, exchange_every=every, **schedule),
        evaluate="host",
        seed=0,
    )
    trials = np.reshape(seen.points, (6, 6, 2))
    current = trials[0]
    for level, tried in enumerate(trials[1:]):
        if level in levels:
            current = [min(current, key=double_well)] * 6
        assert (tried == current).sum(axis=1).tolist() == [1] * 6
        pairs = zip(current, tried, strict=True)
        current = np.array([min(pair, key=double_well) for pair in pairs])


def test_the_papers_schedule_makes_the_papers_number_of_evaluations():
    method = Annealing(
        population=16, t0=1000, t_min=0.01, cooling=0.99, chain_length=100, proposal="uniform"
    )
    assert minimize(double_well, BOX, method=method, seed=0).nfev == 16 * (1 + 1146 * 100)


@pytest.mark.parametrize("trail", ["per-variable", "shared"])
def test_ants_sample_the_trails_that_the_elites_mark(trail):
    method = AntColony(
        local_iterations=0,
        trail=trail,
        elites=12,
        bins=20,
        mutation=0.1,
        sensitivity=2,
        initial_pheromone=9,
    )
    ants = method.colony(rig.context_for(double_well, BOX), 20_000, 1)
    trails = Trails(method, ants)
    rig.take_steps(ants, 1)
    order = np.argsort(rig.values_of(ants))[:12]
    elites = (rig.vector(ants)[order] - LOW) / (HIGH - LOW)
    trails.update(0)
    kept = ants.runtime.download(trails.elites, 36).reshape(12, 3)
    np.testing.assert_allclose(kept[:, 1:], elites, atol=1e-14)

    rig.take_steps(ants, 1)
    generator = np.random.default_rng(0)
    for j in range(2):
        pheromone, anchors = np.full(20, 9 * 0.3), (np.arange(20) + 0.5) / 20
        for rank in reversed(range(12)):
            for fraction in elites[rank] if trail == "shared" else elites[rank, [j]]:
                pheromone[int(fraction * 20)] += 20 / (rank + 1)
                anchors[int(fraction * 20)] = fraction
        count = 400_000
        roulette = generator.choice(anchors, count, p=pheromone**2 / np.sum(pheromone**2))
        choices = [
            np.full(count, anchors[pheromone.argmax()]),
            roulette + generator.uniform(-1, 1, count) ** 3 / 20,
            generator.random(count),
        ]
        expected = np.choose(generator.choice(3, count, p=[0.4, 0.5, 0.1]), choices).clip(0, 1)
        drawn = (rig.vector(ants)[:, j] - LOW[j]) / (HIGH - LOW)[j]
        shares = [np.histogram(sample, 40, (0, 1))[0] / len(sample) for sample in (drawn, expected)]
        np.testing.assert_allclose(*shares, atol=0.012)


@pytest.mark.parametrize("topology", ["ring", "random", "global"])
def test_a_swarms_steps_match_numpy(topology, monkeypatch):
    monkeypatch.setattr(particle_swarm, "_BETWEEN_CHECKS", 1)  # to see every step
    context = rig.context_for(double_well, BOX)
    method = ParticleSwarm(population=37, topology=topology, iterations=9)
    steps = method.round(context)
    next(steps)
    swarm = context.shared.tallies[""].__self__
    x, velocity = rig.vector(swarm), rig.vector(swarm, 2)
    best, me = x.copy(), np.arange(37)
    for _ in range(8):
        draws, values = (
            rig.words_to_draw(swarm, 4),
            np.array([double_well(point) for point in best]),
        )
        if topology == "random":
            informants, draws = (
                [me, *((me + 1 + (u * 36).astype(int)) % 37 for u in rig.uniform(draws.T[:2]))],
                draws[:, 2:],
            )
        else:
            informants = (
                [me, (me - 1) % 37, (me + 1) % 37]
                if topology == "ring"
                else [np.full(37, k) for k in me]
            )
        to_own, to_guide = rig.coarse_pair(draws[:, :2])
        guide = best[np.array(informants)[np.argmin(values[np.array(informants)], axis=0), me]]
        velocity = 0.7298 * velocity + 1.49618 * (to_own * (best - x) + to_guide * (guide - x))
        free = x + velocity
        x = np.clip(free, LOW, HIGH)
        velocity[x != free] = 0
        better = np.array([double_well(point) for point in x]) < values
        best[better] = x[better]
        next(steps)
        np.testing.assert_allclose(rig.vector(swarm), x, atol=1e-12)


@pytest.mark.parametrize("particles", [150, 1001, 20_003])
def test_a_ring_run_in_blocks_ends_as_it_does_step_by_step(particles, monkeypatch):
    def points():
        context = rig.context_for(double_well, BOX)
        list(ParticleSwarm(population=particles, iterations=70).round(context))
        return rig.vector(context.shared.tallies[""].__self__)

    in_blocks = points()
    monkeypatch.setattr(particle_swarm, "_BETWEEN_CHECKS", 1)
    np.testing.assert_array_equal(in_blocks, points())


def hooke_jeeves(fun, base, step, pattern_moves):
    """Yields the points that it evaluates."""

    def explore(x):
        for j, h in enumerate(step * (HIGH - LOW)):
            for sign in (1, -1):
                trial = x + sign * h * np.eye(2)[j]
                yield trial
                if fun(trial) < fun(x):
                    x = trial
                    break
        return x

    yield base
    while True:
        found = yield from explore(base)
        if not fun(found) < fun(base):
            step /= 2
        while fun(found) < fun(base):
            leap, base = 2 * found - base, found
            if pattern_moves:
                yield leap
                found = yield from explore(leap)


@pytest.mark.parametrize("pattern_moves", [True, False])
def test_hooke_jeeves_visits_the_textbook_points(pattern_moves):
    x0 = np.array([-1.0, 2.0])
    expected = distinct(hooke_jeeves(valley, x0, 1 / 32, pattern_moves), 120)
    found = trajectory("hooke-jeeves", valley, x0, 120, step=1 / 32, pattern_moves=pattern_moves)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def parallel_direct_search(fun, x, step, signs):
    yield x
    while True:
        polls = [
            [x + sign * h * np.eye(2)[j] for sign in signs]
            for j, h in enumerate(step * (HIGH - LOW))
        ]
        yield from itertools.chain(*polls)
        winners = [min(trials, key=fun) for trials in polls]
        unmoved = [x if len(signs) == 2 else 2 * x - winner for winner in winners]
        merged = np.array(
            [
                (w if fun(w) < fun(x) else u)[j]
                for j, (w, u) in enumerate(zip(winners, unmoved, strict=True))
            ]
        )
        single = min([x, *winners], key=fun)
        if (merged != single).any():
            yield merged
        best = min([single, merged], key=fun)
        x, step = best, step if fun(best) < fun(x) else step / 2


@pytest.mark.parametrize(("poll", "signs"), [("2n+1", (1, -1)), ("n+1", (1,))])
def test_parallel_direct_search_polls_and_merges(poll, signs):
    x0 = np.array([-1.0, 2.0])
    expected = distinct(parallel_direct_search(valley, x0, 1 / 32, signs), 150)
    found = trajectory("parallel-direct-search", valley, x0, 150, step=1 / 32, poll=poll)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_nelder_mead_visits_the_same_points_as_scipy():
    x0, seen = np.array([-1.0, 2.0]), Recorder(valley)
    simplex = np.vstack([x0, x0 + np.diag(0.05 * (HIGH - LOW))])
    optimize.minimize(
        seen,
        x0,
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": 80, "xatol": 0, "fatol": 0},
    )
    np.testing.assert_allclose(
        trajectory("nelder-mead", valley, x0, 80), seen.points[:80], atol=1e-9
    )


def test_a_chain_finishes_hundreds_of_variables():
    problem = problems.get("rastrigin", 200, shift=2)
    method = [Annealing(population=64, t0=10, t_min=0.02, cooling=0.98), "nelder-mead"]
    rough, polished = (minimize(problem, method=stages, seed=0) for stages in (method[:1], method))
    assert rough.fun > 1e-3 and polished.fun < 1e-10
    assert (polished.method, polished.found_by) == ("annealing+nelder-mead", "nelder-mead")


ROTATION = stats.ortho_group.rvs(10, random_state=0)


def ellipsoid(x, rotation):
    return np.sum(np.logspace(0, 6, 10) * (rotation @ (x - np.linspace(-3, 2, 10))) ** 2)


def evaluations_to_solve(method, rotation=ROTATION, **options):
    result = minimize(
        ellipsoid,
        [(-5, 5)] * 10,
        args=(rotation,),
        method=method,
        options={"population": 1, **options},
        target=1e-8,
        max_evals=200_000,
        seed=0,
        evaluate="host",
    )
    return result.nfev if result.success else np.inf


def test_cma_es_learns_the_covariance_as_fast_as_published():
    # Active CMA-ES needs about 4,000 evaluations here, and one without covariance millions.
    assert evaluations_to_solve("cma-es") < 6000
    assert evaluations_to_solve("cma-es", np.eye(10), diagonal=True) < 4000


def test_differential_evolution_shrinks_its_population_linearly_to_four(monkeypatch):
    monkeypatch.setattr(desk, "_MEMORY_BYTES", 0)  # so that every trial is seen
    batches = []

    def counted(points):
        batches.append(points.shape[1])
        return np.sum(np.sin(50 * points) + points**2, axis=0) + np.random.default_rng(
            len(batches)
        ).random(points.shape[1])

    options = {"population": 1, "members": 40, "evaluations": 2000}
    minimize(
        counted,
        BOX,
        method="differential-evolution",
        options=options,
        vectorized=True,
        evaluate="host",
        seed=0,
    )
    spent = np.cumsum(batches)
    assert spent[-1] == 2000
    assert batches[:-1] == [40, *(4 + 36 * (2000 - spent[:-2]) // 2000)]


def test_differential_evolution_adapts_its_crossover():
    # A separable function needs a low rate and a rotated one a high rate; no fixed rate does both.
    for problem in (
        problems.get("rastrigin", 10, shift=1),
        problems.get("schwefel-1.2", 10, shift=1, rotate=1),
    ):
        result = minimize(
            problem,
            method="differential-evolution",
            options={"population": 1, "evaluations": 60_000},
            seed=0,
        )
        assert result.fun < 1e-8


@pytest.mark.parametrize("memory", [0, 10])
def test_quasi_newton_matches_scipy_on_an_active_bound(memory):
    bounds = [(-2, 2)] * 4 + [(-2, 0.5)] + [(-2, 2)] * 7
    x0 = np.full(12, 0.3)
    reference = optimize.minimize(
        optimize.rosen, x0, jac=optimize.rosen_der, bounds=bounds, tol=1e-15
    )
    result = minimize(
        problems.get("rosenbrock", 12), bounds, method=LBFGS(memory=memory), x0=x0, seed=0
    )
    np.testing.assert_allclose(result.x, reference.x, atol=1e-6)
    assert result.x[4] == 0.5 and result.nfev < 4 * reference.nfev


def test_quasi_newton_takes_differences_on_the_host():
    result = minimize(valley, BOX, method="l-bfgs", x0=[-1, 2], evaluate="host", seed=0)
    assert result.fun < 1e-11 and result.nfev < 200


def test_hops_find_the_least_cluster_of_thirteen_atoms():
    i, j = np.triu_indices(13, 1)

    def energy(x):
        sixth = np.sum((x.reshape(13, 3)[i] - x.reshape(13, 3)[j]) ** 2, axis=1) ** -3
        return 4 * np.sum(sixth**2 - sixth)

    result = minimize(energy, [(-2, 2)] * 39, method=LBFGS(population=4, hops=200), seed=0)
    assert result.fun == pytest.approx(-44.326801, abs=1e-6)


def test_auto_builds_one_kernel_for_an_easy_fit_and_more_for_a_hard_problem(monkeypatch):
    built, original = [], Runtime.kernel
    monkeypatch.setattr(
        Runtime,
        "kernel",
        lambda self, recipe, *rest: built.append(recipe.file) or original(self, recipe, *rest),
    )
    t = np.linspace(0, 4, 20)
    easy = minimize(
        lambda p: np.sum((p[0] * np.exp(-p[1] * t) - 3 * np.exp(-0.5 * t)) ** 2),
        [(0, 10)] * 2,
        seed=0,
    )
    np.testing.assert_allclose(easy.x, [3, 0.5], atol=1e-8)
    assert set(built) == {"evaluate.cl", "elect.cl", "levenberg_marquardt.cl"}

    hard = minimize(problems.get("step", 8, shift=3, rotate=3), seed=0)
    assert hard.fun == 0 and hard.status == 0 and hard.found_by != "l-bfgs"


@pytest.mark.parametrize("dim", [200, 1500])
@pytest.mark.parametrize("exchange_every", [0, 1])
def test_a_hot_chains_record_is_the_point_that_had_its_value(dim, exchange_every, monkeypatch):
    claims, claim = [], Accounts.claim
    monkeypatch.setattr(
        Accounts,
        "claim",
        lambda self, x, *rest: claims.append((x, rest[0])) or claim(self, x, *rest),
    )
    problem = problems.get("rastrigin", dim, shift=1)
    schedule = {"t0": 30, "t_min": 10, "cooling": 0.95, "chain_length": 700}
    options = {**schedule, "population": 32, "exchange_every": exchange_every}
    minimize(problem, method="annealing", options=options, seed=0)
    assert len(claims) > 2
    assert [problem.fun(x) for x, _ in claims] == pytest.approx([f for _, f in claims], rel=1e-9)
