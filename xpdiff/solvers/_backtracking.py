"""Gradient descent with Armijo's line search."""

import math
from dataclasses import dataclass

from xpdiff._core.errors import InputError
from xpdiff._core.inputs import take_number
from xpdiff._iteration.solver import LinearMethod, Solver, Stepper
from xpdiff._iteration.spectrum import local_spectrum
from xpdiff._problem.equation import Linearisation
from xpdiff.solvers._gradient_descent import GradientDescent

_MOST_TRIALS = 200


@dataclass(frozen=True, kw_only=True)
class Backtracking(Solver):
    """Gradient descent that shortens each step until f falls enough.

    `Inexact()` continues with the last step size, shrunk if it would be unstable there.

    Args:
        shrink: The factor between one trial step and the next.
        decrease: Armijo's constant: the share of the linear decrease that f must achieve.
    """

    shrink: float = 0.5
    decrease: float = 0.3

    _kinds = ("minimum",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "shrink", take_number("shrink", self.shrink, high=1.0))
        object.__setattr__(self, "decrease", take_number("decrease", self.decrease, high=1.0))

    def _stepper(self, start: Linearisation) -> Stepper:
        if "value" in start.equation.missing:
            raise InputError("Backtracking needs the callable `value` in from_derivatives.")
        return _BacktrackingStepper(self, start)

    def _linear(self, point: Linearisation) -> LinearMethod:
        return _stable_descent(point, math.inf)


class _BacktrackingStepper(Stepper):
    def __init__(self, settings: Backtracking, point: Linearisation) -> None:
        self.settings, self.point = settings, point
        self.value = float(point.value())
        self.last_step = math.inf

    def step(self) -> None:
        space, gradient = self.point.equation.space, self.point.residual
        shrink, decrease = self.settings.shrink, self.settings.decrease
        fall = space.dot(gradient, gradient)
        if not fall > 0:
            return
        # Starting just above the last step lets the step find the problem's scale.
        step = 1.0 if self.last_step == math.inf else self.last_step / shrink
        for _ in range(_MOST_TRIALS):
            trial = self.point.equation.at(self.point.x - step * gradient)
            value = float(trial.value())
            if abs(value - self.value) > 1e3 * space.eps * abs(self.value) or math.isnan(value):
                enough = value <= self.value - decrease * step * fall
            else:
                # Values now differ by round-off. On a quadratic this is the same test.
                enough = space.dot(trial.residual, gradient) >= (2 * decrease - 1) * fall
            if enough:
                self.point, self.value, self.last_step = trial, value, step
                return
            step *= shrink

    def linear(self) -> LinearMethod:
        return _stable_descent(self.point, self.last_step)


def _stable_descent(point: Linearisation, step: float) -> LinearMethod:
    """Armijo's test sees one direction only, so its step can exceed the stable 2 / λmax."""
    least, largest = local_spectrum(point, None)
    if largest > 0:
        step = min(step, 2 / (1.02 * largest + max(least, 0.0)))
    return GradientDescent(step if step < math.inf else 1.0)._linear(point)
