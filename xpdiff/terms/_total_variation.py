"""Smoothed total variation, for signals, images and volumes."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from xpdiff._base.arrays import Array, Arrays, Operator
from xpdiff._base.errors import InputError
from xpdiff._base.inputs import take_number
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._base.preconditioners import Preconditioner
from xpdiff.terms._fast import switch
from xpdiff.terms._param import Argument, take_weight
from xpdiff.terms._penalty import Penalty
from xpdiff.terms._term import Binding

# One array for each axis of x.
Field = Sequence[Array]

_LEAST_COMPILED_PIXELS = 4096
_POLYNOMIAL_DEGREE = 8


class SmoothTV(Penalty):
    """Σₚ weightₚ √(|D x|ₚ² + eps²), with forward differences D along every axis of x.

    A difference is zero at the last index of its axis.

    Args:
        weight: One number, or one a pixel; or a `Param`.
        eps: The size of difference below which the penalty turns quadratic.
    """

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
        compilable = is_image and self.size >= _LEAST_COMPILED_PIXELS and not binding.repeatable
        self.kernels: Any = switch.kernels("tv") if compilable else None
        self.clock = switch.portable_work if compilable else nullcontext

    def at(self, x: Array) -> Linearisation:
        return _CompiledTVPoint(self, x) if self.kernels else _TVPoint(self, x)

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
        with objective.clock():
            moved = objective.differences(v)
            along = _inner(self.normal, moved)
            across = (part - along * n for part, n in zip(moved, self.normal, strict=True))
            return objective.differences_transpose([self.stiffness * part for part in across])

    def mixed(self, du: Arrays) -> Array:
        return self._divergence(self.objective.weight.tangent(du))

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.objective.weight.cotangent(_inner(self.normal, self.objective.differences(v)))

    def grad_u(self) -> Arrays:
        return self.objective.weight.cotangent(self.length[None, ...])

    def diagonal(self) -> Array:
        """A pixel enters all of its own differences, and one of each predecessor's."""
        objective, stiffness = self.objective, self.stiffness
        own = stiffness * (_total(objective.interior) - _total(self.normal) ** 2)
        before = [
            objective.delayed(stiffness * (inside - normal * normal), axis)
            for axis, (inside, normal) in enumerate(
                zip(objective.interior, self.normal, strict=True)
            )
        ]
        return own + _total(before)


class _CompiledTVPoint(_TVPoint):
    """The same on a NumPy image, through the kernels of the `fast` extra."""

    def __init__(self, objective: _TVObjective, x: Array) -> None:
        self.objective, self.x, self.kernels = objective, x, objective.kernels
        self.columns = x.shape[1]
        self.length, *self.normal, self._gradient = self.kernels.linearise(
            np.ascontiguousarray(x), objective.full_weight, objective.eps
        )

    @lazy
    def edges(self) -> Array:
        return self.kernels.couplings(self.objective.full_weight, self.length, *self.normal)

    def gradient(self) -> Array:
        return self._gradient

    def hvp(self, v: Array) -> Array:
        return _each(lambda flat: self.kernels.product(self.edges, self.columns, flat), v)

    def diagonal(self) -> Array:
        return self.kernels.diagonal(self.edges, self.columns).reshape(self.x.shape)

    def preconditioner(self, others: Callable[[], Array]) -> Preconditioner | None:
        """A polynomial in H. Its steps cost a tenth of those of the CG around it."""
        shift = others()
        diagonal = (self.diagonal() + shift).ravel()
        least, largest = float(diagonal.min()), float(diagonal.max())
        if not least > 1e-20 * largest:
            return None
        scale = 1 / np.sqrt(diagonal)
        scaled = self.kernels.scale_edges(self.edges, self.columns, scale)
        # Each difference couples three pixels, so no scaled eigenvalue exceeds 3.
        spectrum = (3 / _POLYNOMIAL_DEGREE**2, 3.0)

        def solve(flat: Array) -> Array:
            size = self.objective.space.norm(flat) or 1.0
            return self.kernels.chebyshev(
                scaled, self.columns, scale, flat, size, *spectrum, _POLYNOMIAL_DEGREE
            )

        return Preconditioner(lambda v: _each(solve, v), floor=float(shift.min()) / largest)


def _each(kernel: Operator, batch: Array) -> Array:
    results = [kernel(image.ravel()) for image in batch]
    return (results[0] if len(results) == 1 else np.stack(results)).reshape(batch.shape)
