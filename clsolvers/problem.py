"""A function together with its box."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from clsolvers import checks
from clsolvers.objective.box import read_bounds, read_integrality
from clsolvers.objective.constraints import read_constraints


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


def as_problem(
    fun: Any,
    bounds: Any,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    x0: Any = None,
) -> Problem:
    """Arguments that are given take the place of a `Problem`'s own."""
    if bounds is not None and x0 is not None:
        bounds = read_bounds(bounds, len(x0) if hasattr(x0, "__len__") else None)
    if not isinstance(fun, Problem):
        return Problem(fun, bounds, args=args, constraints=constraints, integrality=integrality)
    unconstrained = constraints is None or (
        isinstance(constraints, list | tuple) and not constraints
    )
    if bounds is None and integrality is None and unconstrained and not as_args(args):
        return fun
    return Problem(
        fun.fun,
        fun.bounds if bounds is None else bounds,
        name=fun.name,
        args=as_args(args) or fun.args,
        constraints=fun.constraints if unconstrained else constraints,
        integrality=fun.integrality if integrality is None else integrality,
    )
