"""Ridge regression at every penalty, from one eigendecomposition a fold."""

import math

import numpy as np

from xpdiff._core import policy
from xpdiff._core.arrays import Array, to_host
from xpdiff.sklearn._curves.scan import Curve
from xpdiff.sklearn._table import Split, Table


class _Spectrum:
    """The centred and weighted rows B, along directions V in which BᵀB is diagonal."""

    def __init__(self, table: Table, X: Array, y: Array, weights: Array) -> None:
        self._table, space = table, table.space
        y, root = y.reshape(len(y), -1), np.sqrt(weights)[:, None]
        self.shares = space.asarray(table.has_intercept * weights / weights.sum())
        y, root = space.asarray(y), space.asarray(root)
        self.centre, self.level = self.shares @ X, self.shares @ y
        self._B, self.target = (X - self.centre) * root, (y - self.level) * root
        self.V, self.scores = self._tall() if X.shape[0] > X.shape[1] else self._wide()
        self.squares = self.scores * self.scores
        self.values = space.xp.sum(self.squares, axis=0)[:, None]
        self._pull = self.scores.mT @ self.target

    def _significant(self, values: Array) -> Array:
        space, values = self._table.space, to_host(values)
        return space.indices(np.flatnonzero(values > 30 * space.eps * values.max()))

    def _tall(self) -> tuple[Array, Array]:
        table, xp, B = self._table, self._table.space.xp, self._B
        is_graded = table.is_graded
        spreads = table.space.asarray(table.spreads if is_graded else np.ones(B.shape[1]))
        values, V = xp.linalg.eigh(B.mT @ B / spreads / spreads[:, None])
        kept = self._significant(values)
        values, V = xp.take(values, kept), xp.take(V, kept, axis=1)
        if is_graded and kept.shape[0]:
            V = xp.linalg.svd(spreads[:, None] * V * xp.sqrt(values), full_matrices=False)[0]
        return V, B @ V

    def _wide(self) -> tuple[Array, Array]:
        table, xp, B = self._table, self._table.space.xp, self._B
        if table.widest > 100:  # Narrow columns do no harm here, as they hardly count.
            V, roots, U = xp.linalg.svd(B.mT, full_matrices=False)
            kept = self._significant(roots)
            return xp.take(V, kept, axis=1), xp.take(U.mT * roots, kept, axis=1)
        values, U = xp.linalg.eigh(B @ B.mT)
        kept = self._significant(values)
        roots, U = xp.sqrt(xp.take(values, kept)), xp.take(U, kept, axis=1)
        return B.mT @ (U / roots), U * roots

    def along(self, alpha: float) -> Array:
        """The coefficients along V."""
        return self._pull / (self.values + alpha)

    def solution(self, alpha: float) -> Array | None:
        table, V, B = self._table, self.V, self._B
        x = V @ self.along(alpha)
        residual = B.mT @ (self.target - B @ x) - alpha * x
        inside = V.mT @ residual
        miss = to_host(V @ (inside / (self.values + alpha)) + (residual - V @ inside) / alpha)
        x, spreads = to_host(x), table.spreads[:, None]
        if not np.linalg.norm(spreads * miss) <= 1e-8 * np.linalg.norm(spreads * x):
            return None
        if table.has_intercept:
            x = np.vstack([x, to_host(self.level) - to_host(self.centre) @ x])
        return x.reshape(-1, *table.y.shape[1:])


class RidgeCurve(Curve):
    """With no splits, each row is left out in turn."""

    stride = 1.0

    @staticmethod
    def suits(table: Table, splits: list[Split]) -> bool:
        is_small = min(table.X.shape) <= (512 if splits else policy.MOST_FACTORISED)
        is_small &= len(splits) * table.X.size <= 2**26
        return table.is_dense and is_small and table.widest < 1e13 * table.narrowest

    def __init__(self, table: Table, splits: list[Split]) -> None:
        self._space = space = table.space
        self._whole = _Spectrum(table, table.moved, table.y, table.weights)
        values = to_host(self._whole.values)
        values = values if values.size else np.ones(1)
        self.top, self.floor = math.log(10 * values.max()), math.log(values.min() / 30)
        self.bottom, self._folds = self.floor, []
        for train, test in splits:
            fit, (X, y, weights) = _Spectrum(table, *table.rows(train)), table.rows(test)
            root, y = (space.asarray(a.reshape(len(y), -1)) for a in (np.sqrt(weights), y))
            scores, target = root * ((X - fit.centre) @ fit.V), root * (y - fit.level)
            self._folds.append((scores, target, fit.along(0.0), fit.values))

    def loss(self, t: float) -> float:
        space, whole, alpha = self._space, self._whole, math.exp(t)
        if self._folds:
            misses = (y - Z @ (x * v / (v + alpha)) for Z, y, x, v in self._folds)
            return sum(space.dot(miss, miss) for miss in misses) / 2
        spare = (1 - whole.shares[:, None]) - whole.squares @ (1 / (whole.values + alpha))
        if not float(space.xp.min(spare)) > 1e-10:
            return math.inf
        miss = (whole.target - whole.scores @ whole.along(alpha)) / spare
        return space.dot(miss, miss) / 2

    def solution(self, t: float) -> Array | None:
        return self._whole.solution(math.exp(t))
