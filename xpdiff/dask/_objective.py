"""The sum of the shards' objectives, as the solvers on the client see it."""

from dataclasses import replace
from operator import methodcaller

import numpy as np

from xpdiff._core.arrays import Array, Space, to_host
from xpdiff._core.lazy import lazy
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Jacobian, Sampled
from xpdiff._linalg.operator import Support
from xpdiff._problem.equation import Linearisation, Objective
from xpdiff.dask._cluster import Shards
from xpdiff.dask._shard import Summary, View


class ShardedObjective(Objective):
    convexity = penalty_floor = 0.0

    def __init__(self, space: Space, shards: Shards, data: Summary, view: View) -> None:
        super().__init__(Domain(space, (view.support.count(1),) if view.support else view.shape))
        self.shards, self.data, self.view = shards, data, view

    def at(self, x: Array) -> Linearisation:
        return _Point(self, x)

    def bounds(self) -> tuple[float, float]:
        low, high = self.shards.total(methodcaller("bounds", self.view), 16)
        return float(low), float(high)

    def on_support(self, support: Support) -> Objective | None:
        if self.view.support or not support.size:
            return None
        view = replace(self.view, support=support.mask.tobytes())
        return ShardedObjective(self.space, self.shards, self.data, view)

    def total(self, entries: int, method: str, x: Array, *more: object, stride: int = 1) -> Array:
        """Sum a method of `Shard`, whose result has that many entries, in one round trip."""
        question = methodcaller(method, replace(self.view, stride=stride), to_host(x), *more)
        summed = self.shards.total(question, entries * self.space.itemsize)
        return self.space.asarray(np.asarray(summed))


class _Point(Linearisation):
    equation: ShardedObjective

    @lazy
    def _both(self) -> Array:
        """A line search may want the value, and the next step the gradient: one trip has both."""
        return self.equation.total(self.equation.size + 1, "gradient_and_value", self.x)

    @lazy
    def residual(self) -> Array:
        return self.equation.space.xp.reshape(self._both[:-1], self.equation.shape)

    @lazy
    def jacobian(self) -> Jacobian:
        return _Hessian(self.equation, self.x)

    def value(self) -> Array:
        return self._both[-1]


class _Hessian(Sampled):
    is_convex = True

    def __init__(self, f: ShardedObjective, x: Array) -> None:
        self.domain, self._f, self._x = f.domain, f, x
        self.samples = f.data.rows if f.data.is_dense else 0

    def apply(self, v: Array) -> Array:
        return self._f.total(v.shape[0] * self._f.size, "product", self._x, to_host(v))

    def diagonal(self) -> Array:
        return self._f.total(self._f.size, "diagonal", self._x)

    def dense(self) -> Array:
        return self._f.total(self._f.size**2, "hessian", self._x)

    def sampled_gram(self, stride: int) -> Array:
        return stride * self._f.total(self._f.size**2, "sketch", self._x, stride=stride)
