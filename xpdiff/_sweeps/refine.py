"""Newton's method on x and on the derivative together, until a further round changes neither.

The distance that one careful round moves a result estimates that result's error. This is the
default method, and also the judge of every other.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

from xpdiff._base.arrays import Array
from xpdiff._base.errors import SolveError
from xpdiff._base.objective import Linearisation
from xpdiff._sweeps.job import Guess, Job, Status, distance, size
from xpdiff._sweeps.round_off import RoundOff
from xpdiff.solvers._inverse import Method
from xpdiff.solvers._linear_systems import DEFECT_MESSAGES
from xpdiff.solvers._newton import Move, Newton, non_finite_message

MOST_NEWTON_STEPS = 1000
_MOST_ROUNDS = 100
# A careful solve may leave a fifth of the distance unseen.
_MARGIN = 1.25
# Beyond this, f need not be near its quadratic model, however loose `rtol` is.
_LOOSEST_X = 1e-4


@dataclass(frozen=True)
class Verdict:
    """A judged guess.

    Attributes:
        error: The estimated distance of `guess.value` from the truth.
        best: The better guess that it was judged by.
        zero_within: If the truth is zero to working precision, how far round-off can move it.
    """

    guess: Guess
    best: Guess
    error: float
    status: Status
    is_direct: bool
    zero_within: float | None = None


def refine(job: Job, method: Method = "auto", *, frozen: bool = False) -> Verdict:
    """Run to `job.rtol`. If `frozen`, x stays at x0 and only the derivative is refined."""
    return _Refinement(job, method, frozen).run()


class _Refinement:
    def __init__(self, job: Job, method: Method, frozen: bool) -> None:
        self.job, self.frozen, self.space = job, frozen, job.objective.space
        self.newton = Newton(job.objective, job.x0, method)
        self.inverse = self.newton.inverse
        self.x_rtol = min(job.rtol, _LOOSEST_X)
        self.most_steps = job.max_steps or MOST_NEWTON_STEPS
        self.steps = 0
        self.defect = self.inverse.defect
        if job.watch:
            job.watch.solve(0, job.x0)

    @property
    def round_off(self) -> RoundOff:
        # Made on demand: keeping it would be a cycle, which holds the data until a collection.
        answer = partial(self._answer, reduction=0.1, careful=True)
        return RoundOff(self.job.objective, None if self.frozen else self.inverse, answer)

    def run(self) -> Verdict:
        warm = None if self.job.w0 is None else Guess(self.newton.point, self.job.w0, {}, 0, 0)
        guess = self._approach(warm)
        reduction, idle = 1.0, 0
        least_move = least_share = math.inf
        for _ in range(_MOST_ROUNDS):
            move = (
                Move(0.0, True, 0.0) if self.frozen else self.newton.move(reduction, careful=True)
            )
            gave_up = self.inverse.gave_up
            self.newton.sharpen()
            if move.trusted:
                # A long move drops the preconditioner, and with it what the probe had found.
                self.defect = self.inverse.inspect(self.newton.point) or self.defect
            better = self._answer(self.newton.point, guess, reduction, careful=True)
            change = _MARGIN * distance(self.space, guess.value, better.value)
            if not self.job.question:
                change = max(change, _MARGIN * move.length)
            x_excess = _over(_MARGIN * move.length, self.x_rtol * self.space.norm(better.point.x))
            excess = max(x_excess, _over(change, self.job.rtol * size(self.space, better.value)))
            if gave_up or self.inverse.gave_up:
                return self._finish(guess, better, change, "budget spent")
            if (
                move.trusted
                and excess <= 1
                and (verdict := self._accept(guess, better, change, move))
            ):
                return verdict
            if self._is_spent(guess):
                return self._finish(guess, better, change, "budget spent")

            # Below the last bit of x, and on the way to a zero, steps shrink and gain nothing.
            share = _over(change, size(self.space, better.value))
            last_bit = self.space.eps * self.space.norm(better.point.x)
            gained = last_bit < move.length < 0.5 * least_move or share < 0.5 * least_share
            idle = 0 if gained or not move.trusted else idle + 1
            least_move, least_share = min(least_move, move.length), min(least_share, share)
            guess = self._adopt(better)
            # Long steps that do not shrink are more often a slow descent than round-off.
            if idle >= 20 or (
                idle >= 2 and move.length <= 1e-3 * self.round_off.scale(guess.point)
            ):
                return self._stall(guess, max(change, 2 * self.round_off.spread(guess)), move)
            if not move.trusted:
                guess = self._approach(guess)
                least_move = least_share = math.inf
            reduction = min(1.0, 0.3 / max(excess * max(move.shrinkage, 0.1), 1e-30))
        return self._finish(guess, guess, change, "budget spent")

    def _approach(self, earlier: Guess | None) -> Guess:
        """Take Newton steps until x should be good enough, then compute the derivative there."""
        enough, previous = 0.0, math.inf
        while not self.frozen and self.steps < self.most_steps:
            move = self.newton.move(enough, rough=True)
            self._count_step(self.newton.point.x)
            goal = 0.3 * self.x_rtol * self.space.norm(self.newton.point.x)
            left = move.length * move.shrinkage
            # Steps that no longer shrink are either round-off or in need of careful solves.
            if move.trusted and (left <= goal or move.length > 0.8 * previous):
                break
            enough = 0.5 * goal / left if move.trusted else 0.0
            previous = move.length if move.trusted else math.inf
        self.newton.sharpen()
        point = self.newton.point
        guess = self._answer(point, earlier, 0.1 * self.job.rtol, careful=False)
        self.defect = self.inverse.inspect(point)
        self._show(guess)
        return replace(guess, steps=self.steps)

    def _answer(
        self, point: Linearisation, earlier: Guess | None, reduction: float, *, careful: bool
    ) -> Guess:
        """The derivative at `point`, as a correction of the earlier one."""
        question, steps = self.job.question, self.steps + (not self.frozen)
        if question is None:
            return Guess(point, None, {"x": point.x}, steps, 0)
        residual, spent = question.rhs(point), 0
        if earlier:
            whole, residual = residual, residual + point.hvp(earlier.w)
            spent = earlier.linear_steps
            if not careful:
                # The reduction asked for is that of a solve from zero.
                reduction *= _over(self.space.norm(whole), self.space.norm(residual))
        # The round that judges a guess is not a part of its budget.
        budget = math.inf if careful else max(1, (self.job.max_steps or math.inf) - spent)
        before = self.inverse.steps
        w = -self.inverse.solve(
            point, residual, min(reduction, 0.3), careful=careful, most_steps=budget
        )
        w = earlier.w + w if earlier else w
        value = question.read(point, w)
        if not math.isfinite(size(self.space, value) + self.space.norm(w)):
            raise SolveError(non_finite_message(at_start=False))
        return Guess(point, w, value, steps, spent + self.inverse.steps - before)

    def _adopt(self, guess: Guess) -> Guess:
        if not self.frozen:
            self._count_step(guess.point.x)
        self._show(guess)
        return guess

    def _count_step(self, x: Array) -> None:
        self.steps += 1
        if self.job.watch:
            self.job.watch.solve(self.steps, x)

    def _show(self, guess: Guess) -> None:
        if self.job.watch and self.job.question:
            self.job.watch.derivative(guess.linear_steps, guess.value.copy)

    def _is_spent(self, guess: Guess) -> bool:
        return guess.steps >= self.most_steps or guess.linear_steps >= (
            self.job.max_steps or math.inf
        )

    def _accept(self, guess: Guess, better: Guess, change: float, move: Move) -> Verdict | None:
        """Add round-off to the error. Near its level, two guesses may agree by chance."""
        magnitude = size(self.space, better.value)
        goal = self.job.rtol * magnitude
        round_off = 2 * self.space.eps * self.inverse.condition
        noise = round_off * magnitude
        if not self.frozen and move.length <= 100 * round_off * self.space.norm(better.point.x):
            # x hardly moved, so `change` says nothing of how much its last bits matter.
            noise += self.round_off.blur(better)
        if not noise <= 1e-3 * goal:
            noise = 2 * self.round_off.spread(better, (goal - change) / 2)
        if change + noise <= goal and magnitude:
            return self._finish(guess, better, change + noise, "converged")
        if noise >= max(0.5 * goal, change):
            return self._stall(guess, change + noise, move)
        return None

    def _stall(self, guess: Guess, error: float, move: Move) -> Verdict:
        """No round gains any more. That may be within `rtol`, or all there is of a zero."""
        eps, magnitude = self.space.eps, size(self.space, guess.value)
        # A kink stalls Newton's method too, but at a long step.
        if move.length <= max(self.job.rtol, math.sqrt(eps)) * self.round_off.scale(guess.point):
            if 0 < error <= self.job.rtol * magnitude:
                return self._finish(guess, guess, error, "converged")
            # About 26 last bits in float64, and 4 in float32, which has fewer to spare.
            blur = max(error, self.round_off.blur(guess)) / eps ** (1 / 11)
            # H⁻¹ amplifies round-off twice, in x and in w, and can so drown a real result.
            # A zero that no disturbance moves at all is safe from that.
            if magnitude <= blur and (not blur or self.inverse.condition < 0.03 / math.sqrt(eps)):
                return replace(self._finish(guess, guess, error, "converged"), zero_within=blur)
        return self._finish(guess, guess, error, "precision stall")

    def _finish(self, guess: Guess, best: Guess, error: float, status: Status) -> Verdict:
        defect = self.defect or self.inverse.defect
        magnitude = size(self.space, best.value)
        if defect or status != "converged" or error > self.job.rtol * magnitude:
            self.newton.check_for_escape()
        if defect and self.job.objective.penalty_floor > 0:
            # H is definite, but not in this precision, so no estimate can be trusted.
            error, status = math.inf, "precision stall"
        elif defect and status != "budget spent":
            if defect == "indefinite" or self.job.question:
                raise SolveError(DEFECT_MESSAGES[defect])
            status = "singular Hessian"
        return Verdict(guess, best, error, status, self.inverse.is_direct)


def _over(error: float, goal: float) -> float:
    return error / goal if goal else (math.inf if error else 0.0)
