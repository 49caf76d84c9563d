"""Saves a running minimisation to one file, and picks it up again.

The file is a NumPy .npz archive without pickles. Its `header` is JSON: the format's version, the
settings, the accounts, the best point and the methods' states; the other members are device memory.
On the host, a journal beside it takes the place of the states (`clsolvers.exchange.journal`).
"""

import json
import math
import os
import tempfile
import time
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from clsolvers.objective.function import Assessment, Objective
from clsolvers.objective.identity import PYTHON, gives_again
from clsolvers.result import Status
from clsolvers.search.accounts import Claim, Totals, is_better
from clsolvers.search.context import SharedState

FORMAT_VERSION = 1
_INTERVAL = 1.0  # seconds between saves, unless saving is slow
_SLOWEST_SHARE = 0.05


class Checkpoint:
    def __init__(self, path: Any, settings: dict[str, Any], objective: Objective) -> None:
        """Read the file if it exists. A `seed` of None among the settings takes the saved one."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, not {path!r}")
        self.path = Path(path)
        self.settings = settings
        self._header: dict[str, Any] = {}
        self._buffers: dict[str, Any] = {}
        self._due = 0.0
        self.journal: str | None = None  # names the journal that belongs to this file
        self.base: dict[str, Any] | None = None  # an earlier header, from which that replays
        if not self.path.parent.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint: cannot write to the folder {self.path.parent}")
        if self.path.is_dir() or (self.path.exists() and self.path.stat().st_size):
            self._read(objective)

    def _read(self, objective: Objective) -> None:
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                self._header = json.loads(str(archive["header"]))
                version = self._header["clsolvers_checkpoint"]
                self._buffers = {name: archive[name] for name in archive.files if name != "header"}
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(
                f"checkpoint: {self.path} is not a clsolvers checkpoint, or is damaged. Choose another path."
            ) from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"checkpoint: {self.path} has format version {version}. Upgrade clsolvers."
            )
        saved, self.journal = self._header["settings"], self._header.get("journal")
        if self.settings["seed"] is None:
            self.settings["seed"] = saved["seed"]
        for name, value in saved.items():
            if self.settings.get(name) != value and not (
                name == "objective" and self._is_known_by_its_values(objective)
            ):
                was = "" if name in ("objective", "bounds", "x0") else f" ({value!r})"
                raise ValueError(
                    f"checkpoint: {self.path} was written with a different {name}{was}. "
                    "Restore that, or choose another path."
                )

    def _is_known_by_its_values(self, objective: Objective) -> bool:
        """Under another Python, the same function has another fingerprint."""
        header, settings = self._header, self._header["settings"]
        if header.get("fingerprinted") == [PYTHON, settings["objective"]]:
            return False
        if settings["bounds"] != self.settings["bounds"]:
            return True  # the points may not fit, and the bounds are the thing to report
        history = [row[2] for row in header["accounts"]["history"] if math.isfinite(row[2])]
        on_device = math.sqrt(np.finfo(settings["dtype"]).eps)
        points = [(x, merit, on_device) for x, merit, _ in header["claims"]]
        if header["admitted"]:
            points.append((header["admitted"][0], header["admitted"][2], 1e-9))
        scale = history[0] if history else 0
        return all(
            gives_again(lambda x: objective.assess(x[None])[0].merit, x, merit, scale, rounding)
            for x, merit, rounding in points
        )

    @property
    def ending(self) -> Status | None:
        """How the saved run ended, if it cannot go on."""
        status = self._header.get("status")
        return Status(status) if status is not None and status <= Status.TIME_LIMIT else None

    def restore(self, shared: SharedState, build: str) -> None:
        """Methods' states are only valid for the `build` that wrote them. With another release or
        device, the search starts a new round, and keeps its best point and what it has spent."""
        header, accounts = self.base or self._header, shared.accounts
        if not header:
            return
        accounts.resume_at(header["elapsed"])
        if header["admitted"]:
            x, value, merit, violation, method = header["admitted"]
            accounts.admit(Assessment(np.array(x), value, merit, violation), method)
        for x, merit, method in header["claims"]:
            accounts.claims.append(Claim(np.array(x), merit, method))
        accounts.totals = Totals(**header["accounts"])
        if header["build"] == build:
            shared.saved.update(header["states"], **self._buffers)

    @property
    def header(self) -> dict[str, Any]:
        return self._header

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def save(self, shared: SharedState, build: str, status: Status) -> None:
        """After a step that was cut short, the last whole state stays in the file."""
        started, accounts = time.perf_counter(), shared.accounts
        states = self._header.get("states", {}) if self._header.get("build") == build else {}
        if status <= Status.TIME_LIMIT or shared.desk:
            states, self._buffers = {}, {}
        elif not shared.torn:
            states = {key: state for key, state in shared.saved.items() if isinstance(state, dict)}
            states.update({key: asdict(state) for key, state in shared.states.items()})
            self._buffers = {key: a for key, a in shared.saved.items() if not isinstance(a, dict)}
            self._buffers.update(
                {key: shared.runtime.download(*entry) for key, entry in shared.buffers.items()}
            )
        best = accounts.admitted
        found = best and best.confirmed
        claims = [c for c in accounts.claims if not best or is_better(c.merit, best.merit)]
        self._header = {
            "clsolvers_checkpoint": FORMAT_VERSION,
            "settings": self.settings,
            "fingerprinted": [PYTHON, self.settings["objective"]],
            "status": int(status),
            "elapsed": accounts.elapsed,
            "accounts": asdict(accounts.totals),
            "claims": [[claim.x.tolist(), claim.merit, claim.method] for claim in claims[-8:]],
            "admitted": [found.x.tolist(), *found[1:], best.method] if best and found else None,
            "build": build,
            "states": states,
            "journal": self.journal,
        }
        descriptor, draft = tempfile.mkstemp(dir=self.path.parent, prefix=".checkpoint")
        try:
            with open(descriptor, "wb") as file:
                np.savez(file, header=np.array(json.dumps(self._header)), **self._buffers)
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            os.unlink(draft)  # only once it is closed, for Windows
            raise
        os.replace(draft, self.path)
        now = time.perf_counter()
        self._due = now + max(_INTERVAL, (now - started) / _SLOWEST_SHARE)
