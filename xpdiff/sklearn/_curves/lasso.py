"""The lasso, by pivoting from one support to the next on all folds as one batch.

The columns are scaled to a spread of 1. The last fold trains on all rows, and holds out none.
"""

import math
from typing import NamedTuple

import numpy as np

from xpdiff._core.arrays import Array, to_host
from xpdiff.sklearn._curves.scan import Curve, UnsureError
from xpdiff.sklearn._penalty import TIE_BREAK
from xpdiff.sklearn._table import Split, Table

_MOST_PIVOTS, _MOST_HALVINGS, _MOST_SOLVES = 6, 12, 2000


class _Tall:
    """Each fold's rows, summed up in the Gram matrices of [X, y, 1]."""

    def __init__(self, table: Table, training: Array, held_out: Array) -> None:
        space, xp = table.space, table.space.xp
        columns = table.unit_columns(np.stack([table.y, np.ones_like(table.y)]))

        def gram(weights: Array) -> Array:
            used = np.flatnonzero(weights)
            part = xp.take(columns, space.indices(used), axis=1)
            part = part * space.asarray(np.sqrt(weights[used]))
            return to_host(part @ part.mT)

        self._tests = np.stack([*map(gram, held_out)])
        if np.array_equal(training, held_out.sum(axis=0) - held_out):
            grams = np.tensordot(1 - np.eye(len(training)), self._tests, axes=1)
        else:
            grams = np.stack([*map(gram, training)])
        self._means = table.has_intercept * grams[:, -1, :-1] / grams[:, -1, -1:]
        centred = grams[:, :-1, :-1] - grams[:, :-1, -1:] * self._means[:, None, :]
        self._grams, self.pull = centred[:, :-1, :-1].copy(), centred[:, :-1, -1]

    def block(self, chosen: Array) -> Array:
        folds = np.arange(len(chosen))[:, None, None]
        return self._grams[folds, chosen[:, :, None], chosen[:, None, :]]

    def times(self, x: Array) -> Array:
        return x @ self._grams

    def intercepts(self, x: Array) -> Array:
        return self._means[:, -1] - np.vecdot(self._means[:, :-1], x)

    def loss(self, x: Array) -> float:
        v = np.column_stack([x, -np.ones(len(x)), self.intercepts(x)])
        return max(float(np.vdot(v, self._tests @ v[..., None])), 0.0) / 2


class _Wide:
    """The same from the rows themselves, where the Gram matrices would be larger."""

    def __init__(self, table: Table, training: Array, held_out: Array) -> None:
        self._columns, self._y = table.unit_columns(np.empty((0, len(table.y)))), table.y
        self._training, self._held_out = training[:, None, :], held_out
        self._shares = table.has_intercept * training / training.sum(axis=1, keepdims=True)
        self.pull = self._back(np.broadcast_to(table.y, self._training.shape))[:, 0]

    def _centred(self, z: Array) -> Array:
        return z - z @ self._shares[..., None]

    def _back(self, z: Array) -> Array:
        weighted = self._training * self._centred(z)
        return (weighted.reshape(-1, len(self._y)) @ self._columns.T).reshape(*z.shape[:2], -1)

    def block(self, chosen: Array) -> Array:
        part = self._centred(self._columns[chosen])
        return (part * self._training) @ part.mT

    def times(self, x: Array) -> Array:
        used = np.flatnonzero(x.any(axis=(0, 1)))
        return self._back(x[..., used] @ self._columns[used])

    def intercepts(self, x: Array) -> Array:
        return np.vecdot(self._shares, self._y - x @ self._columns)

    def loss(self, x: Array) -> float:
        misses = self._y - x @ self._columns
        misses = misses - np.vecdot(self._shares, misses)[:, None]
        return float(np.vdot(self._held_out, misses * misses)) / 2


class _Piece(NamedTuple):
    """While the signs hold, x and the loss's pull on it are linear in the penalty."""

    signs: Array
    x: Array
    pull: Array


class LassoCurve(Curve):
    """Each point meets the conditions for a minimum, to round-off."""

    stride = 0.2

    @staticmethod
    def suits(table: Table, splits: list[Split]) -> bool:
        rows, features = table.X.shape
        size = min(rows, features) if table.backend == "numpy" else features
        is_small = size <= 512 and len(splits) * (max(rows, features) + size**2) <= 2**23
        return table.is_dense and is_small and bool(splits) and table.y.ndim == 1

    def __init__(self, table: Table, splits: list[Split], is_positive: bool) -> None:
        self._table, self._is_positive, self._solves = table, is_positive, 0
        everything = np.arange(len(table.y))
        training, held_out, shares = table.fold_weights([*splits, (everything, everything[:0])])
        is_wide = table.X.shape[1] > len(table.y) and table.backend == "numpy"
        self._data = data = (_Wide if is_wide else _Tall)(table, training, held_out)
        self._unit, self._ridge = shares / table.spreads, shares * TIE_BREAK * table.total
        self._slack = 1e-12 * table.total
        strongest = max(float(np.abs(data.pull / shares).max()), self._slack)
        self.top = math.log(max(float(np.abs(data.pull / self._unit).max()), self._slack))
        self.bottom = math.log(strongest * table.least_useful / 30)
        self.floor = self.bottom - math.log(30 if is_wide else 300)
        self._known = {self.top: self._piece(np.zeros_like(data.pull))}

    def _piece(self, signs: Array) -> _Piece:
        self._solves += 1
        size, folds = max(np.count_nonzero(signs, axis=1).max(), 1), np.arange(len(signs))[:, None]
        chosen = np.argsort(signs == 0, axis=1, kind="stable")[:, :size]
        kept = signs[folds, chosen] != 0
        block = self._data.block(chosen) * (kept[:, :, None] & kept[:, None, :])
        block[:, range(size), range(size)] += self._ridge
        sides = np.stack([self._data.pull, -signs * self._unit], axis=-1)
        x = np.zeros_like(sides)
        x[folds, chosen] = np.linalg.solve(block, sides[folds, chosen] * kept[..., None])
        pull = -self._data.times(x.mT)
        pull[:, 0] += self._data.pull
        return _Piece(signs, x.mT, pull)

    def _reach(self, t: float, start: float, halvings: int = 0) -> _Piece:
        piece, alpha = self._known[start], math.exp(t)
        for pivots in range(_MOST_PIVOTS + 1):
            x, pull = (line[:, 0] + alpha * line[:, 1] for line in (piece.x, piece.pull))
            excess = (pull if self._is_positive else np.abs(pull)) - alpha * self._unit
            enters, leaves = (excess > self._slack) & (piece.signs == 0), piece.signs * x < 0
            if not (enters.any() or leaves.any()):
                self._known[t] = piece
                return piece
            signs = np.where(enters, np.sign(pull), piece.signs * ~leaves)
            is_overfull = np.count_nonzero(signs, axis=1).max() > 2 * len(self._table.y)
            if pivots == _MOST_PIVOTS or is_overfull:
                break
            piece = self._piece(signs)
        if halvings == _MOST_HALVINGS or self._solves > _MOST_SOLVES:
            raise UnsureError
        # Pivots on many features at once can cycle. A short enough step moves only one.
        middle = (start + t) / 2
        self._reach(middle, start, halvings + 1)
        return self._reach(t, middle, halvings + 1)

    def _at(self, t: float) -> Array:
        x = self._reach(t, min(self._known, key=lambda other: abs(other - t))).x
        return x[:, 0] + math.exp(t) * x[:, 1]

    def loss(self, t: float) -> float:
        return self._data.loss(self._at(t))

    def solution(self, t: float) -> Array:
        x, table = self._at(t), self._table
        intercept = self._data.intercepts(x)[-1:] if table.has_intercept else []
        return np.append(x[-1] / table.spreads, intercept)
