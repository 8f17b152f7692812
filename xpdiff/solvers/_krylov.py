"""Preconditioned conjugate gradients, and what they reveal of the spectrum."""

import math

from xpdiff._base.arrays import Array, Operator, Space
from xpdiff._base.preconditioners import Defect


class ConjugateGradients:
    """Solves H w = rhs from zero.

    A batch is treated as one vector. Its block-diagonal system has the spectrum of H, so it
    converges at the same rate, and in the norm that a Jacobian's error is measured in.

    Attributes:
        reduction: The residual relative to the first, in M's norm.
        lowest: Just under the least eigenvalue of M H that has shown itself so far.
        defect: Set if a direction without positive curvature was met.
    """

    def __init__(
        self,
        space: Space,
        product: Operator,
        precondition: Operator,
        rhs: Array,
        lowest: float = math.inf,
    ) -> None:
        self._space, self._product, self._precondition = space, product, precondition
        # Unit length keeps the squared norms within range.
        self._scale = space.norm(rhs) or 1.0
        self._w = space.zeros(rhs.shape)
        self._residual = rhs / self._scale
        self._direction = self._smoothed = precondition(self._residual)
        self._energy = self._first_energy = space.dot(self._residual, self._smoothed)
        self._lanczos: list[tuple[float, float]] = []
        self._carry = self._coupling = 0.0
        self._pivot = 1.0
        self.lowest, self.highest = lowest, 0.0
        self.defect: Defect | None = None
        self.steps = 0

    @property
    def solution(self) -> Array:
        """w; or the preconditioned rhs if the very first direction had no curvature."""
        return self._scale * (self._direction if self.defect and not self.steps else self._w)

    @property
    def reduction(self) -> float:
        return math.sqrt(self._energy / self._first_energy) if self._energy > 0 else 0.0

    @property
    def can_go_on(self) -> bool:
        return not self.defect and self.reduction > self._space.eps**2

    def relative_error(self, lowest: float) -> float:
        """A bound on w's relative error, if M H has no eigenvalue under `lowest`."""
        size = self._space.norm(self._w)
        return self._space.norm(self._smoothed) / lowest / size if size else math.inf

    def step(self) -> None:
        space, direction = self._space, self._direction
        image = self._product(direction)
        stiffness = space.dot(direction, image) / self._energy
        self.highest = max(self.highest, stiffness)
        if not stiffness > space.eps * self.highest:
            negative = stiffness < -math.sqrt(space.eps) * self.highest
            self.defect = "indefinite" if negative else "singular"
            return
        self._w = self._w + direction * (1 / stiffness)
        self._residual = self._residual - image * (1 / stiffness)
        self._smoothed = self._precondition(self._residual)
        energy = space.dot(self._residual, self._smoothed)
        growth, self._energy = energy / self._energy, energy
        self._direction = self._smoothed + growth * direction
        self.steps += 1
        self._track_lowest(stiffness, growth)

    def _track_lowest(self, stiffness: float, growth: float) -> None:
        """Lower `lowest` until the Lanczos matrix minus it has only positive pivots."""
        self._lanczos.append((stiffness + self._carry, self._coupling))
        self._carry, self._coupling = growth * stiffness, growth * stiffness**2
        self.lowest = min(self.lowest, stiffness)
        unchecked = self._lanczos[-1:]
        while not self._extend_pivots(unchecked):
            self.lowest *= 0.7
            self._pivot, unchecked = 1.0, self._lanczos
            if self.lowest < self._space.eps * self.highest:
                self.defect = "singular"
                return

    def _extend_pivots(self, entries: list[tuple[float, float]]) -> bool:
        for diagonal, coupling in entries:
            self._pivot = diagonal - self.lowest - coupling / self._pivot
            if not self._pivot > 0:
                return False
        return True
