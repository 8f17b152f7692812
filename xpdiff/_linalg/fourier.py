"""The orthonormal Fourier transform of a real x, times a mask."""

from collections.abc import Sequence

from xpdiff._core.arrays import Array, Shape, Space
from xpdiff._core.inputs import as_pairs
from xpdiff._linalg.circulant import Circulant
from xpdiff._linalg.curvature import Curvature
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._linalg.operator import Operator, as_complex


class MaskedTransform(Operator):
    is_complex = is_spectral = True

    def __init__(self, space: Space, shape: Shape, mask: Array) -> None:
        super().__init__(space, shape, (*shape, 2))
        self._mask, self._axes = mask, tuple(range(-len(shape), 0))

    def _whole(self, v: Array) -> Array:
        return as_pairs(self.space.xp.fft.fftn(v + 0j, axes=self._axes, norm="ortho"))

    def apply(self, v: Array) -> Array:
        return self._mask[..., None] * self._whole(v)

    def transpose(self, r: Array) -> Array:
        xp, spectrum = self.space.xp, as_complex(self._mask[..., None] * r)
        return xp.real(xp.fft.ifftn(spectrum, axes=self._axes, norm="ortho"))

    def outer(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        return self.space.xp.sum(sum(r * self._whole(v) for r, v in pairs), axis=-1)

    def symbol(self, W: Curvature) -> Array:
        xp = self.space.xp
        power = self._mask**2 * xp.mean(W.weights * self.space.ones(self.rows), axis=-1)
        # A real x ties each frequency to its negative.
        opposite = xp.roll(xp.flip(power, axis=self._axes), (1,) * len(self.shape), axis=self._axes)
        return (power + opposite) / 2

    def hessian(self, domain: Domain, W: Curvature) -> Jacobian:
        if W.weights.shape[-1:] != (2,) and type(W) is Curvature:
            return Circulant(domain, self.symbol(W))
        return super().hessian(domain, W)

    def diagonal(self, W: Curvature) -> Array:
        domain = Domain(self.space, self.shape)
        return domain.mean(self.symbol(W)) + domain.zeros()
