"""A general quadratic penalty."""

import math
from typing import Any, ClassVar

from xpdiff._core.arrays import Shape
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import take_matrix
from xpdiff._linalg.matrix_free import bind_matrix
from xpdiff._problem.composite import Composite, Square
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import Argument, take_weight
from xpdiff._problem.term import Binding, Term


class Quadratic(Term):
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

    def _bind(self, binding: Binding) -> Objective:
        if self._matrix.shape[1] != math.prod(binding.penalised.rows):
            raise InputError(
                f"D has {self._matrix.shape[1]} columns, but the penalised part of x has shape "
                f"{binding.penalised.rows}."
            )
        K = bind_matrix(binding.space, self._matrix) @ binding.penalised
        return Composite(K, Square(), binding.weight(self._weight, K.rows))
