"""Smoothed total variation, for signals, images and volumes."""

from collections.abc import Callable
from typing import Any, ClassVar

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import take_number
from xpdiff._linalg.curvature import Across, Curvature
from xpdiff._linalg.differences import Differences
from xpdiff._problem.composite import Composite, Phi
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import Argument, take_weight
from xpdiff._problem.term import Binding, Term


class SmoothTV(Term):
    """Σₚ weightₚ √(|D x|ₚ² + eps²), with forward differences D along every axis of x.

    A difference is zero at the last index of its axis.

    Args:
        weight: One number, or one a pixel; or a `Param`.
        eps: The size of difference below which the penalty turns quadratic.
    """

    _described: ClassVar = {"weight": "_weight", "eps": "_eps"}

    def __init__(self, weight: Any, eps: float) -> None:
        self._weight: Argument = take_weight("weight", weight)
        self._eps = take_number("eps", eps)

    def _bind(self, binding: Binding) -> Objective:
        if not binding.shape:
            raise InputError("SmoothTV needs an x with at least one axis, but x is a scalar.")
        D = Differences(binding.space, binding.penalised.rows)
        K = D @ binding.penalised if binding.intercept else D
        return Composite(K, _Length(self._eps, D.kernels), binding.weight(self._weight, K.rows))


class _Length(Phi):
    """√(|z|² + eps²), over the channels of each row."""

    def __init__(self, eps: float, kernels: Any) -> None:
        self._eps, self._kernels, self.curvature_range = eps, kernels, (0.0, 1 / eps)

    def loss(self, xp: Any, z: Array, y: Array) -> Array:
        return xp.sqrt(xp.sum(z * z, axis=0) + self._eps**2)

    def derivatives(self, xp: Any, z: Array, y: Array) -> tuple[Array, Callable[[], Array]]:
        if self._kernels:
            length, normal = self._kernels.polar(z, self._eps)
        else:
            normal = z / (length := self.loss(xp, z, y))
        return normal, lambda: (length, normal)

    def _describe_curvature(self, weights: Array, second: Array) -> Curvature:
        length, normal = second
        return Across(weights, length, normal, normal, self._kernels)
