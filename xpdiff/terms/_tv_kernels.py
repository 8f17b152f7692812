"""Numba kernels for total variation on images. Each makes one pass, with no temporaries."""

from typing import Any

import numpy as np

from xpdiff._base.arrays import Array
from xpdiff.terms._compile import compiled


@compiled
def linearise(x: Array, weight: Array, eps: float) -> tuple[Array, Array, Array, Array]:
    """√(|Dx|² + eps²), the two components of Dx over that, and the gradient."""
    rows, columns = x.shape
    length, down = np.empty_like(x), np.empty_like(x)
    right, gradient = np.empty_like(x), np.empty_like(x)
    for i in range(rows):
        row, below, w, g = x[i], x[min(i + 1, rows - 1)], weight[i], gradient[i]
        size, d, r = length[i], down[i], right[i]
        for j in range(columns - 1):
            r[j] = row[j + 1] - row[j]
        r[columns - 1] = 0
        for j in range(columns):
            d[j] = below[j] - row[j]
        for j in range(columns):
            size[j] = np.sqrt(d[j] * d[j] + r[j] * r[j] + eps * eps)
            inverse = 1 / size[j]
            d[j] *= inverse
            r[j] *= inverse
        for j in range(columns):
            g[j] = -w[j] * (d[j] + r[j])
        for j in range(columns - 1):
            g[j + 1] += w[j] * r[j]
        if i:
            w, d = weight[i - 1], down[i - 1]
            for j in range(columns):
                g[j] += w[j] * d[j]
    return length, down, right, gradient


@compiled
def advance_dual(
    w0: Array,
    w1: Array,
    n0: Array,
    n1: Array,
    length: Array,
    new0: Array,
    new1: Array,
    new_length: Array,
) -> tuple[Array, Array]:
    """The next dual field, from the last with its normal and length, and from the new ones."""
    out0, out1 = np.empty_like(w0), np.empty_like(w0)
    for i in range(w0.shape[0]):
        for j in range(w0.shape[1]):
            stretch = new_length[i, j] / length[i, j]
            d0, d1 = stretch * new0[i, j] - n0[i, j], stretch * new1[i, j] - n1[i, j]
            along = n0[i, j] * d0 + n1[i, j] * d1
            a, b = n0[i, j] + d0 - along * w0[i, j], n1[i, j] + d1 - along * w1[i, j]
            inverse = 1 / np.sqrt(max(a * a + b * b, 1.0))
            out0[i, j], out1[i, j] = a * inverse, b * inverse
    return out0, out1


@compiled
def couplings(
    weight: Array, length: Array, down: Array, right: Array, dual_down: Array, dual_right: Array
) -> Array:
    """The Hessian as a graph on the flattened image, padded by one row at each end.

    Entry p of the three rows is the weight of the edge from p to the pixel on its right, to the
    one below it, and between those two.
    """
    rows, columns = length.shape
    edges = np.zeros((3, (rows + 2) * columns), length.dtype)
    for i in range(rows):
        span = slice((i + 1) * columns, (i + 2) * columns)
        east, south, across = edges[0, span], edges[1, span], edges[2, span]
        w, size, d, r = weight[i], length[i], down[i], right[i]
        dual_d, dual_r = dual_down[i], dual_right[i]
        for j in range(columns):
            stiffness = w[j] / size[j]
            across[j] = stiffness * (d[j] * dual_r[j] + dual_d[j] * r[j]) / 2
            east[j] = stiffness * (1 - r[j] * dual_r[j]) - across[j]
            south[j] = stiffness * (1 - d[j] * dual_d[j]) - across[j]
        east[columns - 1] = 0
        if i == rows - 1:
            south[:] = 0
    return edges


@compiled
def _neighbours(padded: Array, columns: int) -> tuple[Array, ...]:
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


@compiled
def _edge_weights(edges: Array, columns: int) -> tuple[Array, ...]:
    """Views of the weights towards those neighbours."""
    n, size = columns, edges.shape[1] - 2 * columns
    east, south, across = edges[0], edges[1], edges[2]
    return (
        east[n : n + size],
        east[n - 1 : n - 1 + size],
        south[n : n + size],
        south[:size],
        across[n - 1 : n - 1 + size],
        across[:size],
    )


@compiled
def diagonal(edges: Array, columns: int) -> Array:
    a, b, c, d, e, f = _edge_weights(edges, columns)
    return a + b + c + d + e + f


@compiled
def product(edges: Array, columns: int, v: Array) -> Array:
    """H v for a flattened v."""
    padded = np.empty(v.size + 2 * columns, v.dtype)
    padded[:columns], padded[-columns:] = 0, 0
    inner = padded[columns:]
    for p in range(v.size):
        inner[p] = v[p]
    a, b, c, d, e, f = _edge_weights(edges, columns)
    va, vb, vc, vd, ve, vf = _neighbours(padded, columns)
    out = np.empty_like(v)
    for p in range(v.size):
        here = v[p]
        out[p] = (a[p] * (here - va[p]) + b[p] * (here - vb[p]) + c[p] * (here - vc[p])) + (
            d[p] * (here - vd[p]) + e[p] * (here - ve[p]) + f[p] * (here - vf[p])
        )
    return out


@compiled
def scale_edges(edges: Array, columns: int, scale: Array) -> Array:
    """The edges of diag(scale) H diag(scale), in single precision."""
    padded = np.zeros(edges.shape[1], scale.dtype)
    inner = padded[columns:]
    for p in range(scale.size):
        inner[p] = scale[p]
    beside, _, below, _, _, _ = _neighbours(padded, columns)
    scaled = np.zeros(edges.shape, np.float32)
    for k, (first, second) in enumerate(((inner, beside), (inner, below), (beside, below))):
        source, target = edges[k, columns:], scaled[k, columns:]
        for p in range(scale.size):
            target[p] = source[p] * first[p] * second[p]
    return scaled


@compiled
def _relax(
    edges: Array,
    columns: int,
    target: Array,
    current: Array,
    previous: Array,
    momentum: Any,
    step: Any,
) -> Array:
    """One heavy-ball step, into a new array: the loop vectorises only if nothing can alias it."""
    a, b, c, d, e, f = _edge_weights(edges, columns)
    va, vb, vc, vd, ve, vf = _neighbours(current, columns)
    following = np.empty_like(current)
    following[:columns], following[-columns:] = 0, 0
    now, then, out = current[columns:], previous[columns:], following[columns:]
    for p in range(target.size):
        pull = (
            a[p] * va[p] + b[p] * vb[p] + c[p] * vc[p] + d[p] * vd[p] + e[p] * ve[p] + f[p] * vf[p]
        )
        out[p] = now[p] + momentum * (now[p] - then[p]) + step * (target[p] - now[p] + pull)
    return following


@compiled
def chebyshev(
    edges: Array,
    columns: int,
    scale: Array,
    rhs: Array,
    norm: float,
    low: float,
    high: float,
    steps: int,
) -> Array:
    """Chebyshev's iteration for a spectrum in (low, high), on the system with a unit diagonal."""
    # Brings the right-hand side within the range of single precision.
    size, unit = rhs.size, 1 / (scale[0] * norm)
    centre, radius = (high + low) / 2, (high - low) / 2
    target = np.empty(size, np.float32)
    current = np.zeros(size + 2 * columns, np.float32)
    previous = np.zeros_like(current)
    inner = current[columns:]
    for p in range(size):
        target[p] = unit * scale[p] * rhs[p]
        inner[p] = target[p] * (1 / centre)
    rho = radius / centre
    for _ in range(steps):
        next_rho = 1 / (2 * centre / radius - rho)
        momentum, step = np.float32(next_rho * rho), np.float32(2 * next_rho / radius)
        following = _relax(edges, columns, target, current, previous, momentum, step)
        current, previous, rho = following, current, next_rho
    out, inner = np.empty_like(rhs), current[columns:]
    for p in range(size):
        out[p] = inner[p] * scale[p] * (1 / unit)
    return out
