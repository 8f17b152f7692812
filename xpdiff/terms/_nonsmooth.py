"""The non-smooth terms, and the bookkeeping that their proximal maps share."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

from xpdiff._base.arrays import Array, Arrays, Shape, Space, add_by_name
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._base.proximal import Proximal
from xpdiff.terms._param import Coefficient
from xpdiff.terms._term import Binding


def penalised_shape(binding: Binding) -> Shape:
    shape = binding.shape
    return (shape[0] - 1, *shape[1:]) if binding.intercept else shape


@dataclass(frozen=True)
class Spread:
    """A multiple of a coefficient over all of x, with `fill` for the intercept."""

    binding: Binding
    coefficient: Coefficient
    fill: float = 0.0
    factor: float = 1.0

    @property
    def varies(self) -> bool:
        return self.coefficient.name is not None

    def value(self) -> Array:
        return self._whole(self.coefficient.value[None, ...], self.fill)[0, ...]

    def is_infinite(self) -> Array:
        return self.binding.space.xp.isinf(replace(self, factor=1.0).value())

    def tangent(self, du: Arrays) -> Array | float:
        return self._whole(self.coefficient.tangent(du), 0.0) if self.varies else 0.0

    def cotangent(self, batch: Array) -> Arrays:
        if not self.varies:
            return {}
        kept = batch[:, :-1, ...] if self.binding.intercept else batch
        return self.coefficient.cotangent(self.factor * kept)

    def _whole(self, batch: Array, fill: float) -> Array:
        space, shape = self.binding.space, penalised_shape(self.binding)
        full = self.factor * batch + space.zeros(shape)
        if not self.binding.intercept:
            return full
        return space.xp.concat([full, fill + space.zeros((full.shape[0], 1, *shape[1:]))], axis=1)


class Weights:
    """The sum of several terms' weights. An infinite one is `pinned`, and has the `value` 0."""

    def __init__(self, space: Space, shape: Shape, parts: list[Spread]) -> None:
        self.space, self.shape, self.parts = space, shape, parts
        self.varies = any(part.varies for part in parts)
        zeros = space.zeros(shape)
        self.pinned = reduce(or_, (part.is_infinite() for part in parts), zeros > 0)
        self.value = space.xp.where(self.pinned, zeros, sum((p.value() for p in parts), zeros))
        self.is_zero = (self.value == 0) & ~self.pinned
        # What a threshold gains from the infinite weights.
        self.barrier = space.xp.where(self.pinned, zeros + math.inf, zeros)

    def scaled(self, factor: float) -> "Weights":
        parts = [replace(part, factor=factor * part.factor) for part in self.parts]
        return Weights(self.space, self.shape, parts)

    def plus(self, other: "Weights") -> "Weights":
        return Weights(self.space, self.shape, self.parts + other.parts)

    def tangent(self, du: Arrays) -> Array | float:
        return sum(part.tangent(du) for part in self.parts)

    def cotangent(self, batch: Array) -> Arrays:
        total: Arrays = {}
        for part in self.parts:
            total = add_by_name(total, part.cotangent(batch))
        return total


class Sloped(Objective):
    """Σ weight · sign · x: a 1-norm on one face. With no weights it is the zero function."""

    convexity = 0.0
    is_diagonal = True

    def __init__(self, weights: Weights, sign: Array | float = 0.0) -> None:
        super().__init__(weights.space, weights.shape)
        self.weights, self.sign, self.varies = weights, sign, weights.varies

    def at(self, x: Array) -> Linearisation:
        return SlopedPoint(self, x, self.sign)

    def bounds(self) -> tuple[float, float]:
        return 0.0, 0.0


class SlopedPoint(Linearisation):
    objective: Sloped

    def __init__(self, objective: Sloped, x: Array, sign: Array | float) -> None:
        super().__init__(objective, x)
        self.weights, self.sign = objective.weights, sign

    def value(self) -> Array:
        return self.objective.space.xp.sum(self.gradient() * self.x)

    def gradient(self) -> Array:
        return self.weights.value * self.sign

    def hvp(self, v: Array) -> Array:
        return self.objective.space.xp.zeros_like(v)

    def mixed(self, du: Arrays) -> Array:
        return self.weights.tangent(du) * self.sign

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.weights.cotangent(v * self.sign)

    def diagonal(self) -> Array:
        return self.objective.space.zeros(self.objective.shape)


def carrying(prox: Proximal, binding: Binding) -> Objective:
    """An objective whose smooth part is zero."""
    objective = Sloped(Weights(binding.space, binding.shape, []))
    objective.prox = prox
    return objective


def safe_ratio(space: Space, top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where the bottom is."""
    return top / space.xp.where(bottom > 0, bottom, space.xp.full_like(bottom, math.inf))
