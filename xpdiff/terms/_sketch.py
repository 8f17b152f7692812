"""Preconditioners for a linear model: inverses of cheap estimates of Aᵀ diag(curvature) A."""

import math
from collections.abc import Callable
from dataclasses import replace

from xpdiff._base.arrays import Array, Space
from xpdiff._base.lazy import lazy
from xpdiff._base.preconditioners import (
    Preconditioner,
    invert_diagonal,
    invert_low_rank,
    invert_matrix,
    positive,
    whiten,
)
from xpdiff.terms._matrix import Matrix

_MOST_COLUMNS = 2000
_ROWS_PER_COLUMN = 16
# All rows of this many columns cost about a dozen products, and save more.
_MOST_THOROUGH_COLUMNS = 400
_RANK = 48


def suits_row_sketch(rows: int, columns: int) -> bool:
    return columns <= min(rows, _MOST_COLUMNS)


def sketch_stride(rows: int, columns: int, thorough: bool) -> int:
    """A preconditioner's Hessian is estimated from one row in this many."""
    if thorough and columns <= _MOST_THOROUGH_COLUMNS:
        return 1
    return max(1, rows // (_ROWS_PER_COLUMN * columns))


def invert_row_sketch(space: Space, gram: Array, rest: Array, stride: int) -> Preconditioner:
    """Invert gram + diag(rest), for a `gram` scaled up from every stride-th row."""
    columns = gram.shape[0]
    inverse = invert_matrix(space, gram + space.eye(columns) * rest)
    is_draft = stride > 1 and columns <= _MOST_THOROUGH_COLUMNS
    # The chosen rows, scaled up, have at most `stride` times the curvature of all rows.
    return replace(inverse, floor=1 / stride, is_draft=is_draft)


class Sketcher:
    """Builds the preconditioners of one matrix.

    Attributes:
        samples_rows: Whether it inverts a whole Hessian, estimated from a share of the rows.
        single: The matrix in float32, from the first build on, while the conditioning allows.
        diagonal: That of Aᵀ diag(curvature) A, as the last build estimated it.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._space = matrix, matrix.space
        self.samples_rows = matrix.is_dense and suits_row_sketch(matrix.rows, matrix.columns)
        self.single: Matrix | None = None
        self.diagonal: Array = None
        self._has_tried_single, self._may_have_strong_part = False, True
        # The last row sketch, with its curvature and its other terms' diagonal.
        self._kept: tuple[Preconditioner, Array, Array] | None = None

    def invert(
        self, curvature: Array, others: Callable[[], Array], thorough: bool
    ) -> Preconditioner | None:
        """Roughly invert Aᵀ diag(curvature) A + diag(others())."""
        if not self._matrix.is_stored:
            return None
        rest = others()
        if kept := self._reuse(curvature, rest, thorough):
            return kept
        inverse = self._build(curvature, rest, thorough)
        if inverse and self.samples_rows:
            self._kept = inverse, curvature, rest
        return inverse

    def _reuse(self, curvature: Array, rest: Array, thorough: bool) -> Preconditioner | None:
        """The kept inverse, if the Hessian has changed by little more than a modest factor."""
        if self._kept is None or (thorough and self._kept[0].is_draft):
            return None
        (inverse, old, old_rest), space, xp = self._kept, self._space, self._space.xp
        factor = space.dot(curvature, old) / (space.dot(old, old) or math.inf)
        drift = space.norm(curvature - factor * old) / (space.norm(curvature) or math.inf)
        # One sample that gains or loses its curvature can change a weak direction without limit.
        ratios = xp.where(curvature == old, xp.ones_like(old), curvature / old)
        least, most = float(xp.min(ratios)), float(xp.max(ratios))
        # A draft's own sampling error is as large as more drift would be.
        is_alike = drift <= (0.6 if inverse.is_draft else 0.3) and 0.5 < factor < 2
        if is_alike and 1e-4 < least <= most < 1e4 and space.norm(rest - old_rest) == 0:
            return replace(inverse, floor=inverse.floor * min(least, 1.0))
        return None

    def _build(self, curvature: Array, rest: Array, thorough: bool) -> Preconditioner | None:
        if not self._has_tried_single:
            self.single, self._has_tried_single = self._matrix.in_single_precision(), True
        if self.single:
            inverse, size = self._estimate(self.single, curvature, rest, thorough)
            # A Gram matrix squares the round-off of its rows' condition; a few rows do not.
            most = 1e5 if self.samples_rows else 1e8
            if 1e-12 < size < 1e18 and inverse.condition < most:
                return replace(inverse, allows_rough=True)
            self.single = None
        inverse, _ = self._estimate(self._matrix, curvature, rest, thorough)
        return None if inverse.defect else inverse

    def _estimate(
        self, matrix: Matrix, curvature: Array, rest: Array, thorough: bool
    ) -> tuple[Preconditioner, float]:
        """The inverse through one copy of A, and the size of what that copy had to hold."""
        space, weights = self._space, matrix.space.asarray(curvature)
        if self.samples_rows:
            stride = sketch_stride(matrix.rows, matrix.columns, thorough)
            gram = space.asarray(matrix.gram(weights, stride))
            self.diagonal = space.xp.linalg.diagonal(gram)
            return invert_row_sketch(space, gram, rest, stride), space.norm(gram)
        self.diagonal = diagonal = space.asarray(matrix.column_squares(weights))
        inverse = None
        if self._may_have_strong_part:
            inverse = self._low_rank(matrix, curvature, diagonal, rest)
            self._may_have_strong_part = inverse is not None
        inverse = inverse or invert_diagonal(space, diagonal + rest, float(space.xp.min(rest)))
        return inverse, space.norm(diagonal)

    def _low_rank(
        self, matrix: Matrix, curvature: Array, diagonal: Array, rest: Array
    ) -> Preconditioner | None:
        """The strongest directions plus a diagonal; or None if the diagonal alone is better."""
        space, xp = self._space, self._space.xp
        if matrix.rows < matrix.columns and space.norm(rest) == 0:
            # The Hessian is singular, which CG finds far sooner under the diagonal.
            return None
        factor = self._strong_part(matrix, curvature, diagonal + rest)
        held = xp.sum(factor * factor, axis=0)
        left = xp.maximum(diagonal - held, 0.01 * diagonal)
        if not matrix.is_dense:
            return invert_low_rank(space, factor, left, rest)
        scale = 1 / positive(space, diagonal + rest)
        # Directions that hold little more than their share of the trace are not worth keeping.
        fair = min(0.7, 3 * _RANK / min(matrix.rows, matrix.columns))
        if space.dot(held, scale) < fair * space.dot(diagonal, scale):
            return None
        # Few dense rows curve few directions, and their diagonal would stiffen all the others.
        share = min(1.0, 0.5 * matrix.rows / matrix.columns)
        return invert_low_rank(space, factor, share * left, rest)

    def _strong_part(self, matrix: Matrix, curvature: Array, diagonal: Array) -> Array:
        """A few rows F for which Fᵀ F is the Hessian's strongest part, and never exceeds it."""
        space, narrow = self._space, matrix.space.asarray
        roots = space.xp.sqrt(curvature)
        if matrix.is_dense:
            # One step of subspace iteration finds the leading patterns over the samples.
            features = space.asarray(matrix.transpose(narrow(self._noise * roots)))
            features = features / positive(space, diagonal)
            patterns = roots * space.asarray(matrix.apply(narrow(features)))
        else:
            # What couples counts and indicators most is their mean, and one pattern is cheap.
            patterns = roots[None, :]
        return space.asarray(matrix.transpose(narrow(whiten(space, patterns) * roots)))

    @lazy
    def _noise(self) -> Array:
        return self._space.noise((min(_RANK, self._matrix.rows), self._matrix.rows))
