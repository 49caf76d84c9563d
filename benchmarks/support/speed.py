"""How many times as fast as Python a function's fused kernel is, within its bounds."""

from typing import Any

import numpy as np

from clsolvers.device import discovery
from clsolvers.device.runtime import precision, runtime_for
from clsolvers.objective.compiling import CompiledObjective, compile_checked
from support.common import best_seconds

COPIES = 256


def times_python(fun: Any, bounds: Any, args: Any) -> float:
    def value(x: Any) -> Any:
        return fun(x, *args)

    box, device = np.transpose(bounds).astype(float), discovery.choose(None)
    points = np.random.default_rng(0).uniform(*box, (16, len(bounds)))
    runtime = runtime_for(device, precision(device, "float64"))
    # `compile_objective` knows no bounds, and would check the function outside its domain.
    program = compile_checked(value, fun, runtime, points, box, value, fused=True)
    compiled, many = CompiledObjective(program, device, runtime.dtype), np.tile(points, (COPIES, 1))
    times = best_seconds(
        {"python": lambda: list(map(value, points)), "ours": lambda: compiled(many)}, 3
    )
    return COPIES * times["python"] / times["ours"]
