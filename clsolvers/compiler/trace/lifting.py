"""Gives a traced function stand-ins for everything that it can reach.

`math.exp(x)`, `float(x)` and `np.zeros(n)` cannot be overloaded. Instead of patching them, the
function is copied with other globals, in which modules, functions and objects are proxies and data
are copies. The originals are never touched, so other threads and later calls see no change.
"""

import builtins
import collections
import copy
import enum
import functools
import inspect
import types
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from clsolvers.compiler.library import foreign, functions, python_builtins
from clsolvers.compiler.trace import joins, python_loops, rewriting
from clsolvers.compiler.trace.library_calls import call_library
from clsolvers.compiler.trace.origins import (
    RANDOM,
    has_python_call,
    in_library,
    module_of,
    objection,
)
from clsolvers.compiler.trace.proxies import Proxy, super_stand_in, unwrapped
from clsolvers.compiler.trace.state import WHOLE, Unusable, Watch, symbol
from clsolvers.compiler.values import cells
from clsolvers.compiler.values.session import package_of, refuse
from clsolvers.compiler.values.traced import Traced, call_ufunc, from_cells, to_cells

_IMMUTABLE = (
    *(int, float, complex, str, bytes, range, slice, frozenset, np.generic, np.dtype, enum.Enum),
    *(types.NoneType, types.EllipsisType, types.CodeType, Traced, Unusable),
)
_SEEDABLE = ("default_rng", "RandomState")

Explore = Callable[[types.FunctionType, Callable[[], Any], tuple[Any, ...]], Any]


class _Globals(dict[str, Any]):
    """A module's globals, lifted as they are first read."""

    def __init__(self, lifter: "Lifter", original: dict[str, Any]) -> None:
        names = ("__name__", "__package__", "__spec__")
        self._given = {name: original[name] for name in names if name in original}
        self._given["__builtins__"] = lifter.builtins
        super().__init__(self._given)
        self._lifter = lifter
        self._original = original
        lifter.watch.namespace(original, self, self._given)

    def __missing__(self, name: str) -> Any:
        value = self._lifter.read(self._original, name, self._original[name])
        self[name] = self._given[name] = value
        return value


class Lifter:
    """The stand-ins for one run of the objective."""

    def __init__(self, watch: Watch, explore: Explore, with_joins: bool) -> None:
        self._with_joins = with_joins
        self.watch = watch
        self._explore = explore
        self._lifted: dict[int, tuple[Any, Any]] = {}  # holds the original, to keep its id unique
        self._namespaces: dict[int, Any] = {}
        self.builtins = {
            **vars(builtins),
            **python_builtins.STAND_INS,
            **{kind.__name__: self.lift(kind) for kind in (float, int, complex)},
            **dict.fromkeys(("open", "input"), Unusable("a kernel cannot read or write files")),
            "__import__": lambda *args, **options: self.lift(__import__(*args, **options)),
            "isinstance": lambda value, kinds: isinstance(
                python_builtins.example_of(unwrapped(value)), unwrapped(kinds)
            ),
            rewriting.JOINS: joins,
            rewriting.LOOPS: python_loops,
            "super": super_stand_in,
        }

    def read(self, owner: object, key: Hashable, value: Any) -> Any:
        """The stand-in for `value`, found under `key` in `owner`."""
        if self.watch.known and (id(owner), key) in self.watch.known:
            return symbol(
                value, f"`{key}`" if isinstance(key, str) else "an element of a container"
            )
        return self.lift(value)

    def lift(self, value: Any) -> Any:
        if isinstance(value, _IMMUTABLE) or type(value) is Proxy:
            return value
        if id(value) in self._lifted:
            return self._lifted[id(value)][1]
        if (id(value), WHOLE) in self.watch.known:
            return self._keep(value, symbol(value, f"a captured {type(value).__name__}"))
        return self._keep(value, self._stand_in(value))

    def _keep(self, value: Any, stand_in: Any) -> Any:
        self._lifted[id(value)] = (value, stand_in)
        return stand_in

    def _stand_in(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return self._array(value)
        if (wrapper := foreign.wrapped(value)) is not value:
            return wrapper
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")):
            return getattr(value, "_make", tuple)(map(self.lift, value))
        if isinstance(value, list | dict):
            return self._container(value)
        if isinstance(value, set | collections.deque | bytearray):
            duplicate = copy.copy(value)
            self.watch.add(value, lambda: [WHOLE] if duplicate != value else [])
            return duplicate
        if isinstance(value, functools.partial):
            keywords = {key: self.lift(item) for key, item in value.keywords.items()}
            return functools.partial(self.lift(value.func), *self.lift(value.args), **keywords)
        if getattr(value, "__name__", None) in _SEEDABLE and in_library(value):
            return lambda seed=None: refuse(RANDOM) if seed is None else value(seed)
        if isinstance(value, type) and issubclass(value, BaseException):
            return value
        if not isinstance(value, types.ModuleType) and (reason := objection(value)):
            return Unusable(reason)
        owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
        if owner is not None and not isinstance(owner, types.ModuleType):
            lifted_owner = self.lift(owner)
            if isinstance(value, types.MethodType) and not in_library(owner):
                return types.MethodType(self.lift(value.__func__), lifted_owner)
            if not isinstance(lifted_owner, Proxy):
                return getattr(lifted_owner, value.__name__)
        if isinstance(value, type):
            keeps_identity = in_library(value) or issubclass(value, tuple | enum.Enum)
            is_special = (
                python_builtins.is_scalar_type(value)
                or value is np.vectorize
                or foreign.knows(value)
            )
            return value if keeps_identity and not is_special else Proxy(self, value)
        if in_library(value) and hasattr(value, "__setitem__") and hasattr(value, "copy"):
            return value.copy()  # a data frame, a masked array, a sparse matrix
        if in_library(value) and package_of(module_of(value)) not in ("numpy", "scipy"):
            is_known = callable(value) or inspect.ismodule(value) or foreign.knows(type(value))
            return Proxy(self, value) if is_known else value
        return Proxy(self, value)

    def _array(self, value: Any) -> Any:
        inexact = value.dtype in (np.float64, np.complex128)
        duplicate = cells.plain_copy(value) if inexact else value.copy()
        if inexact and (stale := self.watch.known_keys(value)):
            duplicate.flat[stale] = to_cells(
                symbol(duplicate.real.flat[stale], "a captured ndarray")
            )
        before = duplicate.copy()

        def changed_keys() -> list[Hashable]:
            """Elements that are never written stay plain data."""
            if duplicate.tobytes() == before.tobytes():
                return []
            if not inexact:
                return [WHOLE]
            old, new = (a.ravel().view(np.int64).reshape(a.size, -1) for a in (before, duplicate))
            return list(np.flatnonzero((old != new).any(axis=1)).tolist())

        self.watch.add(value, changed_keys)
        return from_cells(duplicate)

    def _container(self, value: Any) -> Any:
        duplicate = self._keep(value, copy.copy(value))
        for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
            duplicate[key] = self.read(value, key, item)
        self.watch.container(value, duplicate)
        return duplicate

    def _cell(self, name: str, original: types.CellType) -> types.CellType:
        if name == "__class__":
            return original
        if id(original) not in self._namespaces:
            cell = self._namespaces[id(original)] = types.CellType()
            try:
                content = original.cell_contents
            except ValueError:  # not assigned yet
                return cell
            given = cell.cell_contents = self.read(original, name, content)
            self.watch.add(original, lambda: [name] if cell.cell_contents is not given else [])
        found: types.CellType = self._namespaces[id(original)]
        return found

    def copied(self, function: types.FunctionType) -> Callable[..., Any]:
        code, original = function.__code__, function.__globals__
        if id(original) not in self._namespaces:
            self._namespaces[id(original)] = _Globals(self, original)
        closure = tuple(map(self._cell, code.co_freevars, function.__closure__ or ()))
        defaults = self.lift(function.__defaults__)
        if self._with_joins and not in_library(function):
            code = rewriting.with_joins(code)
        copied = types.FunctionType(code, self._namespaces[id(original)], None, defaults, closure)
        copied.__kwdefaults__ = self.lift(function.__kwdefaults__)
        return lambda *args, **options: self._explore(
            function, lambda: copied(*args, **options), (*args, *options.values())
        )

    def invoker(self, proxy: Proxy) -> Callable[..., Any]:
        """What calling the proxy does."""
        target = unwrapped(proxy)
        if python_builtins.is_scalar_type(target):
            return functools.partial(python_builtins.convert, target)
        if isinstance(target, np.ufunc):
            if getattr(np, target.__name__, None) is not target:
                foreign.table_of("scipy.special")
            return lambda *args, **options: call_ufunc(target, "__call__", args, options)
        if isinstance(ufunc := getattr(target, "__self__", None), np.ufunc):
            return lambda *args, **options: call_ufunc(ufunc, target.__name__, args, options)
        if target is np.vectorize:
            return lambda function, **_: functools.partial(functions.vectorized, function)
        if isinstance(target, np.vectorize):
            return functools.partial(functions.vectorized, self.lift(target.pyfunc))
        if module_of(target).startswith("clsolvers.compiler."):
            return target  # type: ignore[no-any-return]
        if in_library(target):
            return lambda *args, **options: call_library(self, target, args, options)
        if isinstance(target, types.FunctionType):
            return self.copied(target)
        if isinstance(target, type):
            return functools.partial(self._instantiate, target)
        if has_python_call(target):
            return types.MethodType(self.lift(type(target).__call__), proxy)
        return lambda *args, **options: call_library(self, target, args, options)

    def _instantiate(self, kind: Any, *args: Any, **options: Any) -> Any:
        if kind.__new__ is not object.__new__ or not isinstance(kind.__init__, types.FunctionType):
            return kind(*args, **options)
        instance = Proxy(self, object.__new__(kind))
        self.watch.forget_last()  # it dies with this call, so its attributes are not state
        self.copied(kind.__init__)(instance, *args, **options)
        return instance
