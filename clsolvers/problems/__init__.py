"""Test problems: the suites of the papers, as plain NumPy functions.

May import `Problem` and `objective`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clsolvers import checks
from clsolvers.objective.box import MOST_VARIABLES, Vector
from clsolvers.problem import Problem
from clsolvers.problems.catalogue import CATALOGUE, SUITES, Entry

__all__ = ["get", "suite"]

_MOST_ROTATED = 2000


@dataclass(frozen=True, eq=False)
class _Moved:
    """`fun`, with its minimiser moved from `old` to `new`, and turned about it."""

    fun: Any
    old: Vector
    new: Vector
    rotation: Vector | None
    domain: Vector | None

    def __call__(self, x: Any) -> Any:
        offset = x - self.new
        z = (offset if self.rotation is None else self.rotation @ offset) + self.old
        if self.domain is None:
            return self.fun(z)
        # Beyond its own box this function has deeper minima, so it is continued by a wall.
        inside = np.clip(z, self.domain[0], self.domain[1])
        return self.fun(inside) + np.mean((z - inside) ** 2)


def get(
    name: str, dim: int | None = None, *, shift: int | None = None, rotate: int | None = None
) -> Problem:
    """A built-in problem.

    `shift` and `rotate` are seeds. The first moves the minimum to a random place in the middle 80%
    of the box; the second turns the function about its minimum. The least value stays the same.
    """
    checks.choice("name", name, CATALOGUE)
    entry = CATALOGUE[name]
    dim = entry.dim if dim is None else checks.whole("dim", dim, entry.least_dim, MOST_VARIABLES)
    if entry.dims and dim not in entry.dims:
        raise ValueError(
            f"dim: {name} exists for {', '.join(map(str, entry.dims))} variables, not {dim}"
        )
    bounds = np.broadcast_to(np.array(entry.bounds, float), (dim, 2))
    fun: Any = entry.fun
    if shift is not None or rotate is not None:
        fun = _moved(entry, bounds, shift, rotate)
        name += "".join(
            f"-{word}{seed}"
            for word, seed in (("shift", shift), ("rotate", rotate))
            if seed is not None
        )
    return Problem(fun, bounds, name=name, optimum=entry.optimum_for(dim))


def _moved(entry: Entry, bounds: Vector, shift: int | None, rotate: int | None) -> _Moved:
    dim, (low, high) = len(bounds), bounds.T
    old = new = entry.minimiser_for(dim)
    rotation = None
    if shift is not None:
        generator = np.random.default_rng([checks.whole("shift", shift, 0), 0])
        new = low + (high - low) * generator.uniform(0.1, 0.9, dim)
    if rotate is not None:
        if dim > _MOST_ROTATED:
            raise ValueError(f"rotate is limited to {_MOST_ROTATED:,} variables")
        generator = np.random.default_rng([checks.whole("rotate", rotate, 0), 1])
        q, r = np.linalg.qr(generator.standard_normal((dim, dim)))
        rotation = q * np.sign(np.diag(r))
    return _Moved(entry.fun, old, new, rotation, np.array([low, high]) if entry.confined else None)


def suite(
    name: str, dim: int | None = None, *, shift: int | None = None, rotate: int | None = None
) -> list[Problem]:
    """The problems of "yao", "ferreiro" or "kondo". Ferreiro's cases have their own dimensions."""
    checks.choice("name", name, SUITES)
    if dim is not None and name == "ferreiro":
        raise ValueError("dim: the cases of the ferreiro suite have dimensions of their own")
    return [
        get(case, own if dim is None else dim, shift=shift, rotate=rotate)
        for case, own in SUITES[name]
    ]
