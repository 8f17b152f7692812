"""SciPy and CuPy sparse matrices."""

import copy
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from types import ModuleType

import numpy as np

from xpdiff._base.arrays import Array, Space
from xpdiff._base.lazy import lazy
from xpdiff.terms._matrix import Matrix
from xpdiff.terms._threads import in_parallel, thread_count

_LEAST_ENTRIES_PER_THREAD = 150_000


def bind_sparse(space: Space, matrix: Array) -> Matrix:
    if space.xp is not np and not matrix.has_canonical_format:
        # CuPy would sort the user's matrix in place.
        (matrix := matrix.copy()).sum_duplicates()
    matrix = matrix if matrix.dtype == space.dtype else matrix.astype(space.dtype)
    threads = min(thread_count(), matrix.nnz // _LEAST_ENTRIES_PER_THREAD)
    if space.xp is np and threads > 1:
        return ThreadedSparseMatrix(space, matrix, threads)
    return SparseMatrix(space, matrix)


class SparseMatrix(Matrix):
    """A matrix in CSR form."""

    def __init__(self, space: Space, matrix: Array, transposed: Array = None) -> None:
        super().__init__(space, *matrix.shape)
        self.matrix = matrix
        if transposed is not None:
            vars(self)["transposed"] = transposed

    @lazy
    def transposed(self) -> Array:
        # On a GPU, a product with the transposed view adds in no fixed order.
        return self.matrix.T if self.space.xp is np else self.matrix.T.tocsr()

    def apply(self, v: Array) -> Array:
        return self._product(self.matrix, v)

    def transpose(self, r: Array) -> Array:
        return self._product(self.transposed, r)

    def column_squares(self, weights: Array) -> Array:
        return self._product(self._squares, weights)

    def take_columns(self, indices: Array) -> Matrix:
        return bind_sparse(self.space, self._by_column[:, self.space.indices(indices)].tocsr())

    @lazy
    def _by_column(self) -> Array:
        return self.matrix.tocsc()

    @lazy
    def _squares(self) -> Array:
        other = self.transposed
        return type(other)((other.data**2, other.indices, other.indptr), other.shape)

    def _product(self, matrix: Array, batch: Array) -> Array:
        vectors = batch.reshape(-1, batch.shape[-1])
        product = matrix @ vectors[0] if vectors.shape[0] == 1 else (matrix @ vectors.T).T
        return product.reshape(*batch.shape[:-1], -1)


class ThreadedSparseMatrix(Matrix):
    """Bands of rows with equal numbers of entries, one a thread."""

    def __init__(self, space: Space, matrix: Array, threads: int) -> None:
        super().__init__(space, *matrix.shape)
        self._whole = SparseMatrix(space, matrix)
        self.suits_kernels = True
        self._kernels: ModuleType | None = None
        inner = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, threads + 1)[1:-1])
        edges = sorted({0, *map(int, inner), self.rows})
        self._bands = [(slice(*rows), _band(space, matrix, *rows)) for rows in pairwise(edges)]

    def apply(self, v: Array) -> Array:
        return np.concat(in_parallel(lambda band: band[1].apply(v), self._bands), axis=-1)

    def transpose(self, r: Array) -> Array:
        return self.sum_over_bands(lambda rows, band: band.transpose(r[..., rows]))

    def column_squares(self, weights: Array) -> Array:
        return self.sum_over_bands(lambda rows, band: band.column_squares(weights[..., rows]))

    def sandwich(self, weights: Array, v: Array) -> Array:
        return self.sum_over_bands(lambda rows, band: band.sandwich(weights[..., rows], v))

    def with_kernels(self, kernels: ModuleType) -> Matrix:
        compiled = copy.copy(self)
        compiled._kernels = kernels
        compiled._bands = [(rows, _CompiledBand(band, kernels)) for rows, band in self._bands]
        return compiled

    def take_columns(self, indices: Array) -> Matrix:
        return self._whole.take_columns(indices)

    def in_single_precision(self) -> Matrix | None:
        if self.space.itemsize == 4:
            return None
        narrow = copy.copy(self._whole.matrix)
        narrow.data = narrow.data.astype(np.float32)
        if max(narrow.nnz, *narrow.shape) < 2**31:
            narrow.indices = narrow.indices.astype(np.int32, copy=False)
            narrow.indptr = narrow.indptr.astype(np.int32, copy=False)
        space = replace(self.space, dtype=np.float32)
        single = ThreadedSparseMatrix(space, narrow, len(self._bands))
        return single.with_kernels(self._kernels) if self._kernels else single

    def sum_over_bands(self, part: Callable[[slice, Matrix], Array]) -> Array:
        def quietly(band: tuple[slice, Matrix]) -> Array:
            # NumPy's error state belongs to the thread.
            with np.errstate(all="ignore"):
                return part(*band)

        first, *rest = in_parallel(quietly, self._bands)
        return sum(rest, first)


class _CompiledBand(SparseMatrix):
    def __init__(self, band: SparseMatrix, kernels: ModuleType) -> None:
        super().__init__(band.space, band.matrix, band.transposed)
        self._kernel = kernels.sandwich

    @lazy
    def _indices(self) -> Array:
        # The product is bound by memory, so the indices are made as narrow as they can be.
        return self.matrix.indices.astype(np.min_scalar_type(max(self.columns, 2**8)))

    def sandwich(self, weights: Array, v: Array) -> Array:
        if v.size != self.columns:
            return super().sandwich(weights, v)
        matrix = self.matrix
        return self._kernel(matrix.data, self._indices, matrix.indptr, weights, v.ravel()).reshape(
            v.shape
        )


def _band(space: Space, matrix: Array, start: int, stop: int) -> SparseMatrix:
    """Rows of `matrix` as a view. SciPy's slicing and constructors would copy them."""
    first, last = matrix.indptr[start], matrix.indptr[stop]
    band = type(matrix)((stop - start, matrix.shape[1]), dtype=matrix.dtype)
    transposed = band.T
    for view in (band, transposed):
        view.data, view.indices = matrix.data[first:last], matrix.indices[first:last]
        view.indptr = matrix.indptr[start : stop + 1] - first
    return SparseMatrix(space, band, transposed)
