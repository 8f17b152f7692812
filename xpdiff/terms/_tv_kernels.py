"""Numba kernels for total variation on images.

From `couplings` on, they stand in for the functions of `_tv_numpy`. The largest results are
allocated by NumPy, which asks for huge pages; faulting in small ones takes longer than the pass.
"""

from typing import Any

import numpy as np

from xpdiff._base.arrays import Array
from xpdiff.terms._compile import compiled
from xpdiff.terms._tv_numpy import Edges, edge_weights, neighbours

_neighbours, _edge_weights = compiled(neighbours), compiled(edge_weights)


def linearise(x: Array, weight: Array, eps: float) -> tuple[Array, ...]:
    """√(|Dx|² + eps²), the two components of Dx over that, and the gradient."""
    fields = tuple(np.empty_like(x) for _ in range(4))
    _linearise(x, weight, eps, fields)
    return fields


@compiled
def _linearise(x: Array, weight: Array, eps: float, fields: tuple[Array, ...]) -> None:
    (rows, columns), (length, down, right, gradient) = x.shape, fields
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


def couplings(*fields: Array) -> Edges:
    rows, columns = fields[0].shape
    east, south, across = edges = np.empty((3, (rows + 2) * columns), fields[0].dtype)
    edges[:, :columns] = edges[:, -columns:] = 0
    _couple(fields, edges)
    return east, south, across


@compiled
def _couple(fields: tuple[Array, ...], edges: Array) -> None:
    weight, length, down, right, dual_down, dual_right = fields
    rows, columns = length.shape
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


@compiled
def diagonal(edges: Edges, columns: int) -> Array:
    a, b, c, d, e, f = _edge_weights(edges, columns)
    return a + b + c + d + e + f


@compiled
def product(edges: Edges, columns: int, v: Array) -> Array:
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
def scale_edges(edges: Edges, columns: int, scale: Array) -> Edges:
    padded = np.zeros(edges[0].size, scale.dtype)
    inner = padded[columns:]
    for p in range(scale.size):
        inner[p] = scale[p]
    beside, _, below, _, _, _ = _neighbours(padded, columns)
    scaled = np.zeros((3, padded.size), np.float32)
    for k, (first, second) in enumerate(((inner, beside), (inner, below), (beside, below))):
        source, target = edges[k][columns:], scaled[k, columns:]
        for p in range(scale.size):
            target[p] = source[p] * first[p] * second[p]
    return scaled[0], scaled[1], scaled[2]


@compiled
def _relax(
    edges: Edges,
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
    edges: Edges, columns: int, rhs: Array, scale: Array, unit: float, schedule: Array
) -> Array:
    size = rhs.size
    target = np.empty(size, np.float32)
    current = np.zeros(size + 2 * columns, np.float32)
    previous = np.zeros_like(current)
    inner = current[columns:]
    for p in range(size):
        target[p] = unit * scale[p] * rhs[p]
        inner[p] = target[p] * schedule[0, 1]
    for k in range(1, len(schedule)):
        momentum, step = schedule[k, 0], schedule[k, 1]
        current, previous = (
            _relax(edges, columns, target, current, previous, momentum, step),
            current,
        )
    out, inner = np.empty_like(rhs), current[columns:]
    for p in range(size):
        out[p] = inner[p] * scale[p] * (1 / unit)
    return out
