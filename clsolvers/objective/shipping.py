"""Sends an objective to another process together with the user's own modules.

A worker may have no copy of those modules, or an old one, so they travel by value. What has to stay
a reference is compared on arrival.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import importlib.util
import io
import pickle
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from clsolvers._version import __version__
from clsolvers.objective.identity import LIBRARIES, codes_within, fingerprint


class DifferentFunctionError(RuntimeError):
    """This process cannot rebuild the function that was sent."""


@functools.cache
def _installed() -> tuple[str, ...]:
    own = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return (*own, *site.getsitepackages(), site.getusersitepackages())


def _is_own(name: object) -> bool:
    """Whether this is a module of Python source that the user may edit."""
    module = sys.modules.get(str(name))
    if module is None or str(name).partition(".")[0] == "clsolvers":
        return False
    members = vars(module)
    place = members.get("__file__") or next(iter(members.get("__path__", ())), "")
    is_source = place.endswith(".py") or Path(place).is_dir()
    return bool(place) and is_source and not place.startswith(_installed())


def _file_digest(name: str) -> str:
    file = Path(getattr(importlib.import_module(name), "__file__", None) or "")
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.suffix == ".py" else ""


def _imported_within(function: types.FunctionType) -> Iterator[str]:
    """The top-level packages that the function's own body imports."""
    for code in codes_within(function.__code__):
        ops = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
        for k, op in enumerate(ops):
            if op.opname == "IMPORT_NAME":
                level, members = ops[k - 2].argval, ops[k - 1].argval
                with contextlib.suppress(ImportError):
                    name = importlib.util.resolve_name(
                        "." * level + op.argval, function.__globals__.get("__package__")
                    )
                    package = name.partition(".")[0]
                    if package not in LIBRARIES:
                        __import__(name, fromlist=members or ())
                        yield package


def _fill(module: types.ModuleType, members: dict[str, Any]) -> None:
    vars(module).update(members)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Given `kept` names, a module is sent with those members alone."""

    def __init__(self, file: io.BytesIO, by_value: bool, kept: set[str] | None) -> None:
        super().__init__(file)
        self._by_value, self._kept = by_value, kept
        self.names: set[str] = set()  # that the code sent so far mentions
        self.imports: set[str] = set()  # own packages that it imports as it runs
        self.references: set[str] = set()  # modules that the receiver must have

    def reducer_override(self, value: Any) -> Any:
        is_module = isinstance(value, types.ModuleType)
        home = value.__name__ if is_module else getattr(value, "__module__", None)
        sent = self._by_value and _is_own(home)
        if is_module and sent:
            members = {
                name: member
                for name, member in vars(value).items()
                if name in ("__file__", "__package__", "__path__")
                or (not name.startswith("__") and (self._kept is None or name in self._kept))
            }
            if "__path__" in members:
                members["__path__"] = []  # a submodule that was not sent must not be found there
            return types.ModuleType, (home,), members, None, None, _fill
        if sent and isinstance(value, functools._lru_cache_wrapper):
            return _cached, (value.__wrapped__, value.cache_parameters())
        reduced = super().reducer_override(value)
        if isinstance(value, types.FunctionType) and reduced is not NotImplemented:
            self.imports.update(filter(_is_own, _imported_within(value)))
            for code in codes_within(value.__code__):
                self.names.update(code.co_names, (c for c in code.co_consts if isinstance(c, str)))
        is_named = is_module or isinstance(getattr(value, "__qualname__", None), str)
        if is_named and isinstance(home, str) and (is_module or reduced is NotImplemented):
            self.references.add(home)
        return reduced


@contextlib.contextmanager
def _own_code_by_value() -> Iterator[None]:
    known = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if name not in known and _is_own(name) and module.__name__ == name
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


@dataclass(frozen=True)
class Parcel:
    """`files` holds a digest of each installed module that the content refers to, and `identity`
    the content's fingerprint, if some of the user's own code had to be left behind."""

    pickled: bytes
    files: dict[str, str]
    identity: str | None
    imports_own_code: bool
    release: str = __version__

    def open(self) -> "Delivery":
        try:
            content, modules = pickle.loads(self.pickled)
            changed = [name for name, digest in self.files.items() if _file_digest(name) != digest]
        except Exception as error:
            raise DifferentFunctionError(f"it cannot load the objective ({error!r})") from error
        if self.release != __version__:
            changed.append("clsolvers")
        if changed:
            raise DifferentFunctionError(f"it has another version of {', '.join(changed)}")
        if self.identity not in (None, self.identity and fingerprint(content)):
            raise DifferentFunctionError("its copy of a module that could not be sent differs")
        return Delivery(content, modules)


class Delivery:
    def __init__(self, content: Any, modules: dict[str, types.ModuleType]) -> None:
        self.content, self._modules = content, modules
        self._displaced: dict[str, types.ModuleType] = {}
        self._users, self._lock = 0, threading.Lock()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[Any]:
        """Until the last thread has done, an `import` in the function's body finds the modules that
        came with it."""
        with self._lock:
            if not self._users:
                self._displaced = {n: sys.modules[n] for n in self._modules if n in sys.modules}
                sys.modules.update(self._modules)
            self._users += 1
        try:
            yield self.content
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    for name in self._modules:
                        sys.modules.pop(name, None)
                    sys.modules.update(self._displaced)


def _pack(content: Any, *, by_value: bool, whole_modules: bool) -> Parcel:
    """Pickles until what it sends mentions nothing that it has left out."""
    names: set[str] = set()
    imports: set[str] = set()
    while True:
        modules = {
            name: module
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] in imports
        }
        file = io.BytesIO()
        packer = _Packer(file, by_value, None if whole_modules else names)
        with _own_code_by_value() if by_value else contextlib.nullcontext():
            packer.dump((content, modules))
        if packer.imports <= imports and (whole_modules or packer.names <= names):
            break
        names, imports = names | packer.names, imports | packer.imports
    foreign = [
        name
        for name in packer.references & sys.modules.keys()
        if name.partition(".")[0] not in {*LIBRARIES, "clsolvers", "cloudpickle", "__main__"}
    ]
    files = {name: _file_digest(name) for name in foreign if not _is_own(name)}
    identity = fingerprint(content) if any(map(_is_own, foreign)) else None
    return Parcel(file.getvalue(), files, identity, bool(imports) or not by_value)


def pack(content: Any) -> Parcel:
    """Own modules go whole; failing that, with the members that the code names; failing that, as
    references."""
    for whole_modules in (True, False):
        with contextlib.suppress(Exception):
            return _pack(content, by_value=True, whole_modules=whole_modules)
    return _pack(content, by_value=False, whole_modules=True)
