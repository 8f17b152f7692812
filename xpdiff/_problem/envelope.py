"""Moreau's envelope: the smooth stand-in for a term of which only the proximal map is known."""

from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff._core.lazy import lazy
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.jacobian import Jacobian, Opaque
from xpdiff._problem.equation import Linearisation, Objective
from xpdiff._problem.proximal import Proximal


class Envelope(Objective):
    """That of g at x + step · pull. Its gradient is `pull` itself where that is one of g at x."""

    convexity = penalty_floor = 0.0
    missing = frozenset({"value"})

    def __init__(self, domain: Domain, prox: Proximal, step: Array, pull: Array) -> None:
        super().__init__(domain)
        self.term, self.step, self.pull, self.varies = prox, step, pull, prox.varies

    def at(self, x: Array) -> "EnvelopePoint":
        return EnvelopePoint(self, x)


class EnvelopePoint(Linearisation):
    equation: Envelope

    def __init__(self, f: Envelope, x: Array) -> None:
        self.equation, self.x, self._z = f, x, x + f.step * f.pull
        self.shrinkage = f.term.at(self._z, f.step)

    @lazy
    def residual(self) -> Array:
        return (self._z - self.shrinkage.x) / self.equation.step

    @lazy
    def jacobian(self) -> Jacobian:
        along, step = self.shrinkage.along_z, self.equation.step
        hessian = Opaque(self.equation.domain, lambda v: (v - along(v)) / step)
        hessian.is_convex = True
        return hessian

    def mixed(self, du: Arrays) -> Array:
        return -self.shrinkage.along_u(du) / self.equation.step

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.shrinkage.along_u_transpose(-v / self.equation.step)

    def bend(self, w: Array, dx: Array, du: Arrays) -> tuple[Array, Arrays]:
        raise InputError(
            f"A second derivative cannot be taken of {self.equation.term.label} here, as only its "
            "proximal map is known."
        )
