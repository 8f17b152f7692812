"""A general quadratic penalty."""

import math
from typing import Any, ClassVar

from xpdiff._base.arrays import Array, Arrays, Shape
from xpdiff._base.errors import InputError
from xpdiff._base.inputs import take_matrix
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Linearisation, Objective
from xpdiff.terms._operators import bind_matrix
from xpdiff.terms._param import Argument, take_weight
from xpdiff.terms._penalty import Penalty
from xpdiff.terms._term import Binding


class Quadratic(Penalty):
    """½ Σⱼ weightⱼ (D x)ⱼ², with x flattened in row-major order.

    Args:
        D: A matrix in any form that a data matrix may take.
        weight: One number, or one a row of D; or a `Param`.
    """

    _described: ClassVar = {"matrix": "_matrix", "weight": "_weight"}

    def __init__(self, D: Any, weight: Any = 1.0) -> None:
        self._matrix = take_matrix("D", D)
        self._weight: Argument = take_weight("weight", weight)

    def _fallback_shape(self) -> Shape:
        return (self._matrix.shape[1],)

    def _penalise(self, binding: Binding) -> Objective:
        if self._matrix.shape[1] != math.prod(binding.shape):
            raise InputError(
                f"D has {self._matrix.shape[1]} columns, but the penalised part of x has shape "
                f"{binding.shape}."
            )
        return _QuadraticObjective(self, binding)


class _QuadraticObjective(Objective):
    convexity = 0.0

    def __init__(self, term: Quadratic, binding: Binding) -> None:
        super().__init__(binding.space, binding.shape)
        self.matrix = bind_matrix(self.space, term._matrix)
        self.weight, _ = binding.weight(term._weight, (self.matrix.rows,))
        self.row_weights = self.weight.value * self.space.ones((self.matrix.rows,))
        self.varies = self.weight.name is not None
        self.width = max(self.size, self.matrix.rows)

    def at(self, x: Array) -> Linearisation:
        return _QuadraticPoint(self, x)

    def bounds(self) -> tuple[float, float]:
        return self.matrix.gram_spectrum(self.row_weights)

    def like_x(self, flat: Array) -> Array:
        return self.space.xp.reshape(flat, (*flat.shape[:-1], *self.shape))

    @lazy
    def diagonal(self) -> Array:
        return self.like_x(self.matrix.column_squares(self.row_weights))


class _QuadraticPoint(Linearisation):
    objective: _QuadraticObjective

    @lazy
    def image(self) -> Array:
        return self.objective.matrix.apply(self.objective.space.flat(self.x))

    def _back(self, rows: Array) -> Array:
        return self.objective.like_x(self.objective.matrix.transpose(rows))

    def value(self) -> Array:
        return 0.5 * (self.objective.row_weights * self.image) @ self.image

    def gradient(self) -> Array:
        return self._back(self.objective.row_weights * self.image)

    def hvp(self, v: Array) -> Array:
        objective = self.objective
        flat = objective.matrix.sandwich(objective.row_weights, objective.space.rows(v))
        return objective.like_x(flat)

    def mixed(self, du: Arrays) -> Array:
        return self._back(self.objective.weight.tangent(du) * self.image)

    def mixed_transpose(self, v: Array) -> Arrays:
        objective = self.objective
        moved = objective.matrix.apply(objective.space.rows(v))
        return objective.weight.cotangent(moved * self.image)

    def grad_u(self) -> Arrays:
        return self.objective.weight.cotangent(0.5 * self.image[None, :] ** 2)

    def diagonal(self) -> Array:
        return self.objective.diagonal
