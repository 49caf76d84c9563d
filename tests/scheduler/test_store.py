"""A store under another Python, an old SQLite, or on a disk that refuses it."""

import contextlib
import re
import resource
import signal
import sqlite3

import numpy as np
import pytest
from clsolvers.scheduler import load, store, sweep

from clsolvers import Problem, minimize
from clsolvers.search import checkpoint

BOX = [(-1, 2)] * 2
SETTINGS = {"methods": "nelder-mead", "evaluate": "host", "max_evals": 40, "seed": 0}


def bowl(x):
    return np.sum((x - 0.5) ** 2)


def bowl_in_other_bytecode(x):
    offset = x - 0.5
    return np.sum(offset**2)


def another_bowl(x):
    return np.sum((x - 0.6) ** 2)


def test_after_an_upgrade_of_python_a_store_goes_by_values(pair, tmp_path, monkeypatch):
    def run(fun, runs, box=BOX):
        problem = Problem(fun, box, name="bowl")
        return sweep([problem], runs=runs, client=pair, store=tmp_path / "s.db", **SETTINGS).runs

    first = run(bowl, 2)
    with pytest.raises(ValueError, match="different objective"):
        run(bowl_in_other_bytecode, 3)  # under one Python, other bytecode is an edit
    monkeypatch.setattr(store, "PYTHON", "3.99")
    for fun, box in ((another_bowl, BOX), (bowl_in_other_bytecode, [(-1, 3)] * 2)):
        with pytest.raises(ValueError, match="different objective, data or bounds"):
            run(fun, 3, box)
    more = run(bowl_in_other_bytecode, 3)
    assert len(more) == 3 and more["finished"][:2].tolist() == first["finished"].tolist()


@pytest.mark.parametrize("evaluate", ["host", "device"])
def test_and_so_does_a_checkpoint(tmp_path, monkeypatch, evaluate):
    settings = {
        "method": "cma-es",
        "max_evals": 900,
        "evaluate": evaluate,
        "checkpoint": tmp_path / "c",
    }
    part = minimize(bowl, BOX, callback=lambda so_far: True, **settings)
    with pytest.raises(ValueError, match="different objective"):
        minimize(bowl_in_other_bytecode, BOX, **settings)
    monkeypatch.setattr(checkpoint, "PYTHON", "3.99")
    with pytest.raises(ValueError, match="different objective"):
        minimize(another_bowl, BOX, **settings)
    whole = minimize(bowl_in_other_bytecode, BOX, **settings)
    assert part.nfev < whole.nfev == 900 and whole.history[0].tolist() == part.history[0].tolist()


def test_no_statement_is_newer_than_sqlite_3_26(tmp_path):
    statements = []
    with contextlib.closing(store.Store(tmp_path / "s.db")) as saved:
        saved._db.set_trace_callback(statements.append)
        for fingerprint in "ab":
            saved.enrol({"seed": 0}, [store.StoredProblem("p", 2, fingerprint, 0)], {"m": []})
        saved.add([{"problem": "p", "dim": 2, "method": "m", "run": 0}])
        assert len(saved.rows()) == 1
    newer = r"ON CONFLICT DO|RETURNING|STRICT|IIF\(|NULLS |FILTER|sqlite_schema|->|UPDATE .* FROM"
    assert len(statements) > 10 and not any(re.search(newer, each) for each in statements)


def test_a_full_disk_keeps_the_runs_and_says_so(pair, tmp_path):
    path, problem = tmp_path / "s.db", Problem(bowl, BOX)
    sweep([problem], runs=2, client=pair, store=path, **SETTINGS)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 8192, limits[1]))
    try:
        with pytest.raises(
            OSError, match=r"Cannot write.*keeps the (\d+) runs.*same call"
        ) as caught:
            sweep([problem], runs=60, client=pair, store=path, **SETTINGS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert f"the {len(load(path).runs)} runs" in str(caught.value)
    assert len(sweep([problem], runs=60, client=pair, store=path, **SETTINGS).runs) == 60


def test_a_read_only_store(pair, tmp_path, monkeypatch):
    path, problem, connect = tmp_path / "s.db", Problem(bowl, BOX), sqlite3.connect
    sweep([problem], runs=2, client=pair, store=path, **SETTINGS)
    # Permissions do not bind root.
    monkeypatch.setattr(
        sqlite3, "connect", lambda p, **k: connect(f"file:{p}?mode=ro", uri=True, **k)
    )
    with pytest.raises(OSError, match=r"readonly.*keeps the 2 runs"):
        sweep([problem], runs=3, client=pair, store=path, **SETTINGS)
    assert len(load(path).runs) == 2
