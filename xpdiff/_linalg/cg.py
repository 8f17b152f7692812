"""Preconditioned conjugate gradients, and what they reveal of the spectrum."""

import math

import numpy as np

from xpdiff._core.arrays import Array, Map
from xpdiff._linalg.domain import Domain, Each
from xpdiff._linalg.factors import Defect


class ConjugateGradients:
    """Solves H w = rhs from zero. Steps never wait for the device: a finished problem is masked.

    Attributes:
        reduction: The residual relative to the first, in M's norm, as of the last `run`.
        lowest: Just under the least eigenvalue of M H that has shown itself so far.
        defect: Set where a direction without positive curvature was met.
        steps: The products made so far.
    """

    def __init__(
        self, domain: Domain, product: Map, precondition: Map, rhs: Array, lowest: Each = math.inf
    ) -> None:
        self._domain, self._product, self._precondition = domain, product, precondition
        # Unit size keeps the squared norms within range.
        self._scale = domain.spread(domain.largest(rhs))
        self._w, self._residual = domain.space.zeros(rhs.shape), rhs / self._scale
        self._direction = self._smoothed = precondition(self._residual)
        self._energy = self._first_energy = domain.inner(self._residual, self._smoothed)
        self._stiffest = domain.space.xp.zeros_like(self._energy)
        eps, starts = domain.space.eps, np.broadcast_to(lowest, domain.batch).ravel().tolist()
        self._spectra = [_Spectrum(eps, start) for start in starts]
        self.reduction = self._each([1.0] * len(starts))
        self.lowest, self.highest, self.defect = lowest, 0.0, Defect.NONE
        self.steps = 0

    @property
    def solution(self) -> Array:
        """w; or the preconditioned rhs if the very first direction had no curvature."""
        if any(is_stuck := [1.0 * bool(s.defect and not s.entries) for s in self._spectra]):
            stuck = self._domain.spread(self._each(is_stuck))
            return self._scale * (self._w + stuck * self._smoothed)
        return self._scale * self._w

    @property
    def rate(self) -> float:
        """The mean factor by which a step has cut the residual, for the slowest problem."""
        pairs = zip(np.ravel(self.reduction).tolist(), self._spectra, strict=True)
        return max((r ** (1 / len(s.entries)) for r, s in pairs if s.entries and r > 0), default=0)

    def run(self, steps: int, goal: Each, wants_error: bool = False) -> Each:
        """Take `steps` steps where the reduction exceeds `goal`, and then look at the result once.

        With `wants_error`, return ‖M r‖ / ‖w‖, which over the least eigenvalue bounds w's error.
        """
        domain, log = self._domain, []
        floor = self._first_energy * domain.spread(np.square(goal), rank=0)
        for _ in range(steps):
            stiffness, length = self._step(floor)
            log += [length, self._energy]
        self.steps += steps
        measured = (self._smoothed, self._w) if wants_error else ()
        squares = (domain.inner(a, a) for a in measured)
        found = domain.space.read(self._first_energy, floor, stiffness, *log, *squares)
        columns = found[: 3 + len(log)].reshape(3 + len(log), -1).T.tolist()
        rows = [each.follow(*column) for each, column in zip(self._spectra, columns, strict=True)]
        self.reduction, self.lowest, self.highest, self.defect = map(
            self._each, zip(*rows, strict=True)
        )
        return np.sqrt(found[-2] / found[-1]) if wants_error else None

    def _each(self, numbers: object) -> Each:
        return np.array(numbers).reshape(self._domain.batch)[()]

    def _step(self, floor: Array) -> tuple[Array, Array]:
        domain, xp = self._domain, self._domain.space.xp
        image = self._product(self._direction)
        stiffness = domain.inner(self._direction, image) / self._energy
        self._stiffest = xp.maximum(self._stiffest, stiffness)
        is_live = (self._energy > floor) & (stiffness > domain.space.eps * self._stiffest)
        live = xp.astype(is_live, domain.space.dtype)
        length = xp.where(is_live, 1 / stiffness, live)
        self._w += domain.spread(length) * self._direction
        self._residual -= domain.spread(length) * image
        self._smoothed = self._precondition(self._residual)
        energy = domain.inner(self._residual, self._smoothed)
        growth = xp.where(is_live, energy / self._energy, 1 + live)
        self._direction = domain.spread(growth) * self._direction
        # One problem on the host is looked at after each step, and so never waits under a mask.
        is_masked = domain.batch or not domain.space.is_on_host
        self._direction += domain.spread(live) * self._smoothed if is_masked else self._smoothed
        self._energy = energy
        return stiffness, length


class _Spectrum:
    """One problem's Lanczos matrix, on the host."""

    def __init__(self, eps: float, lowest: float) -> None:
        self._eps, self._lowest, self._highest, self.defect = eps, lowest, 0.0, Defect.NONE
        self.entries: list[tuple[float, float]] = []
        self._carry = self._coupling = self._energy = 0.0
        self._pivot = 1.0

    def follow(
        self, first: float, floor: float, stiffness: float, *log: float
    ) -> tuple[float, ...]:
        """Take in each step's length and energy, and give the reduction, extremes and defect."""
        self._energy = self._energy if self.entries else first
        for length, energy in zip(log[::2], log[1::2], strict=True):
            if length > 0 and not self.defect:
                self._extend(1 / length, energy / self._energy)
                self._energy = energy
        if not log[-2] > 0 and self._energy > floor and not self.defect:
            is_negative = stiffness < -math.sqrt(self._eps) * self._highest
            self.defect = Defect.INDEFINITE if is_negative else Defect.SINGULAR
        reduction = math.sqrt(self._energy / first) if self._energy > 0 else 0 * self._energy
        return reduction, self._lowest, self._highest, self.defect

    def _extend(self, stiffness: float, growth: float) -> None:
        """Lower `lowest` until the Lanczos matrix minus it has only positive pivots."""
        self.entries.append((stiffness + self._carry, self._coupling))
        self._carry, self._coupling = growth * stiffness, growth * stiffness * stiffness
        self._lowest, self._highest = min(self._lowest, stiffness), max(self._highest, stiffness)
        unchecked = self.entries[-1:]
        while not self._extend_pivots(unchecked):
            self._lowest *= 0.7
            self._pivot, unchecked = 1.0, self.entries
            if not self._lowest > self._eps * self._highest:
                self.defect = Defect.SINGULAR
                return

    def _extend_pivots(self, entries: list[tuple[float, float]]) -> bool:
        for diagonal, coupling in entries:
            self._pivot = diagonal - self._lowest - coupling / self._pivot
            if not self._pivot > 0:
                return False
        return True
