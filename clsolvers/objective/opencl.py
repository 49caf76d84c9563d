"""Objectives that the user writes in OpenCL C."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clsolvers.compiler.trace import tracer
from clsolvers.compiler.values.traced import is_traced
from clsolvers.objective.compiling import CompiledObjective

MOST_OPENCL_VARIABLES = 16_384  # the point is a private array, and large ones crash runtimes


@dataclass(frozen=True)
class OpenCLObjective:
    """An objective written in OpenCL C, as `real objective(const real *x, int n)`.

    `real` is float or double, following `dtype`. Calling this object evaluates one point.
    """

    source: str

    def __post_init__(self) -> None:
        if not isinstance(self.source, str) or "objective" not in self.source:
            raise ValueError(
                "source must be OpenCL C defining `real objective(const real *x, int n)`"
            )

    def __call__(self, x: Any) -> Any:
        return self.on(None, None)(x)

    def on(self, device: Any, dtype: Any) -> "_BoundSource":
        return _BoundSource(self.source, device, dtype)


@dataclass(frozen=True)
class _BoundSource:
    source: str
    device: Any
    dtype: Any
    _compiled: dict[int, "CompiledObjective"] = field(default_factory=dict)

    def __call__(self, x: Any) -> Any:
        if len(x) > MOST_OPENCL_VARIABLES:
            raise ValueError(
                f"An OpenCLObjective is limited to {MOST_OPENCL_VARIABLES:,} variables"
            )
        return tracer.external(self.source, x) if is_traced(x) else self._evaluate(x)

    def _evaluate(self, x: Any) -> float:
        if len(x) not in self._compiled:
            program = tracer.trace(self, len(x), lambda: None)
            self._compiled[len(x)] = CompiledObjective(program, self.device, self.dtype)
        return float(self._compiled[len(x)](np.asarray(x)[None])[0])
