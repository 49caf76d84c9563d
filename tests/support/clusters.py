"""What the tests of sweeps share."""

import contextlib
import sqlite3
import time

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stored_runs(path):
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM runs").fetchone()[0]
    return 0


def solutions(result):
    assert result.runs["error"].isna().all()
    return [
        (r.method, r.run, r.seed, r.nfev, r.fun, r.x.tolist()) for r in result.runs.itertuples()
    ]
