"""Starts a local Dask cluster, or connects to the user's."""

import contextlib
import logging
import multiprocessing
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clsolvers.device import discovery
from clsolvers.device.builder import machine_cores

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
# Dask otherwise retires for good a worker that happens to be restarting 15 s after an earlier death.
KEEP_WORKERS = {"distributed.deploy.lost-worker-timeout": "365 days"}
_UNGUARDED = "CLSOLVERS_UNGUARDED_MARK"
_NEEDS_GUARD = (
    "Dask's workers import your script, and it started a sweep again in them. "
    'Put the script\'s work under `if __name__ == "__main__":`.'
)


def leave_if_imported_by_worker() -> None:
    """In a worker that is importing an unguarded script, tell the parent, and exit quietly."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        if _UNGUARDED not in os.environ:
            raise RuntimeError(_NEEDS_GUARD)
        Path(os.environ[_UNGUARDED]).touch()
        os._exit(0)


def check_client(client: Any) -> None:
    if not (
        client is None
        or isinstance(client, str)
        or hasattr(client, "submit")
        or hasattr(client, "scheduler_address")
    ):
        raise TypeError(
            f"client must be a Dask Client, a cluster or a scheduler's address, not {client!r}"
        )


@contextlib.contextmanager
def connected(client: Any, device: Any, runs: float, threads: int | None) -> Iterator["Client"]:
    """A client for the `client` argument. A local cluster gets `threads` a worker, if given."""
    from distributed import Client

    if isinstance(client, Client):
        yield client
    elif client is None:
        with (
            _local_cluster(device, runs, threads) as cluster,
            Client(cluster, set_as_default=False) as own,
        ):
            yield own
    else:
        try:
            own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"Cannot reach a Dask scheduler at {client} ({error}). Check the address, and that "
                "`dask scheduler` is running there."
            ) from None
        with own:
            yield own


@contextlib.contextmanager
def _local_cluster(device: Any, runs: float, threads: int | None) -> Iterator[Any]:
    """One worker a GPU, or the CPU's cores in equal parts."""
    import dask.config
    from distributed import LocalCluster

    chosen, cores = discovery.choose(device), machine_cores()
    if chosen.kind == "cpu":
        threads = min(threads or cores // int(min(cores, runs)), cores)
        workers = int(min(cores // threads, runs))
    else:
        threads, workers = 1, sum(other.kind == chosen.kind for other in discovery.devices())
    environment = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder, _quiet_dask(), dask.config.set(KEEP_WORKERS):
        mark = Path(folder) / "unguarded"
        os.environ[_UNGUARDED] = str(mark)
        os.environ["POCL_MAX_PTHREAD_COUNT"] = str(threads)
        try:
            try:
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=threads,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,
                    local_directory=folder,
                    silence_logs=logging.CRITICAL,
                )
            except Exception:
                if mark.exists():
                    raise RuntimeError(_NEEDS_GUARD) from None
                raise
            with cluster:
                yield cluster
        finally:  # Dask, too, writes to the environment
            os.environ.clear()
            os.environ.update(environment)


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Faults reach the user as failed runs or as one error, not as the cluster's logs."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
