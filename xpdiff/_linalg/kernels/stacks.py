"""Numba kernels for thousands of tiny matrices, where a call to BLAS costs more than its work."""

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._linalg.kernels.compile import compiled


def gram(rows: Array, weights: Array) -> Array:
    """Aᵀ diag(weights) A for each problem. Either argument may be shared."""
    (count,) = np.broadcast_shapes(rows.shape[:-2], weights.shape[:-1], (1,))
    rows = np.broadcast_to(rows, (count, *rows.shape[-2:]))
    return _gram(rows, np.broadcast_to(weights, rows.shape[:2]))


@compiled
def _gram(rows: Array, weights: Array) -> Array:
    count, samples, size = rows.shape
    out = np.empty((count, size, size), rows.dtype)
    # Columns are the longer axis, and only contiguous ones vectorise.
    columns, weighted = np.empty((size, samples), rows.dtype), np.empty((size, samples), rows.dtype)
    for b in range(count):
        for i in range(samples):
            weight = weights[b, i]
            for j in range(size):
                columns[j, i] = entry = rows[b, i, j]
                weighted[j, i] = weight * entry
        for j in range(size):
            for k in range(j + 1):
                total = rows.dtype.type(0)
                for i in range(samples):
                    total += weighted[j, i] * columns[k, i]
                out[b, j, k] = out[b, k, j] = total
    return out


@compiled
def inverse_root(matrices: Array, shifts: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factors, and their squared norms under a unit diagonal."""
    count, size, _ = matrices.shape
    roots, conditions = np.zeros((count, size, size), matrices.dtype), np.zeros_like(shifts)
    lower, diagonal = np.empty((size, size), matrices.dtype), np.empty(size, matrices.dtype)
    for b in range(count):
        root = roots[b]
        for i in range(size):
            diagonal[i] = abs(matrices[b, i, i]) or 1
            for j in range(i + 1):
                left = matrices[b, i, j]
                for k in range(j):
                    left -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = left * root[j, j]
                else:
                    root[i, i] = 1 / np.sqrt(left + shifts[b] * diagonal[i])
            for j in range(i):
                total = matrices.dtype.type(0)
                for k in range(j, i):
                    total += lower[i, k] * root[k, j]
                root[i, j] = -total * root[i, i]
            for j in range(i + 1):
                conditions[b] += root[i, j] ** 2 * diagonal[j]
    return roots, conditions
