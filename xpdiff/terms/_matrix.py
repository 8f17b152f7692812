"""Data matrices behind one interface. Vectors lie along the last axis, under any batch axes."""

from abc import ABC, abstractmethod
from dataclasses import replace
from types import ModuleType

import numpy as np

from xpdiff._base.arrays import Array, Space
from xpdiff._base.lanczos import extreme_eigenvalues
from xpdiff._base.lazy import lazy
from xpdiff.terms._threads import in_parallel, split

_BLOCK_BYTES = 4 * 2**20
_EXACT_SPECTRUM_COLUMNS = 500


class Matrix(ABC):
    """A matrix A with `rows` samples and `columns` features."""

    # Whether `gram` reads A only once, and can skip rows.
    is_dense = False
    # Whether A's entries are at hand, as an operator's are not.
    is_stored = True
    # Whether `with_kernels` would gain much.
    suits_kernels = False

    def __init__(self, space: Space, rows: int, columns: int) -> None:
        self.space, self.rows, self.columns = space, rows, columns

    @abstractmethod
    def apply(self, v: Array) -> Array:
        """A v."""

    @abstractmethod
    def transpose(self, r: Array) -> Array:
        """Aᵀ r."""

    @abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(weights) A."""

    def sandwich(self, weights: Array, v: Array) -> Array:
        """Aᵀ diag(weights) A v."""
        return self.transpose(weights * self.apply(v))

    def gram(self, weights: Array, stride: int = 1) -> Array:
        """Aᵀ diag(weights) A for weights ≥ 0. A dense A estimates it from every stride-th row."""
        space, columns = self.space, self.columns
        size = max(1, _BLOCK_BYTES // (space.itemsize * self.rows))
        blocks = (range(first, min(first + size, columns)) for first in range(0, columns, size))
        return space.xp.concat([self.sandwich(weights, space.eye(columns, b)) for b in blocks])

    def with_kernels(self, kernels: ModuleType) -> "Matrix":
        """The same matrix, with a compiled `sandwich`."""
        return self

    def take_columns(self, indices: Array) -> "Matrix | None":
        """The columns at these sorted host indices, if they can be read."""
        return None

    def in_single_precision(self) -> "Matrix | None":
        """A float32 copy, if its products would be faster by enough to pay for it."""
        return None

    def gram_spectrum(self, weights: Array) -> tuple[float, float]:
        """Bounds on the eigenvalues of Aᵀ diag(weights) A."""
        space = self.space
        if self.is_dense and self.columns <= _EXACT_SPECTRUM_COLUMNS:
            values = space.xp.linalg.eigvalsh(self.gram(weights))
            least, largest = float(values[0]), float(values[-1])
            return (least if least > 100 * space.eps * largest else 0.0), largest
        _, largest = extreme_eigenvalues(
            space, lambda v: self.sandwich(weights, v), (self.columns,)
        )
        # Lanczos approaches the largest eigenvalue from below.
        return 0.0, 1.01 * largest


class DenseMatrix(Matrix):
    is_dense = True

    def __init__(self, space: Space, array: Array) -> None:
        super().__init__(space, *array.shape)
        if space.xp is np and array.nbytes <= _BLOCK_BYTES and self.rows > self.columns:
            # BLAS is several times faster along the long axis of a thin matrix.
            array = np.asfortranarray(array)
        elif space.xp is np and not array.flags.forc:
            array = np.ascontiguousarray(array)
        self.array, self.transposed = array, array.T

    def apply(self, v: Array) -> Array:
        if v.ndim < 3:
            return v @ self.transposed
        if self.space.xp is np and self.space.itemsize == 4 and self.array.flags.c_contiguous:
            # In single precision, BLAS is nearly twice as fast with the long axis first.
            product = self.array @ np.ascontiguousarray(v.reshape(-1, self.columns).T)
            return np.ascontiguousarray(product.T).reshape(*v.shape[:-1], -1)
        return self._folded(v, self.transposed)

    def transpose(self, r: Array) -> Array:
        return r @ self.array if r.ndim < 3 else self._folded(r, self.array)

    def sandwich(self, weights: Array, v: Array) -> Array:
        if self._pairs is None:
            return super().sandwich(weights, v)
        return v @ (self._pairs @ weights).reshape(self.columns, -1)

    @lazy
    def _pairs(self) -> Array | None:
        """For a few columns, their products in pairs: one small product then forms the Hessian."""
        if self.space.xp is np and self.columns <= 6 and self.rows <= 4096:
            return (self.transposed[:, None, :] * self.transposed).reshape(-1, self.rows)
        return None

    def take_columns(self, indices: Array) -> Matrix:
        space = self.space
        # NumPy's `take` would first copy the whole of a column-major array.
        if space.xp is np:
            return DenseMatrix(space, self.array[:, indices])
        return DenseMatrix(space, space.xp.take(self.array, space.indices(indices), axis=1))

    def in_single_precision(self) -> Matrix | None:
        space = self.space
        if space.xp is np and space.itemsize == 8 and self.array.nbytes > _BLOCK_BYTES:
            single = np.empty_like(self.array, np.float32)

            def convert(rows: slice) -> None:
                with np.errstate(over="ignore"):
                    single[rows] = self.array[rows]

            in_parallel(convert, split(self.rows))
            return DenseMatrix(replace(space, dtype=np.float32), single)
        return None

    def _folded(self, batch: Array, matrix: Array) -> Array:
        """One product that reads the matrix once, where `@` would read it for each seed."""
        xp = self.space.xp
        product = xp.reshape(batch, (-1, batch.shape[-1])) @ matrix
        return xp.reshape(product, (*batch.shape[:-1], -1))

    def column_squares(self, weights: Array) -> Array:
        total = self.space.zeros((*weights.shape[:-1], self.columns))
        for rows in self._blocks(1):
            block = self.array[rows, :]
            total = total + weights[..., rows] @ (block * block)
        return total

    def gram(self, weights: Array, stride: int = 1) -> Array:
        roots = self.space.xp.sqrt(stride * weights)
        total = self.space.zeros((self.columns, self.columns))
        block: Array = None
        for rows in self._blocks(stride):
            part, scale = self.array[rows, :], roots[rows][:, None]
            if isinstance(block, np.ndarray):
                # Fresh memory for each block would cost more in page faults than the product.
                block = np.multiply(part, scale, out=block[: len(part)])
            else:
                block = part * scale
            total = total + block.T @ block
        return total

    def _blocks(self, stride: int) -> list[slice]:
        """Row blocks that keep temporaries small."""
        size = stride * max(256, _BLOCK_BYTES // (self.space.itemsize * self.columns))
        return [slice(i, min(i + size, self.rows), stride) for i in range(0, self.rows, size)]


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
