"""The Hessian of a quadratic form."""

from xpdiff._core.arrays import Array
from xpdiff._core.lazy import lazy
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._linalg.operator import Operator, reshape


def symmetric_product(Q: Operator, v: Array) -> Array:
    """(Q + Qᵀ) v / 2, for a Q whose results have as many entries as x."""
    back = Q.transpose(reshape(Q.space, v, Q.shape, Q.rows))
    return (reshape(Q.space, Q.apply(v), Q.rows, Q.shape) + back) / 2


class Symmetric(Jacobian):
    """(Q + Qᵀ) / 2. `entries` are those of Q, if it is a dense matrix over all of x."""

    def __init__(self, domain: Domain, Q: Operator, entries: Array | None) -> None:
        self.domain, self._Q = domain, Q
        self._matrix = None if entries is None else (entries + entries.mT) / 2

    def apply(self, v: Array) -> Array:
        if self._matrix is None:
            return symmetric_product(self._Q, v)
        space, shape = self.domain.space, self.domain.shape
        rows = reshape(space, v, shape, (1, -1) if self._matrix.ndim > 2 else (-1,))
        return space.xp.reshape(rows @ self._matrix, v.shape)

    def dense(self) -> Array:
        return super().dense() if self._matrix is None else self._matrix

    @lazy
    def sparse(self) -> Array | None:
        """On the host, if Q is sparse."""
        Q = self._Q.sparse()
        return None if Q is None or Q.shape[0] != Q.shape[1] else ((Q + Q.T) / 2).tocsr()

    def diagonal(self) -> Array:
        return self._diagonal

    @lazy
    def _diagonal(self) -> Array:
        domain, space = self.domain, self.domain.space
        if self._matrix is not None:
            flat = space.xp.linalg.diagonal(self._matrix)
        elif not space.is_lockstep and self._Q.is_sparse and self.sparse is not None:
            flat = space.asarray(self.sparse.diagonal())
        else:
            return super().diagonal()
        return space.xp.abs(reshape(space, flat, (1,), domain.shape)) + domain.zeros()
