"""A general quadratic penalty."""

from typing import Any, ClassVar

from xpdiff._core.arrays import Shape
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import GroupMap
from xpdiff._problem.composite import Composite
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import Argument, Groups, take_weight
from xpdiff._problem.phi import Square
from xpdiff._problem.term import Term
from xpdiff.terms._data import bind_on_x, columns_of, fit_rows, needed_shape, take_data


class Quadratic(Term):
    """½ Σⱼ weightⱼ (D x)ⱼ², with x flattened in row-major order.

    Args:
        D: A matrix in any form that a data matrix may take; or a `Param`.
        weight: One number, one a row of D or one a group; or a `Param`.
        groups: A label for each row of D. `weight[g]` then belongs to the g-th smallest label.
    """

    _described: ClassVar = {"matrix": "_matrix", "weight": "_weight", "groups": "_groups"}
    _groups: Groups | None = None

    def __init__(self, D: Any, weight: Any = 1.0, *, groups: Any = None) -> None:
        if groups is not None:
            self._groups = Groups(groups)
        self._matrix = take_data("D", D)
        self._weight: Argument = take_weight("weight", weight)

    def _shape(self, binding: Binding) -> Shape | None:
        return needed_shape(self._matrix)

    def _fallback_shape(self, binding: Binding) -> Shape:
        return (columns_of(binding, self._matrix),)

    def _bind(self, binding: Binding) -> Objective:
        given = self._groups.members.shape if self._groups else binding.shape_of(self._weight)
        K, entries = fit_rows(bind_on_x(binding, self._matrix, "D"), given)
        groups = GroupMap(binding.space, self._groups, K.rows, "rows") if self._groups else None
        return Composite(K, Square(), binding.weight(self._weight, K.rows, groups), entries=entries)
