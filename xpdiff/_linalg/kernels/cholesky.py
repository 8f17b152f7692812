"""Numba kernels for a batch of middling matrices, each of which fits in a core's first cache."""

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._linalg.kernels.compile import compiled


@compiled
def factor(
    base: Array, diagonal: Array, rows: tuple[Array, ...], weights: tuple[Array, ...], shift: float
) -> Array:
    """L with L Lᵀ = base + diag(diagonal) + Σ rowsᵀ diag(weights) rows, plus shift · its diagonal.

    An array that the problems share has a batch axis of length 1. L's diagonal is inverted, and
    NaN where the matrix is not definite.
    """
    (count, size), dtype, depth = diagonal.shape, diagonal.dtype, 0
    for each in rows:
        depth += each.shape[1]
    # A row here holds a column of the weighted rows, and then a row of L. So one product of two
    # such rows both forms an entry and eliminates it.
    lower, work = (
        np.empty((count, size, size), dtype),
        np.zeros((size + 3, depth + size + 16), dtype),
    )
    signed = np.zeros(depth + size + 16, dtype)
    for b in range(count):
        first = 0
        for block in range(len(rows)):
            matrix, weight = rows[block][min(b, len(rows[block]) - 1)], weights[block][b]
            for i in range(len(matrix)):
                root = np.sqrt(weight[i])
                for j in range(size):
                    work[j, first + i] = root * matrix[i, j]
            first += len(matrix)
        own, out = base[min(b, len(base) - 1)], lower[b]
        work[:, depth:], signed[:] = 0, 0
        for k in range(size):
            whole = own[k, k] + diagonal[b, k]
            for i in range(depth):
                signed[i] = work[k, i]
                whole += signed[i] * signed[i]
            pivot = whole + shift * abs(whole)
            for i in range(k):
                out[k, i] = work[k, depth + i]
                signed[depth + i] = -out[k, i]
                pivot -= out[k, i] * out[k, i]
            out[k, k] = 1 / np.sqrt(pivot)
            _column(work, signed, own[k], k, depth, out[k, k])
    return lower


@compiled
def _column(work: Array, signed: Array, own: Array, k: int, depth: int, scale: float) -> None:
    """Four rows at a time share the loads, and a length in whole vectors leaves no slow tail."""
    last, length = len(own) - 1, (depth + k + 7) // 8 * 8
    for j in range(k + 1, last + 1, 4):
        a, b, c, d = work[j], work[j + 1], work[j + 2], work[j + 3]
        p, q, r, s = own[j], own[min(j + 1, last)], own[min(j + 2, last)], own[min(j + 3, last)]
        for i in range(length):
            p += a[i] * signed[i]
            q += b[i] * signed[i]
            r += c[i] * signed[i]
            s += d[i] * signed[i]
        at = depth + k
        a[at], b[at], c[at], d[at] = scale * p, scale * q, scale * r, scale * s


@compiled
def substitute(lower: Array, vectors: Array) -> Array:
    """(L Lᵀ)⁻¹ v. Vectors have the axes (seeds, batch, entries)."""
    out = vectors.copy()
    for b in range(len(lower)):
        for seed in range(len(vectors)):
            v = out[seed, b]
            for k in range(len(v)):
                row, total = lower[b, k], v[k]
                for i in range(k):
                    total -= row[i] * v[i]
                v[k] = total * row[k]
            for k in range(len(v) - 1, -1, -1):
                row = lower[b, k]
                v[k] = total = v[k] * row[k]
                for i in range(k):
                    v[i] -= total * row[i]
    return out
