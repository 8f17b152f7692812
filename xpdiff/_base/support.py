"""An objective as a function of some of its coordinates."""

import numpy as np

from xpdiff._base.arrays import Array, Arrays, Shape, Space
from xpdiff._base.objective import Linearisation, Objective


class Support:
    """Coordinates of an x of `shape`, given by a mask on the host."""

    def __init__(self, space: Space, mask: Array) -> None:
        self.space, self.mask = space, mask
        self.shape: Shape = tuple(mask.shape)
        self.indices = np.flatnonzero(mask)
        self.size = self.indices.size
        self.on_device = space.indices(self.indices)
        # The array API has no scatter, so `embed` gathers from the values and one zero after them.
        sources = np.full(mask.size, self.size)
        sources[self.indices] = np.arange(self.size)
        self._sources = space.indices(sources)

    def take(self, whole: Array) -> Array:
        """The chosen coordinates of one x, or of each in a batch."""
        xp, batch = self.space.xp, whole.shape[: whole.ndim - len(self.shape)]
        return xp.take(xp.reshape(whole, (*batch, -1)), self.on_device, axis=-1)

    def embed(self, part: Array) -> Array:
        """The transpose of `take`."""
        xp, batch = self.space.xp, part.shape[:-1]
        padded = xp.concat([part, self.space.zeros((*batch, 1))], axis=-1)
        return xp.reshape(xp.take(padded, self._sources, axis=-1), (*batch, *self.shape))


class Restricted(Objective):
    """y ↦ f(embed(y) + rest), through products with the whole of f."""

    def __init__(self, whole: Objective, support: Support, rest: Array | float = 0.0) -> None:
        super().__init__(whole.space, (support.size,))
        self.whole, self.support, self.rest = whole, support, rest
        self.varies, self.convexity = whole.varies, whole.convexity
        self.width, self.missing = whole.width, whole.missing

    @property
    def penalty_floor(self) -> float:
        return self.whole.penalty_floor

    def at(self, x: Array) -> Linearisation:
        return _RestrictedPoint(self, x)


class _RestrictedPoint(Linearisation):
    objective: Restricted

    def __init__(self, objective: Restricted, x: Array) -> None:
        super().__init__(objective, x)
        self.take, self.embed = objective.support.take, objective.support.embed
        self.whole = objective.whole.at(self.embed(x) + objective.rest)

    def value(self) -> Array:
        return self.whole.value()

    def gradient(self) -> Array:
        return self.take(self.whole.gradient())

    def hvp(self, v: Array) -> Array:
        return self.take(self.whole.hvp(self.embed(v)))

    def mixed(self, du: Arrays) -> Array:
        return self.take(self.whole.mixed(du))

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.whole.mixed_transpose(self.embed(v))

    def diagonal(self) -> Array:
        return self.take(self.whole.diagonal())

    def hessian(self) -> Array:
        if self.objective.whole.is_diagonal:
            return self.objective.space.eye(self.objective.size) * self.diagonal()
        return super().hessian()


def restrict(objective: Objective, support: Support, rest: Array | None = None) -> Objective:
    """`objective` on `support`. The other coordinates are `rest`, or zero, which is cheaper."""
    if rest is not None:
        return Restricted(objective, support, rest)
    return objective.on_support(support) or Restricted(objective, support)
