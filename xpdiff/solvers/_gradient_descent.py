"""Gradient descent."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from xpdiff._core.arrays import Array, Map, State
from xpdiff._iteration.first_order import FirstOrder, Rule
from xpdiff._iteration.spectrum import Spectrum


@dataclass(frozen=True)
class GradientDescent(FirstOrder):
    """x ← x − step · M ∇f(x).

    Here and in `HeavyBall` and `Nesterov`, each setting may be a `Param`, with one value or one for
    each step. `Exact()` then differentiates in it.

    Args:
        step: The step size. Left out, it is the optimal 2 / (L + m).
        preconditioner: A fixed, symmetric M ≈ H⁻¹: an array of x's shape, a matrix, a function
            of one vector, or "auto" to let the terms supply it at x0.
    """

    step: Any = None
    _: KW_ONLY
    preconditioner: Any = None

    def _choose(self, spectrum: Spectrum, caution: int) -> "GradientDescent":
        return replace(self, step=2 / (spectrum.largest + spectrum.least) / 2**caution)

    def _rule(self, precondition: Map | None) -> Rule:
        assert self.step is not None
        return GradientDescentRule(self.step, precondition=precondition)


class GradientDescentRule(Rule):
    depth = 1

    def advance(self, state: State, descent: Array) -> State:
        """(GD), and on tangents (GD-F)."""
        return (state[0] + descent,)

    def retreat(self, adjoint: State, at_probe: Array) -> State:
        """(GD-R)."""
        return (adjoint[0] + at_probe,)

    def longest_step(self, largest: float) -> float:
        return 2 / largest
