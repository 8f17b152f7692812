"""Σᵢ wᵢ ℓ(⟨aᵢ, x⟩, yᵢ): a composite whose K is a data matrix, and whose φ is the term itself."""

from typing import Any, ClassVar

from xpdiff._core.arrays import Shape
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import take_matrix
from xpdiff._linalg.matrix_free import bind_matrix
from xpdiff._linalg.operator import Operator
from xpdiff._problem.composite import Composite, Phi
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import Coefficient, take_argument, take_weight
from xpdiff._problem.term import Binding, Term


class LinearLoss(Term, Phi):
    """Σᵢ wᵢ ℓ(zᵢ, yᵢ) with z = A x. To add a loss, subclass it with a convex ℓ.

    A subclass defines `loss(xp, z, y)`, `derivatives(xp, z, y)`, and if y may be a `Param`,
    `target_derivatives(xp, z, y)`.

    Args:
        A: The data, one row a sample: dense, sparse, a data frame, or an operator.
        y: One target a sample; or a `Param`.
        weights: One weight a sample; or a `Param`.
        intercept: Append an intercept to x, which no penalty touches.

    Attributes:
        curvature_range: Bounds on ∂²ℓ/∂z² over all z and y.
    """

    _described: ClassVar = {
        "matrix": "_matrix",
        "target": "_target",
        "weights": "_weights",
        "intercept": "_intercept",
    }

    def __init__(self, A: Any, y: Any, weights: Any = None, *, intercept: bool = False) -> None:
        self._matrix = take_matrix("A", A)
        self._take_targets(y)
        self._weights = None if weights is None else take_weight("weights", weights)
        self._intercept = bool(intercept)

    def _take_targets(self, y: Any) -> None:
        self._target = take_argument("y", y)

    def _bind_targets(self, binding: Binding) -> Coefficient:
        return binding.target(self._target, self._matrix.shape[:1])

    def _shape(self, binding: Binding) -> Shape:
        return (self._matrix.shape[1] + binding.intercept,)

    def _operator(self, binding: Binding) -> Operator:
        return bind_matrix(binding.space, self._matrix, binding.intercept)

    def _bind(self, binding: Binding) -> Objective:
        if (needed := self._shape(binding)) != binding.shape:
            raise InputError(
                f"{type(self).__name__}'s A has shape {self._matrix.shape}, so x must have shape "
                f"{needed}, but it has {binding.shape}."
            )
        K, target = self._operator(binding), self._bind_targets(binding)
        weights = binding.weight(self._weights, K.rows) if self._weights else None
        return Composite(K, self, weights, target)
