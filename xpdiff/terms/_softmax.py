"""Multiclass cross-entropy: a linear-model loss with one score a class."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xpdiff._base.arrays import Array, Arrays, Operator, Shape
from xpdiff._base.combined import SumObjective
from xpdiff._base.errors import InputError
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._base.preconditioners import Preconditioner
from xpdiff.terms._labels import Classifier
from xpdiff.terms._linear import LinearObjective, LinearPoint
from xpdiff.terms._matrix import Matrix
from xpdiff.terms._param import Coefficient
from xpdiff.terms._term import Binding


class Softmax(Classifier):
    """Σᵢ wᵢ (log Σₖ exp⟨aᵢ, xₖ⟩ − ⟨aᵢ, x_yᵢ⟩), for x of shape (features, classes).

    The columns of x follow the sorted labels. Adding one number to every intercept changes
    nothing, so the intercepts are made to sum to zero.

    Args:
        classes: Labels that get a column even if y lacks them.

    The other arguments are those of `LinearLoss`.
    """

    curvature_range = (0.0, 0.5)

    _described: ClassVar = {"more_classes": "_more_classes"}

    def __init__(
        self, A: Any, y: Any, weights: Any = None, *, intercept: bool = False, classes: Any = ()
    ) -> None:
        super().__init__(A, y, weights, intercept=intercept)
        self._more_classes = tuple(np.atleast_1d(classes).tolist())

    def loss(self, xp: Any, z: Array, y: Array) -> Array:
        shifted = z - xp.max(z, axis=0)
        return xp.log(xp.sum(xp.exp(shifted), axis=0)) - xp.sum(y * shifted, axis=0)

    def derivatives(self, xp: Any, z: Array, y: Array) -> tuple[Array, Callable[[], Array]]:
        """The slope, and the probabilities p, from which the curvature is diag(p) − p pᵀ."""
        odds = xp.exp(z - xp.max(z, axis=0))
        p = odds / xp.sum(odds, axis=0)
        # The true class gets minus the others' sum, because p − 1 is round-off when p is near 1.
        others = p - y * p
        return others - y * xp.sum(others, axis=0), lambda: p

    def _labels(self) -> tuple[Any, ...]:
        return self._distinct + self._more_classes

    def _classes(self, binding: Binding) -> tuple[Any, ...]:
        classes = binding.classes or tuple(sorted(set(self._labels())))
        if len(classes) < 2:
            raise InputError(f"Softmax needs two classes or more, but y has only {classes[0]!r}.")
        return classes

    def _bind_targets(self, binding: Binding) -> Coefficient:
        classes = self._classes(binding)
        one_hot = np.arange(len(classes))[:, None] == self._class_indices(classes)
        return Coefficient(binding.space, "y", binding.space.asarray(one_hot), one_hot.shape, None)

    def _shape(self, binding: Binding) -> Shape:
        return (*super()._shape(binding), len(self._classes(binding)))

    def _bind(self, binding: Binding) -> Objective:
        loss = _SoftmaxObjective(self, binding)
        return SumObjective(loss, _CentreIntercepts(loss)) if binding.intercept else loss


class _SoftmaxObjective(LinearObjective):
    """Scores have shape (classes, samples), so that sums over classes run along whole rows."""

    def maps(self, matrix: Matrix) -> tuple[Operator, Operator]:
        xp = self.space.xp
        return lambda x: matrix.apply(x.mT), lambda r: _centre(xp, matrix.transpose(r).mT)

    def widen(self, rough: Array) -> Array:
        return _centre(self.space.xp, super().widen(rough))

    def at_scores(self, x: Array, z: Array) -> LinearPoint:
        return _SoftmaxPoint(self, x, z)


class _SoftmaxPoint(LinearPoint):
    objective: _SoftmaxObjective

    def hvp(self, v: Array) -> Array:
        return _product(self.objective.matrix, v, self.second(), self.curvature)

    def single_product(self, single: Matrix, v: Array) -> Array:
        return _product(single, v, self.single_probabilities, self.single_curvature)

    @lazy
    def single_probabilities(self) -> Array:
        return self.second().astype(np.float32)

    def mixed(self, du: Arrays) -> Array:
        assert self.objective.weights is not None
        return self.objective.back(self.slope * self.objective.weights.tangent(du)[:, None, :])

    def mixed_transpose(self, v: Array) -> Arrays:
        assert self.objective.weights is not None
        moved = self.objective.space.xp.sum(self.slope * self.objective.scores(v), axis=-2)
        return self.objective.weights.cotangent(moved)

    @lazy
    def variances(self) -> Array:
        return self.curvature * (1.0 - self.second())

    def diagonal(self) -> Array:
        return self.objective.matrix.column_squares(self.variances).mT

    def hessian(self) -> Array:
        objective, p = self.objective, self.second()
        xp, classes = objective.space.xp, range(objective.shape[1])
        if not objective.matrix.is_dense:
            return Linearisation.hessian(self)
        pairs = {
            (k, j): objective.matrix.gram(self.curvature[k, :] * p[j, :])
            for k in classes
            for j in classes[:k]
        }
        pairs |= {(j, k): block for (k, j), block in pairs.items()}
        # Each row of diag(p) − p pᵀ sums to zero, which gives the diagonal without cancellation.
        rows = [
            [
                -pairs[k, j] if j != k else sum(pairs[k, i] for i in classes if i != k)
                for j in classes
            ]
            for k in classes
        ]
        blocks = xp.stack([xp.stack(row, axis=-1) for row in rows], axis=1)
        return xp.reshape(blocks, (objective.size, objective.size))

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        """One matrix over the features, shared by all classes."""
        objective = self.objective
        xp, classes = objective.space.xp, objective.shape[1]
        by_class, matrix = others(), objective.matrix
        rest = xp.mean(by_class, axis=1)
        if not float(xp.min(rest)) > 0:
            return None
        # On wide data the penalty alone curves most directions, so its mean must be near it.
        if matrix.rows < matrix.columns and float(xp.min(by_class.mT / rest)) < 0.1:
            return None
        curvature = xp.sum(self.variances, axis=0) / (classes - 1)
        # Against products with many classes, even all rows cost little.
        shared = objective.sketcher.invert(curvature, lambda: rest, thorough=True)
        if shared is None:
            return None

        def split(on_contrasts: Operator, on_shift: Array, v: Array) -> Array:
            # The loss has no curvature along a shift of all classes alike; only the others have.
            mean = xp.sum(v.mT, axis=-2, keepdims=True) / classes
            return (on_contrasts(v.mT - mean) + on_shift * mean).mT

        apply = partial(split, shared.apply, 1 / rest)
        colour = partial(split, shared.colour, xp.sqrt(rest))
        # How much weaker the shift is than the contrasts. `widen` keeps rough products out of it.
        on_shift = float(xp.max(objective.sketcher.diagonal / rest))
        # A class that never occurs on some feature has far less curvature there than the mean.
        return replace(shared, apply=apply, colour=colour, floor=0.0, exact_condition=on_shift)


def _centre(xp: Any, pull: Array) -> Array:
    """The true mean over the classes is zero, and a weak penalty amplifies its round-off."""
    return pull - xp.sum(pull, axis=-1, keepdims=True) / pull.shape[-1]


def _product(matrix: Matrix, v: Array, p: Array, weighted_p: Array) -> Array:
    """Aᵀ w (diag(p) − p pᵀ) A v."""

    def part(rows: slice, band: Matrix) -> Array:
        scores = band.apply(v.mT)
        centred = scores - matrix.space.xp.sum(p[:, rows] * scores, axis=-2, keepdims=True)
        centred *= weighted_p[:, rows]
        return band.transpose(centred)

    return matrix.sum_over_bands(part).mT


class _CentreIntercepts(Objective):
    """A penalty on the intercepts' sum. It is zero at the solution, and makes that unique."""

    convexity = 0.0

    def __init__(self, loss: _SoftmaxObjective) -> None:
        super().__init__(loss.space, loss.shape)
        # About the curvature of one intercept at the start.
        weights = loss.weigh(loss.space.ones((loss.matrix.rows,)))
        self.strength = float(loss.space.xp.sum(weights)) / loss.shape[1]
        last = loss.space.eye(loss.shape[0], range(loss.shape[0] - 1, loss.shape[0]))
        self.mask = last.T * loss.space.ones(loss.shape)

    def at(self, x: Array) -> Linearisation:
        return _CentrePoint(self, x)

    def bounds(self) -> tuple[float, float]:
        return 0.0, self.strength


class _CentrePoint(Linearisation):
    objective: _CentreIntercepts

    def value(self) -> Array:
        return 0.5 * self.objective.space.xp.sum(self.gradient() * self.x)

    def gradient(self) -> Array:
        return self.hvp(self.x)

    def hvp(self, v: Array) -> Array:
        objective = self.objective
        mean = objective.space.xp.mean(v[..., -1:, :], axis=-1, keepdims=True)
        return objective.strength * mean * objective.mask

    def diagonal(self) -> Array:
        return self.objective.strength / self.objective.shape[1] * self.objective.mask
