"""How busy a sweep keeps its workers, and what it adds to each run. The cluster is up and warm."""

import tempfile
import time
from pathlib import Path
from typing import Any

from clsolvers.scheduler import sweep
from distributed import Client
from support.common import CORES, print_machine, print_table


def measured(client: Client, runs: int, **budget: Any) -> list[str]:
    """Overhead is the workers' time outside `minimize`, which includes waiting for the store."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        table = sweep(
            "rastrigin",
            "pattern-search",
            dims=5,
            runs=runs,
            client=client,
            store=Path(folder, "runs.db"),
            seed=0,
            **budget,
        ).runs
        available = CORES * (time.perf_counter() - started)
    assert table["error"].isna().all()
    searching, within = table["elapsed"].sum(), (table["elapsed"] + table["compile_time"]).sum()
    per_run = (
        f"{seconds / runs * 1e3:.1f}" for seconds in (available - within, available - searching)
    )
    return [
        f"{runs:,}",
        *(f"{name} = {value}" for name, value in budget.items()),
        f"{searching / available:.1%}",
        *per_run,
    ]


def main() -> None:
    print_machine()
    with Client(
        n_workers=CORES, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        measured(client, 50, max_evals=1000)
        rows = [
            measured(client, 10 * CORES, time_limit=1),
            *(measured(client, runs, max_evals=1000) for runs in (1000, 10_000)),
        ]
    print_table(
        [
            "runs",
            "budget",
            "time spent searching",
            "overhead a run, ms",
            "with tracing and checking, ms",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
