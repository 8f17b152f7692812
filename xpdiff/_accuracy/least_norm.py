"""Reverse mode where the minimiser is not unique, but all minimisers give one derivative.

That needs a loss which is blind to the flat directions, and a u which keeps them flat. The solves
add a small multiple of the diagonal to H. Repeated, they converge to the least-norm solution.

H squares the gap between two near copies of a feature, so it cannot tell them from true copies.
The gradient and the cotangent are linear in that gap, and must vanish along it to the last bits.
"""

import math
from dataclasses import replace

from xpdiff._accuracy.task import Guess, Task, Verdict, distance, size
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg.factors import positive
from xpdiff._linalg.inverse import Inverse, Method
from xpdiff._linalg.jacobian import Diagonal, Jacobian, Sum
from xpdiff._problem.equation import Linearisation


def least_norm(task: Task, near: Guess, method: Method, frozen: bool) -> Verdict | None:
    """The verdict at the minimiser nearest to `near`, or None if the derivative is not unique."""
    question, space = task.question, task.equation.space
    # In float32, the last bits are too coarse to tell near copies from true ones.
    if not (question and question.is_reverse and space.itemsize > 4):
        return None
    flat, x = _Flat(near.point, method, frozen), near.point.x
    # On a right-hand side that is all round-off, CG leaps along a flat direction.
    leap = flat.relax(near.point, (x - task.x0)[None, ...])[0, ...]
    point = flat.settle(
        x - leap if flat.length(x - leap) < policy.FLAT_MOVE * flat.length(leap) else x
    )
    flat.is_sound = frozen or flat.is_stationary(point)
    null = flat.relax(point, task.equation.domain.noise() / flat.root)
    if not (flat.is_sound and flat.length(null) > policy.FLAT_MOVE**2):
        return None

    null, answers = null / flat.length(null), []
    elsewhere = flat.settle(
        point.x + policy.FLAT_MOVE * (flat.length(point.x) or 1.0) * null[0, ...]
    )
    for there in (elsewhere, point):
        w = flat.relax(there, 0 * (rhs := question.rhs(there)), rhs)
        answers.append(question.read(there, w))
    # Any flat direction may be added to w, and must change nothing.
    value, shifted = answers[1], question.read(point, w + flat.length(w) * null)
    error = policy.MARGIN * (distance(space, value, answers[0]) + distance(space, value, shifted))
    if not (flat.is_sound and error <= min(task.rtol, math.sqrt(space.eps)) * size(space, value)):
        return None
    guess = replace(near, point=point, w=w, value=value)
    return Verdict(guess, guess, error, "converged", flat.inverse.is_direct)


class _Flat:
    """Solves with a singular H, in the metric of its diagonal. `is_sound` until one fails."""

    def __init__(self, point: Linearisation, method: Method, frozen: bool) -> None:
        self._equation, self._space, self._frozen = point.equation, point.equation.space, frozen
        self._diagonal, self._domain = positive(point.jacobian.diagonal()), point.equation.domain
        self.root, self.inverse = self._space.xp.sqrt(self._diagonal), Inverse(self._domain, method)
        self._round_off = policy.FLAT_BITS * self._space.eps * math.sqrt(self._domain.size)
        self.is_sound = True

    def length(self, v: Array) -> float:
        return self._space.norm(self.root * v)

    def _pull(self, gradient: Array) -> float:
        return self._space.norm(gradient / self.root)

    def is_stationary(self, point: Linearisation) -> bool:
        scale = self.length(point.x) + math.sqrt(point.height())
        return self._pull(point.residual) <= self._round_off * scale

    def settle(self, x: Array) -> Linearisation:
        """Take Newton steps for as long as they gain, damped as by Levenberg and Marquardt."""
        point, least = self._equation.at(x), math.inf
        while not self._frozen and 0 < (left := self._pull(point.residual)) < policy.GAIN * least:
            damped = self._shifted(
                point, policy.FLAT_DAMPING * left / (self.length(point.x) or 1.0)
            )
            step = self.inverse.solve(damped, point.residual[None, ...], policy.PLAIN_REDUCTION).w
            point, least = self._equation.at(point.x - step[0, ...]), left
        return point

    def relax(self, point: Linearisation, w: Array, rhs: Array = 0.0) -> Array:
        """Move w until H w + rhs vanishes, but not along a flat direction."""
        shifted, least = self._shifted(point, 0.0), math.inf
        while (
            0
            < (left := self._pull(residual := point.jacobian.apply(w) + rhs))
            < policy.GAIN * least
        ):
            w, least = w - self.inverse.solve(shifted, residual, policy.PLAIN_REDUCTION).w, left
            self.is_sound &= not self.inverse.defect
        self.is_sound &= left <= self._round_off * self.length(w)
        return w

    def _shifted(self, point: Linearisation, share: float) -> Jacobian:
        shift = Diagonal(self._domain, max(share, math.sqrt(self._space.eps)) * self._diagonal)
        return Sum(self._domain, [(1.0, point.jacobian), (1.0, shift)])
