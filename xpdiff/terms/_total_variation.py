"""Smoothed total variation, for signals, images and volumes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from xpdiff._base.arrays import Array, Arrays
from xpdiff._base.errors import InputError
from xpdiff._base.inputs import take_number
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Line, Linearisation, Objective
from xpdiff._base.preconditioners import Preconditioner
from xpdiff.terms._fast import switch
from xpdiff.terms._param import Argument, take_weight
from xpdiff.terms._penalty import Penalty
from xpdiff.terms._term import Binding
from xpdiff.terms._tv_image import ImageHessian

# One array for each axis of x.
Field = Sequence[Array]

_LEAST_STENCIL_PIXELS = 4096


class SmoothTV(Penalty):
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

    def _penalise(self, binding: Binding) -> Objective:
        if not binding.shape:
            raise InputError("SmoothTV needs an x with at least one axis, but x is a scalar.")
        return _TVObjective(self, binding)


class _TVObjective(Objective):
    convexity = 0.0

    def __init__(self, term: SmoothTV, binding: Binding) -> None:
        super().__init__(binding.space, binding.shape)
        self.weight, _ = binding.weight(term._weight, self.shape)
        self.eps = term._eps
        self.varies = self.weight.name is not None
        self.width = self.size * len(self.shape)
        self._axes = range(-len(self.shape), 0)
        is_image = self.space.xp is np and len(self.shape) == 2 and min(self.shape) > 1
        is_large = is_image and self.size >= _LEAST_STENCIL_PIXELS and not binding.repeatable
        self.leads = is_large
        self.kernels: Any = switch.kernels("tv") if is_large else None
        self._point = _CompiledImagePoint if self.kernels else _ImagePoint if is_large else _TVPoint

    def at(self, x: Array) -> Linearisation:
        return self._point(self, x)

    @lazy
    def full_weight(self) -> Array:
        return self.weight.value * self.space.ones(self.shape)

    def bounds(self) -> tuple[float, float]:
        return 0.0, 4 * len(self.shape) * float(self.space.xp.max(self.weight.value)) / self.eps

    def differences(self, v: Array) -> Field:
        """D v."""
        return [self._shifted(v, axis) - v for axis in self._axes]

    def differences_transpose(self, field: Field) -> Array:
        """Dᵀ field, for a field that is zero where D's differences are."""
        return _total(
            [self.delayed(part, axis) - part for axis, part in zip(self._axes, field, strict=True)]
        )

    def _shifted(self, v: Array, axis: int) -> Array:
        """Each entry's successor along `axis`; the last is its own."""
        parts = [_cut(v, axis, slice(1, None)), _cut(v, axis, slice(-1, None))]
        return self.space.xp.concat(parts if v.shape[axis] > 1 else parts[1:], axis=axis)

    def delayed(self, part: Array, axis: int) -> Array:
        """Each entry's predecessor along `axis`. The first gets the last, which is zero."""
        return self.space.xp.roll(part, 1, axis=axis)

    @lazy
    def interior(self) -> Field:
        """For each axis, 1 where its difference exists and 0 at its last index."""
        space = self.space
        lasts = (space.eye(n, range(n - 1, n)) for n in self.shape)
        return [
            1 - space.xp.reshape(last, (-1,) + (1,) * (-1 - axis))
            for axis, last in zip(self._axes, lasts, strict=True)
        ]


def _cut(array: Array, axis: int, part: slice) -> Array:
    return array[(..., part, *[slice(None)] * (-1 - axis))]


def _total(parts: Field) -> Array:
    return sum(parts[1:], parts[0])


def _inner(a: Field, b: Field) -> Array:
    return _total([p * q for p, q in zip(a, b, strict=True)])


class _TVPoint(Linearisation):
    objective: _TVObjective
    # The dual field, normal and length at the start of the line that this point lies on.
    _origin: tuple[Field, Field, Array] | None = None
    # Set in a `steering` copy alone.
    _steers_by: Field | None = None

    def __init__(self, objective: _TVObjective, x: Array) -> None:
        super().__init__(objective, x)
        slopes = objective.differences(x)
        self.length = objective.space.xp.sqrt(_inner(slopes, slopes) + objective.eps**2)
        self.normal = [slope / self.length for slope in slopes]

    @lazy
    def stiffness(self) -> Array:
        return self.objective.weight.value / self.length

    def value(self) -> Array:
        return self.objective.space.xp.sum(self.objective.weight.value * self.length)

    def gradient(self) -> Array:
        return self._divergence(self.objective.weight.value)

    def _divergence(self, weight: Array) -> Array:
        return self.objective.differences_transpose([weight * part for part in self.normal])

    def hvp(self, v: Array) -> Array:
        """Dᵀ (weight / length) (I − n nᵀ) D v."""
        objective = self.objective
        moved = objective.differences(v)
        along = _inner(self.normal, moved)
        lost = [along * n for n in self.normal]
        if dual := self._steers_by:
            along, other = 0.5 * along, 0.5 * _inner(dual, moved)
            lost = [along * w + other * n for w, n in zip(dual, self.normal, strict=True)]
        across = (part - gone for part, gone in zip(moved, lost, strict=True))
        return objective.differences_transpose([self.stiffness * part for part in across])

    def along(self, direction: Array, rough: bool = False) -> Line:
        line, origin = super().along(direction), (self._dual, self.normal, self.length)

        def remembering(t: float) -> tuple[Linearisation, Array]:
            point, slope = line(t)
            vars(point)["_origin"] = origin
            return point, slope

        return remembering

    def steering(self) -> Linearisation:
        """Chan, Golub and Mulet's Hessian, with I − n nᵀ replaced by I − (w nᵀ + n wᵀ) / 2.

        The true one has almost no curvature across an edge, so Newton's steps overshoot there.
        The dual field w lags behind n wherever n has just turned, and meets it at the solution.
        """
        model = object.__new__(type(self))
        kept = {name: vars(self)[name] for name in ("objective", "x", "length", "normal")}
        vars(model).update(kept, _steers_by=self._dual)
        return model

    @lazy
    def _dual(self) -> Field:
        return self.normal if self._origin is None else self._advance_dual(*self._origin)

    def _advance_dual(self, dual: Field, normal: Field, length: Array) -> Field:
        """Newton's step on w · length = D x, brought back into the unit ball."""
        xp, stretch = self.objective.space.xp, self.length / length
        moved = [stretch * new - old for new, old in zip(self.normal, normal, strict=True)]
        along = _inner(normal, moved)
        field = [n + d - along * w for n, d, w in zip(normal, moved, dual, strict=True)]
        size = xp.sqrt(xp.maximum(_inner(field, field), xp.ones_like(length)))
        return [part / size for part in field]

    def mixed(self, du: Arrays) -> Array:
        return self._divergence(self.objective.weight.tangent(du))

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.objective.weight.cotangent(_inner(self.normal, self.objective.differences(v)))

    def grad_u(self) -> Arrays:
        return self.objective.weight.cotangent(self.length[None, ...])

    def diagonal(self) -> Array:
        """A pixel enters all of its own differences, and one of each predecessor's."""
        objective, stiffness = self.objective, self.stiffness
        dual = self._steers_by or self.normal
        own = stiffness * (_total(objective.interior) - _total(self.normal) * _total(dual))
        before = [
            objective.delayed(stiffness * (inside - normal * w), axis)
            for axis, (inside, normal, w) in enumerate(
                zip(objective.interior, self.normal, dual, strict=True)
            )
        ]
        return own + _total(before)


class _ImagePoint(_TVPoint):
    """The same on a large NumPy image, with the Hessian as a stencil."""

    @lazy
    def stencil(self) -> ImageHessian:
        objective, dual = self.objective, self._steers_by or self.normal
        fields = (objective.full_weight, self.length, *self.normal, *dual)
        return ImageHessian(objective.kernels, objective.shape, *fields)

    def hvp(self, v: Array) -> Array:
        with switch.portable_work():
            return self.stencil.product(v)

    def diagonal(self) -> Array:
        return self.stencil.diagonal()

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        found = self.stencil.invert(self.objective.space, others())
        return found and replace(found, apply=switch.portable_work()(found.apply))


class _CompiledImagePoint(_ImagePoint):
    """The same through the kernels of the `fast` extra."""

    def __init__(self, objective: _TVObjective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.length, *self.normal, self._gradient = objective.kernels.linearise(
            np.ascontiguousarray(x), objective.full_weight, objective.eps
        )

    def _advance_dual(self, dual: Field, normal: Field, length: Array) -> Field:
        advance = self.objective.kernels.advance_dual
        return list(advance(*dual, *normal, length, *self.normal, self.length))

    def gradient(self) -> Array:
        return self._gradient
