"""The unknowns of one problem, or of a batch of independent ones."""

import math
from dataclasses import dataclass

import numpy as np

from xpdiff._core.arrays import Array, Shape, Space


@dataclass(frozen=True)
class Domain:
    """A point has the shape `batch + shape`. Tangents have one more axis in front, for seeds."""

    space: Space
    shape: Shape

    @property
    def batch(self) -> Shape:
        return self.space.batch

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> Shape:
        """Those of one problem's x."""
        return tuple(range(-len(self.shape), 0))

    def zeros(self) -> Array:
        return self.space.zeros(self.batch + self.shape)

    def noise(self, seeds: int = 1, seed: int = 0) -> Array:
        """Random tangents. All problems get the same, so that none depends on its place."""
        noise = self.space.noise((seeds, *[1] * len(self.batch), *self.shape), seed)
        return noise + self.zeros() if self.batch else noise

    def total(self, parts: Array) -> Array:
        """The sum of each problem's entries of an array with no seeds."""
        xp = self.space.xp
        return (
            xp.sum(xp.reshape(parts, (*self.batch, -1)), axis=-1) if self.batch else xp.sum(parts)
        )

    def mean(self, a: Array) -> Array:
        """Over each problem's entries, which keep their axes."""
        return self.space.xp.mean(a, axis=self.axes, keepdims=True)

    def largest(self, a: Array) -> Array:
        """The largest magnitude in an array of one problem, or 1 in place of 0."""
        xp = self.space.xp
        largest = xp.maximum(xp.max(a), -xp.min(a))
        return largest + xp.astype(largest == 0, a.dtype)

    def measure(self, arrays: list[Array], *numbers: Array) -> list[float]:
        """The norms of one problem's `arrays`, and then `numbers`, in one wait for the device."""
        space, count = self.space, len(arrays)
        found = space.read(*(space.inner(a, a) for a in arrays), *numbers)
        units, squares = 1.0, found[:count]
        if not (squares.min() > space.tiny and squares.max() < math.inf):
            # The squares may have left the dtype's range while the norms have not.
            sizes = list(map(self.largest, arrays))
            scaled = (a / size for a, size in zip(arrays, sizes, strict=True))
            both = space.read(*sizes, *(space.inner(a, a) for a in scaled))
            units, squares = both[:count], both[count:]
        found[:count] = units * np.sqrt(squares)
        return list(found)
