"""A line search on slopes, which stay accurate long after values differ only by round-off."""

import math
from dataclasses import dataclass

import numpy as np

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg.domain import Each
from xpdiff._problem.equation import Linearisation


@dataclass(frozen=True)
class Found:
    """The end of each problem's search.

    Attributes:
        undamped: The point at t = 1.
        length: That of the direction.
        size: That of the new x.
        decrement: Minus the slope at t = 0.
        misfit: The slope at t = 1 over that at t = 0. A Newton step on a quadratic leaves none.
        ran_away: Where f fell without end, and t is 0.
    """

    point: Linearisation
    undamped: Linearisation
    direction: Array
    t: Each
    length: Each
    size: Each
    decrement: Each
    misfit: Each
    ran_away: Each


def search_line(
    start: Linearisation,
    direction: Array,
    flatness: float,
    rough: bool = False,
    active: Each = np.True_,
) -> Found:
    """Find t at which the slope along `direction` is at most `flatness` times the first one."""
    equation, domain, eps = start.equation, start.equation.domain, start.equation.space.eps
    line = start.along(direction, rough)

    def probe(t: Each, *arrays: Array) -> tuple[Linearisation, list[Each]]:
        step = domain.spread(t)
        point, slope = line(step, start.x + step * direction)
        slopes = [slope, start.slope(direction, start)] if arrays else [slope]
        return point, domain.measure([a[None, ...] for a in (point.x, *arrays)], *slopes)

    t = probed = 1.0 * active
    point, (size, start_size, length, slope, first) = probe(t, start.x, direction)
    undamped, is_open, reach = point, active & (first < 0), start_size / length
    t, misfit, bracket = t * is_open, np.where(is_open, abs(slope / first), 0.0), _Bracket(first)
    ran_away = np.False_
    for _ in range(policy.MOST_TRIALS):
        is_flat, is_bad = abs(slope) <= -flatness * first, ~np.isfinite(slope)
        # A convex f has fallen wherever its slope is still negative.
        doubtful = is_flat & (slope > 0) if equation.convexity >= 0 else is_flat | (slope < 0)
        doubtful &= is_open & (t > policy.SHORTEST_VALUED_STEP * reach)
        if doubtful.any() and "value" not in equation.missing:
            before, after = equation.space.read(start.value(), point.value())
            is_bad |= doubtful & ~(after <= before + policy.VALUE_BITS * eps * abs(before))
        if not (is_open := is_open & (is_bad | ~is_flat)).any():
            break
        trial, is_narrow = bracket.cut(t, np.where(is_bad, math.inf, slope), eps * reach)
        ran_away |= is_open & (trial * eps**2 > np.maximum(reach, 1.0))
        t = probed = np.where(is_open, trial * ~ran_away, t)
        is_open &= ~(ran_away | is_narrow)
        point, (size, slope) = probe(t)
    if not (t := t + is_open * (bracket.low - t)).any():
        point, size = start, start_size
    elif (t != probed).any():
        point, (size, _) = probe(t)
    if point.is_carried:
        point.peak = np.maximum(start_size, start.peak)
        if (point.peak > policy.MOST_CANCELLATION * size).any():
            point = equation.at(point.x)
    return Found(point, undamped, direction, t, length, size, -first, misfit, ran_away)


class _Bracket:
    """The longest t that is known to be too short, and the shortest that is too long."""

    def __init__(self, first: Each) -> None:
        self._first = self._low_slope = first
        self.low = np.zeros_like(first)
        self._high = self._high_slope = self.low + math.inf

    def cut(self, t: Each, slope: Each, shortest: Each) -> tuple[Each, Each]:
        """Take in the slope at t. Return the next t, and where that is the last."""
        first, ends = self._first, np.array([t, slope])
        self.low, self._low_slope = np.where(slope > 0, (self.low, self._low_slope), ends)
        self._high, self._high_slope = np.where(slope > 0, ends, (self._high, self._high_slope))
        growth = np.where(slope > first, first / (first - slope), math.inf)
        share, gap = self._low_slope / (self._low_slope - self._high_slope), self._high - self.low
        is_narrow = (gap < policy.NARROWEST_BRACKET * self._high) | (self._high < shortest)
        within = self.low + ~is_narrow * gap * np.clip(share, *policy.BRACKET_CUT)
        return np.where(gap < math.inf, within, t * np.clip(growth, *policy.STEP_GROWTH)), is_narrow
