"""A line search on slopes, which stay accurate long after values differ only by round-off."""

import math
from dataclasses import dataclass

from xpdiff._base.arrays import Array
from xpdiff._base.errors import SolveError
from xpdiff._base.objective import Linearisation

_MOST_TRIALS = 150

NO_MINIMISER = (
    "The problem has no minimiser to settle on: f falls or stays flat as x grows without bound. "
    "Separable classes do that. Add a penalty, such as Ridge, on every coefficient."
)


@dataclass(frozen=True)
class Found:
    """The end of a search.

    Attributes:
        misfit: The slope at t = 1 over that at t = 0. A Newton step on a quadratic leaves none.
    """

    t: float
    point: Linearisation
    misfit: float


def search_line(
    start: Linearisation, direction: Array, flatness: float, rough: bool = False
) -> Found:
    """Find t at which the slope along `direction` is at most `flatness` times the first one."""
    objective = start.objective
    space = objective.space
    first = space.dot(start.grad, direction)
    if not first < 0:
        return Found(0.0, start, 0.0)
    line = start.along(direction, rough)
    size = space.norm(start.x)
    reach = size / space.norm(direction)
    low, low_slope, high, high_slope = 0.0, first, math.inf, math.inf
    t, best, misfit = 1.0, start, math.nan
    for trial in range(_MOST_TRIALS):
        point, slope_array = line(t)
        slope = float(slope_array)
        misfit = misfit if trial else abs(slope / first)
        is_flat = abs(slope) <= -flatness * first
        # A convex f has fallen wherever its slope is still negative.
        doubtful = (is_flat and slope > 0) or (objective.convexity < 0 and (is_flat or slope < 0))
        if not math.isfinite(slope) or (doubtful and t > 1e-4 * reach and _rose(start, point)):
            high, high_slope = t, math.inf
        elif is_flat:
            return Found(t, _inherit(point, start, size), misfit)
        elif slope > 0:
            high, high_slope = t, slope
        else:
            low, low_slope, best = t, slope, point
        if high == math.inf:
            t *= min(max(first / (first - slope), 1.3), 8.0) if slope > first else 8.0
            if t * space.eps**2 > max(reach, 1.0):
                raise SolveError(NO_MINIMISER)
        elif high - low < 0.01 * high or high < space.eps * reach:
            break
        else:
            t = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
    return Found(low, _inherit(best, start, size) if low else start, misfit)


def _inherit(point: Linearisation, start: Linearisation, size: float) -> Linearisation:
    """A term may update its state along a line, which keeps the round-off of a far start."""
    point.carried = max(size, start.carried or 0.0)
    objective = point.objective
    return objective.at(point.x) if point.carried > 30 * objective.space.norm(point.x) else point


def _rose(start: Linearisation, end: Linearisation) -> bool:
    if "value" in start.objective.missing:
        return False
    before = float(start.value())
    return not float(end.value()) <= before + 100 * start.objective.space.eps * abs(before)
