"""Fits a decay to every pixel of an image, with no starting guess, and draws the maps.

The image is synthetic: two spots of other lifetimes on a graded ground, with a dead row of pixels.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import clsolvers

TIMES = np.linspace(0, 10, 32)  # ns
BOUNDS = [(0, 1000), (0.1, 10), (0, 100)]


def misfit(p: np.ndarray, counts: np.ndarray) -> float:
    brightness, lifetime, background = p
    return np.sum((brightness * np.exp(-TIMES / lifetime) + background - counts) ** 2)


def sample(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The true lifetimes, and counts by row, column and time."""
    y, x = np.mgrid[0 : 1 : size * 1j, 0 : 1 : size * 1j]
    lifetime = 2 + 1.5 * (np.hypot(x - 0.3, y - 0.35) < 0.18) - (np.hypot(x - 0.7, y - 0.7) < 0.15)
    expected = (150 + 600 * x)[..., None] * np.exp(-TIMES / lifetime[..., None]) + 10
    counts = np.random.default_rng(0).poisson(expected).astype(float)
    counts[size // 10] = np.nan
    return lifetime, counts


def main(size: int = 200, picture: Path = Path("image_fit.png")) -> np.ndarray:
    counts = sample(size)[1]
    found = clsolvers.minimize_many(misfit, BOUNDS, counts.reshape(-1, len(TIMES)), seed=0)
    maps = {
        "brightness, counts": found.x[:, 0],
        "lifetime, ns": found.x[:, 1],
        "its standard error, ns": found.stderr[:, 1],
    }
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        low, high = np.nanpercentile(values, [0.5, 99.5])
        figure.colorbar(axes.imshow(values.reshape(size, size), vmin=low, vmax=high))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    print(f"{found.message} The maps are in {picture}.")
    return found.x[:, 1].reshape(size, size)


if __name__ == "__main__":
    main()
