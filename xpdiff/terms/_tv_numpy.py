"""Total variation's Hessian on an image, as a graph on the flattened pixels, in plain NumPy.

`edges` is three arrays, padded by a row of the image at each end. Entry p of each is the weight of
the edge from p to the pixel on its right, to the one below it, and between those two.
"""

import numpy as np

from xpdiff._base.arrays import Array

Edges = tuple[Array, Array, Array]


def neighbours(padded: Array, columns: int) -> tuple[Array, ...]:
    """Views of each pixel's six neighbours: east, west, south, north, south-west, north-east."""
    n, size = columns, padded.size - 2 * columns
    return (
        padded[n + 1 : n + 1 + size],
        padded[n - 1 : n - 1 + size],
        padded[2 * n : 2 * n + size],
        padded[:size],
        padded[2 * n - 1 : 2 * n - 1 + size],
        padded[1 : 1 + size],
    )


def edge_weights(edges: Edges, columns: int) -> tuple[Array, ...]:
    """Views of the weights towards those neighbours."""
    east, south, across = edges
    n, size = columns, east.size - 2 * columns
    return (
        east[n : n + size],
        east[n - 1 : n - 1 + size],
        south[n : n + size],
        south[:size],
        across[n - 1 : n - 1 + size],
        across[:size],
    )


def couplings(
    weight: Array, length: Array, down: Array, right: Array, dual_down: Array, dual_right: Array
) -> Edges:
    stiffness = weight / length
    east, south, across = np.zeros((3, len(length) + 2, length.shape[1]), length.dtype)
    across[1:-1] = stiffness * (down * dual_right + dual_down * right) / 2
    east[1:-1] = stiffness * (1 - right * dual_right) - across[1:-1]
    south[1:-1] = stiffness * (1 - down * dual_down) - across[1:-1]
    east[:, -1] = south[-2] = 0
    return east.ravel(), south.ravel(), across.ravel()


def diagonal(edges: Edges, columns: int) -> Array:
    return sum(edge_weights(edges, columns))


def product(edges: Edges, columns: int, v: Array) -> Array:
    """H v for a flattened v."""
    padded, out, n = np.pad(v, columns), np.zeros_like(edges[0]), columns
    for weights, (first, second) in zip(edges, ((0, 1), (0, n), (1, n)), strict=True):
        here, there = slice(n + first, n + first + v.size), slice(n + second, n + second + v.size)
        flow = padded[here] - padded[there]
        flow *= weights[n:-n]
        out[here] += flow
        out[there] -= flow
    return out[n:-n]


def scale_edges(edges: Edges, columns: int, scale: Array) -> Edges:
    """The edges of diag(scale) H diag(scale), in single precision."""
    beside, _, below, *_ = neighbours(np.pad(scale, columns), columns)
    east, south, across = scaled = np.zeros((3, edges[0].size), np.float32)
    for k, ends in enumerate((scale * beside, scale * below, beside * below)):
        scaled[k, columns:-columns] = edges[k][columns:-columns] * ends
    return east, south, across


def chebyshev(
    edges: Edges, columns: int, rhs: Array, scale: Array, unit: float, schedule: Array
) -> Array:
    """Heavy-ball steps on the scaled system, one for each momentum and step of `schedule`."""
    target = (unit * scale * rhs).astype(np.float32)
    padded = np.pad(move := schedule[0, 1] * target, columns)
    now, part = padded[columns:-columns], np.empty_like(target)
    pulls = list(zip(edge_weights(edges, columns), neighbours(padded, columns), strict=True))
    for momentum, step in schedule[1:]:
        residual = target - now
        for weights, values in pulls:
            residual += np.multiply(weights, values, out=part)
        move *= momentum
        move += np.multiply(step, residual, out=part)
        now += move
    return now * scale * (1 / unit)
