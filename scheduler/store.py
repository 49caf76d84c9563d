"""The store: one SQLite file that holds a sweep's settings, problems and runs, without pickles."""

import contextlib
import json
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clsolvers.objective.identity import PYTHON

FORMAT_VERSION = 1
_APPLICATION_ID = 0x434C534F  # "CLSO"

Row = dict[str, Any]

COLUMNS = {
    **{"problem": "TEXT", "dim": "INTEGER", "method": "TEXT", "run": "INTEGER", "seed": "INTEGER"},
    **{"fun": "REAL", "x": "TEXT", "nfev": "INTEGER", "elapsed": "REAL", "device": "TEXT"},
    **{"error": "TEXT", "success": "INTEGER", "status": "INTEGER", "message": "TEXT"},
    **{"nit": "INTEGER", "restarts": "INTEGER", "compile_time": "REAL", "found_by": "TEXT"},
    **{"constraint_violation": "REAL", "dtype": "TEXT", "evaluated_on": "TEXT", "share": "TEXT"},
    **{"worker": "TEXT", "finished": "REAL", "options": "TEXT", "history": "TEXT"},
    **{"device_index": "INTEGER", "versions": "TEXT"},
}
_ARRAYS = ("x", "history")
_JSON = (*_ARRAYS, "options", "versions")

_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT)",
    "CREATE TABLE problems (name TEXT, dim INTEGER, fingerprint TEXT, optimum REAL, PRIMARY KEY (name, dim))",
    "CREATE TABLE methods (label TEXT PRIMARY KEY, stages TEXT)",
    f"CREATE TABLE runs ({', '.join(map(' '.join, COLUMNS.items()))}, "
    "PRIMARY KEY (problem, dim, method, run))",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


# Beside the format: earlier releases neither need this table nor mind it.
_BOXES = """CREATE TABLE IF NOT EXISTS boxes
    (name TEXT, dim INTEGER, box TEXT, python TEXT, fingerprint TEXT, PRIMARY KEY (name, dim))"""


class StoredProblem(NamedTuple):
    name: str
    dim: int
    fingerprint: str  # of the function, its data, constraints and box
    optimum: float | None
    box: str = ""  # a fingerprint of the box alone, which is the same under every Python


class Store:
    """With no path, the store lives in memory."""

    def __init__(self, path: Any, *, create: bool = True) -> None:
        if not (path is None or isinstance(path, str | os.PathLike)):
            raise TypeError(f"store must be a file's path, not {path!r}")
        if not create and not Path(path or "").is_file():
            raise FileNotFoundError(f"There is no store at {path}")
        self.path = path
        self._stages: dict[str, Any] = {}
        try:
            self._db = sqlite3.connect(
                ":memory:" if path is None else Path(path), timeout=60, isolation_level=None
            )
        except sqlite3.Error as error:
            raise ValueError(
                f"store: cannot open {path} ({error}). Check that its folder exists."
            ) from None
        try:
            self._open(create)
        except BaseException:
            self.close()
            raise

    def _open(self, create: bool) -> None:
        try:
            with self._transaction("IMMEDIATE" if create else ""):
                if (
                    create
                    and not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
                ):
                    for statement in _SCHEMA:
                        self._db.execute(statement)
                owner = self._db.execute("PRAGMA application_id").fetchone()[0]
                version = self._db.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error as error:
            raise ValueError(f"{self.path} cannot be used as a clsolvers store ({error})") from None
        if owner != _APPLICATION_ID:
            raise ValueError(f"{self.path} is not a clsolvers store")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {version}. Upgrade clsolvers to read it."
            )

    def close(self) -> None:
        self._db.close()

    @contextlib.contextmanager
    def _transaction(self, kind: str = "IMMEDIATE") -> Iterator[None]:
        try:
            self._db.execute(f"BEGIN {kind}")
            with self._db:
                yield
        except sqlite3.OperationalError as error:
            if not kind:
                raise
            raise OSError(
                f"Cannot write to the store {self.path} ({error}). {self._kept()} Free some space, or "
                "make the file and its folder writable, or copy it elsewhere; the same call then goes on."
            ) from None

    def _kept(self) -> str:
        with contextlib.suppress(sqlite3.Error):
            return f"It keeps the {len(self.done(failed_too=True))} runs that had ended."
        return "It keeps the runs that had ended, if any."

    def settings(self) -> dict[str, Any]:
        return {name: json.loads(text) for name, text in self._db.execute("SELECT * FROM settings")}

    def _set(self, settings: dict[str, Any]) -> None:
        pairs = [(name, json.dumps(value)) for name, value in settings.items()]
        self._db.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", pairs)

    def _changed(self, what: str) -> ValueError:
        return ValueError(
            f"{self.path} holds runs with {what}. They would not be comparable: "
            "undo the change, or use a new store."
        )

    def enrol(
        self,
        settings: dict[str, Any],
        problems: list[StoredProblem],
        methods: dict[str, Any],
        gives_values: Callable[[list[Row]], bool] = lambda _: False,
    ) -> None:
        """Record what is about to run, unless the store holds runs that it contradicts.

        `gives_values` says whether a problem's function still has the values of these runs.
        """
        with self._transaction():
            saved = self.settings() if self._has_runs("1") else {}
            for name, value in settings.items():
                if saved.get(name, value) != value:
                    raise self._changed(f"a different {name}: {saved[name]!r}, not {value!r}")
            self._set(settings)
            self._db.execute(_BOXES)
            for problem in problems:
                self._enrol_problem(problem, gives_values)
            for label, stages in methods.items():
                old = self._db.execute(
                    "SELECT stages FROM methods WHERE label = ?", (label,)
                ).fetchone()
                if old and json.loads(old[0]) != stages and self._has_runs("method = ?", label):
                    raise self._changed(f"different options for the method {label!r}")
                self._db.execute(
                    "UPDATE methods SET stages = ? WHERE label = ?"
                    if old
                    else "INSERT INTO methods (stages, label) VALUES (?, ?)",
                    (json.dumps(stages), label),
                )
        self._stages = methods

    def _enrol_problem(
        self, problem: StoredProblem, gives_values: Callable[[list[Row]], bool]
    ) -> None:
        key, where = problem[:2], "WHERE name = ? AND dim = ?"
        old = self._db.execute(f"SELECT fingerprint FROM problems {where}", key).fetchone()
        if old and old[0] != problem.fingerprint and self.has_runs_of(*key):
            query = f"SELECT box, python, fingerprint FROM boxes {where}"
            box, *origin = self._db.execute(query, key).fetchone() or (problem.box,)

            def is_the_same(rows: list[Row]) -> bool:
                """Under another Python, the same function has another fingerprint."""
                pythons = {
                    (row["versions"] or {}).get("python", "").rpartition(".")[0] for row in rows
                }
                comparable = origin == [PYTHON, old[0]] if origin else pythons == {PYTHON}
                return box == problem.box and not comparable and gives_values(rows)

            self.require_values(*key, is_the_same)
        elif old and old[0] != problem.fingerprint:
            self._db.execute("DELETE FROM runs WHERE problem = ? AND dim = ?", key)
        self._db.execute(
            f"UPDATE problems SET fingerprint = ?, optimum = ? {where}"
            if old
            else "INSERT INTO problems (fingerprint, optimum, name, dim) VALUES (?, ?, ?, ?)",
            (problem.fingerprint, problem.optimum, *key),
        )
        self._db.execute(
            "INSERT OR REPLACE INTO boxes VALUES (?, ?, ?, ?, ?)",
            (*key, problem.box, PYTHON, problem.fingerprint),
        )

    def has_runs_of(self, name: str, dim: int) -> bool:
        return self._has_runs("problem = ? AND dim = ?", name, dim)

    def require_values(self, name: str, dim: int, holds: Callable[[list[Row]], bool]) -> None:
        if not holds(self.rows("problem = ? AND runs.dim = ? AND error IS NULL", name, dim)):
            raise self._changed(f"a different objective, data or bounds for the problem {name!r}")

    def _has_runs(self, condition: str, *values: Any) -> bool:
        query = f"SELECT 1 FROM runs WHERE error IS NULL AND {condition} LIMIT 1"
        return self._db.execute(query, values).fetchone() is not None

    def add(self, rows: list[Row], **settings: Any) -> None:
        """Commit runs, and with them any settings that track progress."""
        records = []
        for row in rows:
            full = {"finished": time.time(), "options": self._stages[row["method"]], **row}
            full.update({name: full[name].tolist() for name in _ARRAYS if name in full})
            full.update({name: json.dumps(full[name]) for name in _JSON if name in full})
            records.append([full.get(name) for name in COLUMNS])
        with self._transaction():
            self._db.executemany(
                f"INSERT OR REPLACE INTO runs VALUES ({', '.join('?' * len(COLUMNS))})", records
            )
            self._set(settings)

    def done(self, *, failed_too: bool) -> set[tuple[str, int, str, int]]:
        query = "SELECT problem, dim, method, run FROM runs WHERE ? OR error IS NULL"
        return set(self._db.execute(query, (failed_too,)))

    def shares(self) -> list[str]:
        """The hardware that the runs had, the commonest first."""
        query = "SELECT share FROM runs WHERE error IS NULL GROUP BY share ORDER BY count(*) DESC"
        return [share for (share,) in self._db.execute(query)]

    def optima(self) -> dict[tuple[str, int], float | None]:
        return {
            (name, dim): least for name, dim, _, least in self._db.execute("SELECT * FROM problems")
        }

    def rows(self, condition: str = "1", *values: Any) -> list[Row]:
        """In the order in which problems and methods were first named."""
        query = f"""SELECT runs.* FROM runs
            JOIN problems ON (runs.problem, runs.dim) = (problems.name, problems.dim)
            JOIN methods ON runs.method = methods.label
            WHERE {condition} ORDER BY problems.rowid, methods.rowid, run"""
        rows = [
            dict(zip(COLUMNS, record, strict=True)) for record in self._db.execute(query, values)
        ]
        for row in rows:
            row.update({name: json.loads(row[name]) for name in _JSON if row[name] is not None})
            row.update({name: np.array(row[name]) for name in _ARRAYS if row[name] is not None})
        return rows
