"""Extreme eigenvalues and determinants, from products alone."""

import math
from typing import TYPE_CHECKING

import numpy as np

from xpdiff._core.arrays import Array, Map, Shape, Space, to_host

if TYPE_CHECKING:
    from xpdiff._linalg.jacobian import Jacobian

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


def log_determinants(hessian: "Jacobian", signs: Array) -> Array:
    """One estimate of log det H for each seed of random `signs`, by Gauss's quadrature."""
    domain, xp, size = hessian.domain, hessian.domain.space.xp, hessian.domain.size
    scale = 1 / xp.sqrt(hessian.diagonal())
    current, previous, length = signs / math.sqrt(size), 0 * signs, 0.0
    entries, found = [], np.array(math.inf)
    for step in range(1, _MOST_STEPS + 1):
        image = scale * hessian.apply(scale * current) - length * previous
        stiffness = xp.sum(current * image, axis=domain.axes, keepdims=True)
        image = image - stiffness * current
        length = xp.sqrt(xp.sum(image * image, axis=domain.axes, keepdims=True))
        previous, current = current, image / (length + domain.space.tiny)
        entries.append([to_host(each).ravel() for each in (stiffness, length)])
        if step in (10, 20, 40, 80, 160, _MOST_STEPS) or step == size:
            earlier, found = found, size * _mean_logarithms(np.array(entries, float))
            if step == size or abs(np.mean(earlier - found)) <= found.std() / len(found):
                break
    return found - 2 * float(xp.sum(xp.log(scale)))


def _mean_logarithms(entries: Array) -> Array:
    """`entries` has the axes (steps, diagonal or beside it, seeds)."""
    steps = len(entries)
    diagonal, beside = entries.transpose(1, 2, 0)[:, :, None, :]
    values, vectors = np.linalg.eigh(diagonal * np.eye(steps) + beside * np.eye(steps, k=-1))
    # Once the Krylov space has closed, further values are round-off and carry no weight.
    return np.sum(vectors[:, 0] ** 2 * np.log(np.maximum(values, 1e-300)), axis=1)
