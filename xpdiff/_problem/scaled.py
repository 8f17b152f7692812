"""A parameter times an objective that has no weight of its own to take it in."""

from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._core.lazy import lazy
from xpdiff._linalg.jacobian import Jacobian, Opaque
from xpdiff._problem.coefficient import Coefficient
from xpdiff._problem.equation import Linearisation, Objective


class Scaled(Objective):
    def __init__(self, inner: Objective, factor: Coefficient) -> None:
        super().__init__(inner.domain)
        self.inner, self.factor = inner, factor
        self.varies, self.width = inner.varies or factor.varies, inner.width
        self.missing, self.convexity = inner.missing, min(inner.convexity, 0.0)

    def at(self, x: Array) -> Linearisation:
        return _Point(self, x)


class _Point(Linearisation):
    equation: Scaled

    def __init__(self, f: Scaled, x: Array) -> None:
        super().__init__(f, x)
        self._inner, self._factor, self._xp = f.inner.at(x), f.factor, f.space.xp

    @lazy
    def residual(self) -> Array:
        return self._factor.value * self._inner.residual

    @lazy
    def jacobian(self) -> Jacobian:
        factor, inner = self._factor.value, self._inner.jacobian
        return Opaque(inner.domain, lambda v: factor * inner.apply(v))

    def _one_each(self, array: Array, rank: int) -> Array:
        """One number a problem, laid out against arrays with a seed and `rank` more axes."""
        return self._xp.reshape(array, (1, *self.equation.space.batch, *[1] * rank))

    def value(self) -> Array:
        return self._one_each(self._factor.value, 0)[0, ...] * self._inner.value()

    def mixed(self, du: Arrays) -> Array:
        factor, inner = self._factor, self._inner
        by_factor = factor.tangent(du) * inner.residual if factor.varies else 0.0
        return by_factor + factor.value * inner.mixed(du) if inner.equation.varies else by_factor

    def mixed_transpose(self, v: Array) -> Arrays:
        factor, inner = self._factor, self._inner
        return add_by_name(
            factor.cotangent(v * inner.residual) if factor.varies else {},
            inner.mixed_transpose(factor.value * v) if inner.equation.varies else {},
        )

    def grad_u(self) -> Arrays:
        f, factor, inner = self.equation, self._factor, self._inner
        grads = inner.grad_u() if inner.equation.varies else {}
        lead = 1 + len(f.space.batch)
        total = {name: self._one_each(factor.value, g.ndim - lead) * g for name, g in grads.items()}
        if not factor.varies:
            return total
        shares = self._one_each(inner.value(), len(f.shape)) / f.size + f.domain.zeros()
        return add_by_name(total, factor.cotangent(shares))
