"""A parameter times an objective that has no weight of its own to take it in."""

from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._core.lazy import lazy
from xpdiff._linalg.jacobian import Jacobian, Opaque
from xpdiff._problem.coefficient import Coefficient
from xpdiff._problem.equation import Equation, Linearisation, Objective


class Scaled(Objective):
    def __init__(self, inner: Equation, factor: Coefficient) -> None:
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
        """One number a problem, laid out against arrays with seeds and `rank` more axes."""
        return self._xp.reshape(array, (-1, *self.equation.space.batch, *[1] * rank))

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
        total = self._times(factor.value, grads)
        if not factor.varies:
            return total
        shares = self._one_each(inner.value(), len(f.shape)) / f.size + f.domain.zeros()
        return add_by_name(total, factor.cotangent(shares))

    def _times(self, factor: Array, parts: Arrays) -> Arrays:
        lead = 1 + len(self.equation.space.batch)
        return {name: self._one_each(factor, g.ndim - lead) * g for name, g in parts.items()}

    def bend(self, w: Array, dx: Array, du: Arrays) -> tuple[Array, Arrays]:
        factor, inner = self._factor, self._inner
        x_bar, u_bar = inner.bend(factor.value * w, dx, du)
        if not factor.varies:
            return x_bar, u_bar
        moved, by_factor = inner.jacobian.apply(dx), factor.tangent(du) * w
        if inner.equation.varies:
            moved, u_bar = (
                moved + inner.mixed(du),
                add_by_name(u_bar, inner.mixed_transpose(by_factor)),
            )
        return x_bar + inner.jacobian.apply(by_factor), add_by_name(
            u_bar, factor.cotangent(w * moved)
        )

    def bend_grad_u(self, dx: Array, du: Arrays) -> Arrays:
        f, factor, inner, xp = self.equation, self._factor, self._inner, self._xp
        varies = inner.equation.varies
        total = self._times(factor.value, inner.bend_grad_u(dx, du) if varies else {})
        if not factor.varies:
            return total
        grads, shares = inner.grad_u() if varies else {}, inner.residual * dx
        for name, g in grads.items():
            gain = xp.sum(xp.reshape(g * du[name], (dx.shape[0], *f.space.batch, -1)), axis=-1)
            shares = shares + self._one_each(gain, len(f.shape)) / f.size
        total = add_by_name(total, self._times(factor.tangent(du), grads))
        return add_by_name(total, factor.cotangent(shares))
