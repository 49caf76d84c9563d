"""SciPy, pandas, lmfit and NumPy's submodules. A file is loaded only when its library is met.

Each file has a `TABLE` of stand-ins: by name for functions and classes, and as "Class.method" for
methods, whose object comes first. May import the rest of `library`, and what that may.
"""

import functools
import importlib
import types
from collections.abc import Callable
from typing import Any

_FILES = {
    **dict.fromkeys(("numpy.linalg", "scipy.linalg"), "linear_algebra"),
    **dict.fromkeys(("numpy.fft", "scipy.fft", "scipy.signal"), "signals"),
    **dict.fromkeys(("scipy.integrate._ivp", "scipy.integrate._odepack_py"), "odes"),
    "scipy.integrate": "integrals",
    "scipy.optimize": "roots",
    "scipy.interpolate": "curves",
    "scipy.spatial": "geometry",
    "scipy.special": "special",
    "scipy.stats": "distributions",
    "pandas": "frames",
    "lmfit": "parameters",
}
_CONTAINERS = ("pandas", "lmfit")  # their objects are made ours at once, to be written into later


@functools.cache
def _file_of(module: str) -> Any:
    prefix = module
    while prefix and prefix not in _FILES:
        prefix = prefix.rpartition(".")[0]
    return (
        importlib.import_module(f"clsolvers.compiler.library.foreign.{_FILES[prefix]}")
        if prefix
        else None
    )


def table_of(module: object) -> dict[str, Any]:
    return getattr(_file_of(str(module)), "TABLE", {})


def _is_container(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] in _CONTAINERS


def knows(kind: type) -> bool:
    """Whether the class, or one of its methods, has a stand-in."""
    return any(
        base.__name__ == key.partition(".")[0]
        for base in kind.__mro__
        for key in table_of(base.__module__)
    )


def wrapped(value: Any) -> Any:
    """Our stand-in for a container of pandas' or lmfit's; anything else as it is."""
    return _file_of(type(value).__module__).wrapped(value) if _is_container(type(value)) else value


def always_applies(function: Any) -> bool:
    """Whether its stand-in is wanted for plain arguments, too."""
    return _is_container(function)


def stand_in(function: Any, lift: Callable[[Any], Any]) -> Callable[..., Any] | None:
    """`lift` makes the user's own functions and data fit for tracing, where a library holds them."""
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", None)
    if name is None:
        owner, name = function, "__call__"
    if owner is None or isinstance(owner, type | types.ModuleType):
        module = str(getattr(owner if isinstance(owner, type) else function, "__module__", ""))
        name = getattr(function, "__qualname__", name)
        table = table_of("numpy.linalg" if (module, name) == ("numpy", "polyfit") else module)
        return table.get(f"{module.partition('.')[0]}.{name}") or table.get(name)
    for base in type(owner).__mro__:
        if found := table_of(base.__module__).get(f"{base.__name__}.{name}"):
            return functools.partial(found, *[lift] * _is_container(base), owner)
    return None
