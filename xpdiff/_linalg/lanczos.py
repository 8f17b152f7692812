"""Extreme eigenvalues from products alone."""

import math

import numpy as np

from xpdiff._core.arrays import Map, Shape, Space

_MOST_STEPS = 320


def extreme_eigenvalues(
    space: Space, product: Map, shape: Shape, precondition: Map | None = None
) -> tuple[float, float]:
    """Estimate the least and the largest eigenvalue of M H, both from inside the spectrum."""
    precondition = precondition or (lambda v: v)
    diagonal: list[float] = []
    beside: list[float] = []
    extremes = (math.nan, math.nan)
    residual = space.noise((1, *shape))
    previous = space.zeros((1, *shape))
    for step in range(_MOST_STEPS + 1):
        direction = precondition(residual)
        length = math.sqrt(max(space.dot(residual, direction), 0.0))
        # What is left after the Krylov space closes is round-off, and would add false values.
        if step and not length > space.eps ** (1 / 3) * max(map(abs, diagonal)):
            break
        if step in (10, 20, 40, 80, 160, _MOST_STEPS):
            earlier, extremes = extremes, _ritz_extremes(diagonal, beside[1:])
            if np.allclose(earlier, extremes, rtol=(0.1, 1e-3), atol=0):
                return extremes
        current, direction = residual / length, direction / length
        image = product(direction)
        diagonal.append(space.dot(direction, image))
        beside.append(length)
        residual, previous = image - diagonal[-1] * current - length * previous, current
    return _ritz_extremes(diagonal, beside[1:])


def _ritz_extremes(diagonal: list[float], beside: list[float]) -> tuple[float, float]:
    matrix = np.diag(diagonal) + np.diag(beside, -1)
    if not np.isfinite(matrix).all():
        return math.nan, math.nan
    values = np.linalg.eigvalsh(matrix)
    return float(values[0]), float(values[-1])
