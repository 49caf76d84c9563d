"""Each problem's box and minimum, and the suites."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from clsolvers.objective.box import Vector
from clsolvers.problems import ferreiro, yao


@dataclass(frozen=True)
class Entry:
    """`optimum` and `minimiser` are mappings by dimension where they depend on it irregularly."""

    fun: Callable[[Vector], Any]
    bounds: Any
    optimum: float | Mapping[int, float] = 0.0
    minimiser: Any = 0.0
    dim: int = 30
    fixed: bool = False  # exists only in `dim` variables
    least_dim: int = 1
    optimum_per_variable: float = 0.0
    confined: bool = False  # has deeper minima outside its box

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimensions in which the problem exists; empty for any."""
        if isinstance(self.optimum, Mapping):
            return tuple(self.optimum)
        return (self.dim,) if self.fixed else ()

    def optimum_for(self, dim: int) -> float:
        least = self.optimum[dim] if isinstance(self.optimum, Mapping) else self.optimum
        return least + dim * self.optimum_per_variable

    def minimiser_for(self, dim: int) -> Vector:
        point = self.minimiser[dim] if isinstance(self.minimiser, Mapping) else self.minimiser
        return np.broadcast_to(np.array(point, float), dim).copy()


def de_jong_3(x: Vector) -> Any:
    """Our reading of a formula that is garbled in the paper of Kondo, Tanaka and Tanji."""
    return np.sum(np.abs(x - 1))


def _planar(fun: Any, bounds: Any, optimum: float, minimiser: tuple[float, float]) -> Entry:
    return Entry(fun, bounds, optimum, minimiser, dim=2, fixed=True)


def _shekel(fun: Any, optimum: float, minimiser: tuple[float, ...]) -> Entry:
    return Entry(fun, (0, 10), optimum, minimiser, dim=4, fixed=True)


_MICHALEWICZ = (
    *(2.20290552, 1.570796327, 1.284991571, 1.92305847, 1.720469773),
    *(1.570796327, 1.454413971, 1.756086521, 1.655717417, 1.570796327),
)

_YAO = {
    "ackley": Entry(yao.ackley, (-30, 30)),
    "griewank": Entry(yao.griewank, (-600, 600)),
    "penalty1": Entry(yao.penalty1, (-50, 50), minimiser=-1),
    "penalty2": Entry(yao.penalty2, (-50, 50), minimiser=1),
    "quartic": Entry(yao.quartic, (-1.28, 1.28)),
    "rastrigin": Entry(yao.rastrigin, (-5.12, 5.12)),
    "rosenbrock": Entry(yao.rosenbrock, (-30, 30), minimiser=1, least_dim=2),
    "schwefel-1.2": Entry(yao.schwefel_1_2, (-100, 100)),
    "schwefel-2.22": Entry(yao.schwefel_2_22, (-10, 10)),
    "schwefel-2.21": Entry(yao.schwefel_2_21, (-100, 100)),
    "sphere": Entry(yao.sphere, (-100, 100)),
    "step": Entry(yao.step, (-100, 100)),
}

CATALOGUE = {
    **_YAO,
    "schwefel": Entry(
        ferreiro.schwefel, (-512, 512), -418.98288727243374, 420.968746359, dim=32, confined=True
    ),
    "branin": _planar(ferreiro.branin, (-20, 20), 5 / (4 * np.pi), (np.pi, 2.275)),
    "cosine-mixture": Entry(ferreiro.cosine_mixture, (-1, 1), dim=4, optimum_per_variable=-0.1),
    "dekkers-aarts": _planar(
        ferreiro.dekkers_aarts, (-20, 20), -24776.51834231769, (0, 14.945112152)
    ),
    "easom": _planar(ferreiro.easom, (-10, 10), -1, (np.pi, np.pi)),
    "exponential": Entry(ferreiro.exponential, (-1, 1), -1, dim=4),
    "goldstein-price": _planar(ferreiro.goldstein_price, (-2, 2), 3, (0, -1)),
    "himmelblau": _planar(ferreiro.himmelblau, (-6, 6), 0, (3, 2)),
    "levy-montalvo": Entry(yao.levy_montalvo, (-10, 10), minimiser=-1, dim=10),
    "langerman": Entry(
        ferreiro.langerman,
        (0, 10),
        {2: -1.080938457651012, 5: -0.9649999197933317},
        {
            2: (9.68107071, 0.666651543),
            5: (8.073999889, 8.777000851, 3.467003737, 1.863013063, 6.707995136),
        },
        dim=5,
        confined=True,
    ),
    "michalewicz": Entry(
        ferreiro.michalewicz,
        (0, np.pi),
        {2: -1.8013034100985532, 5: -4.6876581790881495, 10: -9.660151715641343},
        {dim: _MICHALEWICZ[:dim] for dim in (2, 5, 10)},
        dim=10,
        confined=True,
    ),
    "rosenbrock-2.048": Entry(yao.rosenbrock, (-2.048, 2.048), minimiser=1, dim=4, least_dim=2),
    "salomon": Entry(ferreiro.salomon, (-100, 100), dim=10),
    "six-hump-camel": _planar(
        ferreiro.six_hump_camel,
        ((-3, 3), (-2, 2)),
        -1.0316284534898774,
        (-0.089842013, 0.712656403),
    ),
    "shubert": _planar(
        ferreiro.shubert, (-10, 10), -186.7309088310239, (-7.083506408, 4.858056879)
    ),
    "shekel-5": _shekel(ferreiro.shekel_5, -10.153199679058227, (4.000037153, 4.000133277) * 2),
    "shekel-7": _shekel(
        ferreiro.shekel_7, -10.40294056681866, (4.000572916, 4.000689366, 3.999489709, 3.999606159)
    ),
    "shekel-10": _shekel(
        ferreiro.shekel_10,
        -10.536409816692043,
        (4.000746532, 4.000592934, 3.999663398, 3.999509801),
    ),
    "foxholes": Entry(
        ferreiro.foxholes,
        (-5, 15),
        {2: -12.119008379753584, 5: -10.405617238992436},
        {
            2: (8.02406532, 9.146534042),
            5: (8.024914889, 9.151725757, 5.113927812, 7.620860953, 4.564088394),
        },
        dim=5,
    ),
    "sphere-5.12": Entry(yao.sphere, (-5.12, 5.12), dim=20),
    "de-jong-3": Entry(de_jong_3, (-2.048, 2.048), minimiser=1, dim=20),
    "rosenbrock-5.12": Entry(yao.rosenbrock, (-5.12, 5.12), minimiser=1, dim=20, least_dim=2),
}

_FERREIRO = {  # in the order of the paper's table 8
    "schwefel": (8, 16, 32, 64, 128, 256, 512),
    "ackley": (30, 100, 200, 400),
    "branin": (2,),
    "cosine-mixture": (2, 4),
    "dekkers-aarts": (2,),
    "easom": (2,),
    "exponential": (4,),
    "goldstein-price": (2,),
    "griewank": (100, 200, 400),
    "himmelblau": (2,),
    "levy-montalvo": (2, 5, 10),
    "langerman": (2, 5),
    "michalewicz": (2, 5, 10),
    "rastrigin": (100, 400),
    "rosenbrock-2.048": (4,),
    "salomon": (10,),
    "six-hump-camel": (2,),
    "shubert": (2,),
    "shekel-5": (4,),
    "shekel-7": (4,),
    "shekel-10": (4,),
    "foxholes": (2, 5),
}

SUITES = {
    "yao": [(name, 30) for name in _YAO],
    "ferreiro": [(name, dim) for name, dims in _FERREIRO.items() for dim in dims],
    "kondo": [(name, 20) for name in ("sphere-5.12", "de-jong-3", "rosenbrock-5.12")],
}
