"""Newton's method, with each step solved only as well as it deserves."""

import math
from dataclasses import dataclass

from xpdiff._base.arrays import Array
from xpdiff._base.errors import SolveError
from xpdiff._base.objective import Linearisation, Objective
from xpdiff.solvers._inverse import InverseHessian, Method
from xpdiff.solvers._line_search import NO_MINIMISER, search_line
from xpdiff.solvers._linear_systems import refinement
from xpdiff.solvers._solver import LinearMethod, Solver, Stepper

_LOOSEST = 0.3
# Rough gradients serve until x* is this near, relative to x; and not for long, lest they stall.
_ROUGH_DISTANCE = 1e-4
_MOST_ROUGH_MOVES = 20


@dataclass(frozen=True)
class NewtonCG(Solver):
    """Newton's method with a line search: the default.

    Each step is solved by CG under the terms' preconditioner, or directly if x is small.
    """

    def _stepper(self, objective: Objective, x0: Array) -> Stepper:
        return Newton(objective, x0)

    def _linear(self, point: Linearisation) -> LinearMethod:
        return refinement(point, InverseHessian(point.objective))


@dataclass(frozen=True)
class Move:
    """One Newton step.

    Attributes:
        length: The step's length, which estimates how far its start was from x*.
        trusted: Whether f was quadratic along the step, as that estimate assumes.
        shrinkage: The share of that distance which should be left at its end.
    """

    length: float
    trusted: bool
    shrinkage: float


class Newton(Stepper):
    def __init__(self, objective: Objective, x0: Array, method: Method = "auto") -> None:
        self._objective, self._space = objective, objective.space
        self.inverse = InverseHessian(objective, method)
        self.point = self._start = objective.at(x0)
        self._start_size = self._space.norm(x0)
        self._forcing = _LOOSEST
        self._first_decrement = 0.0
        self._least_decrement = self._last_length = math.inf
        self._drift: Array | None = None
        self._is_rough, self._rough_moves_left = False, _MOST_ROUGH_MOVES

    def step(self) -> None:
        self.move()

    def linear(self) -> LinearMethod:
        return refinement(self.point, self.inverse)

    def move(self, enough: float = 0.0, *, careful: bool = False, rough: bool = False) -> Move:
        """Take a step. Its linear solve may stop once it has cut the residual by `enough`.

        Far from x*, a `rough` move may leave `point` in single precision, until `sharpen`.
        """
        space, start = self._space, self.point
        if not math.isfinite(space.norm(start.grad)):
            raise SolveError(non_finite_message(start is self._start))
        forcing = min(_LOOSEST, max(self._forcing, enough))
        rhs = -start.grad[None, ...]
        # A step that judges a result must use the true Hessian.
        model = start if careful else start.steering()
        direction = self.inverse.solve(model, rhs, forcing, careful=careful)[0, ...]
        length = space.norm(direction)
        if not math.isfinite(length):
            raise SolveError(non_finite_message(start is self._start))
        if rough and self._rough_moves_left and self.inverse.allows_rough:
            self._is_rough |= length > 10 * _ROUGH_DISTANCE * space.norm(start.x)
        found = search_line(start, direction, 0.2, self._is_rough)
        self.point = found.point
        size = space.norm(self.point.x)
        misfit = found.misfit if found.misfit < 1 else 1.0
        trusted = misfit < 0.1 or length <= 8 * space.eps * size or self._is_level(start, direction)
        is_steered = model is not start
        if not trusted or length > (1e-5 if is_steered else 0.1) * size:
            self.inverse.forget()
        self.inverse.settle(trusted)
        # A leap along a direction that has gone flat looks level, too.
        if not trusted or (self.inverse.defect and length > 0.5 * size):
            self._watch_for_escape(start, direction)
        if 0 < size < math.sqrt(space.eps) * self._start_size:
            self._try_origin()
        solved_to = space.eps if self.inverse.is_direct else forcing
        # The next step is shorter by `shrinkage`, and its misfit smaller by as much.
        shrinkage = max(2 * misfit, solved_to)
        if is_steered:
            # The misfit says little of a step on another Hessian, so go by the last two lengths.
            misfit = shrinkage = max(shrinkage, min(1.0, length / self._last_length))
        self._last_length = length or math.inf
        self._forcing = min(_LOOSEST, max(misfit * shrinkage, forcing**2 / 10, space.eps))
        self._rough_moves_left -= self._is_rough
        is_near = length * shrinkage <= _ROUGH_DISTANCE * size
        if self._is_rough and (is_near or not self._rough_moves_left):
            self.sharpen()
        return Move(max(1.0, found.t) * length, trusted, shrinkage)

    def sharpen(self) -> None:
        """Compute `point` afresh from its x, and stay in full precision from then on."""
        if self.point.carried is not None:
            self.point = self._objective.at(self.point.x)
        if self._is_rough:
            self._is_rough, self._rough_moves_left = False, 0

    def _is_level(self, start: Linearisation, direction: Array) -> bool:
        """Whether the Hessian is the same at both ends, so that a misfit is only round-off."""
        space = self._space
        decrement = -space.dot(start.grad, direction)
        is_gaining = decrement < 0.5 * self._least_decrement
        self._least_decrement = min(self._least_decrement, decrement)
        if is_gaining and space.norm(direction) > 0.05 * space.norm(start.x):
            return False
        end = self._objective.at(start.x + direction)
        before, after = start.hvp(direction[None, ...]), end.hvp(direction[None, ...])
        # A trace of a stiff direction rules the norm, and would hide a change along a weak one.
        is_level = abs(space.dot(direction, after - before)) <= 0.05 * space.dot(direction, before)
        return is_level and space.norm(after - before) <= 0.05 * space.norm(before)

    def _try_origin(self) -> None:
        """No relative accuracy can be reached on the way to x* = 0, so test for it."""
        self._start_size = 0.0
        origin = self._objective.at(self._space.zeros(self._objective.shape))
        if self._space.norm(origin.grad) == 0:
            self.point = origin

    def _watch_for_escape(self, start: Linearisation, direction: Array) -> None:
        self._drift = direction
        decrement = -self._space.dot(start.grad, direction)
        self._first_decrement = self._first_decrement or decrement
        if decrement < self._space.eps**2 * self._first_decrement:
            self.check_for_escape()

    def check_for_escape(self) -> None:
        """Raise if x lies far out along a direction whose curvature has vanished."""
        space, x = self._space, self.point.x
        if self._objective.convexity > 0:
            return
        origin = self._objective.at(space.zeros(self._objective.shape))
        drifts = [] if self._drift is None else [self._drift[None, ...]]
        if self.inverse.defect == "singular":
            # H⁻¹ picks out the part of x that has gone flat.
            drifts.append(self.inverse.solve(self.point, origin.hvp(x[None, ...]), 1e-3))
        for drift in drifts:
            now, *earlier = (
                space.dot(drift, p.hvp(drift)) for p in (self.point, self._start, origin)
            )
            outwards = space.dot(drift, x) > 1e-4 * space.dot(x, x)
            # Under a penalty, only the intercept can run away.
            if self._objective.penalty_floor > 0 and x.shape[0] > 1:
                outwards &= space.norm(drift[:, :-1, ...]) < 1e-3 * space.norm(drift)
            if outwards and any(
                abs(now) < math.sqrt(space.eps) * then < math.inf for then in earlier
            ):
                raise SolveError(NO_MINIMISER)


def non_finite_message(at_start: bool) -> str:
    where = "at x0" if at_start else "during the run"
    return (
        f"The problem's derivatives are not finite {where}. Start from an x0 inside f's domain, "
        "rescale the data, or test your callables with check_problem."
    )
