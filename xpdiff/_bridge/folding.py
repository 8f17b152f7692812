"""Folds the axes of nested `vmap`s into one batch of problems, and one axis of seeds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpdiff._core.arrays import Array, Shape, namespace
from xpdiff._core.inputs import Input


class Folding:
    """Each array has `depth` mapped axes in front, of length one where it is not mapped.

    An axis along which only seeds differ counts seeds, which share a run. Any other counts
    problems, as the user's own `batch` does.

    Attributes:
        lead: The mapped axes of a result.
        folded: The batch of the run.
    """

    def __init__(self, depth: int, batch: Shape, point: Sequence[Array], seeds: Sequence[Array]):
        self._depth, self._batch, self._xp = depth, batch, namespace(point[0])
        self._problems = np.broadcast_shapes(*(each.shape[:depth] for each in point))
        self.lead = np.broadcast_shapes(self._problems, *(each.shape[:depth] for each in seeds))
        self._seed_axes = [k for k in range(depth) if self.lead[k] != self._problems[k]]
        self._problem_axes = [k for k in range(depth + len(batch)) if k not in self._seed_axes]
        self._is_mapped = math.prod(self._problems) != 1
        self.folded = (math.prod(self._problems + batch),) if self._is_mapped else batch

    def _spread(self, array: Array, lead: Shape, is_batched: bool) -> Array:
        own, tail = (
            tuple(array.shape[: self._depth]),
            tuple(array.shape[self._depth + is_batched :]),
        )
        middle = self._batch if is_batched else (1,) * len(self._batch)
        return self._xp.broadcast_to(
            self._xp.reshape(array, own + middle + tail), lead + self._batch + tail
        )

    def point(self, given: Input, array: Array) -> Input:
        """`given`, with this array."""
        is_shared = math.prod(array.shape[: self._depth]) == 1 and not given.is_batched
        if is_shared or not self._is_mapped:
            return replace(
                given, array=array[(0,) * self._depth + (...,)] if self._depth else array
            )
        spread = self._spread(array, self._problems, given.is_batched)
        return replace(
            given, array=self._xp.reshape(spread, self.folded + given.shape), is_batched=True
        )

    def constant(self, given: Input) -> Input:
        """Data that the framework has not seen."""
        if not (self._is_mapped and given.is_batched):
            return given
        return self.point(given.settled(), given.array[(None,) * self._depth + (...,)])

    def seeds(self, array: Array, is_batched: bool) -> Array:
        """With the problems first, if there are several, and then the seeds."""
        spread = self._spread(array, self.lead, is_batched)
        order, axes = self._problem_axes + self._seed_axes, self._depth + len(self._batch)
        moved = self._xp.permute_dims(spread, (*order, *range(axes, spread.ndim)))
        return self._xp.reshape(moved, (*self.folded, -1, *spread.shape[axes:]))

    def unfold(self, array: Array) -> Array:
        """The inverse of `seeds`."""
        order, whole = self._problem_axes + self._seed_axes, self.lead + self._batch
        tail = tuple(array.shape[len(self.folded) + 1 :])
        split = self._xp.reshape(array, (*(whole[k] for k in order), *tail))
        return self._xp.permute_dims(
            split, (*np.argsort(order).tolist(), *range(len(order), split.ndim))
        )
