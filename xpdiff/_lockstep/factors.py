"""Inverses of small matrices in lockstep. One that fails turns to NaN, and stops no other."""

import math
from typing import Any, NamedTuple

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg import kernels
from xpdiff._linalg.factors import inverse_cholesky
from xpdiff._lockstep.lanes import Lanes


class Root(NamedTuple):
    """R, with one seed, where Rᵀ R inverts a matrix; and the condition under a unit diagonal."""

    matrix: Array
    condition: Array


def inverse_root(lanes: Lanes, matrix: Array, shift: Array) -> Root:
    """That of matrix + shift · its diagonal. R is lower triangular."""
    space, xp, size = lanes.space, lanes.xp, matrix.shape[-1]
    matrix = xp.broadcast_to(matrix, (*lanes.batch, size, size))
    if compiled := kernels.for_stacks(space, size):
        root, condition = compiled.inverse_root(matrix, shift)
        return Root(root[None, ...], condition)
    diagonal = xp.abs(xp.linalg.diagonal(matrix))
    scale = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1 + diagonal))[..., None, :]
    scaled = matrix * (scale * scale.mT)
    if not lanes.is_everywhere(shift == 0):
        scaled = scaled + shift[..., None, None] * space.eye(size)
    root = _each_alone(lanes, scaled)[None, ...]
    return Root(root * scale, lanes.inner(root, root))


def _each_alone(lanes: Lanes, matrices: Array) -> Array:
    """Most libraries refuse a whole stack for one matrix, which halving then finds."""
    if (root := inverse_cholesky(lanes.space, matrices)) is not None:
        return root
    if matrices.ndim == 2 or (count := matrices.shape[0]) == 1:
        return math.nan * matrices
    halves = matrices[: count // 2, ...], matrices[count // 2 :, ...]
    return lanes.xp.concat([_each_alone(lanes, half) for half in halves])


class _Shifted(NamedTuple):
    is_open: Array
    shift: Array
    root: Root


def definite_root(lanes: Lanes, matrix: Array) -> Root:
    """That of the matrix, shifted as little as will make it definite."""
    space, xp, size = lanes.space, lanes.xp, matrix.shape[-1]

    def step(old: _Shifted, count: Any) -> _Shifted:
        root = inverse_root(lanes, matrix, old.shift)
        is_open = ~(root.condition * space.eps < policy.CHOLESKY_LIMIT)
        if lanes.is_everywhere(~is_open):
            return _Shifted(is_open, old.shift, root)
        is_open = (
            is_open & xp.all(xp.isfinite(matrix), axis=(-2, -1)) & (count < policy.MOST_SHIFTS)
        )
        return _Shifted(is_open, policy.SHIFT_GROWTH * old.shift + space.eps**0.4, root)

    blank = Root(space.zeros((1, *lanes.batch, size, size)), lanes.zero)
    return lanes.loop(step, _Shifted(~lanes.none, lanes.zero, blank)).root
