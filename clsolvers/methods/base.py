"""What every method has."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from clsolvers import checks
from clsolvers.compiler.program import Program, Use
from clsolvers.search.context import Context, Round
from clsolvers.search.populations.teams import TeamKernels

MOST_SEARCHES = 1 << 23  # a search's index must be exact in float32


@dataclass(frozen=True, kw_only=True)
class Method:
    """`population` counts the searches that run at once.

    `kernel` is the method's file in kernels_cl/methods, and `form` the way in which that evaluates
    the objective. `helpers` are further files whose kernels it launches. With `teams`, it can also lay
    its members side by side.
    """

    name: ClassVar[str]
    kernel: ClassVar[str] = ""
    form: ClassVar[Use] = "full"
    helpers: ClassVar[tuple[str, ...]] = ()
    keeps_waves: ClassVar[bool] = False
    prefers_host: ClassVar[bool] = False  # it takes so few evaluations that compiling cannot pay
    teams: ClassVar[TeamKernels | None] = None
    population: int | None = None

    def __post_init__(self) -> None:
        self._whole("population", 1, MOST_SEARCHES)

    def round(self, context: Context) -> Round:
        raise NotImplementedError

    @property
    def may_overlap(self) -> bool:
        """Whether further rounds may run beside one that waits for the host."""
        return self.population is None and not self.keeps_waves

    def objection(self, program: Program | None) -> str | None:
        """Why the method cannot minimise this objective, which is None if the host evaluates it."""
        return None

    def options(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        return {
            f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default
        }

    def _is_set(self, option: str) -> bool:
        return getattr(self, option) is not None or getattr(type(self), option) is not None

    def _whole(self, option: str, least: int = 1, most: float = math.inf) -> None:
        if self._is_set(option):
            object.__setattr__(
                self, option, checks.whole(option, getattr(self, option), least, most)
            )

    def _flag(self, option: str) -> None:
        if self._is_set(option):
            checks.flag(option, getattr(self, option))

    def _real(self, option: str, low: float, high: float, ends: str = "[]") -> None:
        if self._is_set(option):
            object.__setattr__(
                self, option, checks.real(option, getattr(self, option), low, high, ends)
            )


@dataclass(frozen=True, kw_only=True)
class SteppedMethod(Method):
    """A method that polls along the axes. Steps are fractions of each variable's range."""

    step: float = 0.05
    min_step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._real("step", 0, 1, "(]")
        self._real("min_step", 0, self.step, "(]")

    def step_options(self, context: Context) -> dict[str, float]:
        return {
            "step": self.step,
            "min_step": self.min_step or min(context.resolution, self.step / 2),
        }


@dataclass
class Incumbent:
    """The best value when a round began."""

    merit: float = math.inf


@dataclass
class Stagnation:
    """Notices when a population's best value has stopped falling."""

    best: float = math.inf
    since: int = 0

    def lasted(self, best: float, step: int) -> int:
        if best < self.best:
            self.best, self.since = best, step
        return step - self.since
