"""Calls a library's function: as it is, from our tables, or through its own Python source."""

import contextlib
import inspect
import types
import warnings
from typing import Any

import numpy as np

from clsolvers.compiler.library import foreign, functions, movers
from clsolvers.compiler.trace.origins import has_python_call, in_library, module_of
from clsolvers.compiler.trace.proxies import Lifting, is_function_proxy, unwrapped
from clsolvers.compiler.values import cells
from clsolvers.compiler.values.session import current, package_of, refuse, unsupported
from clsolvers.compiler.values.traced import (
    Array,
    Wrapper,
    from_cells,
    is_traced,
    operand,
    plain,
    shape_of,
)

_IN_PLACE = ("fill", "fill_diagonal", "copyto", "ndarray.sort")


def call_library(
    lifter: Lifting, function: Any, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    args = tuple(arg if is_function_proxy(arg) else unwrapped(arg) for arg in args)
    if isinstance(function, type) and module_of(function).startswith("lmfit"):
        args = unwrapped(args)  # a Model reads its function's signature
    options = {k: v if is_function_proxy(v) else unwrapped(v) for k, v in options.items()}
    if function is np.empty or function is np.empty_like:
        function = np.zeros if function is np.empty else np.zeros_like
    name = functions.table_name(function)
    written = args[0] if name in _IN_PLACE and args else options.get("out")
    if isinstance(written, Array):
        current().before_writing(written.cells)
    if name in ("math.fsum", "math.prod"):
        args = (list(args[0]), *args[1:])
    ours = None if name else foreign.stand_in(function, lifter.lift)
    if ours and foreign.always_applies(function):
        return ours(*args, **options)
    if not is_traced(args) and not is_traced(options):
        with contextlib.suppress(_DependsOnVariablesError):
            found = _as_it_is(function, args, options)
            return lifter.lift(found) if foreign.knows(type(found)) else _adopt(found, args)
    if ours:
        return ours(*args, **options)
    if _is_solver(function):
        refuse(unsupported(_label(function)))
    if name and args and isinstance(args[0], Wrapper) and (own := args[0].version_of(name)):
        return own(*args[1:], **options)
    if name in movers.MOVERS:
        return movers.move(function, name, args, options)
    if name:
        out = options.pop("out", None)
        found = functions.FUNCTIONS[name](*args, **options)
        if out is None:
            return found
        out[...] = found
        return out
    return _through_source(lifter, function, args, options)


class _DependsOnVariablesError(Exception):
    pass


def _is_solver(function: Any) -> bool:
    """Whether it may call back from compiled code, which no exception can pass quietly."""
    module = module_of(function)
    return (
        module.startswith(("scipy.optimize._", "scipy.integrate._"))
        and inspect.isfunction(function)
        and bool({"func", "fun", "f", "F"} & {*function.__code__.co_varnames[:1]})
    )


def _as_it_is(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """A solver is run for real, until its callback turns out to depend on the variables."""
    options = {key: plain(value) for key, value in options.items()}
    if not (_is_solver(function) and args and callable(args[0])):
        return function(*plain(args), **options)
    obstacles: list[BaseException] = []
    zeros: list[Any] = []

    def watched(*given: Any) -> Any:
        if not obstacles:
            try:
                value = current().region(lambda: operand(args[0](*map(from_cells, given))))
                zeros[:] = [np.zeros(shape_of(value))]
                if not is_traced(value):
                    return value
                obstacles.append(_DependsOnVariablesError())
            except BaseException as obstacle:
                obstacles.append(obstacle)
        return zeros[0] if zeros else np.zeros(np.broadcast_shapes(*map(np.shape, given[:2])))

    try:
        with warnings.catch_warnings(action="ignore"):
            found = function(watched, *plain(args[1:]), **options)
    finally:
        if obstacles:
            raise obstacles[0]
    return found


def _label(function: Any) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    return f"{module_of(function).partition('._')[0]}.{name}"


def _adopt(found: Any, args: tuple[Any, ...]) -> Any:
    """Let traced values be written into a library's result, but never into the user's data."""
    if type(found) in (list, tuple):
        return type(found)(_adopt(item, args) for item in found)
    if type(found) is not np.ndarray or found.dtype not in (np.float64, np.complex128):
        return found
    ours = any(isinstance(a, Array) and np.may_share_memory(found, a.cells) for a in args)
    return from_cells(found if ours else cells.plain_copy(found))


def _through_source(
    lifter: Lifting, function: Any, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    module = module_of(function)
    label = _label(function)
    source = function
    if isinstance(function, types.MethodType):
        source, args = function.__func__, (lifter.lift(function.__self__), *args)
    elif hasattr(function, "__wrapped__") and not isinstance(function, types.FunctionType):
        source = function.__wrapped__  # NumPy's dispatchers, functools.cache, Numba
    elif has_python_call(function) and not inspect.isroutine(function):
        source, args = type(function).__call__, (lifter.lift(function), *args)
    standard = package_of(module) not in ("numpy", "scipy") and source is function
    if not in_library(source):
        return lifter.lift(source)(*args, **options)
    calls = current().library_calls
    calls.append(label)
    try:
        if isinstance(source, types.FunctionType) and not standard:
            return lifter.copied(source)(*args, **options)
        if package_of(module) == "numpy" or hasattr(function, "__objclass__"):
            refuse(unsupported(label))
        return function(*args, **options)
    except Exception:
        refuse(unsupported(label))
    finally:
        calls.pop()
