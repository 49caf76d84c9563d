"""Root finders. A root's derivatives follow from the equation, and not from the iteration."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from clsolvers.compiler.library import control
from clsolvers.compiler.library.control import call_back, frozen
from clsolvers.compiler.library.factorisations import eliminate, side_by_side
from clsolvers.compiler.library.ufuncs import where
from clsolvers.compiler.values.session import accept_tolerance, refuse, unsupported
from clsolvers.compiler.values.traced import UNKNOWN_TEXT, is_complex, operand

Function = Callable[[Any], Any]
_MOST_TURNS = 200


def _bound(func: Any, args: Any) -> Function:
    args = args if isinstance(args, tuple) else (args,)
    return lambda x: call_back(lambda x: func(x, *args), x)


def _with_derivatives(f: Function, root: Any) -> Any:
    """For equations that are independent of each other."""
    root = frozen(root)
    value, slope = control.with_jacobian(lambda shift: f(root + shift), 0.0)
    return control.with_slope(root, value, -1 / slope[..., 0])


def _bracketed(f: Function, a: Any, b: Any, xtol: float, rtol: float) -> tuple[Any, Any]:
    """Chandrupatla's method: inverse quadratic interpolation where that is safe, and else bisection."""
    fa, fb = f(a), f(b)
    relative = np.maximum(rtol, 4 * control.epsilon())

    def step(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        a, fa, b, fb, share = state
        x = a + share * (b - a)
        fx = f(x)
        same_side = (fx > 0) == (fa > 0)
        c, fc, b, fb = (where(same_side, *pair) for pair in ((a, b), (fa, fb), (b, a), (fb, fa)))
        least = (xtol + relative * abs(x)) / 2 / abs(b - x)
        xi, phi = (x - b) / (c - b), (fx - fb) / (fc - fb)
        quadratic = fx / (fb - fx) * fc / (fb - fc) + (c - x) / (b - x) * fx / (fc - fx) * fb / (
            fc - fb
        )
        share = where((phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
        return (x, fx, b, fb, np.clip(share, least, 1 - least)), (least < 0.5) & (abs(fx) > 0)

    signs = np.sign(fa) * np.sign(fb)
    (a, fa, b, fb, _), _ = control.while_loop(
        step, (a, fa, b, fb, 0.5), signs < 0, most=_MOST_TURNS
    )
    return where(abs(fb) < abs(fa), b, a), np.logical_not(signs <= 0)


def _report(root: Any, converged: Any) -> SimpleNamespace:
    return SimpleNamespace(root=root, converged=converged)


def _brentq(
    f: Any,
    a: Any,
    b: Any,
    args: Any = (),
    xtol: float = 2e-12,
    rtol: float = 8.9e-16,
    maxiter: int = 100,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    accept_tolerance(max(xtol, rtol))
    bound = _bound(f, args)

    def scalar(x: Any) -> Any:
        return bound(x).reshape(())

    root, fails = _bracketed(scalar, operand(a) * 1.0, operand(b) * 1.0, xtol, rtol)
    root = control.fail_if(
        fails,
        ValueError("f(a) and f(b) must have different signs"),
        _with_derivatives(scalar, root),
    )
    return (root, _report(root, True)) if full_output else root


def _newton(
    func: Any,
    x0: Any,
    fprime: Any = None,
    args: Any = (),
    tol: float = 1.48e-8,
    maxiter: int = 50,
    fprime2: Any = None,
    x1: Any = None,
    rtol: float = 0.0,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """The secant method, or with derivatives Newton's or Halley's, from SciPy's starting points."""
    accept_tolerance(max(tol, rtol))
    f, x0 = _bound(func, args), operand(x0) * 1.0
    relative = np.maximum(rtol, 4 * control.epsilon())

    def step(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        x, before, f_before, is_done = state
        value = f(x)
        if fprime is None:
            move = value * (x - before) / (value - f_before)
        else:
            slope = _bound(fprime, args)(x)
            move = value / slope
            if fprime2 is not None:
                bend = move * _bound(fprime2, args)(x) / slope / 2
                move = where(abs(bend) < 1, move / (1 - bend), move)
        move = where(is_done | (value == 0), 0, move)
        is_done = abs(move) <= tol + relative * abs(x)
        return (x - move, x, value, is_done), np.any(~is_done & (move == move))

    first = (x0, x0, 0.0, False)
    if fprime is None:
        x1 = x0 * (1 + 1e-4) + where(x0 >= 0, 1e-4, -1e-4) if x1 is None else x1
        f0, f1 = f(x0), f(x1)
        swap = abs(f1) < abs(f0)
        first = (where(swap, x0, x1), where(swap, x1, x0), where(swap, f1, f0), False)
    (root, _, _, is_done), _ = control.while_loop(step, first, typical=6, most=maxiter)
    root = root if is_complex(root) else _with_derivatives(f, root)
    if disp:
        root = control.fail_if(~np.any(is_done), RuntimeError("Failed to converge"), root)
    return (root, _report(root, is_done)) if full_output else root


def _root_scalar(
    f: Any,
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
    options: Any = None,
) -> Any:
    if fprime is True or fprime2 is True:
        refuse(unsupported("root_scalar of a function that returns its derivative"))
    if bracket is not None and method not in ("newton", "secant", "halley"):
        return _brentq(
            f, bracket[0], bracket[1], args, xtol or 2e-12, rtol or 8.9e-16, full_output=True
        )[1]
    fprime = None if method == "secant" else fprime
    return _newton(
        f, x0, fprime, args, xtol or 1.48e-8, maxiter or 50, fprime2, x1, rtol or 0, True, False
    )[1]


def _solve_system(f: Function, x0: Any, xtol: float) -> tuple[Any, Any, Any]:
    """Newton's method, halving a step that does not lower the residuals. Returns the root, the
    residuals there, and whether it converged."""
    accept_tolerance(xtol)
    x0 = np.ravel(operand(x0)) * 1.0
    xtol = np.maximum(xtol, 8 * control.epsilon())

    def linearised(x: Any) -> tuple[Any, Any]:
        return control.with_jacobian(lambda x: f(x).ravel(), x)

    def divided(value: Any, jacobian: Any) -> Any:
        return (
            value / jacobian[0]
            if len(x0) == 1
            else eliminate(side_by_side(jacobian, value[:, None]))[0][:, 0]
        )

    def step(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        x, least, move, share, _ = state
        trial = x - move * share
        value, jacobian = linearised(trial)
        size, newton = np.sum(value * value), divided(value, jacobian)
        is_gain, length = size < least, np.sum(trial * trial)
        is_done = (np.sum(newton * newton) <= xtol * xtol * length) | (size == 0)
        # As MINPACK does, trust a first step no further than a hundred times the start.
        reach = np.minimum(
            100 * np.sqrt(where(length == 0, 1, length) / np.sum(newton * newton)), 1
        )
        x = where(is_done, trial - newton, where(is_gain, trial, x))
        share = where(is_gain, reach, share / 2)
        return (
            x,
            where(is_gain, size, least),
            where(is_gain, newton, move),
            share,
            is_done,
        ), ~is_done & (share > 1e-9)

    first = (x0, np.inf, np.zeros(len(x0)), 1.0, False)
    (root, *_, is_done), _ = control.while_loop(step, first, typical=5, most=_MOST_TURNS)
    root = frozen(root)
    value, jacobian = linearised(root)
    change = divided(control.change_of(value), frozen(jacobian))
    return root - where(change == change, change, 0), value, is_done


def _fsolve(
    func: Any,
    x0: Any,
    args: Any = (),
    fprime: Any = None,
    full_output: Any = 0,
    col_deriv: Any = 0,
    xtol: float = 1.49012e-8,
    *_: Any,
    **__: Any,
) -> Any:
    root, value, is_done = _solve_system(_bound(func, args), x0, xtol)
    return (root, {"fvec": value}, where(is_done, 1, 5), UNKNOWN_TEXT) if full_output else root


def _root(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: Any = None,
    **_: Any,
) -> Any:
    f = _bound((lambda *given: fun(*given)[0]) if jac is True else fun, args)
    if method != "hybr":
        refuse(unsupported(f"root's method {method!r}"))
    root, value, is_done = _solve_system(f, x0, tol or 1.49012e-8)
    return SimpleNamespace(x=root, fun=value, success=is_done, message=UNKNOWN_TEXT)


TABLE = {
    **dict.fromkeys(("brentq", "brenth", "bisect", "ridder"), _brentq),
    "newton": _newton,
    "root_scalar": _root_scalar,
    "fsolve": _fsolve,
    "root": _root,
}
