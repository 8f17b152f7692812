"""Data matrices behind one interface. Vectors lie along the last axis, under any batch axes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType

from xpdiff._base.arrays import Array, Space
from xpdiff._base.lanczos import extreme_eigenvalues

BLOCK_BYTES = 4 * 2**20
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
        return self.sum_over_bands(
            lambda rows, band: band.transpose(weights[..., rows] * band.apply(v))
        )

    def gram(self, weights: Array, stride: int = 1) -> Array:
        """Aᵀ diag(weights) A for weights ≥ 0. A dense A estimates it from every stride-th row."""
        space, columns = self.space, self.columns
        size = max(1, BLOCK_BYTES // (space.itemsize * self.rows))
        blocks = (range(first, min(first + size, columns)) for first in range(0, columns, size))
        return space.xp.concat([self.sandwich(weights, space.eye(columns, b)) for b in blocks])

    def sum_over_bands(self, part: Callable[[slice, "Matrix"], Array]) -> Array:
        """Σ part(rows, A[rows]), over the bands of rows that suit the cache or the threads."""
        return part(slice(None), self)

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
