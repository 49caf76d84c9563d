"""Tells the user's code from libraries', and both from what a kernel could never do."""

import inspect
import io
import types
from collections.abc import Iterator
from typing import Any

from clsolvers.compiler.trace.state import changing
from clsolvers.compiler.values.session import LIBRARIES, package_of

RANDOM = "the function draws random numbers; draw them once outside it, and capture the array"
_RANDOM_MODULES = ("random", "_random", "secrets", "uuid", "numpy.random")
_OUTSIDE_MODULES = frozenset(
    """os posix nt io _io time datetime subprocess socket pathlib shutil tempfile logging
        threading _thread multiprocessing concurrent queue _queue ctypes _ctypes signal
        _signal sqlite3 urllib http mmap asyncio""".split()
)
_FILE_FUNCTIONS = ("load", "loadtxt", "genfromtxt", "fromfile", "save", "savetxt", "read_csv")


def module_of(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__
    named = value if inspect.isroutine(value) or isinstance(value, type) else type(value)
    owner = getattr(named, "__objclass__", None) or type(getattr(named, "__self__", None))
    return str(
        getattr(named, "__module__", None)
        or ("" if inspect.isfunction(value) else owner.__module__)
    )


def in_library(value: Any) -> bool:
    return package_of(module_of(value)) in LIBRARIES and type(value) is not types.SimpleNamespace


def objection(value: Any) -> str | None:
    """Why a kernel could not reproduce a use of this value."""
    module = module_of(value)
    name = getattr(value, "__name__", "") if inspect.isroutine(value) else type(value).__name__
    if module in _RANDOM_MODULES or module.startswith("numpy.random.") or name == "rvs":
        return RANDOM
    reads_files = name in _FILE_FUNCTIONS and in_library(value)
    if package_of(module) in _OUTSIDE_MODULES or reads_files or isinstance(value, io.IOBase):
        return f"{module} reaches outside the function, which a kernel cannot do"
    return changing("an iterator") if isinstance(value, Iterator) else None


def has_python_call(instance: Any) -> bool:
    return isinstance(inspect.getattr_static(instance, "__call__", None), types.FunctionType)
