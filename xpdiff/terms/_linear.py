"""Σᵢ wᵢ ℓ(⟨aᵢ, x⟩, yᵢ): the one implementation behind every linear-model loss."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xpdiff._base.arrays import Array, Arrays, Operator, Shape, add_by_name
from xpdiff._base.errors import InputError, InputTypeError
from xpdiff._base.inputs import take_matrix
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Line, Linearisation, Objective
from xpdiff._base.preconditioners import Preconditioner
from xpdiff._base.support import Support
from xpdiff.terms._fast import switch
from xpdiff.terms._matrix import Matrix
from xpdiff.terms._operators import bind_matrix
from xpdiff.terms._param import Coefficient, take_argument, take_weight
from xpdiff.terms._sketch import Sketcher
from xpdiff.terms._term import Binding, Term


class LinearLoss(Term):
    """Σᵢ wᵢ ℓ(zᵢ, yᵢ) with z = A x. Subclass it with a convex ℓ to add a loss.

    Args:
        A: The data, one row a sample: dense, sparse, a data frame, or an operator.
        y: One target a sample; or a `Param`.
        weights: One weight a sample; or a `Param`.
        intercept: Append an intercept to x, which no penalty touches.

    Attributes:
        curvature_range: Bounds on ∂²ℓ/∂z² over all z and y.
    """

    curvature_range = (0.0, math.inf)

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

    @abstractmethod
    def loss(self, xp: Any, z: Array, y: Array) -> Array:
        """ℓ for each sample, written against the array namespace `xp`."""

    @abstractmethod
    def derivatives(self, xp: Any, z: Array, y: Array) -> tuple[Array, Callable[[], Array]]:
        """∂ℓ/∂z, and a function that gives ∂²ℓ/∂z², which a first-order solve never calls."""

    def target_derivatives(self, xp: Any, z: Array, y: Array) -> tuple[Array, Array]:
        """∂ℓ/∂y and ∂²ℓ/∂z∂y. Needed only if y is a `Param`."""
        raise InputTypeError(
            f"y can be a Param only if {type(self).__name__} defines target_derivatives."
        )

    def _take_targets(self, y: Any) -> None:
        self._target = take_argument("y", y)

    def _bind_targets(self, binding: Binding) -> Coefficient:
        return binding.target(self._target, self._matrix.shape[:1])

    def _shape(self, binding: Binding) -> Shape:
        return (self._matrix.shape[1] + binding.intercept,)

    def _bind(self, binding: Binding) -> Objective:
        return LinearObjective(self, binding)


class LinearObjective(Objective):
    convexity = 0.0

    def __init__(self, term: LinearLoss, binding: Binding) -> None:
        super().__init__(binding.space, binding.shape)
        if (needed := term._shape(binding)) != self.shape:
            raise InputError(
                f"{type(term).__name__}'s A has shape {term._matrix.shape}, so x must have shape "
                f"{needed}, but it has {self.shape}."
            )
        self.term = term
        matrix = bind_matrix(self.space, term._matrix, binding.intercept)
        compilable = matrix.suits_kernels and len(self.shape) == 1 and not binding.repeatable
        kernels = switch.kernels("sparse") if compilable else None
        self.clock = switch.portable_work if compilable else nullcontext
        self._use(matrix.with_kernels(kernels) if kernels else matrix)
        self.target = term._bind_targets(binding)
        self.weights: Coefficient | None = None
        if term._weights:
            self.weights, _ = binding.weight(term._weights, (self.matrix.rows,))
        self.varies = bool(self.target.name or (self.weights and self.weights.name))

    def _use(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.width = max(self.size, self.size // self.shape[0] * matrix.rows)
        self.sketcher = Sketcher(matrix)
        self.leads = self.sketcher.samples_rows
        self.scores, self.back = self.maps(matrix)

    def maps(self, matrix: Matrix) -> tuple[Operator, Operator]:
        """To the samples' scores and back. `Softmax` has more than one score a sample."""
        return matrix.apply, matrix.transpose

    def rough_maps(self) -> tuple[Operator, Operator]:
        """The same through the float32 copy, if there is one."""
        space, single = self.space, self.sketcher.single
        if single is None:
            return self.scores, self.back

        def through(product: Operator, widen: Operator, v: Array) -> Array:
            # Unit length keeps v within float32's range.
            size = space.norm(v) or 1.0
            return size * widen(product(single.space.asarray(v / size)))

        scores, back = self.maps(single)
        return partial(through, scores, space.asarray), partial(through, back, self.widen)

    def widen(self, rough: Array) -> Array:
        """Bring a float32 gradient, or a batch of Hessian products, to the run's dtype."""
        return self.space.asarray(rough)

    def at(self, x: Array) -> Linearisation:
        return self.at_scores(x, self.scores(x))

    def on_support(self, support: Support) -> Objective | None:
        columns = self.matrix.take_columns(support.indices) if len(self.shape) == 1 else None
        if columns is None:
            return None
        part = copy.copy(self)
        Objective.__init__(part, self.space, (support.size,))
        part._use(columns)
        return part

    def at_scores(self, x: Array, z: Array) -> "LinearPoint":
        return LinearPoint(self, x, z)

    def weigh(self, samples: Array) -> Array:
        return samples if self.weights is None else self.weights.value * samples

    def bounds(self) -> tuple[float, float]:
        low, high = self.term.curvature_range
        if high == math.inf:
            return 0.0, high
        least, largest = self.matrix.gram_spectrum(self.weigh(self.space.ones((self.matrix.rows,))))
        return low * least, high * largest


class LinearPoint(Linearisation):
    objective: LinearObjective

    def __init__(self, objective: LinearObjective, x: Array, z: Array) -> None:
        self.objective, self.x, self.z, self.back = objective, x, z, objective.back
        self.slope, self.second = objective.term.derivatives(
            objective.space.xp, z, objective.target.value
        )

    @lazy
    def curvature(self) -> Array:
        return self.objective.weigh(self.second())

    @lazy
    def losses(self) -> Array:
        objective = self.objective
        return objective.term.loss(objective.space.xp, self.z, objective.target.value)

    @lazy
    def by_target(self) -> tuple[Array, Array]:
        objective = self.objective
        first, mixed = objective.term.target_derivatives(
            objective.space.xp, self.z, objective.target.value
        )
        return objective.weigh(first), objective.weigh(mixed)

    def value(self) -> Array:
        return self.objective.space.xp.sum(self.objective.weigh(self.losses))

    def gradient(self) -> Array:
        return self.back(self.objective.weigh(self.slope))

    def hvp(self, v: Array) -> Array:
        objective = self.objective
        if objective.clock is nullcontext:
            # On a small problem, even an empty `with` would show.
            return objective.matrix.sandwich(self.curvature, v)
        with objective.clock():
            return objective.matrix.sandwich(self.curvature, v)

    def rough_hvp(self, v: Array) -> Array:
        objective, single = self.objective, self.objective.sketcher.single
        if single is None:
            return self.hvp(v)
        with objective.clock():
            return objective.widen(self.single_product(single, single.space.asarray(v)))

    def single_product(self, single: Matrix, v: Array) -> Array:
        return single.sandwich(self.single_curvature, v)

    @lazy
    def single_curvature(self) -> Array:
        return self.curvature.astype(np.float32)

    def mixed(self, du: Arrays) -> Array:
        weights, target = self.objective.weights, self.objective.target
        moves = []
        if weights and weights.name:
            moves.append(self.slope * weights.tangent(du))
        if target.name:
            moves.append(self.by_target[1] * target.tangent(du))
        return self.objective.back(sum(moves[1:], moves[0]))

    def mixed_transpose(self, v: Array) -> Arrays:
        scores = self.objective.scores(v)
        return self._pull(lambda: self.slope * scores, lambda: self.by_target[1] * scores)

    def grad_u(self) -> Arrays:
        return self._pull(lambda: self.losses[None, :], lambda: self.by_target[0][None, :])

    def _pull(self, by_weight: Callable[[], Array], by_target: Callable[[], Array]) -> Arrays:
        weights, target = self.objective.weights, self.objective.target
        return add_by_name(
            weights.cotangent(by_weight()) if weights and weights.name else {},
            target.cotangent(by_target()) if target.name else {},
        )

    def along(self, direction: Array, rough: bool = False) -> Line:
        objective = self.objective
        scores, back = objective.rough_maps() if rough else (objective.scores, objective.back)
        image = scores(direction)
        weighted = objective.weigh(image)

        def line(t: float) -> tuple[Linearisation, Array]:
            point = objective.at_scores(self.x + t * direction, self.z + t * image)
            point.back = back
            return point, objective.space.inner(point.slope, weighted)

        return line

    def diagonal(self) -> Array:
        return self.objective.matrix.column_squares(self.curvature)

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        return self.objective.sketcher.invert(self.curvature, others, thorough)

    def hessian(self) -> Array:
        return self.objective.matrix.gram(self.curvature)
