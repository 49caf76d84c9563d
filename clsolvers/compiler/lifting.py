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
import io
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from clsolvers.compiler import cells, functions, python_builtins
from clsolvers.compiler.session import LIBRARIES, current, package_of, refuse, unsupported
from clsolvers.compiler.state import MISSING, WHOLE, Unusable, Watch, changing, symbol
from clsolvers.compiler.values import Array, Traced, call_ufunc, from_cells, is_traced, plain

_IMMUTABLE = (
    *(int, float, complex, str, bytes, range, slice, frozenset, np.generic, np.dtype, enum.Enum),
    *(types.NoneType, types.EllipsisType, types.CodeType, Traced, Unusable),
)
_RANDOM = "the function draws random numbers; draw them once outside it, and capture the array"
_RANDOM_MODULES = ("random", "_random", "secrets", "uuid", "numpy.random")
_OUTSIDE_MODULES = frozenset(
    [
        "os",
        "posix",
        "nt",
        "io",
        "_io",
        "time",
        "datetime",
        "subprocess",
        "socket",
        "pathlib",
        "shutil",
        "tempfile",
        "logging",
        "threading",
        "_thread",
        "multiprocessing",
        "concurrent",
        "queue",
        "_queue",
        "ctypes",
        "_ctypes",
        "signal",
        "_signal",
        "sqlite3",
        "urllib",
        "http",
        "mmap",
        "asyncio",
    ]
)
_SEEDABLE = ("default_rng", "RandomState")
_FILE_FUNCTIONS = ("load", "loadtxt", "genfromtxt", "fromfile", "save", "savetxt", "read_csv")

Explore = Callable[[types.FunctionType, Callable[[], Any], tuple[Any, ...]], Any]


def _module_of(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__
    named = value if inspect.isroutine(value) or isinstance(value, type) else type(value)
    owner = getattr(named, "__objclass__", None) or type(getattr(named, "__self__", None))
    return str(
        getattr(named, "__module__", None)
        or ("" if inspect.isfunction(value) else owner.__module__)
    )


def _in_library(value: Any) -> bool:
    return package_of(_module_of(value)) in LIBRARIES and type(value) is not types.SimpleNamespace


def _objection(value: Any) -> str | None:
    """Why a kernel could not reproduce a use of this value."""
    module = _module_of(value)
    name = getattr(value, "__name__", "") if inspect.isroutine(value) else type(value).__name__
    if module in _RANDOM_MODULES or module.startswith("numpy.random.") or name == "rvs":
        return _RANDOM
    reads_files = name in _FILE_FUNCTIONS and _in_library(value)
    if package_of(module) in _OUTSIDE_MODULES or reads_files or isinstance(value, io.IOBase):
        return f"{module} reaches outside the function, which a kernel cannot do"
    return changing("an iterator") if isinstance(value, Iterator) else None


def unwrapped(value: Any) -> Any:
    if isinstance(value, Proxy):
        return value._target
    return tuple(map(unwrapped, value)) if type(value) is tuple else value


def _is_function_proxy(value: Any) -> bool:
    return (
        isinstance(value, Proxy) and callable(value._target) and not isinstance(value._target, type)
    )


class Proxy:
    """Stands for a module, function, class or instance. Assignments stay in the proxy."""

    __slots__ = ("__dict__", "_given", "_invoke", "_lifter", "_target")

    def __init__(self, lifter: "Lifter", target: Any) -> None:
        self._lifter = lifter
        self._target = target
        self._given: dict[str, Any] = {}
        self._invoke: Callable[..., Any] | None = None
        lifter.watch.namespace(target, self.__dict__, self._given)

    def __getattr__(self, name: str) -> Any:
        lifter, target = self._lifter, self._target
        if name == "dtype" and python_builtins.is_scalar_type(target):
            return np.dtype(target)
        member = inspect.getattr_static(target, name, MISSING)
        of_class = member is not MISSING and name not in getattr(target, "__dict__", ())
        is_class = isinstance(target, type)
        if (of_class or is_class) and not _in_library(target):
            bound = self._bind(member)
            if bound is not MISSING:
                return bound
        found = getattr(target, name)
        value = self.__dict__[name] = self._given[name] = lifter.read(target, name, found)
        return value

    def _bind(self, member: Any) -> Any:
        """What a member of the user's class gives when it is looked up on this proxy."""
        lift, is_class = self._lifter.lift, isinstance(self._target, type)
        if isinstance(member, types.FunctionType) and not is_class:
            return types.MethodType(lift(member), self)
        if isinstance(member, property) and not is_class:
            return lift(member.fget)(self)
        if isinstance(member, classmethod):
            return types.MethodType(
                lift(member.__func__), self if is_class else lift(type(self._target))
            )
        return MISSING

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self._invoke is None:
            self._invoke = self._lifter.invoker(self)
        return self._invoke(*args, **options)

    def __hash__(self) -> int:
        return hash(self._target)

    def __eq__(self, other: object) -> Any:
        return self._target == unwrapped(other)

    def __bool__(self) -> bool:
        return bool(self._target)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._target, dtype)


def _forwarded(name: str) -> Callable[..., Any]:
    def method(self: Proxy, *args: Any) -> Any:
        member = getattr(type(self._target), name, None)
        if member is None:
            raise TypeError(f"{type(self._target).__name__} has no {name}")
        if _in_library(member) or not isinstance(member, types.FunctionType):
            return self._lifter.call_library(getattr(self._target, name), args, {})
        return self._lifter.lift(member)(self, *args)

    return method


for _name in [
    "getitem",
    "setitem",
    "len",
    "iter",
    "contains",
    "enter",
    "exit",
    "float",
    "neg",
    "lt",
    "le",
    "gt",
    "ge",
    "or",
    "ror",
    "add",
    "radd",
    "sub",
    "rsub",
    "mul",
    "rmul",
    "truediv",
    "rtruediv",
    "pow",
    "matmul",
    "rmatmul",
]:
    setattr(Proxy, f"__{_name}__", _forwarded(f"__{_name}__"))


class _Super:
    def __init__(self, start: type, proxy: Proxy) -> None:
        self._bases = (lambda order: order[order.index(start) + 1 :])(type(proxy._target).__mro__)
        self._proxy = proxy

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        proxy = own["_proxy"]
        member = next(vars(base)[name] for base in own["_bases"] if name in vars(base))
        bound = proxy._bind(member)
        return member.__get__(proxy._target) if bound is MISSING else bound


def _super(*args: Any) -> Any:
    start, instance = args or python_builtins.caller_of_super()
    if isinstance(instance, Proxy):
        return _Super(unwrapped(start), instance)
    return super(start, instance)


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

    def __init__(self, watch: Watch, explore: Explore) -> None:
        self.watch = watch
        self._explore = explore
        self._lifted: dict[int, tuple[Any, Any]] = {}  # holds the original, to keep its id unique
        self._namespaces: dict[int, Any] = {}
        self.builtins = {
            **vars(builtins),
            **python_builtins.STAND_INS,
            **{kind.__name__: self.lift(kind) for kind in (float, int, complex)},
            **dict.fromkeys(("open", "input"), Unusable("a kernel cannot read or write files")),
            "print": Unusable("a kernel cannot print; report from a callback instead"),
            "__import__": lambda *args, **options: self.lift(__import__(*args, **options)),
            "isinstance": lambda value, kinds: isinstance(
                python_builtins.example_of(unwrapped(value)), unwrapped(kinds)
            ),
            "super": _super,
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
        if getattr(value, "__name__", None) in _SEEDABLE and _in_library(value):
            return lambda seed=None: refuse(_RANDOM) if seed is None else value(seed)
        if isinstance(value, type) and issubclass(value, BaseException):
            return value
        if not isinstance(value, types.ModuleType) and (reason := _objection(value)):
            return Unusable(reason)
        owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
        if owner is not None and not isinstance(owner, types.ModuleType):
            lifted_owner = self.lift(owner)
            if isinstance(value, types.MethodType) and not _in_library(owner):
                return types.MethodType(self.lift(value.__func__), lifted_owner)
            if not isinstance(lifted_owner, Proxy):
                return getattr(lifted_owner, value.__name__)
        if isinstance(value, type):
            keeps_identity = _in_library(value) or issubclass(value, tuple | enum.Enum)
            is_special = python_builtins.is_scalar_type(value) or value is np.vectorize
            return value if keeps_identity and not is_special else Proxy(self, value)
        if _in_library(value) and hasattr(value, "__setitem__") and hasattr(value, "copy"):
            return value.copy()  # a data frame, a masked array, a sparse matrix
        if _in_library(value) and package_of(_module_of(value)) not in ("numpy", "scipy"):
            return Proxy(self, value) if callable(value) or inspect.ismodule(value) else value
        return Proxy(self, value)

    def _array(self, value: Any) -> Any:
        inexact = value.dtype in (np.float64, np.complex128)
        duplicate = cells.plain_copy(value) if inexact else value.copy()
        before = duplicate.tobytes()
        self.watch.add(value, lambda: [WHOLE] if duplicate.tobytes() != before else [])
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

    def _copied(self, function: types.FunctionType) -> Callable[..., Any]:
        code, original = function.__code__, function.__globals__
        if id(original) not in self._namespaces:
            self._namespaces[id(original)] = _Globals(self, original)
        closure = tuple(map(self._cell, code.co_freevars, function.__closure__ or ()))
        defaults = self.lift(function.__defaults__)
        copied = types.FunctionType(code, self._namespaces[id(original)], None, defaults, closure)
        copied.__kwdefaults__ = self.lift(function.__kwdefaults__)
        return lambda *args, **options: self._explore(
            function, lambda: copied(*args, **options), (*args, *options.values())
        )

    def invoker(self, proxy: Proxy) -> Callable[..., Any]:
        """What calling the proxy does."""
        target = proxy._target
        if python_builtins.is_scalar_type(target):
            return functools.partial(python_builtins.convert, target)
        if isinstance(target, np.ufunc):
            return lambda *args, **options: call_ufunc(target, "__call__", args, options)
        if isinstance(ufunc := getattr(target, "__self__", None), np.ufunc):
            return lambda *args, **options: call_ufunc(ufunc, target.__name__, args, options)
        if target is np.vectorize:
            return lambda function, **_: functools.partial(functions.vectorized, function)
        if isinstance(target, np.vectorize):
            return functools.partial(functions.vectorized, self.lift(target.pyfunc))
        if _module_of(target).startswith("clsolvers.compiler."):
            return target  # type: ignore[no-any-return]
        if _in_library(target):
            return lambda *args, **options: self.call_library(target, args, options)
        if isinstance(target, types.FunctionType):
            return self._copied(target)
        if isinstance(target, type):
            return functools.partial(self._instantiate, target)
        return (
            functools.partial(_forwarded("__call__"), proxy)
            if not self._has_source(target)
            else (types.MethodType(self.lift(type(target).__call__), proxy))
        )

    @staticmethod
    def _has_source(instance: Any) -> bool:
        return isinstance(inspect.getattr_static(instance, "__call__", None), types.FunctionType)

    def _instantiate(self, kind: Any, *args: Any, **options: Any) -> Any:
        if kind.__new__ is not object.__new__ or not isinstance(kind.__init__, types.FunctionType):
            return kind(*args, **options)
        instance = Proxy(self, object.__new__(kind))
        self.watch.forget_last()  # it dies with this call, so its attributes are not state
        self._copied(kind.__init__)(instance, *args, **options)
        return instance

    def call_library(self, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        args = tuple(arg if _is_function_proxy(arg) else unwrapped(arg) for arg in args)
        options = {k: v if _is_function_proxy(v) else unwrapped(v) for k, v in options.items()}
        if function is np.empty or function is np.empty_like:
            function = np.zeros if function is np.empty else np.zeros_like
        name = functions.table_name(function)
        if name in ("math.fsum", "math.prod"):
            args = (list(args[0]), *args[1:])
        if not is_traced(args) and not is_traced(options):
            found = function(*plain(args), **{key: plain(v) for key, v in options.items()})
            return self._adopt(found, args)
        if name in functions.MOVERS:
            current().array_writes += name in ("fill", "fill_diagonal", "copyto")
            return functions.move(function, name, args, options)
        if name:
            out = options.pop("out", None)
            found = functions.FUNCTIONS[name](*args, **options)
            if out is None:
                return found
            out[...] = found
            return out
        return self._through_source(function, args, options)

    def _adopt(self, found: Any, args: tuple[Any, ...]) -> Any:
        """Let traced values be written into a library's result, but never into the user's data."""
        if type(found) in (list, tuple):
            return type(found)(self._adopt(item, args) for item in found)
        if type(found) is not np.ndarray or found.dtype not in (np.float64, np.complex128):
            return found
        ours = any(isinstance(a, Array) and np.may_share_memory(found, a.cells) for a in args)
        return from_cells(found if ours else cells.plain_copy(found))

    def _through_source(self, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        module = _module_of(function)
        label = (
            f"{module.partition('._')[0]}.{getattr(function, '__name__', type(function).__name__)}"
        )
        source = function
        if isinstance(function, types.MethodType):
            source, args = function.__func__, (self.lift(function.__self__), *args)
        elif hasattr(function, "__wrapped__") and not isinstance(function, types.FunctionType):
            source = function.__wrapped__  # NumPy's dispatchers, functools.cache, Numba
        elif self._has_source(function) and not inspect.isroutine(function):
            source, args = type(function).__call__, (self.lift(function), *args)
        standard = package_of(module) not in ("numpy", "scipy") and source is function
        if not _in_library(source):
            return self.lift(source)(*args, **options)
        calls = current().library_calls
        calls.append(label)
        try:
            if isinstance(source, types.FunctionType) and not standard:
                return self._copied(source)(*args, **options)
            if package_of(module) == "numpy" or hasattr(function, "__objclass__"):
                refuse(unsupported(label))
            return function(*args, **options)
        except Exception:
            refuse(unsupported(label))
        finally:
            calls.pop()
