"""Lets `scipy.optimize.minimize` use clsolvers."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from clsolvers.api import minimize
from clsolvers.result import Result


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

    `maxfev` and `disp` stand for `max_evals` and `progress`. Derivatives and `tol` are not used.
    """
    from scipy.optimize import OptimizeResult

    def converted(result: Result) -> Any:
        return OptimizeResult(
            **{f.name: getattr(result, f.name) for f in fields(result) if f.name != "runs"}
        )

    def report(result: Result) -> Any:
        assert callback
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return callback(intermediate_result=converted(result))
        return callback(result.x)

    for unused in ("jac", "hess", "hessp", "tol"):
        options.pop(unused, None)
    for theirs, ours in (("maxfev", "max_evals"), ("disp", "progress")):
        if theirs in options:
            options[ours] = options.pop(theirs)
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
        callback=report if callback else None,
        **options,
    )
    return converted(found)
