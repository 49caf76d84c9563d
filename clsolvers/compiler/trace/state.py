"""Notices what outside state an objective changes, so that none is frozen into a constant.

A trace works on copies. Places that it changed are, in the next trace, given a `state` node or an
`Unusable` in place of their value. A counter or a log then compiles, as long as the result does
not depend on it.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NoReturn

import numpy as np

from clsolvers.compiler.values.session import current, here, refuse
from clsolvers.compiler.values.traced import result

Place = tuple[int, Hashable]  # a container's id, and a key within it
WHOLE = ("the whole container",)
MISSING: Any = object()


def changing(name: str) -> str:
    return f"the result depends on {name}, which changes from call to call"


class Unusable:
    """Stands for something that a kernel cannot use. Merely holding it does no harm."""

    def __init__(self, reason: str) -> None:
        self.__dict__["_reason"] = reason

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        refuse(self._reason)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()


for _name in """call bool len iter next getitem setitem contains enter eq ne lt le gt ge array float
    index format str add radd sub rsub mul rmul truediv setattr""".split():
    setattr(Unusable, f"__{_name}__", Unusable._refuse)


class Log(Unusable):
    """A container that grows from call to call: it may be added to, but not read."""

    def _ignore(self, *_: Any, **__: Any) -> "Log":
        return self

    append = extend = add = update = __setitem__ = __iadd__ = _ignore


def symbol(value: Any, name: str) -> Any:
    """What stands for the content of a place that changes."""
    if isinstance(value, int | float | np.number | np.ndarray) and np.size(value):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            node = current().graph.node("state", array.shape, (), here() + changing(name))
            return result(node.whole, array.shape, array.dtype.kind == "b")
    return Log(changing(name))


class Watch:
    """The copies that one run of the objective was given."""

    def __init__(self, known: frozenset[Place]) -> None:
        self.known = known
        self._checks: list[tuple[int, Callable[[], Iterable[Hashable]]]] = []

    def add(self, owner: object, changed_keys: Callable[[], Iterable[Hashable]]) -> None:
        self._checks.append((id(owner), changed_keys))

    def known_keys(self, owner: object) -> list[Any]:
        return [key for place, key in self.known if place == id(owner)]

    def forget_last(self) -> None:
        self._checks.pop()

    def namespace(self, owner: object, live: dict[Any, Any], given: dict[Any, Any]) -> None:
        self.add(owner, lambda: [k for k, v in live.items() if v is not given.get(k, MISSING)])

    def container(self, owner: object, copy: Any) -> None:
        """Watch a list or a dict."""

        def entries() -> dict[Any, Any]:
            return dict(copy if isinstance(copy, dict) else enumerate(copy))

        def changed_keys() -> list[Hashable]:
            now = entries()
            if now.keys() != before.keys():
                return [WHOLE]
            return [key for key, value in now.items() if value is not before[key]]

        before = entries()
        self.add(owner, changed_keys)

    def changes(self) -> set[Place]:
        return {(owner, key) for owner, changed_keys in self._checks for key in changed_keys()}
