"""Newton's method, with each step solved only as well as it deserves."""

import math
from dataclasses import dataclass

from xpdiff._accuracy.line_search import Found, search_line
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg.inverse import Inverse
from xpdiff._problem.equation import Linearisation


@dataclass
class Move:
    """One Newton step.

    Attributes:
        length: The step's length, which estimates how far its start was from x*.
        size: That of x at its end.
        trusted: Whether f was quadratic along the step, as that estimate assumes.
        shrinkage: The share of that distance which should be left at its end.
        is_ordinary: Whether nothing calls for the careful solver.
    """

    length: float = 0.0
    size: float = 0.0
    trusted: bool = True
    shrinkage: float = 0.0
    is_ordinary: bool = True
    gave_up: float = False


class Newton:
    """It raises nothing, and only reports when a step was out of the ordinary."""

    def __init__(self, start: Linearisation, inverse: Inverse) -> None:
        self.point, self.inverse, self._space = start, inverse, start.equation.space
        self._forcing = policy.LOOSEST_FORCING
        self._least_decrement = self._last_length = math.inf
        self._most_decrement = self._longest = 0.0
        self._steering: list[Array] = []
        self._is_rough, self._rough_steps_left = False, policy.MOST_ROUGH_STEPS

    def move(self, enough: float = 0.0, careful: bool = False, rough: bool = False) -> Move:
        """Take a step. Its linear solve may stop once it has cut the residual by `enough`.

        Far from x*, a `rough` move may leave `point` in single precision, until `sharpen`.
        """
        start, inverse, rhs = self.point, self.inverse, -self.point.residual[None, ...]
        forcing = min(policy.LOOSEST_FORCING, max(self._forcing, enough))
        # A step that judges a result must use the true Hessian.
        model = start.jacobian if careful else start.jacobian.steered(iter(self._steering))
        self._steering = []
        solved = inverse.solve(model, rhs, forcing, careful=careful)
        if not math.isfinite(solved.reduction):
            return self._fail(start)
        self._is_rough |= rough and self._rough_steps_left > 0 and inverse.allows_rough()
        found = search_line(start, solved.w[0, ...], policy.NEWTON_FLATNESS, self._is_rough)
        self.point, length, size = found.point, found.length, found.size
        end = found.point if inverse.is_fixed else found.undamped
        self._steering = [] if model is start.jacobian else model.next_duals(end.jacobian)

        trusted, is_ordinary = self._review(start, found)
        stale = policy.STALE_STEERED_STEP if self._steering else policy.STALE_STEP
        if not trusted or length > stale * size:
            inverse.forget()
        inverse.settle(bool(trusted))
        shrinkage = self._plan_next(found, forcing)
        self._rough_steps_left -= self._is_rough
        is_near = length * shrinkage <= policy.ROUGH_DISTANCE * size
        if self._is_rough and (is_near or not self._rough_steps_left):
            self.sharpen()
        length = max(1.0, found.t) * length
        return Move(length, size, trusted, shrinkage, is_ordinary, solved.gave_up)

    def _review(self, start: Linearisation, found: Found) -> tuple[bool, bool]:
        """Whether the step can be trusted, and whether it is ordinary."""
        eps, length, size, decrement = self._space.eps, found.length, found.size, found.decrement
        fits = found.misfit < policy.TRUSTED_MISFIT or length <= policy.TRUSTED_BITS * eps * size
        is_gaining = decrement < policy.GAIN * self._least_decrement
        self._least_decrement = min(self._least_decrement, math.inf if fits else decrement)
        self._most_decrement = max(self._most_decrement, decrement)
        self._longest = max(self._longest, length)
        is_large = length > policy.SUSPECT_STEP * size and decrement > eps * self._most_decrement
        is_sound = math.isfinite(length) and not (found.ran_away or self.inverse.defect)
        # No relative accuracy can be reached on the way to x* = 0.
        is_sound = is_sound and size >= math.sqrt(eps) * self._longest
        return fits, is_sound and (fits or (is_gaining and is_large))

    def _plan_next(self, found: Found, forcing: float) -> float:
        """Set the next step's forcing, and return by how much that step should be shorter."""
        eps, misfit = self._space.eps, min(1.0, found.misfit)
        shrinkage = max(2 * misfit, eps if self.inverse.is_direct else forcing)
        if self._steering:
            # The misfit says little of a step on another Hessian, so go by the last two lengths.
            misfit = shrinkage = max(shrinkage, min(1.0, found.length / self._last_length))
        self._last_length = found.length
        self._forcing = max(misfit * shrinkage, forcing**2 / 10, eps)
        if self._steering and found.t < 1 and not self.inverse.is_fixed:
            self._forcing = min(self._forcing, policy.DAMPED_FORCING)
        return shrinkage

    def _fail(self, start: Linearisation) -> Move:
        """No step could be computed."""
        return Move(math.nan, math.nan, False, 1.0, False)

    def sharpen(self) -> None:
        """Compute `point` afresh from its x, and stay in full precision from then on."""
        if self.point.is_carried:
            self.point = self.point.equation.at(self.point.x)
        if self._is_rough:
            self._is_rough, self._rough_steps_left = False, 0
