"""Independent problems that take the same steps, each under its own mask."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from xpdiff._core.arrays import Array, Space

# A named tuple of arrays, or of lists and dicts of them, with the mask `is_open`.
S = TypeVar("S", bound=tuple[Any, ...])


class _Once(NamedTuple):
    is_open: Array
    result: Array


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

    def _reduce(self, how: Callable[..., Array], array: Array) -> Array:
        kept = range(1, 1 + len(self.batch))
        return how(array, axis=tuple(k for k in range(array.ndim) if k not in kept))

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
        xp = self.xp
        if self.can_look:
            squares = reduce(add, [self.inner(a, a) for a in arrays])
            is_safe = (squares > self.space.tiny) & xp.isfinite(squares)
            if self.is_everywhere(is_safe):
                return xp.sqrt(squares)
        largest = reduce(xp.maximum, [self._reduce(xp.max, xp.abs(a)) for a in arrays])
        unit = self.choose(largest > self.space.tiny, largest, self.space.tiny)
        scaled = [a / self.spread(unit, a) for a in arrays]
        norm = unit * xp.sqrt(reduce(add, [self.inner(a, a) for a in scaled]))
        # One problem's range must not change another's last bits.
        return self.choose(is_safe, xp.sqrt(squares), norm) if self.can_look else norm

    def ratio(self, top: Array, bottom: Array) -> Array:
        """top / bottom, with 0 / 0 as 0."""
        return self.choose(top == 0, 0.0, top / bottom)

    def clip(self, each: Array, low: Array | float, high: Array | float) -> Array:
        """NaN becomes `low`."""
        if self.xp is np or self.space.is_traced:
            return self.xp.minimum(self.xp.fmax(each, low), high)
        return self.choose(each > low, self.choose(each < high, each, high), low)

    def choose(self, mask: Array, first: Array | float, second: Array | float) -> Array:
        """`where` for one number a problem, which may be a Python float."""
        if self.xp is np:
            return np.where(mask, first, second).astype(self.space.dtype, copy=False)
        if self.space.is_traced:
            return self.xp.where(mask, first, second).astype(self.space.dtype)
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

    def if_any(self, is_asked: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        """Skip the work unless some problem has asked for it."""
        start = _Once(is_asked, otherwise)
        return self.loop(lambda old, count: _Once(self.none, compute()), start).result

    def loop(self, step: Callable[[S, Any], S], state: S, *, masks: bool = True) -> S:
        """Apply `step` while any problem `is_open`. Unless it `masks`, the step does so itself."""

        def masked(old: Any, count: Any) -> S:
            new = step(old, count)
            return cast(S, self.select(old.is_open, new, old)) if masks and self.batch else new

        return self.space.loop(lambda now: self.xp.any(cast(Any, now).is_open), masked, state)
