"""Nesterov's accelerated gradient, with constant momentum."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from xpdiff._core.arrays import Array, Map, State
from xpdiff._iteration.first_order import FirstOrder, Rule
from xpdiff._iteration.spectrum import Spectrum


@dataclass(frozen=True)
class Nesterov(FirstOrder):
    """x ← y − step · M ∇f(y), where y = x + momentum · (x − previous x).

    Args:
        step: The step size. Left out, it is 1 / L.
        momentum: In [0, 1). Left out, it is (1 − q) / (1 + q) with q = √(step · m).
        preconditioner: As for `GradientDescent`.
    """

    step: Any = None
    momentum: Any = None
    _: KW_ONLY
    preconditioner: Any = None

    def _choose(self, spectrum: Spectrum, caution: int) -> "Nesterov":
        step = self.step or 1 / spectrum.largest / 2**caution
        q = min(1.0, math.sqrt(step * spectrum.least))
        momentum = (1 - q) / (1 + q) if self.momentum is None else self.momentum
        return replace(self, step=step, momentum=momentum)

    def _rule(self, precondition: Map | None) -> Rule:
        assert self.step is not None
        assert self.momentum is not None
        return _NesterovRule(self.step, self.momentum, precondition)


class _NesterovRule(Rule):
    depth, looks_ahead = 2, True

    def probe(self, state: State) -> Array:
        x, previous = state
        return x + self.momentum * (x - previous)

    def advance(self, state: State, descent: Array) -> State:
        return self.probe(state) + descent, state[0]

    def retreat(self, adjoint: State, at_probe: Array) -> State:
        bar, later = adjoint
        probed = bar + at_probe
        carried = self.momentum * probed
        return probed + carried + later, -carried

    def longest_step(self, largest: float) -> float:
        return 2 * (1 + self.momentum) / (1 + 2 * self.momentum) / largest
