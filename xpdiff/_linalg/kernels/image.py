"""Numba kernels for total variation on images, each the twin of a portable function."""

from typing import Any

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._linalg.kernels.compile import compiled

# Six arrays or numbers, one for each neighbour of a pixel.
Six = tuple[Any, ...]
Stencil = tuple[Six, Six, int]


@compiled
def differences(x: Array) -> Array:
    rows, columns = x.shape
    z = np.empty((2, rows, columns), x.dtype)
    for i in range(rows):
        row, below, down, right = x[i], x[min(i + 1, rows - 1)], z[0, i], z[1, i]
        for j in range(columns):
            down[j] = below[j] - row[j]
        for j in range(columns - 1):
            right[j] = row[j + 1] - row[j]
        right[columns - 1] = 0
    return z


@compiled
def differences_transpose(z: Array) -> Array:
    _, rows, columns = z.shape
    x = np.empty((rows, columns), z.dtype)
    for i in range(rows):
        out, above, down, right = x[i], z[0, max(i - 1, 0)], z[0, i], z[1, i]
        has_above, has_below = z.dtype.type(i > 0), z.dtype.type(i < rows - 1)
        for j in range(columns):
            out[j] = has_above * above[j] - has_below * down[j]
        for j in range(columns - 1):
            out[j] -= right[j]
        for j in range(columns - 1):
            out[j + 1] += right[j]
    return x


@compiled
def polar(z: Array, eps: float) -> tuple[Array, Array]:
    length, normal = np.empty_like(z[0]), np.empty_like(z)
    size, (a, b), (down, right) = length.ravel(), z.reshape(2, -1), normal.reshape(2, -1)
    for p in range(size.size):
        size[p] = np.sqrt(a[p] * a[p] + b[p] * b[p] + eps * eps)
    for p in range(size.size):
        down[p], right[p] = a[p] * (1 / size[p]), b[p] * (1 / size[p])
    return length, normal


@compiled
def advance_dual(dual: Array, normal: Array, length: Array, new: Array, longer: Array) -> Array:
    field, before, after = np.empty_like(dual), length.ravel(), longer.ravel()
    (w0, w1), (n0, n1), (m0, m1) = dual.reshape(2, -1), normal.reshape(2, -1), new.reshape(2, -1)
    out0, out1 = field.reshape(2, -1)
    for p in range(before.size):
        a, b = after[p] / before[p] * m0[p], after[p] / before[p] * m1[p]
        along = n0[p] * (a - n0[p]) + n1[p] * (b - n1[p])
        a, b = a - along * w0[p], b - along * w1[p]
        inverse = 1 / np.sqrt(max(a * a + b * b, 1.0))
        out0[p], out1[p] = a * inverse, b * inverse
    return field


@compiled
def couplings(weight: Array, length: Array, normal: Array, dual: Array) -> Array:
    rows, columns = length.shape
    edges = np.empty((3, rows + 1, columns), length.dtype)
    edges[:, 0] = 0
    for i in range(rows):
        south, east, across = edges[0, i + 1], edges[1, i + 1], edges[2, i + 1]
        w, size, d, r = weight[i], length[i], normal[0, i], normal[1, i]
        dual_d, dual_r = dual[0, i], dual[1, i]
        for j in range(columns):
            stiffness = w[j] / size[j]
            across[j] = stiffness * (d[j] * dual_r[j] + dual_d[j] * r[j]) / 2
            east[j] = stiffness * (1 - r[j] * dual_r[j]) - across[j]
            south[j] = stiffness * (1 - d[j] * dual_d[j]) - across[j]
        east[columns - 1] = 0
    edges[0, rows] = 0
    return edges.reshape(3, -1)


@compiled
def total(pulls: Six) -> Array:
    a, b, c, d, e, f = pulls
    return a + b + c + d + e + f


@compiled
def scale_edge(weights: Array, first: Array, second: Array) -> Array:
    scaled = np.empty(weights.size, np.float32)
    for p in range(weights.size):
        scaled[p] = weights[p] * first[p] * second[p]
    return scaled


@compiled
def _neighbours(padded: Array, starts: Six) -> Six:
    a, b, c, d, e, f = starts
    return padded[a:], padded[b:], padded[c:], padded[d:], padded[e:], padded[f:]


@compiled
def product(stencil: Stencil, v: Array) -> Array:
    pulls, starts, pad = stencil
    padded, out = np.empty(v.size + 2 * pad, v.dtype), np.empty_like(v)
    padded[:pad], padded[-pad:], inner = 0, 0, padded[pad:]
    for p in range(v.size):
        inner[p] = v[p]
    (a, b, c, d, e, f), (va, vb, vc, vd, ve, vf) = pulls, _neighbours(padded, starts)
    for p in range(v.size):
        here = v[p]
        out[p] = (a[p] * (here - va[p]) + b[p] * (here - vb[p]) + c[p] * (here - vc[p])) + (
            d[p] * (here - vd[p]) + e[p] * (here - ve[p]) + f[p] * (here - vf[p])
        )
    return out


@compiled
def _relax(stencil: Stencil, target: Array, state: Six, momentum: Any, step: Any) -> Array:
    """One heavy-ball step, into a new array: the loop vectorises only if nothing can alias it."""
    (pulls, starts, pad), (current, previous) = stencil, state
    (a, b, c, d, e, f), (va, vb, vc, vd, ve, vf) = pulls, _neighbours(current, starts)
    following = np.empty_like(current)
    following[:pad], following[-pad:] = 0, 0
    now, then, out = current[pad:], previous[pad:], following[pad:]
    for p in range(target.size):
        pull = (
            a[p] * va[p] + b[p] * vb[p] + c[p] * vc[p] + d[p] * vd[p] + e[p] * ve[p] + f[p] * vf[p]
        )
        out[p] = now[p] + momentum * (now[p] - then[p]) + step * (target[p] - now[p] + pull)
    return following


@compiled
def chebyshev(stencil: Stencil, v: Array, scale: Array, size: float, schedule: Array) -> Array:
    pad = stencil[2]
    target, current = np.empty(v.size, np.float32), np.zeros(v.size + 2 * pad, np.float32)
    state, inner = (current, np.zeros_like(current)), current[pad:]
    for p in range(v.size):
        target[p] = scale[p] * v[p] * (1 / size)
        inner[p] = target[p] * schedule[0, 1]
    for k in range(1, len(schedule)):
        state = _relax(stencil, target, state, schedule[k, 0], schedule[k, 1]), state[0]
    out, inner = np.empty_like(v), state[0][pad:]
    for p in range(v.size):
        out[p] = inner[p] * scale[p] * size
    return out
