"""Holds a compiled objective against the Python original."""

import functools
import re
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from clsolvers.compiler.program import Program
from clsolvers.errors import TraceError
from clsolvers.objective.box import Vector
from clsolvers.objective.evaluator import Evaluator

CHECKED_POINTS = 8
_NEIGHBOURS = 7
_PATIENCE_SECONDS = 0.25  # with Python, at a point where a loop on the device gave up
_SOLVERS_SLACK = 100  # a solver's tolerance is for one step or one value; errors add up from there


_SOLVERS_COMPLAINT = re.compile(
    "ODEintWarning|IntegrationWarning|LinAlgWarning|good progress|converge"
)


class _GaveUp(BaseException):
    pass


def within_patience(call: Callable[[], Any], otherwise: Any) -> Any:
    """What `call` returns, unless its Python code is still running after a moment, or a solver
    in it returns without success: `solve_ivp` says so nowhere else, and hands back too few rows."""
    deadline, previous = time.monotonic() + _PATIENCE_SECONDS, sys.gettrace()

    def watch(_: Any, event: str, value: Any) -> Any:
        has_failed = event == "return" and isinstance(value, dict) and value.get("success") is False
        if has_failed or time.monotonic() > deadline:
            raise _GaveUp
        return watch

    sys.settrace(watch)
    try:
        return call()
    except _GaveUp:
        return otherwise
    finally:
        sys.settrace(previous)


def disagreement(
    evaluate: Evaluator,
    points: Vector,
    expected: Vector,
    box: Vector | None = None,
    tolerance: float = 0,
    claimed: float | None = None,
) -> str | None:
    """Describe the first point at which the device's value is not Python's, rounding aside.

    How much rounding matters there is measured, by moving the point a few units in its last place.
    `tolerance` is the function's solvers'. `claimed` is another kernel's value, to be judged instead.
    """
    limits = np.finfo(evaluate.runtime.dtype)
    nudges = np.random.default_rng(0).integers(-8, 9, (1 + _NEIGHBOURS, *points.shape))
    nudges[0] = 0
    nearby = points * (1 + nudges * float(limits.eps))
    if box is not None:
        nearby = np.clip(nearby, *box)
    found = evaluate(nearby.reshape(-1, points.shape[1])).reshape(-1, len(points)).astype(float)
    with np.errstate(all="ignore"):
        rounded = expected.astype(evaluate.runtime.dtype).astype(float)
        finite = expected[np.isfinite(rounded)]
        spread = np.median(abs(finite - np.median(finite))) if len(finite) else 0
        noise = np.nan_to_num(abs(found - found[0]), nan=0, posinf=np.inf).max(axis=0)
        allowed = 32 * noise + limits.eps * (256 * abs(rounded) + 1024 * spread) + 1e3 * limits.tiny
        allowed = allowed + _SOLVERS_SLACK * tolerance * (abs(rounded) + 0.01 * spread)
        found[0] = found[0] if claimed is None else claimed
        close = np.isfinite(rounded) & (abs(found[0] - rounded) <= allowed)
        # Overflow gives inf or NaN depending on the order of operations; both rank last.
        both_last = ~(rounded < np.inf) & (~(found < np.inf)).any(axis=0)
        wrong = ~(close | both_last | (found == rounded).any(axis=0))
    if not wrong.any():
        return None
    k = int(wrong.argmax())
    hint = "; dtype='float64' may mend that" if evaluate.runtime.dtype == np.float32 else ""
    x = np.array2string(points[k], threshold=8, precision=6)
    return f"the device gives {found[0, k]} where Python gives {expected[k]}, at {x}{hint}"


def _trusted_value(
    python: Callable[[Vector], float | None], point: Vector, program: Program, may_hang: bool
) -> float | None:
    """None where Python does not end, or where one of its solvers says that it has failed."""
    call = functools.partial(python, point)
    if may_hang:
        call = functools.partial(within_patience, call, None)
    if not program.tolerance:
        return call()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
        except np.linalg.LinAlgError:
            return None
    return (
        None
        if any(_SOLVERS_COMPLAINT.search(f"{w.category} {w.message}") for w in caught)
        else value
    )


def verify(
    evaluate: Evaluator,
    program: Program,
    points: Vector,
    python: Callable[[Vector], float | None],
    box: Vector | None = None,
) -> None:
    """Raise TraceError unless the device agrees with `python`, which is None where undefined."""
    # Where a loop on the device gave up, Python's may never end.
    gave_up = np.isnan(evaluate(points)) if program.may_give_up else np.zeros(len(points), bool)
    order = np.argsort(gave_up, kind="stable")
    points, gave_up = points[order], gave_up[order]
    values = [
        _trusted_value(python, point, program, doubtful)
        for point, doubtful in zip(points, gave_up, strict=True)
    ]
    if all(value is None for value in values) and gave_up.all():
        raise TraceError("a loop takes more turns than a kernel allows")
    if not gave_up[0] and repr(_trusted_value(python, points[0], program, False)) != repr(
        values[0]
    ):
        raise TraceError(
            "two calls at one point gave different values, so the function draws random "
            "numbers or depends on changing state"
        )
    defined = [k for k, value in enumerate(values) if value is not None]
    expected = np.array([values[k] for k in defined])
    complaint = (
        disagreement(evaluate, points[defined], expected, box, program.tolerance)
        if defined
        else None
    )
    if complaint:
        raise TraceError(complaint)
