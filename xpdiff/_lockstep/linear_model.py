"""The Hessian of a linear model, whose structure allows smaller solves."""

import math
from dataclasses import dataclass

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._core.lazy import lazy
from xpdiff._linalg.curvature import Covariance
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Diagonal, Jacobian, Sandwich, Sum, flatten
from xpdiff._linalg.matrix import PerClass, PerTarget
from xpdiff._linalg.stacked import Stacked


@dataclass(frozen=True)
class LinearModel:
    """A Hessian as factor · KᵀWK for a dense matrix A, plus diag(rest), plus any others."""

    domain: Domain
    factor: float
    lead: Sandwich
    A: Stacked
    diagonals: list[tuple[float, Diagonal]]
    others: int

    @staticmethod
    def of(hessian: Jacobian) -> "LinearModel | None":
        parts = flatten(hessian)
        diagonals = [(c, part) for c, part in parts if isinstance(part, Diagonal)]
        for factor, part in parts:
            if isinstance(part, Sandwich):
                A = part.K.matrix if isinstance(part.K, PerClass | PerTarget) else part.K
                if isinstance(A, Stacked):
                    others = len(parts) - len(diagonals) - 1
                    return LinearModel(hessian.domain, factor, part, A, [*diagonals], others)
        return None

    @lazy
    def rest(self) -> Array:
        """One number a feature, relative to `factor`; the mean over x's columns, if it has any."""
        rest = Sum(self.domain, self.diagonals).diagonal() / self.factor
        return self.domain.space.xp.mean(rest, axis=-1) if self.domain.shape[1:] else rest

    @property
    def is_uniform(self) -> bool:
        """Whether only diagonals join the lead, and those treat all columns of x alike."""
        shapes = (part.entries.shape for _, part in self.diagonals)
        is_alike = not self.domain.shape[1:] or all(s[-1:] in ((), (1,)) for s in shapes)
        return is_alike and not self.others

    @property
    def is_level(self) -> bool:
        """Whether the diagonals treat all entries of x alike."""
        rank = len(self.domain.shape)
        return all(math.prod(part.entries.shape[-rank:]) == 1 for _, part in self.diagonals)

    @property
    def is_wide(self) -> bool:
        is_few = (
            2 * self.A.samples <= self.A.columns and self.A.samples <= policy.MOST_STACKED_COLUMNS
        )
        return is_few and self.is_uniform and bool(self.diagonals)

    @property
    def has_one_small_block(self) -> bool:
        """Whether the Hessian is one small matrix, repeated for each column of x."""
        is_shared = isinstance(self.lead.K, PerTarget) and self.lead.W.weights.shape[-1] == 1
        return is_shared and self.is_uniform and self.A.columns <= policy.MOST_STACKED_COLUMNS

    def block(self, stride: int) -> Array:
        """The matrix over the features; the mean one, if it differs from column to column."""
        space, W, xp = self.domain.space, self.lead.W, self.domain.space.xp
        weights = W.weights
        if isinstance(W, Covariance):
            weights = xp.sum(W.variances(), axis=-2) / (self.domain.shape[1] - 1)
        elif self.domain.shape[1:]:
            weights = xp.mean(weights, axis=-1)
        rest = space.eye(self.A.columns) * self.rest[..., None, :]
        return self.factor * (self.A.sampled_gram(weights, stride) + rest)

    def on_features(self, matrix: Array, v: Array) -> Array:
        """Each problem's `matrix` times v, along the features."""
        return matrix @ v if self.domain.shape[1:] else (matrix @ v[..., None])[..., 0]
