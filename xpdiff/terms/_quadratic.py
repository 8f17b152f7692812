"""A general quadratic penalty."""

import math
from typing import Any, ClassVar

from xpdiff._core.arrays import Shape
from xpdiff._core.errors import InputError
from xpdiff._problem.binding import Binding
from xpdiff._problem.composite import Composite
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import Argument, take_data, take_weight
from xpdiff._problem.phi import Square
from xpdiff._problem.term import Term
from xpdiff.terms._data import bind_data, matrix_shape


class Quadratic(Term):
    """½ Σⱼ weightⱼ (D x)ⱼ², with x flattened in row-major order.

    Args:
        D: A matrix in any form that a data matrix may take; or a `Param`.
        weight: One number, or one a row of D; or a `Param`.
    """

    _described: ClassVar = {"matrix": "_matrix", "weight": "_weight"}

    def __init__(self, D: Any, weight: Any = 1.0) -> None:
        self._matrix = take_data("D", D)
        self._weight: Argument = take_weight("weight", weight)

    def _fallback_shape(self, binding: Binding) -> Shape:
        return matrix_shape(binding, self._matrix)[1:]

    def _bind(self, binding: Binding) -> Objective:
        if (columns := self._fallback_shape(binding)[0]) != math.prod(binding.penalised.rows):
            raise InputError(
                f"D has {columns} columns, but the penalised part of x has shape "
                f"{binding.penalised.rows}."
            )
        K, entries = bind_data(binding, self._matrix, False, lambda D: D @ binding.penalised)
        return Composite(K, Square(), binding.weight(self._weight, K.rows), entries=entries)
