"""One descent by a trust region, on the unit cube. It can propose while values are outstanding."""

import math
from typing import NamedTuple

import numpy as np

from clsolvers.methods.surrogate.model import fit, least_in_box
from clsolvers.objective.box import Vector

# Tuned on the first instances of COCO's bbob suite.
_NEARBY = 2.5  # radii
_LEAST_COVER = 0.45  # of a direction by nearby points, for a failure to be blamed on the radius
_SHRINKAGE = 0.7
_RESHAPING = 0.3


class Proposal(NamedTuple):
    point: Vector
    base: float = math.nan  # the centre's value, for a step that the model promises to gain by
    promised: float = 0.0
    length: float = 0.0


class Region:
    """The region is `shape` times a ball. It follows the curvature, so that valleys look round."""

    def __init__(self, centre: Vector, radius: float, generator: np.random.Generator) -> None:
        self.dim = dim = len(centre)
        self.centre, self.value, self.radius = centre, math.inf, radius
        self.points, self.values = np.empty((0, dim)), np.empty(0)
        self.shape, self.inverse = np.eye(dim), np.eye(dim)
        self.curvature = np.zeros((dim, dim))
        self._generator = generator
        self._design = [centre, *(centre + radius * np.diag(np.where(centre + radius <= 1, 1, -1)))]
        self._has_failed = False
        self.pending: list[Proposal] = []
        self.trail: list[float] = []  # the least value after each result
        self._most = min(int(0.75 * (dim + 1) * (dim + 2)) + 2, 60 + 4 * dim)

    def propose(self) -> Proposal:
        with np.errstate(all="ignore"):
            try:
                proposal = self._next()
            except np.linalg.LinAlgError:
                proposal = self._along(self._direction())
        self.pending.append(proposal)
        return proposal

    def _direction(self) -> Vector:
        return self._generator.normal(size=self.dim) / math.sqrt(self.dim)

    def _local(self, points: Vector) -> Vector:
        return (points - self.centre) @ self.inverse.T / self.radius

    def _next(self) -> Proposal:
        if self._design:
            return Proposal(self._design.pop(0))
        if len(self.values) <= self.dim:
            return self._along(self._direction())
        z = self._local(self.points)
        near = np.argsort(np.sum(z * z, axis=1))[1 : 1 + self._most]
        z, rises = z[near], self.values[near] - self.value
        scale = np.median(abs(rises)) or 1.0
        model = fit(z, rises / scale, self.curvature)
        if not np.isfinite(model.curvature).all() or not np.isfinite(model.slope).all():
            self.radius /= 2
            return self._along(self._direction())
        self.curvature = model.curvature
        awaited = self._local(np.array([each.point for each in self.pending]).reshape(-1, self.dim))
        radius, reach = self.radius, 1.0
        if self._has_failed:
            self._has_failed = False
            direction, cover = _least_covered(np.vstack([z, awaited]))
            if cover < _LEAST_COVER:
                return self._along(direction * (1 if model.slope @ direction < 0 else -1))
            reach = _SHRINKAGE
            self.radius *= reach
        elif len(awaited):
            reach = 2 ** self._generator.uniform(-1, 1)
        frame = self.shape * radius
        step = least_in_box(model, reach, frame, self.centre)
        length = math.sqrt(step @ step)
        if length < 1e-6:
            self.radius *= 0.2
            return self._along(self._direction())
        if len(awaited) and np.sum((awaited - step) ** 2, axis=1).min() < (0.6 * length) ** 2:
            direction = self._direction()
            return self._along((step + 0.7 * max(length, 0.3) * direction) * radius / self.radius)
        if length < 0.02:
            self.radius *= 0.2
            self._has_failed = True
        promised = -float(model.at(step)) * scale
        proposal = Proposal(
            np.clip(self.centre + frame @ step, 0, 1), self.value, promised, length * radius
        )
        self._reshape()
        return proposal

    def _along(self, z: Vector) -> Proposal:
        """A point that only informs the model: on the other side, if that is more within the cube."""
        move = self.shape @ z * self.radius
        excess = [
            np.sum(np.maximum(abs(self.centre + sign * move - 0.5) - 0.5, 0)) for sign in (1, -1)
        ]
        if min(excess) > 0:
            self.radius *= 0.9
        return Proposal(np.clip(self.centre + (move if excess[0] <= excess[1] else -move), 0, 1))

    @property
    def reach(self) -> float:
        return self.radius * float(abs(self.shape).max())

    def _reshape(self) -> None:
        sizes, axes = np.linalg.eigh(self.curvature)
        sizes = abs(sizes)
        if not sizes.max() > 0:
            return
        logs = np.log(np.maximum(sizes, sizes.max() / 1000))
        stretch = np.exp(-_RESHAPING / self.dim * (logs - logs.mean()))
        change = axes * stretch @ axes.T
        self.shape = self.shape @ change
        self.inverse = axes / stretch @ axes.T @ self.inverse
        self.curvature = change @ self.curvature @ change

    def learn(self, proposal: Proposal, value: float) -> None:
        self.pending = [each for each in self.pending if each is not proposal]
        if math.isfinite(value) and not (self.points == proposal.point).all(axis=1).any():
            self.points = np.vstack([self.points, proposal.point])
            self.values = np.append(self.values, value)
        is_gain = value < self.value
        if is_gain:
            self.centre, self.value = proposal.point, value
        self.trail.append(self.value)
        if not proposal.length:
            return
        ratio = (proposal.base - value) / max(proposal.promised, 1e-300)
        if is_gain and ratio > 0.1:
            self.radius = max(self.radius / 2, proposal.length * (2 if ratio > 0.7 else 1))
        elif not ratio > 0.1 and proposal.length < 1.05 * self.radius:
            self.radius, self._has_failed = max(self.radius / 2, proposal.length), True
        self.radius = min(self.radius, 0.5 * math.sqrt(self.dim))


def _least_covered(z: Vector) -> tuple[Vector, float]:
    """The direction of which nearby points say least, and how far they reach along it."""
    radii = np.sqrt(np.sum(z * z, axis=1))
    w = z * ((radii < _NEARBY) / np.maximum(radii, 1))[:, None]
    sizes, axes = np.linalg.eigh(w.T @ w)
    return axes[:, 0], math.sqrt(max(sizes[0], 0))
