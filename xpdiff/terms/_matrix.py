"""Data matrices behind one interface. Vectors lie along the last axis, under any batch axes."""

from abc import ABC, abstractmethod

import numpy as np

from xpdiff._base.arrays import Array, Space
from xpdiff._base.errors import InputError
from xpdiff._base.inputs import Input, is_operator, is_sparse
from xpdiff._base.lanczos import extreme_eigenvalues
from xpdiff._base.lazy import lazy

_BLOCK_BYTES = 4 * 2**20
_EXACT_SPECTRUM_COLUMNS = 500


class Matrix(ABC):
    """A matrix A with `rows` samples and `columns` features."""

    # Whether `gram` reads A only once, and can skip rows.
    is_dense = False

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


def bind_matrix(space: Space, given: Input, intercept: bool = False) -> Matrix:
    matrix: Matrix
    if is_sparse(given.array):
        matrix = SparseMatrix(space, given.array)
    elif is_operator(given.array):
        matrix = OperatorMatrix(space, given)
    else:
        matrix = DenseMatrix(space, space.asarray(given.array))
    return WithIntercept(matrix) if intercept else matrix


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
        return v @ self.transposed if v.ndim < 3 else self._folded(v, self.transposed)

    def transpose(self, r: Array) -> Array:
        return r @ self.array if r.ndim < 3 else self._folded(r, self.array)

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
        for rows in self._blocks(stride):
            block = self.array[rows, :] * roots[rows][:, None]
            total = total + block.T @ block
        return total

    def _blocks(self, stride: int) -> list[slice]:
        """Row blocks that keep temporaries small."""
        size = stride * max(256, _BLOCK_BYTES // (self.space.itemsize * self.columns))
        return [slice(i, min(i + size, self.rows), stride) for i in range(0, self.rows, size)]


class SparseMatrix(Matrix):
    """A SciPy or CuPy matrix in CSR form."""

    def __init__(self, space: Space, matrix: Array) -> None:
        super().__init__(space, *matrix.shape)
        self.matrix = matrix if matrix.dtype == space.dtype else matrix.astype(space.dtype)
        self.transposed = self.matrix.T

    def apply(self, v: Array) -> Array:
        return self._product(self.matrix, v)

    def transpose(self, r: Array) -> Array:
        return self._product(self.transposed, r)

    def column_squares(self, weights: Array) -> Array:
        return self._product(self._squares, weights)

    @lazy
    def _squares(self) -> Array:
        matrix = self.matrix
        return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape).T

    def _product(self, matrix: Array, batch: Array) -> Array:
        xp = self.space.xp
        vectors = xp.reshape(batch, (-1, batch.shape[-1]))
        product = matrix @ vectors[0] if vectors.shape[0] == 1 else (matrix @ vectors.T).T
        return xp.reshape(product, (*batch.shape[:-1], -1))


class OperatorMatrix(Matrix):
    """An object with `matvec`, `rmatvec` and `shape`."""

    def __init__(self, space: Space, given: Input) -> None:
        super().__init__(space, *map(int, given.shape))
        self.operator = given.array
        # An operator's entries cannot be read, so one product each way stands in for that check.
        v, r = space.noise((self.columns,)), space.noise((self.rows,), seed=1)
        image, back = self.apply(v), self.transpose(r)
        scale = space.norm(image) * space.norm(r) + space.norm(back) * space.norm(v)
        if not scale < np.inf:
            raise InputError(f"{given.name} is not finite: its products hold NaN or inf.")
        if abs(space.dot(image, r) - space.dot(back, v)) > 1e-5 * scale:
            raise InputError(f"{given.name}.rmatvec is not the transpose of {given.name}.matvec.")

    def apply(self, v: Array) -> Array:
        return self._each("matvec", v, self.rows)

    def transpose(self, r: Array) -> Array:
        return self._each("rmatvec", r, self.columns)

    def column_squares(self, weights: Array) -> Array:
        xp = self.space.xp
        signs = xp.sign(self.space.noise((16, *weights.shape)))
        probes = self.transpose(signs * xp.sqrt(weights))
        return xp.mean(probes * probes, axis=0)

    def _each(self, method: str, batch: Array, length: int) -> Array:
        space, product = self.space, getattr(self.operator, method)
        vectors = space.xp.reshape(batch, (-1, batch.shape[-1]))
        images = [space.asarray(product(vectors[i, :])) for i in range(vectors.shape[0])]
        return space.xp.reshape(space.xp.stack(images), (*batch.shape[:-1], length))


class WithIntercept(Matrix):
    """[A 1], without a copy of A."""

    def __init__(self, inner: Matrix) -> None:
        super().__init__(inner.space, inner.rows, inner.columns + 1)
        self.inner, self.is_dense = inner, inner.is_dense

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

    def _append_sum(self, head: Array, samples: Array) -> Array:
        xp = self.space.xp
        return xp.concat([head, xp.sum(samples, axis=-1, keepdims=True)], axis=-1)
