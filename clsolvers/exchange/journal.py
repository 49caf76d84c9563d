"""Every result of a search on the host, written as it arrives to a file beside the checkpoint.

Methods are deterministic, so their states are not saved: telling them the same results at the same
steps brings them back. The first line is a JSON object: the format's version, the name that ties it to
its checkpoint, and the accounts that it starts from. Each later line is a JSON list, of a kind, the
search's step, and then:

    breadth  how many evaluations could run at once from then on
    asked    a trial's number, and its point
    found    a trial's number, its point's CRC-32, its value, merit and violation, and its point if it led
    told     a trial's number, and the search's seconds
"""

import contextlib
import json
import os
import secrets
import time
from collections.abc import Iterator
from typing import IO, Any

from clsolvers.search.checkpoint import Checkpoint
from clsolvers.search.driver import Driver

FORMAT_VERSION = 1
_MOST_BYTES = 1 << 27  # over a million evaluations, which must have been cheap ones
_SYNC_SECONDS = 1.0


class Journal:
    def __init__(self, checkpoint: Checkpoint) -> None:
        """If there is one to replay, the checkpoint is set back to where that starts."""
        self._checkpoint = checkpoint
        self._file: IO[bytes] | None = None
        self.path = checkpoint.path.with_name(checkpoint.path.name + ".journal")
        self._size, self._synced = 0, 0.0
        with (
            contextlib.suppress(OSError, ValueError, KeyError, TypeError),
            self.path.open("rb") as file,
        ):
            first = json.loads(line := file.readline())
            is_ours = checkpoint.ending is None and first["name"] == checkpoint.journal
            if is_ours and first["clsolvers_journal"] <= FORMAT_VERSION:
                checkpoint.base, self._size = first["base"], len(line)

    @property
    def can_be_replayed(self) -> bool:
        return self._size > 0

    @property
    def first_second(self) -> float:
        return float((self._checkpoint.base or self._checkpoint.header)["elapsed"])

    def entries(self) -> Iterator[list[Any]]:
        """Up to any line that a kill has cut short."""
        with self.path.open("rb") as file, contextlib.suppress(ValueError):
            file.seek(self._size)
            for line in file:
                if not line.endswith(b"\n"):
                    return
                entry = json.loads(line)
                self._size += len(line)
                yield entry

    def begin(self, driver: Driver) -> float:
        """From the accounts as they are. Returns their time."""
        checkpoint = self._checkpoint
        checkpoint.journal, checkpoint.base = secrets.token_hex(8), None
        driver.save()
        self._size = 0
        self.write(
            {
                "clsolvers_journal": FORMAT_VERSION,
                "name": checkpoint.journal,
                "base": checkpoint.header,
            }
        )
        return self.first_second

    def write(self, entry: Any) -> None:
        if self._size > _MOST_BYTES:
            return
        if self._file is None:
            self._file = self.path.open("ab", buffering=0)
            self._file.truncate(self._size)
        self._size += self._file.write(json.dumps(entry).encode() + b"\n")
        if self._size > _MOST_BYTES:
            self.remove()
        elif time.monotonic() > self._synced + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        """Until the next `write`."""
        if self._file:
            self._file.close()
            self._file = None

    def remove(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)
