"""The sum of the shards' objectives, as the solvers on the client see it."""

from collections.abc import Callable
from dataclasses import replace
from operator import methodcaller

import numpy as np

from xpdiff._base.arrays import Array, Space, to_host
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Line, Linearisation, Objective
from xpdiff._base.preconditioners import Preconditioner
from xpdiff._base.support import Support
from xpdiff.dask._cluster import Shards
from xpdiff.dask._shard import Summary, View
from xpdiff.terms._sketch import invert_row_sketch, sketch_stride, suits_row_sketch


class ShardedObjective(Objective):
    convexity = 0.0

    def __init__(self, space: Space, shards: Shards, data: Summary, view: View) -> None:
        super().__init__(space, (view.support.count(1),) if view.support else view.shape)
        self.shards, self.data, self.view = shards, data, view

    def at(self, x: Array) -> Linearisation:
        return _ShardedPoint(self, x)

    def bounds(self) -> tuple[float, float]:
        low, high = self.shards.total(methodcaller("bounds", self.view), 16)
        return float(low), float(high)

    def on_support(self, support: Support) -> Objective | None:
        if self.view.support or not support.size:
            return None
        view = replace(self.view, support=support.mask.tobytes())
        return ShardedObjective(self.space, self.shards, self.data, view)


class _ShardedPoint(Linearisation):
    """Each quantity costs a round trip, so those that are asked for twice are kept."""

    objective: ShardedObjective

    def value(self) -> Array:
        return self._value

    def gradient(self) -> Array:
        return self._gradient

    def diagonal(self) -> Array:
        return self._diagonal

    def hvp(self, v: Array) -> Array:
        return self._total(v.shape[0] * self.objective.size, "hvp", to_host(v))

    def hessian(self) -> Array:
        return self._total(self.objective.size**2, "evaluate", "hessian")

    def along(self, direction: Array, rough: bool = False) -> Line:
        objective, space = self.objective, self.objective.space

        def line(t: float) -> tuple[Linearisation, Array]:
            # A search may want the value too, and the next step the gradient: one trip has all.
            point = _ShardedPoint(objective, self.x + t * direction)
            both = point._total(objective.size + 1, "gradient_and_value")
            point._gradient, point._value = space.xp.reshape(both[:-1], objective.shape), both[-1]
            return point, both[:-1] @ space.flat(direction)

        return line

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        """Invert the Hessian of a share of each shard's rows."""
        objective, data = self.objective, self.objective.data
        space, size = objective.space, objective.size
        if not data.is_dense or not suits_row_sketch(data.rows, size):
            return None
        # With classes, all rows would cost too much.
        may_take_all = size == objective.shape[0]
        stride = sketch_stride(data.rows, objective.shape[0], thorough and may_take_all)
        sketch = stride * self._total(size**2, "sketch", stride=stride)
        inverse = invert_row_sketch(space, sketch, space.flat(others()), stride)
        inverse = replace(inverse, is_draft=inverse.is_draft and may_take_all)
        return None if inverse.defect else inverse

    @lazy
    def _value(self) -> Array:
        return self._total(1, "evaluate", "value")

    @lazy
    def _gradient(self) -> Array:
        return self._total(self.objective.size, "evaluate", "gradient")

    @lazy
    def _diagonal(self) -> Array:
        return self._total(self.objective.size, "evaluate", "diagonal")

    def _total(self, entries: int, method: str, *arguments: object, stride: int = 1) -> Array:
        """Sum a method of `Shard`, whose result has that many entries, at this x."""
        objective, space = self.objective, self.objective.space
        view = replace(objective.view, stride=stride)
        question = methodcaller(method, view, to_host(self.x), *arguments)
        return space.asarray(np.asarray(objective.shards.total(question, entries * space.itemsize)))
