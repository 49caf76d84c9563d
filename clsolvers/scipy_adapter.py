"""Lets `scipy.optimize.minimize` use clsolvers."""

import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from clsolvers import checks
from clsolvers.api import minimize
from clsolvers.result import MESSAGES, Result, Status

_UNUSED = """jac hess hessp tol ftol gtol xtol xatol fatol eps finite_diff_rel_step iprint maxls maxcor
    adaptive return_all""".split()
_RENAMED = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress", "rng": "seed"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method=`. SciPy's `options` are the keyword arguments of `clsolvers.minimize`.

    `maxfev`, `disp` and `rng` stand for `max_evals`, `progress` and `seed`. `maxiter` stops the search
    once `nit` has reached it. Derivatives and the tolerances of SciPy's own methods are not used.
    """
    from scipy.optimize import OptimizeResult

    def converted(result: Result) -> Any:
        return OptimizeResult(
            **{f.name: getattr(result, f.name) for f in fields(result) if f.name != "runs"}
        )

    def report(result: Result) -> Any:
        if maxiter is not None and result.nit >= maxiter:
            stopped_by_maxiter.append(True)
            return True
        if callback is None:
            return False
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return callback(intermediate_result=converted(result))
        return callback(result.x)

    maxiter, stopped_by_maxiter = options.pop("maxiter", None), list[bool]()
    if maxiter is not None:
        maxiter = checks.whole("maxiter", maxiter, 0)
    for unused in _UNUSED:
        options.pop(unused, None)
    for theirs, ours in _RENAMED.items():
        if (value := options.pop(theirs, None)) is not None:
            options[ours] = bool(value) if ours == "progress" else value
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True
        with_gradient = fun.fun  # type: ignore[attr-defined]

        def fun(x: Any, *args: Any) -> Any:
            return with_gradient(x, *args)[0]

    found = minimize(
        fun,
        bounds,
        x0=x0,
        args=args,
        constraints=constraints,
        callback=report if callback or maxiter is not None else None,
        **options,
    )
    if stopped_by_maxiter and found.message == MESSAGES[Status.CALLBACK]:
        spent = {"status": int(Status.FINISHED), "message": "Spent maxiter."}
        found = replace(found, success=options.get("target") is None, **spent)  # type: ignore[arg-type]
    return converted(found)
