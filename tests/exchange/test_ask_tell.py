import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clsolvers import AskTell, minimize
from clsolvers.exchange import journal
from clsolvers.methods import REGISTRY
from clsolvers.result import Status

BOX = [(-2.0, 3.0), (0.1, 0.7), (-1.3, -0.3)]
LOW, HIGH = np.transpose(BOX)
CENTRE = np.array([1.1, 0.25, -0.9])
METHODS = [*(name for name in REGISTRY if name != "levenberg-marquardt"), "annealing+nelder-mead"]


def values_at(points):
    return np.where(points[:, 0] > 2.5, np.nan, np.sum((points - CENTRE) ** 2, axis=1))


def play(search, generator, turns=10**6, out=None):
    """Asks for a few points at a time, and tells a few at random. Returns those told, and those out."""
    told, out = [], np.empty((0, 3)) if out is None else out
    for _ in range(turns):
        out = generator.permutation(np.vstack([out, search.ask(generator.integers(1, 6))]))
        if not len(out):
            break
        now, out = np.split(out, [generator.integers(1, 7)])
        search.tell(now, values_at(now))
        told += now.tolist()
    return np.array(told), out


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(max_evals=st.integers(1, 150), seed=st.integers(0, 99))
def test_the_promises_hold_in_any_order(method, max_evals, seed):
    search, again = (
        AskTell(BOX, method=method, x0=[0, 0.5, -1], max_evals=max_evals, seed=seed)
        for _ in range(2)
    )
    told, result = play(search, np.random.default_rng(seed))[0], search.result
    assert len(np.unique(told, axis=0)) == len(told) == result.nfev == max_evals
    assert ((told >= LOW) & (told <= HIGH)).all() and [0, 0.5, -1] in told.tolist()
    assert (
        result.fun == np.nanmin(values_at(told)) == values_at(result.x[None])
        and result.status == Status.MAX_EVALS
    )
    assert play(again, np.random.default_rng(seed))[0].tolist() == told.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_a_restart_changes_nothing(method, tmp_path):
    arguments = {"method": method, "max_evals": 120, "checkpoint": tmp_path / "run"}
    whole, first = (
        AskTell(BOX, method=method, max_evals=120, seed=3),
        AskTell(BOX, seed=3, **arguments),
    )
    for search in (whole, first):
        out = play(search, np.random.default_rng(0), 15)[1]
    with open(tmp_path / "run.journal", "a") as file:
        file.write('["found", 9')  # killed in mid-line
    later = AskTell(BOX, **arguments)
    assert later.result.nfev == whole.result.nfev
    for search in (whole, later):
        search.tell(out, values_at(out))
    assert (
        play(later, np.random.default_rng(1))[0].tolist()
        == play(whole, np.random.default_rng(1))[0].tolist()
    )
    assert AskTell(BOX, **arguments).result.x.tolist() == whole.result.x.tolist()
    assert [each.name for each in tmp_path.iterdir()] == ["run"]


def test_points_that_were_out_are_handed_out_again(tmp_path):
    out = AskTell(BOX, seed=0, checkpoint=tmp_path / "run").ask(5)
    assert AskTell(BOX, checkpoint=tmp_path / "run").ask(5).tolist() == out.tolist()


@pytest.mark.parametrize("trouble", ["another release", "too long"])
def test_without_a_replay_the_best_point_and_the_count_are_kept(trouble, tmp_path, monkeypatch):
    if trouble == "too long":
        monkeypatch.setattr(journal, "_MOST_BYTES", 3000)
        monkeypatch.setattr("clsolvers.search.checkpoint.Checkpoint.is_due", lambda _: True)
    first = AskTell(BOX, max_evals=90, seed=0, checkpoint=tmp_path / "run")
    play(first, np.random.default_rng(0), 15)
    if trouble == "another release":
        lines = [json.loads(line) for line in (tmp_path / "run.journal").read_text().splitlines()]
        [line for line in lines[1:] if line[0] == "found"][7][3] += 1
        (tmp_path / "run.journal").write_text("".join(json.dumps(line) + "\n" for line in lines))
    later = AskTell(BOX, max_evals=90, checkpoint=tmp_path / "run")
    assert (later.result.fun, later.result.nfev) == (first.result.fun, first.result.nfev)
    assert len(play(later, np.random.default_rng(0))[0]) == 90 - first.result.nfev


@pytest.mark.parametrize("method", ["auto", "cma-es"])
def test_one_at_a_time_it_is_minimize(method):
    search = AskTell(BOX, method=method, max_evals=200, seed=0)
    while len(points := search.ask()):
        search.tell(points[0], values_at(points)[0])
    expected = minimize(
        lambda x: values_at(x[None])[0], BOX, method=method, max_evals=200, seed=0, evaluate="host"
    )
    assert search.result.x.tolist() == expected.x.tolist() and expected.fun < 1e-3


def test_mistakes_are_named_and_change_nothing():
    search = AskTell(BOX, seed=0)
    points = search.ask(3)
    assert np.isnan(search.result.fun) and not search.result.success
    with pytest.raises(ValueError, match="was not asked for"):
        search.tell([points[0], CENTRE], [1, 2])
    with pytest.raises(ValueError, match="shape"):
        search.tell(points, [1, 2])
    with pytest.raises(ValueError, match="cannot run on the host"):
        AskTell(BOX, method="levenberg-marquardt")
    assert search.result.nfev == 0
    search.tell(points.round(6), [3, 2, 4])  # as through a text file
    search.tell(points[0], 0)
    assert (search.result.nfev, search.result.fun) == (3, 2)
