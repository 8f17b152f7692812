"""Forward differences along every axis of x."""

from xpdiff._core.arrays import Array, Shape, Space
from xpdiff._linalg import kernels
from xpdiff._linalg.curvature import Across, Curvature
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._linalg.operator import Operator
from xpdiff._linalg.stencil import Stencil

# Numba takes half a second to load, which a smaller image would not repay.
_LEAST_COMPILED_PIXELS = 2**15


class Differences(Operator):
    """One channel for each axis. A difference is zero at the last index of its axis."""

    is_cheap = True

    def __init__(self, space: Space, shape: Shape) -> None:
        super().__init__(space, shape, shape)
        self.channels, self._axes = (len(shape),), range(-len(shape), 0)
        is_image = len(shape) == 2 and min(shape) > 1 and not space.batch
        is_large = self.width >= 2 * _LEAST_COMPILED_PIXELS
        self.kernels = kernels.load("image", space, is_large) if is_image else None

    def apply(self, v: Array) -> Array:
        if self.kernels and v.size == self.width // 2:
            z = self.kernels.differences(v.ravel().reshape(self.shape))
            return z.reshape(*v.shape[:-2], *z.shape)
        xp, channel = self.space.xp, -1 - len(self.shape)
        z = xp.stack([self._successors(v, axis) for axis in self._axes], axis=channel)
        z -= xp.expand_dims(v, axis=channel)
        return z

    def _successors(self, v: Array, axis: int) -> Array:
        if v.shape[axis] == 1:
            return v
        return self.space.xp.concat([_cut(v, axis, 1, None), _cut(v, axis, -1, None)], axis=axis)

    def transpose(self, r: Array) -> Array:
        if self.kernels and r.size == self.width:
            x = self.kernels.differences_transpose(r.ravel().reshape(2, *self.shape))
            return x.reshape(*r.shape[:-3], *x.shape)
        xp, total = self.space.xp, 0
        for axis, part in zip(self._axes, xp.unstack(r, axis=-1 - len(self.shape)), strict=True):
            edge = xp.zeros_like(_cut(part, axis, 0, 1))
            padded = xp.concat([edge, _cut(part, axis, 0, -1), edge], axis=axis)
            total += _cut(padded, axis, 0, -1) - _cut(padded, axis, 1, None)
        return total

    def hessian(self, domain: Domain, W: Curvature) -> Jacobian:
        assert isinstance(W, Across)
        return Stencil(domain, W)

    def sandwich(self, W: Curvature, v: Array) -> Array:
        return self.hessian(Domain(self.space, self.shape), W).apply(v)

    def diagonal(self, W: Curvature) -> Array:
        return self.hessian(Domain(self.space, self.shape), W).diagonal()

    def spectrum(self, weights: Array) -> tuple[float, float]:
        return 0.0, 4 * len(self.shape) * float(self.space.xp.max(weights))


def _cut(array: Array, axis: int, start: int, stop: int | None) -> Array:
    return array[(..., slice(start, stop), *[slice(None)] * (-1 - axis))]
