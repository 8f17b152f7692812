"""Operators that add up entries of x."""

import numpy as np

from xpdiff._core.arrays import Array, Shape, Space, to_host
from xpdiff._linalg.curvature import Curvature
from xpdiff._linalg.operator import Operator, reshape, sparse_from


class Weighted(Operator):
    """The one row ⟨weights, x⟩."""

    def __init__(self, space: Space, shape: Shape, weights: Array) -> None:
        super().__init__(space, shape, (1,))
        self._row = reshape(space, weights, shape, (-1,))

    def apply(self, v: Array) -> Array:
        flat = reshape(self.space, v, self.shape, (-1,))
        return self.space.xp.sum(self._row * flat, axis=-1, keepdims=True)

    def transpose(self, r: Array) -> Array:
        return reshape(self.space, r * self._row, (1,), self.shape)

    def diagonal(self, W: Curvature) -> Array:
        return self.transpose(W.weights * self._row)

    def gram(self, W: Curvature) -> Array:
        return (W.weights * self._row)[..., None] * self._row[..., None, :]

    def sparse(self) -> Array:
        row = to_host(self._row)
        return sparse_from(row, 0, np.arange(row.size), (1, row.size))


class AxisSum(Operator):
    """The sums along one axis, which counts from the end."""

    def __init__(self, space: Space, shape: Shape, axis: int) -> None:
        kept = tuple(shape[a] for a in range(-len(shape), 0) if a != axis)
        super().__init__(space, shape, kept or (1,))
        self._axis, self._wide = (
            axis,
            tuple(1 if a == axis else shape[a] for a in range(-len(shape), 0)),
        )

    def apply(self, v: Array) -> Array:
        sums = self.space.xp.sum(v, axis=self._axis, keepdims=True)
        return reshape(self.space, sums, self._wide, self.rows)

    def transpose(self, r: Array) -> Array:
        return reshape(self.space, r, self.rows, self._wide) + self.space.zeros(self.shape)

    def diagonal(self, W: Curvature) -> Array:
        return self.transpose(W.weights)

    def sparse(self) -> Array:
        rows = np.broadcast_to(np.arange(self.width).reshape(self._wide), self.shape).ravel()
        return sparse_from(1.0, rows, np.arange(rows.size), (self.width, rows.size))
