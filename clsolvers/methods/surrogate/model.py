"""A local quadratic model of scattered values, and its least point within a ball and the box."""

from typing import NamedTuple

import numpy as np

from clsolvers.objective.box import Vector

_CUBIC = 1e-3  # the variance of third-order terms beside that of second-order ones, at the radius
_UNEXPLAINED = 1e-2  # the share of that which no cubic explains


class Quadratic(NamedTuple):
    slope: Vector
    curvature: Vector

    def at(self, z: Vector) -> Vector:
        found: Vector = z @ self.slope + np.sum(z @ self.curvature * z, axis=-1) / 2
        return found


def fit(z: Vector, rises: Vector, old: Vector) -> Quadratic:
    """`z` are places and `rises` values, both from the centre; a unit of `z` is the trust radius.

    The curvature is a multiple of the `old` one, plus the least change that explains the values, as in
    Powell's NEWUOA. Third-order terms count as correlated noise, so that far points weigh less.
    """
    count, dim = z.shape
    radii = np.sqrt(np.sum(z * z, axis=1))
    units = np.maximum(radii, 1e-9) ** -2  # each equation is divided by its squared distance
    w = z * np.sqrt(units)[:, None]
    cosines = w @ w.T
    squares = cosines * cosines
    kernel = squares + _CUBIC * squares * cosines * np.outer(radii, radii)
    kernel[np.diag_indices(count)] += _UNEXPLAINED * _CUBIC * radii**2 + 1e-10
    basis = np.column_stack([z * units[:, None], np.sum(w @ old * w, axis=1) / 2])
    size = np.sqrt(np.mean(basis[:, -1] ** 2)) or 1.0
    basis[:, -1] /= size
    solved = np.linalg.solve(kernel, np.column_stack([basis, rises * units]))
    normal = basis.T @ solved
    normal[np.diag_indices(dim + 1)] += 1e-10 + 1e-13 * np.trace(normal)
    normal[dim, dim] += 1e-2
    linear = np.linalg.solve(normal[:, :-1], normal[:, -1])
    weights = solved[:, -1] - solved[:, :-1] @ linear
    return Quadratic(linear[:-1], old * (linear[-1] / size) + 2 * (w.T * weights) @ w)


def least_in_ball(model: Quadratic, radius: float) -> Vector:
    """By Newton's method on the secular equation, after More and Sorensen."""
    sizes, axes = np.linalg.eigh(model.curvature)
    slope = model.slope @ axes
    shift = (
        max(-sizes[0], 0) + 1e-12 * (abs(sizes).max() + np.sqrt(slope @ slope) / radius) + 1e-300
    )
    for _ in range(30):
        step = -slope / (sizes + shift)
        length = np.sqrt(step @ step)
        if length <= 1.01 * radius:
            break
        shift += length**2 / np.sum(step**2 / (sizes + shift)) * (length / radius - 1)
    if sizes[0] < 0 and length < radius:
        step[0] += np.copysign(np.sqrt(radius**2 - length**2), step[0])
    found: Vector = axes @ step
    return found


def least_in_box(model: Quadratic, radius: float, frame: Vector, centre: Vector) -> Vector:
    """The same, where centre + frame @ z must stay in the unit cube. Variables are held at the bounds
    that they meet, one at a time."""
    z, free = np.zeros(len(centre)), np.eye(len(centre))
    held = np.zeros(len(centre), bool)
    while free.shape[1] and (room := radius**2 - z @ z) > 1e-4 * radius**2:
        part = Quadratic(
            (model.slope + model.curvature @ z) @ free, free.T @ model.curvature @ free
        )
        step = free @ least_in_ball(part, float(room) ** 0.5)
        here, move = centre + frame @ z, frame @ step
        with np.errstate(all="ignore"):
            reach = np.where(held | (move == 0), np.inf, ((move > 0) - here) / move)
        if not reach[first := reach.argmin()] < 1:
            return z + step
        z, held[first] = z + max(reach[first], 0) * step, True
        free = np.linalg.qr(frame[held].T, "complete")[0][:, held.sum() :]
    return z
