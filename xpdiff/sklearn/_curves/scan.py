"""The least loss on a curve: a coarse walk from large penalties to small ones, then parabolas."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._tuning.history import Step
from xpdiff._tuning.run import Status

# A loss of this many times the least so far is the far hillside, and no flat stretch.
HOPELESS = 1.2


class UnsureError(Exception):
    """The curve cannot vouch for its digits here, so the general search must take over."""


class Curve(ABC):
    """A function of t, the penalty's logarithm.

    Attributes:
        top, floor: Outside these, the loss has no flat stretch with a drop beyond it.
        bottom: Above this, the narrowest columns are yet to count, so a rise may be only a hill.
        stride: So short a step in t that it cannot pass over a dip.
    """

    top: float
    bottom: float
    floor: float
    stride: float

    @abstractmethod
    def loss(self, t: float) -> float: ...

    def reserve(self, t: float) -> float:
        """About the most that smaller penalties can still gain."""
        return math.inf

    @abstractmethod
    def solution(self, t: float) -> Array | None:
        """The fit to all rows, on the host; None if it may be inaccurate."""


class Scan:
    """`steps` has an entry for each new least loss, whose u is t."""

    def __init__(self, curve: Curve, tol: float, watch: Callable[[Step], None] | None) -> None:
        self._curve, self._tol, self._watch = curve, tol, watch
        self._losses: dict[float, float] = {}
        self._origin = time.perf_counter()
        self.steps: list[Step] = []

    def run(self, lower: float, upper: float, max_steps: int) -> Status:
        curve = self._curve
        top = t = min(max(curve.top, lower), upper)
        loss = self._visit(t)
        while t > max(curve.floor, lower) and not self._is_past_hope(t):
            t = max(t - curve.stride, lower)
            try:
                loss = self._visit(t)
            except UnsureError:
                if t > curve.bottom or loss <= (1 + 1e-3) * self.steps[-1].loss:
                    raise
                break
        self._extend(top, curve.stride, upper)
        self._extend(min(self._losses), -curve.stride, lower)
        for count in range(max_steps + 1):
            if (vertex := self._vertex(is_first=not count)) is None:
                return "converged"
            if count < max_steps:
                self._visit(vertex)
        return "budget spent"

    def _visit(self, t: float) -> float:
        loss = self._losses[t] = self._curve.loss(t)
        if math.isnan(loss) or (math.isinf(loss) and not self.steps):
            raise UnsureError
        if not self.steps or loss < self.steps[-1].loss:
            seconds = time.perf_counter() - self._origin
            self.steps.append(Step(t, loss, math.nan, math.nan, seconds))
            if self._watch:
                self._watch(self.steps[-1])
        return loss

    def _is_past_hope(self, t: float) -> bool:
        loss, least = self._losses[t], self.steps[-1].loss
        if t > self._curve.bottom:
            return False
        return loss > HOPELESS * least or (loss > least and loss - least > self._curve.reserve(t))

    def _extend(self, t: float, stride: float, bound: float) -> None:
        """Go on from an end that is the best so far, until the gains are small and shrinking."""
        earlier = 0.0
        while t == self.steps[-1].u and t != bound:
            before = self._losses[t]
            t = min(t + stride, bound) if stride > 0 else max(t + stride, bound)
            gain = before - self._visit(t)
            if gain <= min(earlier, self._tol * before):
                return
            earlier = gain

    def _vertex(self, is_first: bool) -> float | None:
        """Where to look next, between the best point's neighbours; None if nothing is to gain."""
        best, least, known = self.steps[-1].u, self.steps[-1].loss, sorted(self._losses)
        if not 0 < (place := known.index(best)) < len(known) - 1:
            return None
        left, right = known[place - 1], known[place + 1]
        rise = max(self._losses[left], self._losses[right]) - least
        if not self._tol * least < rise < math.inf or right - left < 1e-6:
            return None
        nearest = sorted(known, key=lambda t: abs(t - best))[1:3]
        a, b = np.subtract(nearest, best)
        slope_a, slope_b = ((self._losses[t] - least) / (t - best) for t in nearest)
        bend = (slope_a - slope_b) / (a - b)
        move = (bend * a - slope_a) / (2 * bend) if 0 < bend < math.inf else math.inf
        if left < best + move < right:
            if bend * move**2 > self._tol * least:
                return float(best + move)
            # A parabola through the coarse walk may be centred by chance.
            if not is_first:
                return None
        return float(best + 0.3 * max(left - best, right - best, key=abs))
