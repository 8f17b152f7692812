"""A Numba kernel for Hessian products with a sparse matrix. It reads the matrix once, not twice."""

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._linalg.kernels.compile import compiled


@compiled
def sandwich(data: Array, indices: Array, indptr: Array, weights: Array, v: Array) -> Array:
    """Aᵀ diag(weights) A v for a CSR matrix. Unsigned indices spare a test for negative ones."""
    out = np.zeros_like(v)
    for i in range(weights.size):
        values, columns = data[indptr[i] : indptr[i + 1]], indices[indptr[i] : indptr[i + 1]]
        score = v.dtype.type(0)
        for k in range(values.size):
            score += values[k] * v[columns[k]]
        score *= weights[i]
        for k in range(values.size):
            out[columns[k]] += score * values[k]
    return out
