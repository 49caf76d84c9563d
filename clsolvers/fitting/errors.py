"""Covariances from normal equations, as `compiler.graph.squares` lays them out."""

import numpy as np
from numpy.typing import NDArray

from clsolvers.objective.box import Vector

_INVOLVED = 1e-4  # the squared part of a variable in a direction that the data cannot see


def unpacked(equations: Vector, dim: int) -> tuple[Vector, Vector, Vector]:
    """The sum of squares, half its gradient, and J'J. Leading axes are kept."""
    rows, columns = np.tril_indices(dim)
    matrix = np.empty((*equations.shape[:-1], dim, dim))
    matrix[..., rows, columns] = matrix[..., columns, rows] = equations[..., 1 + dim :]
    return equations[..., 0], equations[..., 1 : 1 + dim], matrix


def inverted(matrix: Vector, rounding: float) -> tuple[Vector, NDArray[np.bool_]]:
    """The pseudo-inverse of J'J, and the variables that it leaves undetermined.

    Each variable is first measured in its own effect, so that its units do not matter.
    """
    with np.errstate(all="ignore"):
        units = 1 / np.sqrt(np.diagonal(matrix, 0, -2, -1))
        units = np.where(np.isfinite(units), units, 0)
        scales = units[..., :, None] * units[..., None, :]
        sizes, directions = np.linalg.eigh(np.nan_to_num(matrix * scales, posinf=0, neginf=0))
        is_seen = sizes > 30 * matrix.shape[-1] * rounding
        weighted = directions * np.where(is_seen, 1 / sizes, 0)[..., None, :]
        unseen = np.sum(directions**2 * ~is_seen[..., None, :], axis=-1)
        return weighted @ np.swapaxes(directions, -1, -2) * scales, unseen > _INVOLVED
