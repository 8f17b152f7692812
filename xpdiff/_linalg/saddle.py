"""Approximate inverses of the saddle-point matrix [[H, Kᵀ], [K, −D]], for D ≥ 0.

They work in units in which H has at most a unit diagonal and K has unit rows. There each damps
both blocks a little, so that redundant rows and flat directions do no harm. Callers refine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeAlias

from xpdiff._core.arrays import Array
from xpdiff._linalg.curvature import Curvature
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Diagonal, Jacobian, Sum, flatten
from xpdiff._linalg.operator import Operator, reshape

# Maps the two blocks of a right-hand side to those of the solution.
PairMap: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Saddle:
    """H and the blocks of K at one point. Its own vectors are flat, and in its own units.

    Attributes:
        unit: What x is a multiple of, in x's shape.
        row_unit: The same for the multipliers, flat.
    """

    domain: Domain
    hessian: Jacobian
    blocks: Sequence[Operator]
    unit: Array
    row_unit: Array

    def to_x(self, v: Array) -> Array:
        return self.unit * reshape(self.domain.space, v, (1,), self.domain.shape)

    def from_gradient(self, g: Array) -> Array:
        return reshape(self.domain.space, self.unit * g, self.domain.shape, (-1,))

    def split(self, flat: Array) -> list[Array]:
        """One array for each block, in the shape of its rows."""
        edges = pairwise(accumulate((K.rows_size for K in self.blocks), initial=0))
        return [
            reshape(self.domain.space, flat[..., start:stop], (1,), K.rows)
            for K, (start, stop) in zip(self.blocks, edges, strict=True)
        ]

    def join(self, parts: Sequence[Array]) -> Array:
        space = self.domain.space
        flat = [reshape(space, z, K.rows, (-1,)) for K, z in zip(self.blocks, parts, strict=True)]
        return space.xp.concat(flat, axis=-1) if flat[1:] else flat[0]

    def curve(self, v: Array) -> Array:
        """H v."""
        return self.from_gradient(self.hessian.apply(self.to_x(v)))

    def push(self, v: Array) -> Array:
        """K v."""
        x = self.to_x(v)
        return self.row_unit * self.join([K.apply(x) for K in self.blocks])

    def pull(self, y: Array) -> Array:
        """Kᵀ y."""
        parts = zip(self.blocks, self.split(self.row_unit * y), strict=True)
        first, *rest = (K.transpose(part) for K, part in parts)
        return self.from_gradient(sum(rest, first))

    def condensed(self, stiffness: Array, damping: Array) -> Sum:
        """H + damping + Kᵀ stiffness K, in the units of x."""
        domain, weights = self.domain, self.split(stiffness * self.row_unit**2)
        rows = (K.hessian(domain, Curvature(w)) for K, w in zip(self.blocks, weights, strict=True))
        parts = [*flatten(self.hessian), *((1.0, each) for each in rows)]
        exact = Sum(domain, [(c, part) for c, part in parts if part.is_diagonal]).diagonal()
        diagonal = Diagonal(domain, exact + damping / self.unit**2)
        return Sum(domain, [(1.0, diagonal), *((c, p) for c, p in parts if not p.is_diagonal)])

    def by_elimination(self, stiffness: Array, solve: Callable[[Array], Array]) -> PairMap:
        """`solve` inverts the condensed matrix, in the units of x. `stiffness` is 1 / D."""

        def apply(top: Array, bottom: Array) -> tuple[Array, Array]:
            rhs = self.to_x(top + self.pull(stiffness * bottom)) / self.unit**2
            v = self.from_gradient(solve(rhs) / self.unit**2)
            return v, stiffness * (self.push(v) - bottom)

        return apply
