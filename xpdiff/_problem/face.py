"""A non-smooth problem over some of its coordinates."""

import math

from xpdiff._core.arrays import Array, to_host
from xpdiff._linalg.operator import Mask, Selection, Support
from xpdiff._problem.coefficient import Coefficient
from xpdiff._problem.composite import Composite
from xpdiff._problem.equation import Equation, Linearisation
from xpdiff._problem.phi import Square
from xpdiff._problem.proximal import Shrinkage
from xpdiff._problem.sum import Sum
from xpdiff._problem.support import Restricted, restrict


class Face:
    """The smooth problem over the free coordinates of a proximal step."""

    def __init__(self, whole: Equation, shrinkage: Shrinkage) -> None:
        self.whole, self.shrinkage = whole, shrinkage
        self.support = Support(whole.space, to_host(shrinkage.free))
        self.start = self.support.take(shrinkage.x)
        self._rest = _rest(whole, self.support, shrinkage.x)
        self.bounds_move = self._rest is not None

    @property
    def held(self) -> Array:
        """1 for the coordinates that are not free, and 0 for those that are."""
        return self.whole.space.xp.astype(~self.shrinkage.free, self.whole.space.dtype)

    def objective(self) -> Equation:
        penalty = restrict(self.shrinkage.smooth_penalty(), self.support)
        return Sum(
            self.support.domain,
            [(1.0, restrict(self.whole, self.support, self._rest)), (1.0, penalty)],
        )

    def whole_x(self, y: Array) -> Array:
        return self.support.embed(y) + (0.0 if self._rest is None else self._rest)


class MaskedFace(Face):
    """A face for each problem. The held coordinates stay in x, where a penalty keeps them at 0."""

    def __init__(self, whole: Equation, shrinkage: Shrinkage) -> None:
        self.whole, self.shrinkage, self.bounds_move = whole, shrinkage, True
        self.support = Mask(whole.domain, shrinkage.free)
        self.start, self._rest = self.support.take(shrinkage.x), self.held * shrinkage.x

    def objective(self) -> Equation:
        space, shape, mask = self.whole.space, self.whole.shape, self.support
        weight = Coefficient(space, "held", self.held, shape, shape)
        parts = (
            Restricted(self.whole, mask, self._rest),
            Restricted(self.shrinkage.smooth_penalty(), mask),
            Composite(Selection(space, shape), Square(), weight),
        )
        return Sum(mask.domain, [(1.0, part) for part in parts])


def _rest(whole: Equation, support: Support, x: Array) -> Array | None:
    assert whole.prox is not None
    return None if whole.prox.holds_zeros else x - support.embed(support.take(x))


class WorkingSet:
    """The smooth part of the problem over a working set, for whole x's that differ only there."""

    def __init__(self, whole: Equation, working: Support, x: Array) -> None:
        self.support, self._space = working, whole.space
        self._objective = restrict(whole, working, _rest(whole, working, x))
        self.mask = whole.space.indices(working.mask)
        self._recent: list[tuple[Array, Linearisation]] = []

    def at(self, x: Array) -> Linearisation:
        found = next((point for known, point in self._recent if known is x), None)
        found = found or self._objective.at(self.support.take(x))
        self._recent = [(x, found), *[pair for pair in self._recent if pair[0] is not x][:1]]
        return found

    def gradient(self, x: Array) -> Array:
        return self.support.embed(self.at(x).residual)

    def change(self, start: Array, end: Array) -> float:
        """f(end) − f(start); by the trapezoid rule where values would differ only by round-off."""
        first, last = self.at(start), self.at(end)
        if "value" not in self._objective.missing:
            before, after = float(first.value()), float(last.value())
            if not abs(after - before) <= math.sqrt(self._space.eps) * abs(before):
                return after - before
        return self._space.dot(first.residual + last.residual, last.x - first.x) / 2
