"""An objective with some of its coordinates held: on a support, or at the bounds of a box."""

from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.lazy import lazy
from xpdiff._linalg.jacobian import Diagonal, Jacobian, Section, Sum
from xpdiff._linalg.operator import Support
from xpdiff._problem.equation import Equation, Line, Linearisation, Objective


def restrict(whole: Equation, support: Support, rest: Array | None = None) -> Equation:
    """`whole` on `support`. The other coordinates are `rest`, or zero, which is cheaper."""
    return (rest is None and whole.on_support(support)) or Restricted(whole, support, rest)


class Restricted(Objective):
    """y ↦ f(embed(y) + rest), through products with the whole of f."""

    def __init__(self, whole: Equation, support: Support, rest: Array | None = None) -> None:
        super().__init__(support.domain)
        self.whole, self.support, self._rest = whole, support, rest
        self.convexity, self.penalty_floor = whole.convexity, whole.penalty_floor
        self.varies, self.width, self.missing = whole.varies, whole.width, whole.missing

    def at(self, x: Array) -> Linearisation:
        embedded = self.support.embed(x)
        whole = self.whole.at(embedded if self._rest is None else embedded + self._rest)
        return _RestrictedPoint(self, x, whole)


class _RestrictedPoint(Linearisation):
    def __init__(self, f: Restricted, x: Array, whole: Linearisation) -> None:
        self.equation, self.x, self._whole, self._support = f, x, whole, f.support

    @lazy
    def residual(self) -> Array:
        return self._support.take(self._whole.residual)

    @lazy
    def jacobian(self) -> Jacobian:
        return Section(self._whole.jacobian, self._support)

    def value(self) -> Array:
        return self._whole.value()

    def mixed(self, du: Arrays) -> Array:
        return self._support.take(self._whole.mixed(du))

    def mixed_transpose(self, v: Array) -> Arrays:
        return self._whole.mixed_transpose(self._support.embed(v))


class Boxed(Objective):
    """f within bounds, for projected Newton steps. Lines bend there, so it is not convex."""

    def __init__(self, whole: Equation, low: Array, high: Array) -> None:
        super().__init__(whole.domain)
        self.whole, self.low, self.high, self.missing = whole, low, high, whole.missing
        self.stiff: Array = None

    def at(self, x: Array) -> "BoxedPoint":
        xp = self.space.xp
        return BoxedPoint(self, self.whole.at(xp.minimum(xp.maximum(x, self.low), self.high)))


class BoxedPoint(Linearisation):
    """`held` is 1 where the gradient presses x against a bound, and 0 elsewhere."""

    equation: Boxed

    def __init__(self, f: Boxed, whole: Linearisation) -> None:
        self.equation, self.x, self._whole, pull = f, whole.x, whole, whole.residual
        is_held = ((self.x <= f.low) & (pull > 0)) | ((self.x >= f.high) & (pull < 0))
        self.held = f.space.xp.astype(is_held, f.space.dtype)

    @lazy
    def residual(self) -> Array:
        return self._whole.residual * (1 - self.held)

    @lazy
    def jacobian(self) -> Jacobian:
        f, whole = self.equation, self._whole.jacobian
        f.stiff = whole.stiff() if f.stiff is None else f.stiff
        return Sum(f.domain, [(1.0, whole), (1.0, Diagonal(f.domain, f.stiff * self.held))])

    def value(self) -> Array:
        return self._whole.value()

    def along(self, direction: Array, rough: bool) -> Line:
        space, free = self.equation.space, direction * (1 - self.held)

        def line(t: Array, x: Array) -> tuple[Linearisation, Array]:
            point = self.equation.at(x := self.x + t * free)
            moving = free * space.xp.astype(point.x == x, space.dtype)
            return point, space.inner(point._whole.residual, moving)

        return line
