"""`odeint` and `solve_ivp`. Each lane has its own step size, and lanes meet at the output times."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.complexes import join
from clsolvers.compiler.library.control import call_back, in_one_piece
from clsolvers.compiler.library.steppers import (
    DormandPrince853,
    Rodas,
    RungeKutta,
    Slope,
    Stepper,
    rms,
)
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse, unsupported
from clsolvers.compiler.values.traced import (
    UNKNOWN_TEXT,
    from_cells,
    is_complex,
    is_traced,
    operand,
    plain,
    to_cells,
)

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0
# An explicit method is held back by stability if its step times the fastest rate stays near 3.3.
_STIFF_PRODUCT, _STIFF_STEPS, _STEPS_WORTH_SWITCHING = 2.8, 15, 200
# At a loose tolerance the choice of steps shows in the value, so the gradient must follow it. At a
# tight one it does not, and its derivative is huge wherever the slope has a kink.
_TIGHT = 1e-6
_RUNNING, _FAILED, _STIFF = 0, 1, 2


class _Problem(NamedTuple):
    f: Slope
    start: Any
    end: Any
    y0: Any
    rtol: Any
    atol: Any
    max_step: Any
    first_step: Any


class _State(NamedTuple):
    t: Any
    y: Any
    slope: Any
    step: Any  # the size to try next
    was_rejected: Any
    status: Any
    stiff_steps: Any
    last: tuple[
        Any, Any, Any, list[Any]
    ]  # the time, size, first point and interpolant of the last step


def _first_step(p: _Problem, slope: Any, direction: Any, order: int) -> Any:
    """Hairer, Norsett and Wanner's rule, in their section II.4."""
    span, scale = abs(p.end - p.start), p.atol + abs(p.y0) * p.rtol
    size, speed = rms(p.y0 / scale), rms(slope / scale)
    trial = np.minimum(where((size < 1e-5) | (speed < 1e-5), 1e-6, 0.01 * size / speed), span)
    further = p.f(p.start + trial * direction, p.y0 + slope * (trial * direction))
    fastest = np.maximum(speed, rms((further - slope) / scale) / trial)
    step = where(
        fastest <= 1e-15, np.maximum(1e-6, trial * 1e-3), (0.01 / fastest) ** (1 / (order + 1))
    )
    return np.minimum(np.minimum(100 * trial, step), span)


def _integrate(
    p: _Problem, method: Stepper, times: Any, *, watches: bool = False
) -> tuple[Any, Any]:
    """The solution at ascending `times`, a row each, and the status at the end. Later rows are NaN
    once a lane has failed, or, if it `watches` for that, has found the problem stiff."""
    direction = where(p.end < p.start, -1.0, 1.0)
    eps, slope = control.epsilon(), p.f(p.start, p.y0)
    typical = math.ceil(
        3 * np.min(p.rtol) ** -0.2 / len(times)
    )  # steps between two times, as a guess
    is_tight = np.max(p.rtol) < _TIGHT
    p = p._replace(rtol=np.maximum(p.rtol, 100 * eps))
    step = p.first_step or _first_step(p, slope, direction, method.error_order)

    def is_behind(s: _State, time: Any) -> Any:
        return np.logical_and(s.status == _RUNNING, (time - s.t) * direction > 0)

    def attempt(s: _State, time: Any) -> tuple[_State, Any]:
        size = np.minimum(s.step, p.max_step)
        t = s.t + size * direction
        t = where((t - p.end) * direction > 0, p.end, t)
        h = t - s.t
        tried = method.attempt(
            p.f, s.t, s.y, s.slope, h, lambda y: p.atol + np.maximum(abs(s.y), abs(y)) * p.rtol
        )
        is_good = tried.error < 1
        factor = _SAFETY * np.exp(
            np.log(np.maximum(tried.error, 1e-30)) * (-1 / (method.error_order + 1))
        )
        growth = np.minimum(factor, where(s.was_rejected, 1, _MOST_FACTOR))
        size = abs(h) * where(is_good, growth, np.fmax(factor, _LEAST_FACTOR))
        size = control.frozen(size) if is_tight else size
        is_stuck = ~is_good & ~(size > 8 * eps * abs(s.t) + 1e-36)
        status, stiff_steps = where(is_stuck, _FAILED, _RUNNING), s.stiff_steps
        if watches:
            stiff_steps = np.maximum(
                stiff_steps + where(tried.stiffness > _STIFF_PRODUCT, 1, -0.25), 0
            )
            is_far = abs(p.end - t) > _STEPS_WORTH_SWITCHING * size
            status = where((stiff_steps > _STIFF_STEPS) & is_far, _STIFF, status)
        moved = (
            where(is_good, new, old)
            for new, old in ((t, s.t), (tried.y, s.y), (tried.slope, s.slope))
        )
        new = _State(
            next(moved),
            next(moved),
            next(moved),
            size,
            ~is_good,
            status,
            stiff_steps,
            (s.t, h, s.y, tried.dense),
        )
        return new, is_behind(new, time)

    def reach(s: _State, time: Any) -> tuple[_State, Any]:
        s, exhausted = control.while_loop(
            lambda s: attempt(s, time), s, is_behind(s, time), typical=typical
        )
        s = s._replace(status=where(exhausted & is_behind(s, time), _FAILED, s.status))
        began, h, y, dense = s.last
        found = y + method.interpolate(dense, (time - began) / h)
        is_known = (s.status == _RUNNING) & ((time - began) * direction >= 0)
        return s, where(is_known, found, np.nan)

    zeros = np.zeros(len(p.y0))
    last = (p.start, 1.0, p.y0, [zeros] * method.dense_count)
    first = _State(p.start, p.y0, slope, step, False, _RUNNING, 0.0, last)
    final, rows = control.scan(reach, first, times)
    return rows, final.status


def _solution(p: _Problem, method: str, times: Any) -> tuple[Any, Any]:
    """The rows, and whether all of them were reached."""
    if method in ("RK23", "RK45", "DOP853"):
        accept_tolerance(np.max(p.rtol) / 100)  # the steps are the same
        rows, status = _integrate(
            p, (DormandPrince853 if method == "DOP853" else RungeKutta)(method), times
        )
        return rows, status == _RUNNING
    if method not in ("LSODA", "Radau", "BDF"):
        refuse(unsupported(f"the method {method!r}"))
    accept_tolerance(max(np.max(p.rtol), min(np.max(p.atol), 1e-3)))
    if method != "LSODA":
        rows, status = _integrate(p, Rodas(), times)
        return rows, status == _RUNNING
    rows, status = _integrate(p, RungeKutta("RK45"), times, watches=True)
    is_stiff = status == _STIFF
    implicit, later = control.only_if(
        is_stiff,
        lambda zero: _integrate(p._replace(start=p.start + zero), Rodas(), times),
        (rows, status),
    )
    return implicit, later == _RUNNING


def _problem(
    slope: Callable[[Any, Any], Any], start: Any, end: Any, y0: Any, *settings: Any
) -> tuple[_Problem, Callable[[Any], Any]]:
    """A real problem, with a complex one's parts end to end, and what undoes that along a last axis."""
    y0 = np.atleast_1d(operand(y0))
    n, has_parts = len(y0), is_complex(y0)
    if is_traced(settings[:2]):
        refuse("an ODE solver's tolerances must not depend on the variables")

    def to_real(y: Any) -> Any:
        y = np.concatenate([y.real, y.imag]) if has_parts else y
        return in_one_piece(y) if len(y) > control.MOST_IN_REGISTERS else y

    def from_real(y: Any) -> Any:
        return join(y[..., :n], y[..., n:]) if has_parts else y

    def f(t: Any, y: Any) -> Any:
        return to_real(np.broadcast_to(call_back(slope, t, from_real(y)).ravel(), (n,)))

    rtol, atol, *others = map(plain, settings)
    if has_parts:
        accept_tolerance(np.max(rtol))
    limits = (np.tile(each, 1 + has_parts) if np.ndim(each) else each for each in (rtol, atol))
    return _Problem(
        f, operand(start) * 1.0, operand(end) * 1.0, to_real(y0 * 1.0), *limits, *others
    ), from_real


def _odeint(
    func: Any,
    y0: Any,
    t: Any,
    args: Any = (),
    Dfun: Any = None,
    col_deriv: Any = 0,
    full_output: Any = 0,
    *,
    rtol: Any = None,
    atol: Any = None,
    h0: float = 0,
    hmax: float = 0,
    tfirst: bool = False,
    **_: Any,
) -> Any:
    def slope(time: Any, y: Any) -> Any:
        return func(time, y, *args) if tfirst else func(y, time, *args)

    t = operand(t)
    tolerances = (1.49012e-8 if each is None else each for each in (rtol, atol))
    p = _problem(slope, t[0], t[-1], y0, *tolerances, hmax or np.inf, h0)[0]
    rows = _solution(p, "LSODA", t * 1.0)[0]
    return (rows, {"message": "Integration successful."}) if full_output else rows


class _Ends:
    """Stands for values at the solver's own steps, of which only the first and the last are known."""

    def __init__(self, ends: Any) -> None:
        self._ends = ends

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) < self._ends.ndim and keys[0] is not Ellipsis:
            return _Ends(self._ends[key])
        return self._ends[key] if type(keys[-1]) is int and keys[-1] in (0, -1) else self._refuse()

    def __iter__(self) -> Iterator[Any]:
        return map(_Ends, self._ends) if self._ends.ndim > 1 else self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        refuse(
            "the number of solve_ivp's steps depends on the variables; pass t_eval, or dense_output=True"
        )

    __array__ = __len__ = __getattr__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __add__ = _refuse


class _Solution:
    """What `solve_ivp` returns. Each part is integrated for when it is first read."""

    t_events = y_events = None
    message = UNKNOWN_TEXT

    def __init__(
        self, p: _Problem, from_real: Callable[[Any], Any], method: str, t_eval: Any
    ) -> None:
        self._p, self._from_real, self._method = p, from_real, method
        self._times = None if t_eval is None else operand(t_eval) * 1.0

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    @functools.cached_property
    def _found(self) -> tuple[Any, Any]:
        first = [self._p.start] if self._times is None else self._times
        rows, success = _solution(self._p, self._method, np.append(operand(first), self._p.end))
        return self._from_real(rows).T, success

    @property
    def t(self) -> Any:
        return (
            _Ends(operand([self._p.start, self._p.end]))
            if self._times is None
            else from_cells(np.array(to_cells(self._times)))
        )

    @functools.cached_property
    def y(self) -> Any:
        return _Ends(self._found[0]) if self._times is None else self._found[0][:, :-1]

    @property
    def success(self) -> Any:
        return self._found[1]

    @property
    def status(self) -> Any:
        return self.success - 1.0

    def sol(self, t: Any) -> Any:
        """Traced times must be in the order of integration; any that are not give NaN."""
        times = np.atleast_1d(operand(t)) * 1.0
        p, order = self._p, np.arange(len(times))
        if not is_traced(times):
            order = np.argsort(
                -times if not is_traced((p.start, p.end)) and p.end < p.start else times
            )
        inside = np.clip(times[order], np.minimum(p.start, p.end), np.maximum(p.start, p.end))
        rows = self._from_real(_solution(p, self._method, inside)[0])[np.argsort(order)]
        return rows.T if np.ndim(operand(t)) else rows[0]


def _solve_ivp(
    fun: Any,
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    max_step: Any = np.inf,
    first_step: Any = None,
    **_: Any,
) -> _Solution:
    if events is not None:
        refuse(unsupported("solve_ivp with events"))

    def slope(t: Any, y: Any) -> Any:
        return fun(t, y[:, None] if vectorized else y, *(() if args is None else args))

    start, end = t_span
    p, from_real = _problem(slope, start, end, y0, rtol, atol, max_step, first_step)
    return _Solution(p, from_real, getattr(method, "__name__", method), t_eval)


TABLE = {"odeint": _odeint, "solve_ivp": _solve_ivp}
