"""Measures how much of a result is round-off, by disturbing the last bits behind it."""

import math
from collections.abc import Callable
from dataclasses import replace

from xpdiff._base.arrays import Array
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._sweeps.job import Guess, distance, size
from xpdiff.solvers._inverse import InverseHessian

_SAMPLES = 5
_RISK = 1e-3


class RoundOff:
    """`answer` corrects a guess at a point. With no `inverse`, x is given and never disturbed."""

    def __init__(
        self,
        objective: Objective,
        inverse: InverseHessian | None,
        answer: Callable[[Linearisation, Guess], Guess],
    ) -> None:
        self._objective, self._space = objective, objective.space
        self._inverse, self._answer = inverse, answer

    def spread(self, guess: Guess, harmless: float = 0.0) -> float:
        """How far apart results land when x and w are nudged and then corrected.

        Sampling ends early once it is all but certain that the spread is under `harmless`.
        """
        space, at = self._space, self._objective.at
        spread = space.eps * size(space, guess.value)
        for seed in range(_SAMPLES):
            point, nudged = guess.point, guess
            if self._inverse:
                point = at(self._nudge(point.x, 4, seed))
                step = self._inverse.solve(point, point.grad[None, ...], 0.1, careful=True)
                # The correction may return to the same float, which is still not x*.
                point = at(self._nudge(point.x - step[0, ...], 0.5, seed + _SAMPLES))
            if guess.w is not None:
                nudged = replace(guess, w=self._nudge(guess.w, 4, seed))
            spread = max(spread, distance(space, self._answer(point, nudged).value, guess.value))
            # One sample falls under a share s of the true spread with a chance below s.
            if spread < harmless * _RISK ** (1 / (seed + 1)):
                break
        return spread

    def _nudge(self, array: Array, ulps: float, seed: int) -> Array:
        return array + ulps * self._space.eps * array * self._space.noise(array.shape, seed)

    def blur(self, guess: Guess) -> float:
        """How far the result moves if each entry of x moves by one last bit of its scale."""
        space, objective = self._space, self._objective
        scales = space.xp.abs(guess.point.x) + self._reach(guess.point) / math.sqrt(objective.size)
        moved = objective.at(
            guess.point.x + 1e3 * space.eps * scales * space.noise(objective.shape)
        )
        return distance(space, self._answer(moved, guess).value, guess.value) / 1e3

    def scale(self, point: Linearisation) -> float:
        return self._space.norm(point.x) + self._reach(point)

    def _reach(self, point: Linearisation) -> float:
        """The distance over which f doubles, which gives a scale even to x = 0."""
        space, direction = self._space, self._space.noise((1, *self._objective.shape))
        stiffness = space.dot(direction, point.hvp(direction)) / space.dot(direction, direction)
        if "value" in self._objective.missing or not stiffness > 0:
            return 0.0
        return math.sqrt(abs(float(point.value())) / stiffness)
