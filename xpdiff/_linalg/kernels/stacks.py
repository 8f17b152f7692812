"""Numba kernels for thousands of tiny matrices, where a call to BLAS costs more than its work.

A matrix's own axes are too short to vectorise. So these work on tiles, whose last axis runs over
problems. Vectors have the axes (seeds, batch, entries).
"""

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._linalg.kernels.compile import compiled

_WIDTH = 64


@compiled
def _load(rows: Array, first: int, tile: Array) -> None:
    for lane in range(min(_WIDTH, len(rows) - first)):
        for i in range(rows.shape[1]):
            tile[i, lane] = rows[first + lane, i]


@compiled
def _store(tile: Array, rows: Array, first: int) -> None:
    for lane in range(min(_WIDTH, len(rows) - first)):
        for i in range(rows.shape[1]):
            rows[first + lane, i] = tile[i, lane]


@compiled
def tiled(matrices: Array) -> Array:
    count, samples, size = matrices.shape
    tiles = np.empty((-(-count // _WIDTH), samples, size, _WIDTH), matrices.dtype)
    for t in range(len(tiles)):
        for i in range(samples):
            for lane in range(_WIDTH):
                b = min(t * _WIDTH + lane, count - 1)
                for j in range(size):
                    tiles[t, i, j, lane] = matrices[b, i, j]
    return tiles


@compiled
def times(tiles: Array, vectors: Array, is_transposed: bool) -> Array:
    """A v, or Aᵀ v."""
    (_, samples, size, width), dtype = tiles.shape, tiles.dtype
    out = np.empty((len(vectors), vectors.shape[1], size if is_transposed else samples), dtype)
    given, found = (
        np.zeros((vectors.shape[2], width), dtype),
        np.empty((out.shape[2], width), dtype),
    )
    for t in range(len(tiles)):
        for seed in range(len(vectors)):
            _load(vectors[seed], t * width, given)
            found[:] = 0
            for i in range(samples):
                for j in range(size):
                    source, target = (i, j) if is_transposed else (j, i)
                    for lane in range(width):
                        found[target, lane] += tiles[t, i, j, lane] * given[source, lane]
            _store(found, out[seed], t * width)
    return out


@compiled
def gram(tiles: Array, weights: Array) -> Array:
    """Aᵀ diag(weights) A."""
    (_, samples, size, width), dtype = tiles.shape, tiles.dtype
    out, given = np.empty((len(weights), size * size), dtype), np.zeros((samples, width), dtype)
    found, weighted = np.empty((size * size, width), dtype), np.empty((2, width), dtype)
    for t in range(len(tiles)):
        _load(weights, t * width, given)
        found[:] = 0
        # Two rows at a time halve the stores.
        for i in range(0, samples, 2):
            other, share = min(i + 1, samples - 1), dtype.type(i + 1 < samples)
            for j in range(size):
                for lane in range(width):
                    weighted[0, lane] = given[i, lane] * tiles[t, i, j, lane]
                    weighted[1, lane] = share * given[other, lane] * tiles[t, other, j, lane]
                for k in range(j + 1):
                    for lane in range(width):
                        first, second = tiles[t, i, k, lane], tiles[t, other, k, lane]
                        found[j * size + k, lane] += (
                            weighted[0, lane] * first + weighted[1, lane] * second
                        )
        for j in range(size):
            for k in range(j):
                for lane in range(width):
                    found[k * size + j, lane] = found[j * size + k, lane]
        _store(found, out, t * width)
    return out.reshape(-1, size, size)


@compiled
def times_inverse(roots: Array, vectors: Array) -> Array:
    """Rᵀ R v, for a lower triangular R."""
    out = np.zeros(vectors.shape, roots.dtype)
    for b in range(len(roots)):
        for seed in range(len(vectors)):
            for i in range(roots.shape[1]):
                total = roots.dtype.type(0)
                for j in range(i + 1):
                    total += roots[b, i, j] * vectors[seed, b, j]
                for j in range(i + 1):
                    out[seed, b, j] += total * roots[b, i, j]
    return out


def inverse_root(matrices: Array, shifts: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factors, and their squared norms under a unit diagonal."""
    # A loop whose length is a constant would be unrolled, and not vectorised.
    return _inverse_root(np.ascontiguousarray(matrices), shifts, min(_WIDTH, len(shifts)))


@compiled
def _inverse_root(matrices: Array, shifts: Array, width: int) -> tuple[Array, Array]:
    (count, size, _), dtype = matrices.shape, matrices.dtype
    out, conditions = np.empty((count, size * size), dtype), np.empty((count, 1), dtype)
    lower, root = np.ones((size * size, width), dtype), np.zeros((size * size, width), dtype)
    diagonal, total = np.empty((size, width), dtype), np.empty(width, dtype)
    shift, condition = np.zeros((1, width), dtype), np.empty((1, width), dtype)
    for first in range(0, count, width):
        _load(matrices.reshape(count, -1), first, lower)
        _load(shifts.reshape(count, 1), first, shift)
        condition[:] = 0
        for i in range(size):
            row = i * size
            for lane in range(width):
                diagonal[i, lane] = abs(lower[row + i, lane]) or 1
            for j in range(i + 1):
                for lane in range(width):
                    total[lane] = lower[row + j, lane]
                for k in range(j):
                    for lane in range(width):
                        total[lane] -= lower[row + k, lane] * lower[j * size + k, lane]
                for lane in range(width if j < i else 0):
                    lower[row + j, lane] = total[lane] * root[j * size + j, lane]
            for lane in range(width):
                root[row + i, lane] = dtype.type(1) / np.sqrt(
                    total[lane] + shift[0, lane] * diagonal[i, lane]
                )
            for j in range(i):
                total[:] = 0
                for k in range(j, i):
                    for lane in range(width):
                        total[lane] += lower[row + k, lane] * root[k * size + j, lane]
                for lane in range(width):
                    root[row + j, lane] = -total[lane] * root[row + i, lane]
            for j in range(i + 1):
                for lane in range(width):
                    condition[0, lane] += root[row + j, lane] ** 2 * diagonal[j, lane]
        _store(root, out, first)
        _store(condition, conditions, first)
    return out.reshape(count, size, size), conditions.reshape(count)
