"""A data matrix with a column of ones."""

from collections.abc import Callable

import numpy as np

from xpdiff._base.arrays import Array
from xpdiff.terms._dense import DenseMatrix
from xpdiff.terms._matrix import Matrix


class WithIntercept(Matrix):
    """[A 1], without a copy of A."""

    def __init__(self, inner: Matrix) -> None:
        super().__init__(inner.space, inner.rows, inner.columns + 1)
        self.inner, self.is_dense, self.is_stored = inner, inner.is_dense, inner.is_stored

    def apply(self, v: Array) -> Array:
        return self.inner.apply(v[..., :-1]) + v[..., -1:]

    def transpose(self, r: Array) -> Array:
        return self._append_sum(self.inner.transpose(r), r)

    def column_squares(self, weights: Array) -> Array:
        return self._append_sum(self.inner.column_squares(weights), weights)

    def gram(self, weights: Array, stride: int = 1) -> Array:
        xp = self.space.xp
        # The border must come from the same rows as the rest, or the result is indefinite.
        kept = self.space.asarray(stride * (np.arange(self.rows) % stride == 0))
        border = self.transpose(kept * weights)
        top = xp.concat([self.inner.gram(weights, stride), border[:-1][:, None]], axis=1)
        return xp.concat([top, border[None, :]], axis=0)

    def sum_over_bands(self, part: Callable[[slice, Matrix], Array]) -> Array:
        return self.inner.sum_over_bands(lambda rows, band: part(rows, WithIntercept(band)))

    def take_columns(self, indices: Array) -> Matrix | None:
        if indices[-1] < self.inner.columns:
            return self.inner.take_columns(indices)
        if indices.size == 1:
            return DenseMatrix(self.space, self.space.ones((self.rows, 1)))
        inner = self.inner.take_columns(indices[:-1])
        return inner and WithIntercept(inner)

    def in_single_precision(self) -> Matrix | None:
        inner = self.inner.in_single_precision()
        return inner and WithIntercept(inner)

    def _append_sum(self, head: Array, samples: Array) -> Array:
        xp = self.space.xp
        return xp.concat([head, xp.sum(samples, axis=-1, keepdims=True)], axis=-1)
