"""Calls a library's function: as it is, from our tables, or through its own Python source."""

import inspect
import types
from typing import Any

import numpy as np

from clsolvers.compiler.library import functions, movers
from clsolvers.compiler.trace.origins import has_python_call, in_library, module_of
from clsolvers.compiler.trace.proxies import Lifting, is_function_proxy, unwrapped
from clsolvers.compiler.values import cells
from clsolvers.compiler.values.session import current, package_of, refuse, unsupported
from clsolvers.compiler.values.traced import Array, from_cells, is_traced, plain

_IN_PLACE = ("fill", "fill_diagonal", "copyto", "ndarray.sort")


def call_library(
    lifter: Lifting, function: Any, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    args = tuple(arg if is_function_proxy(arg) else unwrapped(arg) for arg in args)
    options = {k: v if is_function_proxy(v) else unwrapped(v) for k, v in options.items()}
    if function is np.empty or function is np.empty_like:
        function = np.zeros if function is np.empty else np.zeros_like
    name = functions.table_name(function)
    written = args[0] if name in _IN_PLACE and args else options.get("out")
    if isinstance(written, Array):
        current().before_writing(written.cells)
    if name in ("math.fsum", "math.prod"):
        args = (list(args[0]), *args[1:])
    if not is_traced(args) and not is_traced(options):
        found = function(*plain(args), **{key: plain(v) for key, v in options.items()})
        return _adopt(found, args)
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
    label = f"{module.partition('._')[0]}.{getattr(function, '__name__', type(function).__name__)}"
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
