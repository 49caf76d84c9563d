"""Bad input fails before any work, and says what to do."""

import subprocess
import sys

import numpy as np
import pytest

import clsolvers
from clsolvers import minimize

BOX = [(-1, 1)] * 2


def never_called(x):
    raise AssertionError("work began")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": None}, "bounds are required"),
        ({"bounds": (-1, 1)}, r"bounds must be one \(low, high\) pair"),
        ({"bounds": []}, "bounds must be"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\].*swap"),
        ({"bounds": [(0, None)]}, r"bounds\[0\].*finite"),
        ({"bounds": [(0, 1e39)], "dtype": "float32"}, "too large for float32"),
        ({"bounds": [(0, 1)] * 100_001}, "limited to 100,000"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "no whole number"),
        ({"integrality": [1, 0, 1]}, "integrality must"),
        ({"x0": [0, 2]}, r"x0\[1\].*outside"),
        ({"x0": [0, np.nan]}, r"x0\[1\]"),
        ({"x0": [0]}, "x0 has the shape"),
        ({"method": "anealing"}, "Did you mean 'annealing'"),
        ({"method": 3}, "method must be"),
        ({"method": "annealing", "options": {"coolng": 0.9}}, "Did you mean 'cooling'"),
        (
            {"method": "annealing", "options": {"cooling": 1}},
            r"cooling must be a number in \(0, 1\)",
        ),
        ({"method": "annealing", "options": {"t0": 1, "t_min": 2}}, "t_min must"),
        ({"method": "particle-swarm", "options": {"topology": "rign"}}, "Did you mean 'ring'"),
        ({"options": {"population": 0}}, "population must be a whole number"),
        ({"options": {"population": 10**12}}, "population must be"),
        ({"time_limit": 0}, "time_limit must"),
        ({"time_limit": "1"}, "time_limit must"),
        ({"max_evals": 1.5}, "max_evals must"),
        ({"max_evals": True}, "max_evals must"),
        ({"target": np.nan}, "target must"),
        ({"seed": -1}, "seed must"),
        ({"dtype": "int32"}, "dtype must"),
        ({"device": "abacus"}, "matches no usable device"),
        ({"device": 99}, "matches no usable device"),
        ({"evaluate": "gpu"}, "evaluate='gpu' is unknown"),
        ({"workers": 0}, "workers must"),
        ({"workers": 2, "evaluate": "device"}, "workers evaluate on the host"),
        ({"callback": 1}, "callback must"),
        ({"constraints": never_called}, "constraints must be"),
        ({"constraints": {"type": "le", "fun": never_called}}, "'le' is unknown"),
        ({"checkpoint": "/no/such/folder/run.npz"}, "cannot write"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(never_called, **{"bounds": BOX, **arguments})


@pytest.mark.parametrize("evaluate", ["auto", "host"])
@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (lambda x: x**2, ValueError, "one number"),
        (lambda x: None, TypeError, "real number"),
        (lambda x: x[0] + 1j, TypeError, "real number"),
        (lambda x: x[5], IndexError, "out of bounds"),
    ],
)
def test_bad_objectives(fun, error, message, evaluate):
    with pytest.raises(error, match=message):
        minimize(fun, BOX, method="nelder-mead", evaluate=evaluate)


def test_a_population_beyond_the_devices_memory_is_refused():
    with pytest.raises(ValueError, match=r"GiB of device memory.*Lower the population"):
        minimize(
            np.sum, [(0, 1)] * 50_000, method="particle-swarm", options={"population": 8_000_000}
        )


def test_options_reach_the_stages_of_a_chain():
    options = {"population": 5, "nelder-mead": {"population": 2}, "xtol": 1e-3}
    chain = clsolvers.methods.resolve("annealing+nelder-mead", options)
    assert (
        clsolvers.methods.describe(chain)
        == "annealing(population=5)+nelder-mead(population=2, xtol=0.001)"
    )


def test_a_checkpoint_refuses_another_objective_or_budget(tmp_path):
    def solve(centre=0.5, **changes):
        settings = {
            "max_evals": 50,
            "method": "nelder-mead",
            "evaluate": "host",
            "checkpoint": tmp_path / "run",
        }
        return minimize(lambda x: np.sum((x - centre) ** 2), BOX, **{**settings, **changes})

    first = solve()
    assert solve().x.tolist() == first.x.tolist()
    for changes, what in (
        ({"centre": 0.6}, "objective"),
        ({"max_evals": 60}, "max_evals"),
        ({"seed": first.seed + 1}, "seed"),
    ):
        with pytest.raises(ValueError, match=f"different {what}"):
            solve(**changes)
    (tmp_path / "run").write_text("my notes")
    with pytest.raises(ValueError, match="not a clsolvers checkpoint"):
        solve()
    assert (tmp_path / "run").read_text() == "my notes"


def test_the_progress_bar_shows_the_best_value(capsys):
    minimize(
        lambda x: x @ x + 7,
        BOX,
        method="nelder-mead",
        evaluate="host",
        max_evals=300,
        progress=True,
        seed=0,
    )
    printed = capsys.readouterr()
    assert "100%" in printed.err and "best 7, 300 evaluations" in printed.err and not printed.out


def test_importing_is_light():
    code = "import sys, clsolvers; clsolvers.minimize; print({'dask', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists():
    assert all(getattr(clsolvers, name) for name in clsolvers.__all__)
