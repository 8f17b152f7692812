"""Preconditioned conjugate gradients, and what they reveal of the spectrum."""

import math

from xpdiff._core.arrays import Array, Map
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.factors import Defect


class ConjugateGradients:
    """Solves H w = rhs from zero. Steps never wait for the device: those after the end are masked.

    Attributes:
        reduction: The residual relative to the first, in M's norm, as of the last `run`.
        lowest: Just under the least eigenvalue of M H that has shown itself so far.
        defect: Set where a direction without positive curvature was met.
        steps: The products made so far.
    """

    def __init__(
        self, domain: Domain, product: Map, precondition: Map, rhs: Array, lowest: float = math.inf
    ) -> None:
        self._space, self._product, self._precondition = domain.space, product, precondition
        # Unit size keeps the squared norms within range.
        self._scale = domain.largest(rhs)
        self._w, self._residual = domain.space.zeros(rhs.shape), rhs / self._scale
        self._direction = self._smoothed = precondition(self._residual)
        self._energy = self._first_energy = domain.space.inner(self._residual, self._smoothed)
        self._stiffest = domain.space.xp.zeros_like(self._energy)
        self.reduction, self.steps = 1.0, 0
        self.lowest, self.highest, self.defect = lowest, 0.0, Defect.NONE
        # The Lanczos matrix, on the host: each row's diagonal, and its squared coupling.
        self._entries: list[tuple[float, float]] = []
        self._carry = self._coupling = self._seen_energy = 0.0
        self._pivot = 1.0

    @property
    def solution(self) -> Array:
        """w; or the preconditioned rhs if the very first direction had no curvature."""
        is_stuck = self.defect and not self._entries
        return self._scale * (self._w + self._smoothed if is_stuck else self._w)

    @property
    def rate(self) -> float:
        """The mean factor by which a step has cut the residual, or 0 if that is not known."""
        is_known = self._entries and self.reduction > 0
        return math.pow(self.reduction, 1 / len(self._entries)) if is_known else 0.0

    def run(self, steps: int, goal: float, wants_error: bool = False) -> float:
        """Take `steps` steps while the reduction exceeds `goal`, and then look at the result once.

        With `wants_error`, return ‖M r‖ / ‖w‖, which over the least eigenvalue bounds w's error.
        """
        space, log, floor = self._space, [], self._first_energy * float(goal * goal)
        for _ in range(steps):
            stiffness, length = self._step(floor)
            log += [length, self._energy]
        self.steps += steps
        measured = (self._smoothed, self._w) if wants_error else ()
        squares = (space.inner(a, a) for a in measured)
        found = space.read(self._first_energy, floor, stiffness, *log, *squares)
        self._follow(*found[: 3 + len(log)].tolist())
        return math.sqrt(found[-2] / found[-1]) if wants_error else math.nan

    def _step(self, floor: Array) -> tuple[Array, Array]:
        space, xp = self._space, self._space.xp
        image = self._product(self._direction)
        stiffness = space.inner(self._direction, image) / self._energy
        self._stiffest = xp.maximum(self._stiffest, stiffness)
        is_live = (self._energy > floor) & (stiffness > space.eps * self._stiffest)
        live = xp.astype(is_live, space.dtype)
        length = xp.where(is_live, 1 / stiffness, live)
        self._w += length * self._direction
        self._residual -= length * image
        self._smoothed = self._precondition(self._residual)
        energy = space.inner(self._residual, self._smoothed)
        self._direction = xp.where(is_live, energy / self._energy, 1 + live) * self._direction
        # On the host each step is looked at, so none waits under a mask.
        self._direction += self._smoothed if space.is_on_host else live * self._smoothed
        self._energy = energy
        return stiffness, length

    def _follow(self, first: float, floor: float, stiffness: float, *log: float) -> None:
        """Take in each step's length and energy."""
        seen = self._seen_energy if self._entries else first
        for length, energy in zip(log[::2], log[1::2], strict=True):
            if length > 0 and not self.defect:
                self._extend(1 / length, energy / seen)
                seen = energy
        if not log[-2] > 0 and seen > floor and not self.defect:
            is_negative = stiffness < -math.sqrt(self._space.eps) * self.highest
            self.defect = Defect.INDEFINITE if is_negative else Defect.SINGULAR
        self._seen_energy, self.reduction = seen, math.sqrt(seen / first) if seen > 0 else 0 * seen

    def _extend(self, stiffness: float, growth: float) -> None:
        """Lower `lowest` until the Lanczos matrix minus it has only positive pivots."""
        self._entries.append((stiffness + self._carry, self._coupling))
        self._carry, self._coupling = growth * stiffness, growth * stiffness * stiffness
        self.lowest, self.highest = min(self.lowest, stiffness), max(self.highest, stiffness)
        unchecked = self._entries[-1:]
        while not self._extend_pivots(unchecked):
            self.lowest *= 0.7
            self._pivot, unchecked = 1.0, self._entries
            if not self.lowest > self._space.eps * self.highest:
                self.defect = Defect.SINGULAR
                return

    def _extend_pivots(self, entries: list[tuple[float, float]]) -> bool:
        for diagonal, coupling in entries:
            self._pivot = diagonal - self.lowest - coupling / self._pivot
            if not self._pivot > 0:
                return False
        return True
