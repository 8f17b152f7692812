"""Independent problems that take the same steps, each under its own mask."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, TypeVar, cast

import numpy as np

from xpdiff._core.arrays import Array, Space

# A named tuple of arrays, or of lists and dicts of them, with the mask `is_open`.
S = TypeVar("S", bound=tuple[Any, ...])


class Lanes:
    """An array here is one number a problem, or has an axis of seeds and then the batch's.

    Nothing is ever decided for the batch as a whole, so no problem changes another's result.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.xp, self.batch = space, space.xp, space.batch
        self.zero = space.zeros(space.batch)
        self.none = self.zero > 0
        # Whether a mask may be looked at, to skip work whose result would be thrown away.
        self.can_look = space.is_on_host and not space.is_traced

    def spread(self, each: Array, like: Array) -> Array:
        """Lay out one number a problem to broadcast against `like`."""
        if not self.batch or like.ndim == 1:
            return each
        return each[(None, ..., *[None] * (like.ndim - 2))]

    def times(self, each: Array, array: Array) -> Array:
        return self.spread(each, array) * array

    def _rows(self, array: Array) -> Array:
        return self.xp.reshape(array, (array.shape[0], *self.batch, -1))

    def _reduce(self, how: Callable[..., Array], array: Array) -> Array:
        return how(self._rows(array), axis=(0, -1))

    def inner(self, a: Array, b: Array) -> Array:
        if self.xp is not np:
            return self._reduce(self.xp.sum, a * b)
        shape = (len(a), *self.batch, -1)
        products = np.vecdot(a.reshape(shape), b.reshape(shape))
        return products[0] if len(products) == 1 else products.sum(axis=0)

    def least(self, array: Array) -> Array:
        return self._reduce(self.xp.min, array)

    def any(self, mask: Array) -> Array:
        return self._reduce(self.xp.any, mask)

    def norm(self, *arrays: Array) -> Array:
        """Over all entries of all arrays. It holds even where the squares leave the range."""
        xp, space = self.xp, self.space
        squares = reduce(add, [self.inner(a, a) for a in arrays])
        is_safe = (squares > space.tiny) & xp.isfinite(squares)
        if self.is_everywhere(is_safe):
            return xp.sqrt(squares)
        # A power of two that takes the largest or the least numbers well inside the range.
        shift = 2.0 ** (600 if space.itemsize == 8 else 80)
        unit = self.choose(xp.isfinite(squares), shift, 1 / shift)
        unit = self.choose(is_safe, 1.0, unit)
        scaled = (self.times(unit, a) for a in arrays)
        return xp.sqrt(sum(self.inner(a, a) for a in scaled)) / unit

    def ratio(self, top: Array, bottom: Array) -> Array:
        """top / bottom, with 0 / 0 as 0."""
        return self.choose(top == 0, 0.0, top / bottom)

    def clip(self, each: Array, low: Array | float, high: Array | float) -> Array:
        """NaN becomes `low`."""
        if self.xp is np:
            return np.minimum(np.fmax(each, low), high)
        return self.choose(each > low, self.choose(each < high, each, high), low)

    def choose(self, mask: Array, first: Array | float, second: Array | float) -> Array:
        """`where` for one number a problem, which may be a Python float."""
        if self.xp is np:
            return np.where(mask, first, second).astype(self.space.dtype, copy=False)
        first, second = (self.zero + v if isinstance(v, float) else v for v in (first, second))
        return self.xp.where(mask, first, second)

    def is_everywhere(self, mask: Array) -> bool:
        """True only if that is known."""
        return self.can_look and bool(mask.all() if self.xp is np else self.xp.all(mask))

    def select(self, mask: Array, new: Any, old: Any) -> Any:
        """`new` for the problems in `mask`, and `old` for the others, through any containers."""
        return new if self.is_everywhere(mask) else self._select(mask, new, old)

    def _select(self, mask: Array, new: Any, old: Any) -> Any:
        if new is old:
            return new
        if isinstance(new, dict):
            return {name: self._select(mask, new[name], old[name]) for name in new}
        if isinstance(new, list | tuple):
            parts = (self._select(mask, *pair) for pair in zip(new, old, strict=True))
            return type(new)(*parts) if hasattr(new, "_fields") else list(parts)
        return self.xp.where(self.spread(mask, new), new, old)

    def loop(self, step: Callable[[S, Any], S], state: S, *, masks: bool = True) -> S:
        """Apply `step` while any problem `is_open`. Unless it `masks`, the step does so itself."""

        def masked(old: Any, count: Any) -> S:
            new = step(old, count)
            return cast(S, self.select(old.is_open, new, old)) if masks and self.batch else new

        return self.space.loop(lambda now: self.xp.any(cast(Any, now).is_open), masked, state)
