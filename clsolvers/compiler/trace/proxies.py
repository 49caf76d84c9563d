"""Proxies for the modules, functions and objects that a traced function reaches."""

import inspect
import types
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import numpy as np

from clsolvers.compiler.library import python_builtins
from clsolvers.compiler.trace.origins import in_library
from clsolvers.compiler.trace.state import MISSING, Watch
from clsolvers.compiler.values.session import current


class Lifting(Protocol):
    """What proxies and library calls need of `lifting.Lifter`, which makes them."""

    watch: Watch

    def lift(self, value: Any) -> Any: ...
    def read(self, owner: object, key: Hashable, value: Any) -> Any: ...
    def copied(self, function: types.FunctionType) -> Callable[..., Any]: ...
    def invoker(self, proxy: "Proxy") -> Callable[..., Any]: ...


def unwrapped(value: Any) -> Any:
    if isinstance(value, Proxy):
        return value._proxy_target
    return tuple(map(unwrapped, value)) if type(value) is tuple else value


def is_function_proxy(value: Any) -> bool:
    return (
        isinstance(value, Proxy)
        and callable(value._proxy_target)
        and not isinstance(value._proxy_target, type)
    )


class Proxy:
    """Stands for a module, function, class or instance. Assignments stay in the proxy.

    Its own names are prefixed, so that they hide none of the user's.
    """

    __slots__ = ("__dict__", "_proxy_given", "_proxy_invoke", "_proxy_lifter", "_proxy_target")

    def __init__(self, lifter: Lifting, target: Any) -> None:
        self._proxy_lifter = lifter
        self._proxy_target = target
        self._proxy_given: dict[str, Any] = {}
        self._proxy_invoke: Callable[..., Any] | None = None
        lifter.watch.namespace(target, self.__dict__, self._proxy_given)

    def __getattr__(self, name: str) -> Any:
        lifter, target = self._proxy_lifter, self._proxy_target
        if name == "dtype" and python_builtins.is_scalar_type(target):
            return np.dtype(target)
        member = inspect.getattr_static(target, name, MISSING)
        of_class = member is not MISSING and name not in getattr(target, "__dict__", ())
        is_class = isinstance(target, type)
        if (of_class or is_class) and not in_library(target):
            bound = self._proxy_bind(member)
            if bound is not MISSING:
                return bound
        found = getattr(target, name)
        value = self.__dict__[name] = self._proxy_given[name] = lifter.read(target, name, found)
        return value

    def _proxy_bind(self, member: Any) -> Any:
        """What a member of the user's class gives when it is looked up on this proxy."""
        lift, is_class = self._proxy_lifter.lift, isinstance(self._proxy_target, type)
        if isinstance(member, types.FunctionType) and not is_class:
            return types.MethodType(lift(member), self)
        if isinstance(member, property) and not is_class:
            return lift(member.fget)(self)
        if isinstance(member, classmethod):
            return types.MethodType(
                lift(member.__func__), self if is_class else lift(type(self._proxy_target))
            )
        return MISSING

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self._proxy_invoke is None:
            self._proxy_invoke = self._proxy_lifter.invoker(self)
        return self._proxy_invoke(*args, **options)

    def __hash__(self) -> int:
        return hash(self._proxy_target)

    def __eq__(self, other: object) -> Any:
        return self._proxy_target == unwrapped(other)

    def __bool__(self) -> bool:
        return bool(self._proxy_target)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._proxy_target, dtype)


def _forwarded(name: str) -> Callable[..., Any]:
    def method(self: Proxy, *args: Any) -> Any:
        member = getattr(type(self._proxy_target), name, None)
        if member is None:
            raise TypeError(f"{type(self._proxy_target).__name__} has no {name}")
        if in_library(member) or not isinstance(member, types.FunctionType):
            return current().call(getattr(self._proxy_target, name), args, {})
        return self._proxy_lifter.lift(member)(self, *args)

    return method


for (
    _name
) in """getitem setitem len iter contains enter exit float neg lt le gt ge or ror add radd sub
    rsub mul rmul truediv rtruediv pow matmul rmatmul""".split():
    setattr(Proxy, f"__{_name}__", _forwarded(f"__{_name}__"))


class _Super:
    def __init__(self, start: type, proxy: Proxy) -> None:
        order = type(proxy._proxy_target).__mro__
        self._bases = order[order.index(start) + 1 :]
        self._proxy = proxy

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        proxy = own["_proxy"]
        member = next(vars(base)[name] for base in own["_bases"] if name in vars(base))
        bound = proxy._proxy_bind(member)
        return member.__get__(proxy._proxy_target) if bound is MISSING else bound


def super_stand_in(*args: Any) -> Any:
    start, instance = args or python_builtins.caller_of_super()
    if isinstance(instance, Proxy):
        return _Super(unwrapped(start), instance)
    return super(start, instance)
