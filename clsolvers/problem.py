"""A function together with its box."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from clsolvers import checks
from clsolvers.box import read_bounds, read_integrality
from clsolvers.constraints import read_constraints


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


@dataclass(frozen=True, eq=False)
class Problem:
    """What to minimise. `optimum` is the least value, if known: sweeps measure errors from it."""

    fun: Callable[..., Any] = field(repr=False)
    bounds: Any = field(repr=False)
    _: KW_ONLY
    name: str = ""
    args: tuple[Any, ...] = field(default=(), repr=False)
    optimum: float | None = None
    constraints: Any = field(default=(), repr=False)
    integrality: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of a 1-D array, not {self.fun!r}")
        pairs = read_bounds(self.bounds)
        read_constraints(self.constraints, len(pairs))
        read_integrality(self.integrality, len(pairs))
        if self.optimum is not None:
            checks.real("optimum", self.optimum, -float("inf"), float("inf"), "()")
        named = getattr(self.fun, "func", self.fun)
        name = self.name or getattr(named, "__name__", type(named).__name__)
        object.__setattr__(self, "name", str(name))
        object.__setattr__(self, "bounds", [(low, high) for low, high in pairs.tolist()])
        object.__setattr__(self, "args", as_args(self.args))

    @property
    def dim(self) -> int:
        return len(self.bounds)

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.args)
