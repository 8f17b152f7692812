"""Σᵢ wᵢ ℓ(⟨aᵢ, x⟩, yᵢ): a composite whose K is a data matrix, and whose φ is the term itself."""

from typing import Any, ClassVar

from xpdiff._core.arrays import Shape
from xpdiff._core.errors import InputError
from xpdiff._linalg.matrix import Matrix, PerTarget
from xpdiff._linalg.operator import Operator
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import Coefficient
from xpdiff._problem.composite import Composite
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import take_argument, take_data, take_weight
from xpdiff._problem.phi import Phi
from xpdiff._problem.term import Term
from xpdiff.terms._data import bind_data, matrix_shape


class LinearLoss(Term, Phi):
    """Σᵢ wᵢ ℓ(zᵢ, yᵢ) with z = A x. To add a loss, subclass it with a convex ℓ.

    A subclass defines `loss(xp, z, y)`, `derivatives(xp, z, y)`, and if y may be a `Param`,
    `target_derivatives(xp, z, y)`. Second derivatives in u need `third_derivative(xp, z, y)`.

    Args:
        A: The data, one row a sample: dense, sparse, a data frame, or an operator; or a `Param`.
        y: One target a sample; or a `Param`. With a column for each of several targets, x has one
            too.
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
        self._matrix = take_data("A", A)
        self._take_targets(y)
        self._weights = None if weights is None else take_weight("weights", weights)
        self._intercept = bool(intercept)

    def _take_targets(self, y: Any) -> None:
        self._target = take_argument("y", y)

    def _bind_targets(self, binding: Binding, rows: Shape) -> Coefficient:
        return binding.target(self._target, rows)

    def _bind_phi(self, binding: Binding, rows: Shape) -> tuple[Phi, Coefficient | None]:
        """φ, and its width if that is an argument."""
        return self, None

    def _columns(self, binding: Binding) -> Shape:
        """The shape of x after its first axis."""
        shape = binding.shape_of(self._target)
        return shape[1:] if len(shape) == 2 and shape[1] > 1 else ()

    def _shape(self, binding: Binding) -> Shape:
        features = matrix_shape(binding, self._matrix)[1]
        return (features + binding.intercept, *self._columns(binding))

    def _operator(self, matrix: Matrix, shape: Shape) -> Operator:
        return PerTarget(matrix, shape[1]) if shape[1:] else matrix

    def _bind(self, binding: Binding) -> Objective:
        if (needed := self._shape(binding)) != binding.shape:
            raise InputError(
                f"{type(self).__name__}'s A has shape {binding.shape_of(self._matrix)}, so x must "
                f"have shape {needed}, but it has {binding.shape}."
            )
        K, entries = bind_data(
            binding, self._matrix, binding.intercept, lambda A: self._operator(A, needed)
        )
        target, (phi, width) = self._bind_targets(binding, K.rows), self._bind_phi(binding, K.rows)
        weights = binding.optional_weight(self._weights, K.rows)
        return Composite(K, phi, weights, target, width, entries)
