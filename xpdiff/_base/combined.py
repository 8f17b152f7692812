"""Objectives made of others: sums, multiples, and penalties that skip the intercept."""

from collections.abc import Callable
from dataclasses import replace

from xpdiff._base.arrays import Array, Arrays, add_by_name
from xpdiff._base.objective import Line, Linearisation, Objective
from xpdiff._base.preconditioners import Preconditioner
from xpdiff._base.support import Support, restrict


def blend(first: Linearisation, second: Linearisation) -> Linearisation:
    """A stand-in whose curvature is the sum of that at two points of one objective."""
    return _SumPoint(first.objective, first, second)


class SumObjective(Objective):
    def __init__(self, left: Objective, right: Objective) -> None:
        super().__init__(left.space, left.shape)
        self.left, self.right = left, right
        self.varies = left.varies or right.varies
        self.convexity = left.convexity + right.convexity
        self.width = max(left.width, right.width)
        self.missing = left.missing | right.missing
        self.is_diagonal = left.is_diagonal and right.is_diagonal
        self.leads = left.leads or right.leads
        self.prox = (
            left.prox.plus(right.prox) if left.prox and right.prox else left.prox or right.prox
        )

    @property
    def penalty_floor(self) -> float:
        return self.left.penalty_floor + self.right.penalty_floor

    def on_support(self, support: Support) -> Objective:
        return SumObjective(restrict(self.left, support), restrict(self.right, support))

    def at(self, x: Array) -> Linearisation:
        return _SumPoint(self, self.left.at(x), self.right.at(x))

    def bounds(self) -> tuple[float, float]:
        left, right = self.left.bounds(), self.right.bounds()
        return left[0] + right[0], left[1] + right[1]


class _SumPoint(Linearisation):
    def __init__(self, objective: Objective, left: Linearisation, right: Linearisation) -> None:
        self.objective, self.x = objective, left.x
        self.left, self.right = left, right

    def value(self) -> Array:
        return self.left.value() + self.right.value()

    def gradient(self) -> Array:
        return self.left.gradient() + self.right.gradient()

    def hvp(self, v: Array) -> Array:
        return self.left.hvp(v) + self.right.hvp(v)

    def rough_hvp(self, v: Array) -> Array:
        return self.left.rough_hvp(v) + self.right.rough_hvp(v)

    def mixed(self, du: Arrays) -> Array:
        if not self.left.objective.varies:
            return self.right.mixed(du)
        if not self.right.objective.varies:
            return self.left.mixed(du)
        return self.left.mixed(du) + self.right.mixed(du)

    def mixed_transpose(self, v: Array) -> Arrays:
        return add_by_name(
            self.left.mixed_transpose(v) if self.left.objective.varies else {},
            self.right.mixed_transpose(v) if self.right.objective.varies else {},
        )

    def grad_u(self) -> Arrays:
        return add_by_name(
            self.left.grad_u() if self.left.objective.varies else {},
            self.right.grad_u() if self.right.objective.varies else {},
        )

    def along(self, direction: Array, rough: bool = False) -> Line:
        left_line, right_line = (part.along(direction, rough) for part in (self.left, self.right))

        def line(t: float) -> tuple[Linearisation, Array]:
            (left, left_slope), (right, right_slope) = left_line(t), right_line(t)
            return _SumPoint(self.objective, left, right), left_slope + right_slope

        return line

    def steering(self) -> Linearisation:
        left, right = self.left.steering(), self.right.steering()
        return (
            self
            if (left, right) == (self.left, self.right)
            else _SumPoint(self.objective, left, right)
        )

    def diagonal(self) -> Array:
        return self.left.diagonal() + self.right.diagonal()

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        def led_by(main: Linearisation, other: Linearisation) -> Preconditioner | None:
            found = main.preconditioner(lambda: others() + other.diagonal(), thorough)
            # A Hessian can be flat where its diagonal is not, which voids the bound.
            return replace(found, floor=0.0) if found and not other.objective.is_diagonal else found

        first, second = sorted((self.left, self.right), key=lambda part: not part.objective.leads)
        return led_by(first, second) or led_by(second, first)

    def hessian(self) -> Array:
        return self.left.hessian() + self.right.hessian()


class ScaledObjective(Objective):
    def __init__(self, factor: float, inner: Objective) -> None:
        super().__init__(inner.space, inner.shape)
        self.factor, self.inner = factor, inner
        self.varies, self.width, self.missing = inner.varies, inner.width, inner.missing
        self.convexity = factor * inner.convexity if factor else 0.0
        self.prox = inner.prox and inner.prox.scaled(factor)
        self.is_diagonal, self.leads = inner.is_diagonal, inner.leads

    @property
    def penalty_floor(self) -> float:
        return self.factor * self.inner.penalty_floor if self.factor else 0.0

    def on_support(self, support: Support) -> Objective:
        return ScaledObjective(self.factor, restrict(self.inner, support))

    def at(self, x: Array) -> Linearisation:
        return _ScaledPoint(self, self.inner.at(x))

    def bounds(self) -> tuple[float, float]:
        low, high = self.inner.bounds() if self.factor else (0.0, 0.0)
        return self.factor * low, self.factor * high


class _ScaledPoint(Linearisation):
    objective: ScaledObjective

    def __init__(self, objective: ScaledObjective, inner: Linearisation) -> None:
        super().__init__(objective, inner.x)
        self.factor, self.inner = objective.factor, inner

    def value(self) -> Array:
        return self.factor * self.inner.value()

    def gradient(self) -> Array:
        return self.factor * self.inner.gradient()

    def hvp(self, v: Array) -> Array:
        return self.factor * self.inner.hvp(v)

    def rough_hvp(self, v: Array) -> Array:
        return self.inner.rough_hvp(self.factor * v)

    def mixed(self, du: Arrays) -> Array:
        return self.factor * self.inner.mixed(du)

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.inner.mixed_transpose(self.factor * v)

    def grad_u(self) -> Arrays:
        return {name: self.factor * part for name, part in self.inner.grad_u().items()}

    def along(self, direction: Array, rough: bool = False) -> Line:
        inner_line = self.inner.along(direction, rough)

        def line(t: float) -> tuple[Linearisation, Array]:
            inner, slope = inner_line(t)
            return _ScaledPoint(self.objective, inner), self.factor * slope

        return line

    def steering(self) -> Linearisation:
        inner = self.inner.steering()
        return self if inner is self.inner else _ScaledPoint(self.objective, inner)

    def diagonal(self) -> Array:
        return self.factor * self.inner.diagonal()

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        factor = self.factor
        inner = self.inner.preconditioner(lambda: others() / factor, thorough) if factor else None
        if inner is None:
            return None
        return replace(inner, apply=lambda v: inner.apply(v) / factor)

    def hessian(self) -> Array:
        return self.factor * self.inner.hessian()


class SkipIntercept(Objective):
    """A penalty on all of x but the last entry of its first axis."""

    def __init__(self, inner: Objective) -> None:
        super().__init__(inner.space, (inner.shape[0] + 1, *inner.shape[1:]))
        self.inner = inner
        self.varies, self.width = inner.varies, max(inner.width, self.size)
        self.convexity, self.is_diagonal = min(inner.convexity, 0.0), inner.is_diagonal

    @property
    def penalty_floor(self) -> float:
        return self.inner.convexity

    def at(self, x: Array) -> Linearisation:
        return _SkipPoint(self, x)

    def bounds(self) -> tuple[float, float]:
        return self.convexity, self.inner.bounds()[1]

    def pad(self, array: Array) -> Array:
        """Append a zero for the intercept, to one array or to each of a batch."""
        axis = array.ndim - len(self.shape)
        zeros = self.space.zeros((*array.shape[:axis], 1, *self.shape[1:]))
        return self.space.xp.concat([array, zeros], axis=axis)


class _SkipPoint(Linearisation):
    def __init__(self, objective: SkipIntercept, x: Array) -> None:
        super().__init__(objective, x)
        self.inner, self.pad = objective.inner.at(x[:-1, ...]), objective.pad

    def value(self) -> Array:
        return self.inner.value()

    def gradient(self) -> Array:
        return self.pad(self.inner.gradient())

    def hvp(self, v: Array) -> Array:
        return self.pad(self.inner.hvp(v[:, :-1, ...]))

    def mixed(self, du: Arrays) -> Array:
        return self.pad(self.inner.mixed(du))

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.inner.mixed_transpose(v[:, :-1, ...])

    def grad_u(self) -> Arrays:
        return self.inner.grad_u()

    def diagonal(self) -> Array:
        return self.pad(self.inner.diagonal())
