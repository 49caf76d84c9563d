"""`minimize_many`: one objective, minimised for each of many cases."""

import contextlib
import functools
import itertools
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsolvers import checks
from clsolvers.device.builder import builder
from clsolvers.device.choice import choose_for
from clsolvers.device.runtime import precision, read_dtype
from clsolvers.errors import HostFallbackWarning, TraceError
from clsolvers.fitting import errors
from clsolvers.fitting.chunks import Chunk, Found, OnDevice, OnHost, Task
from clsolvers.objective.box import Box, Vector, read_bounds
from clsolvers.objective.check import CHECKED_POINTS
from clsolvers.problem import as_args
from clsolvers.solver import or_random, read_seed

_on_worker = threading.local()


@dataclass(frozen=True, eq=False)
class ManyResults:
    """An entry for each case. Where `success` is False, `x` is NaN."""

    x: Vector
    fun: Vector
    success: NDArray[np.bool_]
    nfev: NDArray[np.int64]
    message: str
    seed: int
    dtype: str
    evaluated_on: str
    _equations: Vector | None = field(repr=False)
    _free: NDArray[np.bool_] = field(repr=False)
    _residuals: int = field(repr=False)

    @functools.cached_property
    def stderr(self) -> Vector | None:
        """As from `curve_fit`'s covariance, and inf where the data leave a variable undetermined.
        None unless the objective compiled as a sum of squares."""
        if self._equations is None:
            return None
        dim, found = int(self._free.sum()), np.zeros(self.x.shape)
        squares, _, matrix = errors.unpacked(self._equations, dim)
        inverse, undetermined = errors.inverted(matrix, float(np.finfo(self.dtype).eps))
        with np.errstate(all="ignore"):
            variance = np.diagonal(inverse, 0, 1, 2) * (squares / (self._residuals - dim))[:, None]
            found[:, self._free] = np.where(
                undetermined | (self._residuals <= dim), np.inf, np.sqrt(variance)
            )
        found[~self.success] = np.nan
        return found


@builder()
def minimize_many(
    fun: Callable[..., Any],
    bounds: Any,
    cases: Any,
    *,
    x0: Any = None,
    args: Any = (),
    seed: Any = None,
    client: Any = None,
    progress: bool = False,
    dtype: Any = None,
    device: Any = None,
    evaluate: str = "auto",
) -> ManyResults:
    """Minimise `fun(x, case, *args)` over a box, for each `case` along the first axis of `cases`.

    With `x0`, one point or one for each case, each gets a descent from there. Without, each gets a
    global search. With a Dask `client`, its workers share the cases. The other arguments are those
    of `minimize`. Ctrl-C returns the cases that are done.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of a 1-D array and a case, not {fun!r}")
    checks.choice("evaluate", evaluate, ("auto", "device", "host"))
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a Dask Client, not {client!r}")
    cases = _read_cases(cases)
    chosen = choose_for(device, read_dtype(dtype), 0 if evaluate == "host" else len(cases))
    dtype, device = precision(chosen, dtype), chosen if client is None else device
    box = Box(
        read_bounds(bounds, None if x0 is None else np.shape(np.atleast_1d(x0))[-1]), None, dtype
    )
    starts = None if x0 is None else _read_starts(x0, box, len(cases))
    seed = or_random(read_seed(seed))
    task = Task(fun, as_args(args), box.bounds, dtype, device, seed, _examples(cases))
    solver = _solver(task, "host" if not box.dim else evaluate)

    count, size = len(cases), solver.chunk_size
    chunks = (Chunk(0, cases, starts).part(first, size) for first in range(0, count, size))
    x, values = np.full((count, len(box.bounds)), np.nan), np.full(count, np.nan)
    nfev, equations, done = np.zeros(count, np.int64), None, 0
    results = (
        ((c.first, solver(c)) for c in chunks)
        if client is None
        else _spread(client, type(solver), task, chunks)
    )
    with (
        contextlib.closing(solver),
        _progress_bar(count, progress) as advance,
        contextlib.suppress(KeyboardInterrupt),
    ):
        for first, found in results:
            span = slice(first, first + len(found.fun))
            x[span], values[span], nfev[span] = found[:3]
            if found.equations is not None:
                equations = (
                    np.zeros((count, found.equations.shape[1])) if equations is None else equations
                )
                equations[span] = found.equations
            done += len(found.fun)
            advance(len(found.fun))
    success = np.isfinite(values)
    x[~success] = np.nan
    message = f"{success.sum():,} of {count:,} cases were solved."
    if success.sum() < done:
        message += f" {done - success.sum():,} gave no finite value: look for NaN in their data."
    if done < count:
        message += " Interrupted before the rest."
    place = "device" if isinstance(solver, OnDevice) else "host"
    return ManyResults(
        x, values, success, nfev, message, seed, dtype, place, equations, box.free, solver.residuals
    )


def _read_cases(cases: Any) -> NDArray[Any]:
    try:
        array = (
            np.ma.filled(cases.astype(float), np.nan)
            if np.ma.isMaskedArray(cases)
            else np.asarray(cases)
        )
    except ValueError:  # of unequal shapes
        array = np.fromiter(cases, object)
    if not array.ndim or not len(array):
        raise ValueError(
            "cases must hold at least one case along its first axis, as an array or a list"
        )
    return array


def _examples(cases: NDArray[Any]) -> NDArray[Any]:
    """Spread over all, and without NaN where that is possible, since NaN would check nothing."""
    some = cases[:: max(len(cases) // 256, 1)]
    if (
        some.dtype.kind == "f"
        and (whole := np.isfinite(some).reshape(len(some), -1).all(axis=1)).any()
    ):
        some = some[whole]
    return np.array(some[:: max(len(some) // CHECKED_POINTS, 1)][:CHECKED_POINTS])


def _read_starts(x0: Any, box: Box, count: int) -> Vector:
    dim = len(box.bounds)
    if np.ndim(x0) < 2:
        return np.broadcast_to(box.read_start(x0), (count, dim))
    starts = np.asarray(x0, np.float64)
    if starts.shape != (count, dim):
        raise ValueError(f"x0 must have the shape ({dim},) or ({count}, {dim}), not {starts.shape}")
    for k in np.flatnonzero(
        ~((box.bounds[:, 0] <= starts) & (starts <= box.bounds[:, 1])).all(axis=1)
    ):
        box.read_start(starts[k], f"x0[{k}]")
    return starts


def _solver(task: Task, evaluate: str) -> OnDevice | OnHost:
    if evaluate != "host":
        try:
            if task.examples.dtype.kind not in "iuf":
                raise TraceError("cases is not an array of real numbers")
            return OnDevice(task)
        except TraceError as error:
            if evaluate == "device":
                raise
            warnings.warn(
                f"Evaluating on the host, which is far slower: {error}. "
                f"Pass evaluate='host' to silence this.",
                HostFallbackWarning,
                stacklevel=4,
            )
    return OnHost(task)


@contextlib.contextmanager
def _progress_bar(count: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    if not is_shown:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=count, unit=" cases") as bar:
        yield bar.update


def _solve_on_worker(
    job: str, parcel: Any, kind: type[OnDevice | OnHost], chunk: Chunk
) -> tuple[int, Found]:
    """Each of a worker's threads compiles the function once."""
    with builder(), parcel.open().in_use() as task:
        if getattr(_on_worker, "job", None) != job:
            _on_worker.solver, _on_worker.job = kind(task), job
        return chunk.first, _on_worker.solver(chunk)


def _spread(
    client: Any, kind: type, task: Task, chunks: Iterable[Chunk]
) -> Iterator[tuple[int, Found]]:
    """A few chunks for each thread are under way at a time, so that the cases are never all copied."""
    from distributed import as_completed

    from clsolvers.objective.shipping import pack

    named = task.device.name if hasattr(task.device, "name") else task.device
    work = functools.partial(
        _solve_on_worker, uuid.uuid4().hex, pack(replace(task, device=named)), kind
    )
    futures = (
        client.submit(functools.partial(work, chunk), key=f"cases-{uuid.uuid4().hex}")
        for chunk in chunks
    )
    under_way = as_completed(
        list(itertools.islice(futures, 2 * sum(client.nthreads().values()) + 2)), loop=client.loop
    )
    for future in under_way:
        yield future.result()
        under_way.update(list(itertools.islice(futures, 1)))
