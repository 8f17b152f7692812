"""Linear constraints."""

import math
from typing import Any, ClassVar

from xpdiff._core.errors import InputError
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Objective
from xpdiff._problem.rows import AT_MOST, EQUAL, Rows
from xpdiff._problem.sum import Sum
from xpdiff.terms._data import OnAllOfX, fit_rows, take_vector


class _Linear(OnAllOfX):
    _described: ClassVar = {"matrix": "_matrix", "offset": "_offset"}
    _is_smooth = _is_traceable = False
    _limits: tuple[float, float]

    def _take(self, names: str, matrix: Any, offset: Any) -> None:
        self._take_matrix(names[0], matrix)
        self._offset = take_vector(names[1], offset, self._allows_infinite)

    def _bind(self, binding: Binding) -> Objective:
        K, entries = fit_rows(self._bind_matrix(binding), binding.shape_of(self._offset))
        offset = binding.target(self._offset, K.rows)
        if binding.refuses(offset.value == -math.inf, binding.is_batched(self._offset)):
            raise InputError(f"The problem is infeasible: {offset.label} holds -inf.")
        rows = Rows(repr(self), K, self._limits, offset, entries, has_duals=True)
        return Sum(binding.domain, [], rows)


class Equality(_Linear):
    """The constraint A x = b, with x flattened in row-major order. Rows may be redundant.

    Args:
        A: A matrix in any form that a data matrix may take, or one row; or a `Param`.
        b: One number, or one a row; or a `Param`.
    """

    _limits = EQUAL

    def __init__(self, A: Any, b: Any) -> None:
        self._take("Ab", A, b)


class Inequality(_Linear):
    """The constraint G x ≤ h. The arguments are as for `Equality`, but h may hold inf."""

    _limits, _allows_infinite = AT_MOST, True

    def __init__(self, G: Any, h: Any) -> None:
        self._take("Gh", G, h)
