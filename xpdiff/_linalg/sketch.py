"""Preconditioners for a linear model: inverses of cheap estimates of Aᵀ diag(weights) A."""

import math
from dataclasses import replace
from enum import IntEnum

from xpdiff._core.arrays import Array
from xpdiff._linalg.curvature import Curvature
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.factors import (
    Preconditioner,
    invert_diagonal,
    invert_low_rank,
    invert_matrix,
    positive,
    whiten,
)
from xpdiff._linalg.jacobian import Sampled
from xpdiff._linalg.matrix import Matrix

_MOST_COLUMNS = 2000
_ROWS_PER_COLUMN = 16
# All rows of this many columns cost about a dozen products, and save more.
_MOST_THOROUGH_COLUMNS = 400
_RANK = 48
# Wide data is solved in the space of its rows: at once if they are few, else once CG proves slow.
_FEW_ROWS, _MOST_ROWS, _MOST_WIDE_ENTRIES = 500, 4000, 2**26


class Effort(IntEnum):
    """What a preconditioner may cost."""

    DRAFT = 0
    # The Hessian should change little from now on, so this one serves the rest of the run.
    SETTLED = 1
    # CG has proved slow.
    UTMOST = 2


def samples_rows(samples: int, columns: int) -> bool:
    """Whether the whole Hessian is inverted, as estimated from a share of the rows."""
    return columns <= min(samples, _MOST_COLUMNS)


def row_stride(samples: int, columns: int, effort: Effort = Effort.DRAFT) -> int:
    if effort and columns <= _MOST_THOROUGH_COLUMNS:
        return 1
    return max(1, samples // (_ROWS_PER_COLUMN * columns))


def _invert_gram(domain: Domain, gram: Array, rest: Array, stride: int) -> Preconditioner:
    """Invert gram + diag(rest), for a `gram` scaled up from every stride-th row."""
    inverse = invert_matrix(domain, gram + domain.space.eye(domain.size) * domain.space.flat(rest))
    is_draft = stride > 1 and domain.size <= _MOST_THOROUGH_COLUMNS and len(domain.shape) == 1
    # The chosen rows, scaled up, have at most `stride` times the curvature of all rows.
    return replace(inverse, floor=1 / stride, is_draft=is_draft)


def invert_sample(part: Sampled, rest: Array, effort: Effort) -> Preconditioner | None:
    features, *classes = part.domain.shape
    # With classes, all rows would cost too much.
    stride = row_stride(part.samples, features, Effort.DRAFT if classes else effort)
    inverse = _invert_gram(part.domain, part.sampled_gram(stride), rest, stride)
    return None if inverse.defect else inverse


class Sketcher:
    """Builds the preconditioners of one matrix, during one run.

    Attributes:
        diagonal: That of Aᵀ diag(weights) A, as the last build estimated it.
        break_even: The CG steps that cost as much as solving in the space of the rows, if it may.
    """

    def __init__(self, matrix: Matrix, fixed: bool) -> None:
        self._matrix, self._space = matrix, matrix.space
        most = min(_MOST_ROWS, matrix.columns - 1, _MOST_WIDE_ENTRIES // matrix.columns)
        self.break_even = math.inf
        if matrix.samples <= most and not fixed:
            self.break_even = matrix.samples / 10 if matrix.is_dense else matrix.samples
        self._domain = Domain(matrix.space, matrix.shape)
        self._is_tall = matrix.is_dense and samples_rows(matrix.samples, matrix.columns)
        self.diagonal: Array = None
        self._unpenalised: int | None = None
        self._trusts_single = self._may_have_strong_part = True
        # The last whole inverse, with its weights and its other terms' diagonal.
        self._kept: tuple[Preconditioner, Array, Array] | None = None

    def invert(self, weights: Array, rest: Array, effort: Effort) -> Preconditioner | None:
        """Roughly invert Aᵀ diag(weights) A + diag(rest)."""
        if kept := self._reuse(weights, rest, effort):
            return kept
        inverse = self._in_row_space(weights, rest, effort)
        is_whole = self._is_tall or inverse is not None
        if not inverse and self._trusts_single and self._matrix.single:
            inverse = self._estimate(self._matrix.single, weights, rest, effort)
            # A Gram matrix squares the round-off of its rows' condition; a few rows do not.
            is_sound = inverse.condition < (1e5 if self._is_tall else 1e8)
            self._trusts_single = is_sound and 1e-12 < self._space.norm(self.diagonal) < 1e18
            inverse = replace(inverse, allows_rough=True) if self._trusts_single else None
        inverse = inverse or self._estimate(self._matrix, weights, rest, effort)
        if inverse.defect:
            return None
        self._kept = (inverse, weights, rest) if is_whole else None
        return inverse

    def _reuse(self, weights: Array, rest: Array, effort: Effort) -> Preconditioner | None:
        """The kept inverse, if the Hessian has changed by little more than a modest factor."""
        if self._kept is None or (effort and self._kept[0].is_draft):
            return None
        (inverse, old, old_rest), space, xp = self._kept, self._space, self._space.xp
        factor = space.inner(weights, old) / space.inner(old, old)
        misfit = weights - factor * old
        # One sample that gains or loses its curvature can change a weak direction without limit.
        ratios = xp.where(weights == old, xp.ones_like(old), weights / old)
        factor, drift, least, most, moved = space.read(
            factor,
            xp.sqrt(space.inner(misfit, misfit) / space.inner(weights, weights)),
            xp.min(ratios),
            xp.max(ratios),
            xp.max(xp.abs(rest - old_rest)),
        )
        # A draft's own sampling error is as large as more drift would be.
        is_alike = drift <= (0.6 if inverse.is_draft else 0.3) and 0.5 < factor < 2
        if is_alike and 1e-4 < least <= most < 1e4 and not moved:
            return replace(inverse, floor=inverse.floor * min(least, 1.0))
        return None

    def _count_unpenalised(self, rest: Array) -> float:
        """As they were at the first build. It only guides a choice, and costs a wait."""
        if self._unpenalised is None:
            self._unpenalised = int(self._space.xp.count_nonzero(rest == 0))
        return self._unpenalised

    def _in_row_space(self, weights: Array, rest: Array, effort: Effort) -> Preconditioner | None:
        """The exact inverse for wide data, through a matrix with the size of its rows."""
        space, xp, A = self._space, self._space.xp, self._matrix
        is_due = effort == Effort.UTMOST or (A.is_dense and A.samples <= _FEW_ROWS)
        if not (is_due and self.break_even < math.inf):
            return None
        # With more unpenalised columns than rows, the Hessian is singular.
        if self._count_unpenalised(rest) > A.samples:
            return None
        self.diagonal = A.diagonal(Curvature(weights))
        filler = xp.astype(rest == 0, space.dtype) * space.eps**0.25 * self.diagonal
        inverse = invert_low_rank(space, A.entries() * xp.sqrt(weights)[:, None], filler, rest)
        return inverse if inverse.condition * space.eps < 1e-3 else None

    def _estimate(self, A: Matrix, weights: Array, rest: Array, effort: Effort) -> Preconditioner:
        """The inverse through one copy of the matrix."""
        space, narrow = self._space, A.space.asarray(weights)
        if self._is_tall:
            stride = row_stride(A.samples, A.columns, effort)
            gram = space.asarray(A.sampled_gram(narrow, stride))
            self.diagonal = space.xp.linalg.diagonal(gram)
            return _invert_gram(self._domain, gram, rest, stride)
        self.diagonal, inverse = space.asarray(A.diagonal(Curvature(narrow))), None
        if self._may_have_strong_part:
            inverse = self._low_rank(A, weights, rest)
            self._may_have_strong_part = inverse is not None
        return inverse or invert_diagonal(self._domain, self.diagonal + rest, rest)

    def _low_rank(self, A: Matrix, weights: Array, rest: Array) -> Preconditioner | None:
        """The strongest directions plus a diagonal; or None if the diagonal alone is better."""
        space, xp, diagonal = self._space, self._space.xp, self.diagonal
        if A.samples < A.columns and self._count_unpenalised(rest) == A.columns:
            # The Hessian is singular, which CG finds far sooner under the diagonal.
            return None
        scale = 1 / positive(diagonal + rest)
        factor = self._strong_part(A, xp.sqrt(weights), scale)
        held = xp.sum(factor * factor, axis=0)
        left = xp.maximum(diagonal - held, 0.01 * diagonal)
        if not A.is_dense:
            return invert_low_rank(space, factor, left, rest)
        # Directions that hold little more than their share of the trace are not worth keeping.
        fair = min(0.7, 3 * _RANK / min(A.samples, A.columns))
        if space.dot(held - fair * diagonal, scale) < 0:
            return None
        # Few dense rows curve few directions, and their diagonal would stiffen all the others.
        return invert_low_rank(space, factor, min(1.0, 0.5 * A.samples / A.columns) * left, rest)

    def _strong_part(self, A: Matrix, roots: Array, scale: Array) -> Array:
        """A few rows F for which Fᵀ F is the Hessian's strongest part, and never exceeds it."""
        space, narrow = self._space, A.space.asarray
        # What couples counts and indicators most is their mean, and one pattern is cheap.
        patterns = roots[None, :]
        if A.is_dense:
            # One step of subspace iteration finds the leading patterns over the samples.
            noise = space.noise((min(_RANK, A.samples), A.samples))
            features = space.asarray(A.transpose(narrow(noise * roots))) * scale
            patterns = roots * space.asarray(A.apply(narrow(features)))
        return space.asarray(A.transpose(narrow(whiten(space, patterns) * roots)))
