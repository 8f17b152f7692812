"""Polyak's heavy-ball method."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from xpdiff._core.arrays import Array, Map, State
from xpdiff._iteration.first_order import FirstOrder, Rule
from xpdiff._iteration.spectrum import Spectrum


@dataclass(frozen=True)
class HeavyBall(FirstOrder):
    """x ← x − step · M ∇f(x) + momentum · (x − previous x).

    Settings that are left out are Polyak's optimal ones for the problem's L and m. Those can
    cycle when f is not quadratic; the run then starts again with safer ones.

    Args:
        step: The step size α.
        momentum: The momentum β, in [0, 1).
        preconditioner: As for `GradientDescent`.
    """

    step: Any = None
    momentum: Any = None
    _: KW_ONLY
    preconditioner: Any = None

    def _choose(self, spectrum: Spectrum, caution: int) -> "HeavyBall":
        m, L = spectrum.least, spectrum.largest
        step, momentum = self.step, self.momentum
        if step is None and caution:
            step = 1 / L if momentum is None else 2 ** (1 - caution) / L
        elif step is None and momentum is None:
            step = 4 / (math.sqrt(L) + math.sqrt(m)) ** 2
        elif step is None:
            step = 2 * (1 + (momentum or 0.0)) / (L + m)
        if momentum is None:
            # The least momentum that damps both ends of the spectrum critically: β* at α*.
            gap = min(1.0, math.sqrt(step * m) * 2 ** max(caution - 1, 0))
            momentum = max(1 - gap, math.sqrt(step * L) - 1) ** 2
            momentum = momentum if momentum < 1 else (1 - gap) ** 2
        return replace(self, step=step, momentum=momentum)

    def _rule(self, precondition: Map | None) -> Rule:
        assert self.step is not None
        assert self.momentum is not None
        return _HeavyBallRule(self.step, self.momentum, precondition)


class _HeavyBallRule(Rule):
    depth = 2

    def advance(self, state: State, descent: Array) -> State:
        """(HB), and on tangents (HB-F)."""
        x, previous = state
        return x + descent + self.momentum * (x - previous), x

    def retreat(self, adjoint: State, at_probe: Array) -> State:
        """(HB-R). `later` is the paper's −β x̄ of the step after."""
        bar, later = adjoint
        carried = self.momentum * bar
        return bar + carried + later + at_probe, -carried

    def longest_step(self, largest: float) -> float:
        return 2 * (1 + self.momentum) / largest
