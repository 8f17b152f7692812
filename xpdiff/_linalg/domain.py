"""The unknowns of a batch of independent problems, and one number for each of them."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xpdiff._core.arrays import Array, Shape, Space

# One number for each problem, on the host. A single problem has a scalar.
Each: TypeAlias = Array


@dataclass(frozen=True)
class Domain:
    """A point has the shape `batch + shape`. Tangents have one more axis in front, for seeds.

    The reductions take arrays with that axis, and keep the problems apart but not the seeds: those
    share a spectrum, and a Jacobian's error is measured over all of them.
    """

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

    def inner(self, a: Array, b: Array) -> Array:
        if not self.batch:
            return self.space.inner(a, b)
        return self.space.xp.sum(a * b, axis=self._reduced(a))

    def largest(self, a: Array) -> Array:
        """The largest magnitude, or 1 in place of 0."""
        xp, axes = self.space.xp, self._reduced(a)
        largest = xp.maximum(xp.max(a, axis=axes), -xp.min(a, axis=axes))
        return largest + xp.astype(largest == 0, a.dtype)

    def _reduced(self, a: Array) -> Shape:
        return (0, *range(1 + len(self.batch), a.ndim))

    def spread(self, each: Array, rank: int | None = None) -> Array:
        """Lay out one number a problem, from the host or the device, to multiply x by."""
        if not self.batch:
            return float(each) if isinstance(each, np.ndarray | np.generic) else each
        if isinstance(each, float | np.ndarray | np.generic):
            each = self.space.asarray(np.broadcast_to(each, self.batch))
        ones = (1,) * (len(self.shape) if rank is None else rank)
        return self.space.xp.reshape(each, self.batch + ones)

    def measure(self, arrays: list[Array], *numbers: Array) -> list[Each]:
        """The norms of `arrays`, and then `numbers`, in one wait for the device."""
        space, count = self.space, len(arrays)
        found = space.read(*(self.inner(a, a) for a in arrays), *numbers)
        squares = found[:count]
        units: Each = 1.0
        if not (squares.min() > space.tiny and squares.max() < math.inf):
            # The squares may have left the dtype's range while the norms have not.
            sizes = list(map(self.largest, arrays))
            ranks = (a.ndim - 1 - len(self.batch) for a in arrays)
            scaled = (a / self.spread(s, n) for a, s, n in zip(arrays, sizes, ranks, strict=True))
            units, squares = np.split(space.read(*sizes, *(self.inner(a, a) for a in scaled)), 2)
        found[:count] = units * np.sqrt(squares)
        return list(found)
