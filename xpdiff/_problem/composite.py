"""Σ w φ(Kx, y): the one objective behind every built-in loss and penalty."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._core.errors import InputTypeError
from xpdiff._core.lazy import lazy
from xpdiff._linalg.curvature import Curvature
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._linalg.operator import Operator, Support
from xpdiff._problem.equation import Equation, Line, Linearisation, Objective


class Phi(ABC):
    """A convex function of each row of z = Kx, and of that row's target."""

    curvature_range = (0.0, math.inf)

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

    def _describe_curvature(self, weights: Array, second: Array) -> Curvature:
        """A φ of several channels lays out `second` as it likes, and says here what it means."""
        return Curvature(weights * second)


class Square(Phi):
    """½ (z − y)², or ½ z² with no target."""

    curvature_range = (1.0, 1.0)

    def loss(self, xp: Any, z: Array, y: Array) -> Array:
        return 0.5 * self.derivatives(xp, z, y)[0] ** 2

    def derivatives(self, xp: Any, z: Array, y: Array) -> tuple[Array, Callable[[], Array]]:
        return z if y is None else z - y, lambda: xp.ones_like(z)

    def target_derivatives(self, xp: Any, z: Array, y: Array) -> tuple[Array, Array]:
        return y - z, -xp.ones_like(z)


class Varying(Protocol):
    """A weight or a target: its value at u, and how that moves with u."""

    value: Array
    least: float
    varies: bool

    def tangent(self, du: Arrays) -> Array: ...

    def cotangent(self, batch: Array) -> Arrays: ...


class Composite(Objective):
    def __init__(
        self,
        K: Operator,
        phi: Phi,
        weight: Varying | None = None,
        target: Varying | None = None,
    ) -> None:
        self.phi, self.weight, self.target = phi, weight, target
        self.weights = weight.value if weight else K.space.ones(())
        self.y = target.value if target else None
        self.varies = any(each and each.varies for each in (weight, target))
        least = weight.least if weight else 1.0
        self.penalty_floor = phi.curvature_range[0] * least if K.is_selection else 0.0
        self.convexity = self.penalty_floor if K.rows == K.shape else 0.0
        self._use(K)

    def _use(self, K: Operator) -> None:
        super().__init__(Domain(K.space, K.shape))
        self.K, self.width, self.is_cheap = K, max(self.size, K.width), K.is_cheap
        low, high = self.phi.curvature_range
        self.constant_hessian = (
            K.hessian(self.domain, Curvature(low * self.weights)) if low == high else None
        )

    def at(self, x: Array) -> Linearisation:
        return _Point(self, x, self.K.apply(x), self.K)

    def weigh(self, rows: Array) -> Array:
        return self.weights * rows if self.weight else rows

    def bounds(self) -> tuple[float, float]:
        low, high = self.phi.curvature_range
        if high == math.inf:
            return self.convexity, high
        least, largest = self.K.spectrum(self.weights * self.space.ones(self.K.rows))
        return low * least, high * largest

    def on_support(self, support: Support) -> Equation | None:
        if (columns := self.K.on(support)) is None:
            return None
        part = copy.copy(self)
        part._use(columns)
        return part


class _Point(Linearisation):
    equation: Composite

    def __init__(self, f: Composite, x: Array, z: Array, K: Operator) -> None:
        self.equation, self.x, self._K = f, x, K
        self._slopes, self._second = f.phi.derivatives(f.space.xp, z, f.y)
        # On an image, memory costs more than a cheap product.
        self._kept = None if K.is_cheap else z

    @property
    def _z(self) -> Array:
        return self._K.apply(self.x) if self._kept is None else self._kept

    @lazy
    def residual(self) -> Array:
        return self._K.transpose(self.equation.weigh(self._slopes))

    @lazy
    def jacobian(self) -> Jacobian:
        f = self.equation
        return f.constant_hessian or f.K.hessian(
            f.domain, f.phi._describe_curvature(f.weights, self._second())
        )

    @lazy
    def _losses(self) -> Array:
        f = self.equation
        return f.phi.loss(f.space.xp, self._z, f.y)

    @lazy
    def _by_target(self) -> tuple[Array, Array]:
        f = self.equation
        first, mixed = f.phi.target_derivatives(f.space.xp, self._z, f.y)
        return f.weigh(first), f.weigh(mixed)

    def value(self) -> Array:
        return self.equation.space.xp.sum(self.equation.weigh(self._losses))

    def mixed(self, du: Arrays) -> Array:
        f, moves = self.equation, []
        if f.weight and f.weight.varies:
            tangent = f.weight.tangent(du)
            moves.append(self._slopes * (tangent[:, None, ...] if f.K.channels else tangent))
        if f.target and f.target.varies:
            moves.append(self._by_target[1] * f.target.tangent(du))
        return f.K.transpose(sum(moves[1:], moves[0]))

    def mixed_transpose(self, v: Array) -> Arrays:
        f, moved = self.equation, self.equation.K.apply(v)

        def by_weight() -> Array:
            pulls = self._slopes * moved
            return f.space.xp.sum(pulls, axis=1) if f.K.channels else pulls

        return self._pull(by_weight, lambda: self._by_target[1] * moved)

    def grad_u(self) -> Arrays:
        return self._pull(lambda: self._losses[None, ...], lambda: self._by_target[0][None, ...])

    def _pull(self, by_weight: Callable[[], Array], by_target: Callable[[], Array]) -> Arrays:
        weight, target = self.equation.weight, self.equation.target
        return add_by_name(
            weight.cotangent(by_weight()) if weight and weight.varies else {},
            target.cotangent(by_target()) if target and target.varies else {},
        )

    def along(self, direction: Array, rough: bool) -> Line:
        """One product with K serves the whole line."""
        f = self.equation
        if f.is_cheap:
            return super().along(direction, rough)
        K = (rough and f.K.rough) or f.K
        image = K.apply(direction)
        weighted = f.weigh(image)

        def line(t: Array, x: Array) -> tuple[Linearisation, Array]:
            point = _Point(f, x, self._z + t * image, K)
            point.is_carried = True
            return point, f.space.inner(point._slopes, weighted)

        return line
