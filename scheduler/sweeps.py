"""`sweep`: seeded runs of every method on every problem."""

import contextlib
import os
import warnings
from typing import Any

from clsolvers import checks
from clsolvers.result import Status

from . import grid
from .cluster import connection
from .cluster.dispatch import Dispatcher
from .cluster.placement import threads_in
from .cluster.roster import Roster
from .job import Job, check_names, run_timeout
from .reports.results import SweepResult, read
from .store import Store


def sweep(
    problems: Any,
    methods: Any = "auto",
    *,
    runs: int = 10,
    seed: Any = None,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = False,
    dims: Any = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    **minimize_arguments: Any,
) -> SweepResult:
    """Run each method `runs` times on each problem, on Dask workers.

    Args:
        problems: `Problem`s, or the names of built-in problems and suites.
        methods: names, method objects or chains; or a dict of them by label.
        runs: how many seeded runs of each pair.
        seed: the sweep's seed. By default the store's, or a random one.
        client: a Dask client, a cluster or a scheduler's address. By default a local cluster.
        store: an SQLite file that keeps each run as it ends. Calling again resumes or extends it.
        progress: show a progress bar.
        dims: the dimensions of the problems given by name.
        timeout: seconds of searching after which a run has failed. By default 2 * time_limit + 60, or never.
        retry_failed: repeat the runs that the store holds as failed.
        **minimize_arguments: passed to `minimize`. In `options`, a list is a grid of values.

    Ctrl-C returns the runs that are done, with `interrupted` set.
    """
    connection.leave_if_imported_by_worker()
    from tqdm import tqdm

    check_names(minimize_arguments)
    connection.check_client(client)
    runs = checks.whole("runs", runs, 1, 10**7)
    chosen = grid.expand_problems(problems, dims)
    labelled = grid.expand_methods(methods, minimize_arguments.get("options"))
    with contextlib.closing(Store(store)) as saved:
        job = Job("sweep", chosen, labelled, seed, minimize_arguments, saved)
        timeout = run_timeout(timeout, job.time_limit)
        done = saved.done(failed_too=not retry_failed)
        pairs = {(p.name, p.dim, label) for p in job.problems for label in labelled}
        total = len(pairs) * runs
        finished = sum(key[:3] in pairs and key[3] < runs for key in done)
        waiting = (
            job.run(problem, label, number)
            for problem in job.problems
            for label in labelled
            for number in range(runs)
            if (problem.name, problem.dim, label, number) not in done
        )
        interrupted = False
        if finished < total:
            shares = saved.shares() if job.time_limit else []
            threads = threads_in(shares[0]) if shares else None
            try:
                with contextlib.ExitStack() as stack:
                    roster = Roster(
                        stack.enter_context(
                            connection.connected(client, job.device, total, threads)
                        ),
                        job.device,
                        equal_shares=job.time_limit is not None,
                        is_ours=client is None,
                        stored=shares,
                    )
                    bar = stack.enter_context(
                        tqdm(total=total, initial=finished, unit="run", disable=not progress)
                    )
                    arrivals = Dispatcher(roster, job, timeout).rows(waiting, total - finished)
                    stack.callback(arrivals.close)
                    for rows in filter(None, arrivals):
                        saved.add([row for row in rows if row.get("status") != Status.INTERRUPTED])
                        bar.update(len(rows))
            except KeyboardInterrupt:
                interrupted = True
                warnings.warn(
                    "The sweep was interrupted; these are the runs that had ended.", stacklevel=2
                )
        rows = [
            row
            for row in saved.rows()
            if (row["problem"], row["dim"], row["method"]) in pairs and row["run"] < runs
        ]
        return read(saved, rows, interrupted=interrupted)
