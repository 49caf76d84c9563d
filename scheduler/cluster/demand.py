"""Tells an adaptive cluster how much work is left.

Such a cluster grows with the tasks that its scheduler holds, and the dispatcher holds its runs back.
So the scheduler is given stand-ins: tasks that need a resource which no worker has.
"""

import contextlib
import uuid
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Future

_MOST_STAND_INS = 20_000


class Demand:
    def __init__(self, client: "Client") -> None:
        import dask.config
        from dask.utils import parse_timedelta

        self._client = client
        self._stand_ins: list[Future[Any]] = []
        target, guess = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        adaptive = getattr(client.cluster, "_adaptive", None)
        self._a_thread = (getattr(adaptive, "target_duration", None) or target) / guess
        # Behind a bare address there may be one, too.
        self._is_heard = adaptive is not None or client.cluster is None

    def declare(self, runs_left: float, threads: list[int]) -> None:
        """`threads` has an entry for each present worker. Growth is by doubling."""
        workers = min(runs_left, 2 * len(threads) + 2) if self._is_heard else 0
        wanted = int(min(workers * max(threads, default=1) * self._a_thread, _MOST_STAND_INS))
        if wanted > len(self._stand_ins):
            self._stand_ins += self._client.map(
                int,
                range(wanted - len(self._stand_ins)),
                key=f"clsolvers_waiting-{uuid.uuid4().hex}",
                resources={"clsolvers-nobody-has-this": 1},
            )
        for future in self._stand_ins[wanted:]:
            with contextlib.suppress(Exception):  # the cluster may be going down with us
                future.release()
        del self._stand_ins[wanted:]
