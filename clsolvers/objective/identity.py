"""A digest of an objective's code and data, by which stores notice that it has changed."""

import dis
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from clsolvers.compiler.values.session import package_of
from clsolvers.objective.box import Vector

# Stored digests depend on these lists, and on the names of our own classes and their fields where
# an objective holds them. None of these may change, which is why the compiler has its own lists.
LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "pandas", "matplotlib", "sympy", "mpmath", "sklearn", "xarray"),
    *("numba", "jax", "jaxlib", "torch", "tensorflow", "dask", "distributed", "astropy"),
}
_MUTATORS = frozenset(
    "append extend insert pop remove clear update add setdefault sort reverse setattr next".split()
)
_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")


def fingerprint(*parts: Any) -> str:
    """Equal for the same code and data in any process. Comments and file names do not count, nor
    do counters and logs that the code itself updates."""
    digest = _Digest()
    digest.add(parts)
    return digest.hash.hexdigest()[:32]


def codes_within(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_within(constant)


@functools.lru_cache(1024)
def _updated_names(function_code: types.CodeType) -> frozenset[str]:
    """Outside names that are assigned, appended to, or written through an index."""
    names = set()
    for code in codes_within(function_code):
        ops = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
        for k, op in enumerate(ops):
            after = ops[k + 1 : k + 3]
            own = op.opname.endswith("DEREF") and op.argval not in function_code.co_freevars
            appended = any(
                a.opname.startswith(("LOAD_METHOD", "LOAD_ATTR")) and a.argval in _MUTATORS
                for a in after[:1]
            )
            indexed = any(a.opname in ("STORE_SUBSCR", "COPY") and a.arg != 1 for a in after[1:])
            if not own and (
                op.opname in _STORES or (op.opname in _LOADS and (appended or indexed))
            ):
                names.add(op.argval)
    return frozenset(names)


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[int, Any] = {}

    def _write(self, *pieces: object) -> None:
        self.hash.update(repr(pieces).encode())

    def add(self, value: Any) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, int | float | complex | str | bytes | range):
            self._write(value)
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self._write(value.dtype.str, value.shape)
            self.hash.update(value.tobytes())
        elif isinstance(value, tuple):
            self._items(value)
        elif isinstance(value, os.PathLike):
            self._write(os.fspath(value))
        elif id(value) in self._seen:
            self._write("again")
        else:
            self._seen[id(value)] = value
            self._add_object(value)

    def _items(self, items: Any) -> None:
        self._write(len(items))
        for item in items:
            self.add(item)

    def _add_object(self, value: Any) -> None:
        named = value if isinstance(value, type) or hasattr(value, "__qualname__") else type(value)
        module = (
            value.__name__
            if isinstance(value, types.ModuleType)
            else getattr(named, "__module__", "")
        )
        if isinstance(value, list | dict | np.ndarray):
            self._items(list(value.items()) if isinstance(value, dict) else list(value))
        elif isinstance(value, set | frozenset):
            self._items(sorted(map(fingerprint, value)))
        elif isinstance(value, functools.partial):
            self._items((value.func, value.args, value.keywords))
        elif isinstance(value, types.MethodType):
            self._items((value.__func__, value.__self__))
        elif isinstance(value, property | staticmethod | classmethod):
            self.add(value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, types.CodeType):
            constants = [c for k, c in enumerate(value.co_consts) if k or not isinstance(c, str)]
            self._items((value.co_code, value.co_names, *constants))
        elif isinstance(value, types.ModuleType):
            self._write(module)
        elif package_of(module) in LIBRARIES or (
            package_of(module) == "clsolvers" and named is value
        ):
            self._add_library_object(value, named)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            members = [item for base in value.__mro__[:-1] for item in vars(base).items()]
            self._items(
                [
                    m
                    for m in members
                    if not m[0].startswith("_")
                    or m[0] == "__call__"
                    or (not m[0].startswith("__") and callable(m[1]))
                ]
            )
        else:
            self._add_instance(value)

    def _add_library_object(self, value: Any, named: Any) -> None:
        """Libraries' code is known by its name, so that upgrading them changes nothing."""
        self._write(getattr(value, "__name__", None) or named.__name__)
        if hasattr(value, "to_numpy") and named is not value:
            self._items((value.to_numpy(), list(getattr(value, "columns", ()))))
        elif hasattr(value, "__wrapped__") or hasattr(value, "pyfunc"):
            self.add(getattr(value, "__wrapped__", None) or value.pyfunc)
        elif isinstance(value, types.SimpleNamespace) or (
            named is not value and named.__module__.startswith(("scipy", "numpy.poly"))
        ):
            self._add_attributes(value, frozenset())

    def _add_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        self._items((code, function.__defaults__, function.__kwdefaults__))
        updated = _updated_names(code)
        names = sorted({name for inner in codes_within(code) for name in inner.co_names} - updated)
        reached = [function.__globals__[name] for name in names if name in function.__globals__]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name not in updated and "empty" not in repr(cell).rpartition(": ")[2][:5]:
                reached.append(cell.cell_contents)
        for value in reached:
            self.add(value)
            if isinstance(value, types.ModuleType) and package_of(value.__name__) not in LIBRARIES:
                self._items([vars(value)[name] for name in names if name in vars(value)])

    def _add_instance(self, instance: Any) -> None:
        kind = type(instance)
        self.add(kind)
        methods = [
            member
            for base in kind.__mro__
            for name, member in vars(base).items()
            if isinstance(member, types.FunctionType)
            and (name == "__call__" or not name.startswith("__"))
        ]
        self._add_attributes(
            instance, frozenset().union(*(_updated_names(m.__code__) for m in methods))
        )

    def _add_attributes(self, instance: Any, updated: frozenset[str]) -> None:
        slots = [name for base in type(instance).__mro__ for name in getattr(base, "__slots__", ())]
        names = sorted(
            {*getattr(instance, "__dict__", ()), *slots} - updated - {"__dict__", "__weakref__"}
        )
        self._items([(name, getattr(instance, name, None)) for name in names])


# Fingerprints hold bytecode, so they can be compared only within one of these.
PYTHON = "{}.{}".format(*sys.version_info)


def gives_again(
    evaluate: Callable[[Vector], float], x: Any, stored: float, scale: float, rounding: float = 1e-9
) -> bool:
    """Whether a function still has a value that was stored. Near zero, rounding is measured
    against `scale`, the size of its values elsewhere."""
    with np.errstate(all="ignore"):
        value = evaluate(np.array(x, np.float64))
    floor = rounding * 1e-5 * abs(scale) if np.isfinite(scale) else 0
    return bool(np.isclose(value, stored, rtol=rounding, atol=floor, equal_nan=True))
