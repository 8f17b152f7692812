"""A line search on slopes, which stay accurate long after values differ only by round-off."""

import math
from dataclasses import dataclass

import numpy as np

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._problem.equation import Linearisation


@dataclass(frozen=True)
class Found:
    """The end of a search.

    Attributes:
        undamped: The point at t = 1.
        length: That of the direction.
        size: That of the new x.
        decrement: Minus the slope at t = 0.
        misfit: The slope at t = 1 over that at t = 0. A Newton step on a quadratic leaves none.
        ran_away: Whether f fell without end; t is then 0.
    """

    point: Linearisation
    undamped: Linearisation
    direction: Array
    t: float
    length: float
    size: float
    decrement: float
    misfit: float
    ran_away: bool


def search_line(
    start: Linearisation, direction: Array, flatness: float, rough: bool = False
) -> Found:
    """Find t at which the slope along `direction` is at most `flatness` times the first one."""
    equation, domain, eps = start.equation, start.equation.domain, start.equation.space.eps
    line = start.along(direction, rough)

    def probe(t: float, *arrays: Array) -> tuple[Linearisation, list[float]]:
        point, slope = line(t, start.x + t * direction)
        slopes = (
            [slope, start.equation.space.inner(start.residual, direction)] if arrays else [slope]
        )
        return point, domain.measure([point.x, *arrays], *slopes)

    point, (size, start_size, length, slope, first) = probe(1.0, start.x, direction)
    t, misfit = (1.0, abs(slope / first)) if first < 0 else (0.0, 0.0)
    undamped, reach, bracket, ran_away = point, start_size / length, _Bracket(first), False
    for trials_left in reversed(range(policy.MOST_TRIALS if t else 0)):
        is_flat, is_bad = abs(slope) <= -flatness * first, not math.isfinite(slope)
        # A convex f has fallen wherever its slope is still negative.
        doubtful = (is_flat and slope > 0) if equation.convexity >= 0 else (is_flat or slope < 0)
        if doubtful and t > policy.SHORTEST_VALUED_STEP * reach and "value" not in equation.missing:
            before, after = equation.space.read(start.value(), point.value())
            is_bad = is_bad or not after <= before + policy.VALUE_BITS * eps * abs(before)
        if is_flat and not is_bad:
            break
        t, is_narrow = bracket.cut(t, math.inf if is_bad else slope, eps * reach)
        if ran_away := t * eps**2 > max(reach, 1.0):
            t = 0.0
            break
        t = t if trials_left else bracket.low
        point, (size, slope) = probe(t)
        if is_narrow:
            break
    if not t:
        point, size = start, start_size
    if point.is_carried:
        point.peak = max(start_size, start.peak)
        if point.peak > policy.MOST_CANCELLATION * size:
            point = equation.at(point.x)
    return Found(point, undamped, direction, t, length, size, -first, misfit, ran_away)


class _Bracket:
    """The longest t that is known to be too short, and the shortest that is too long."""

    def __init__(self, first: float) -> None:
        self._first = self._low_slope = first
        self.low, self._high, self._high_slope = 0.0, math.inf, math.inf

    def cut(self, t: float, slope: float, shortest: float) -> tuple[float, bool]:
        """Take in the slope at t. Return the next t, and whether that is the last."""
        if slope > 0:
            self._high, self._high_slope = t, slope
        else:
            self.low, self._low_slope = t, slope
        if (gap := self._high - self.low) == math.inf:
            growth = self._first / (self._first - slope) if slope > self._first else math.inf
            return t * float(np.clip(growth, *policy.STEP_GROWTH)), False
        if gap < policy.NARROWEST_BRACKET * self._high or self._high < shortest:
            return self.low, True
        share = self._low_slope / (self._low_slope - self._high_slope)
        return self.low + gap * float(np.clip(share, *policy.BRACKET_CUT)), False
