"""What the first release stored still resumes."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from clsolvers.scheduler import load, sweep
from released_model import PROBLEMS, SOLVE, SWEEP

from clsolvers import minimize

DATA = Path(__file__).parents[1] / "data"


def test_a_store_of_built_in_and_own_problems_is_extended(tmp_path):
    path = tmp_path / "old.db"
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript((DATA / "store-1-own.sql").read_text())
    old = load(path).runs
    runs = sweep(PROBLEMS, runs=2, store=path, **SWEEP).runs
    assert len(old) == 9 and len(runs) == 18 and runs["error"].isna().all()
    assert runs["finished"][runs["run"] == 0].tolist() == old["finished"].tolist()
    again = sweep(PROBLEMS, runs=1, seed=5, **SWEEP).runs
    assert again[["method", "seed"]].equals(old[["method", "seed"]])


@pytest.mark.parametrize("index", range(len(PROBLEMS)))
def test_a_checkpoint_goes_on(index, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-1-{index}.npz", tmp_path)
    saved = json.loads(str(np.load(path)["header"]))["accounts"]
    result = minimize(PROBLEMS[index], checkpoint=path, **SOLVE)
    assert 0 < saved["nfev"] < result.nfev == SOLVE["max_evals"]
    assert result.history[: len(saved["history"]), :2].tolist() == [r[:2] for r in saved["history"]]
