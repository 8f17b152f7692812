"""Picks a preconditioner from what a Hessian says of its own structure.

One part leads, and is inverted together with the diagonals of all the others.
"""

import math
from dataclasses import replace
from functools import partial

from xpdiff._core.arrays import Array, Map
from xpdiff._linalg.circulant import circulant_inverse, is_spectral
from xpdiff._linalg.curvature import Covariance
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.factors import Preconditioner, invert_diagonal
from xpdiff._linalg.jacobian import (
    Diagonal,
    Jacobian,
    Sampled,
    Sandwich,
    Section,
    Sum,
    flatten,
    total,
)
from xpdiff._linalg.matrix import Matrix, PerClass
from xpdiff._linalg.sketch import Effort, Sketcher, invert_sample, samples_rows
from xpdiff._linalg.stencil import Stencil

_LEAST_POLYNOMIAL_PIXELS = 4096
# Each try costs the diagonals of all the other parts, of which there may be thousands.
_MOST_TRIES = 3
# The condition of a symbol from which inverting it repays its two transforms.
_WORTH_TRANSFORMS = 30
_SINGLE_RANGE = (1e-15, 1e15)

Parts = list[tuple[float, Jacobian]]


class Preconditioners:
    """Builds those of one run, and remembers what its data has shown.

    A `fixed` one serves the steps of a taped solver. It must be exactly linear, and its choice is a
    part of the tapes' format, so it leaves out the polynomial and the smaller space.
    """

    def __init__(self, fixed: bool = False) -> None:
        self._fixed = fixed
        self._sketchers: dict[Matrix, Sketcher] = {}

    @property
    def break_even(self) -> float:
        """The CG steps that cost as much as the utmost effort would."""
        return min((each.break_even for each in self._sketchers.values()), default=math.inf)

    def build(self, jacobian: Jacobian, effort: Effort) -> Preconditioner:
        domain, parts = jacobian.domain, flatten(jacobian)
        if found := self._circulant(Sum(domain, parts)) or self._lead(domain, parts, effort):
            return found
        exact = [(c, part) for c, part in parts if part.is_diagonal]
        least = Sum(domain, exact).diagonal() if jacobian.is_convex else None
        return invert_diagonal(domain, jacobian.diagonal(), least)

    def _circulant(self, hessian: Sum) -> Preconditioner | None:
        space, xp = hessian.domain.space, hessian.domain.space.xp
        if self._fixed or not is_spectral(hessian):
            return None
        own = total([(c, part.symbol()) for c, part in hessian.parts if part.is_spectral])
        apply, colour, symbol = circulant_inverse(hessian, space.single)
        least, largest, own_least, own_largest = space.read(
            xp.min(symbol), xp.max(symbol), xp.min(own), xp.max(own)
        )
        # A mask on the pixels, say, mixes none of them.
        if not (
            own_largest > 2 * own_least and _SINGLE_RANGE[0] < least <= largest < _SINGLE_RANGE[1]
        ):
            return None
        if largest < _WORTH_TRANSFORMS * least:
            # The rest fills the gaps of the symbol, so a diagonal does as well at half the cost.
            rest = Sum(hessian.domain, [pair for pair in hessian.parts if not pair[1].is_spectral])
            if any(isinstance(part, Stencil) for _, part in rest.parts):
                typical = xp.sqrt(own_largest * hessian.domain.mean(own))
                found = invert_diagonal(hessian.domain, rest.diagonal() + typical, None)
                return replace(found, condition=largest / least, allows_rough=True)
        return Preconditioner(apply, colour, condition=largest / least, allows_rough=True)

    def _lead(self, domain: Domain, parts: Parts, effort: Effort) -> Preconditioner | None:
        ranks = [self._rank(part) for _, part in parts]
        for k in sorted(range(len(parts)), key=lambda k: -ranks[k])[:_MOST_TRIES]:
            if not ranks[k]:
                break
            (factor, lead), others = parts[k], Sum(domain, parts[:k] + parts[k + 1 :])
            if found := self._invert(lead, total([(1 / factor, others.diagonal())]), effort):
                apply = found.apply if factor == 1 else partial(_divided, found.apply, factor)
                # A Hessian can be flat where its diagonal is not, which voids the bound.
                return replace(found, apply=apply, floor=found.floor * others.is_diagonal)
        return None

    def _rank(self, part: Jacobian) -> int:
        """2 for a part that can be inverted nearly whole, 1 for one that beats its diagonal."""
        match part:
            case Section(whole=whole):
                return max((self._rank(each) for _, each in flatten(whole)), default=0)
            case Stencil(domain=domain):
                is_large = domain.size >= _LEAST_POLYNOMIAL_PIXELS and len(domain.shape) > 1
                return 2 * (is_large and not self._fixed)
            case Sampled():
                return int(samples_rows(part.samples, part.domain.size))
            case Sandwich(K=Matrix() as A) | Sandwich(K=PerClass(matrix=Matrix() as A)):
                return A.is_stored + (A.is_dense and samples_rows(A.samples, A.columns))
        return 0

    def _invert(self, part: Jacobian, rest: Array, effort: Effort) -> Preconditioner | None:
        """Roughly invert part + diag(rest)."""
        match part:
            case Section():
                return self._invert_section(part, rest, effort)
            case Stencil():
                return part.polynomial(rest)
            case Sampled():
                return invert_sample(part, rest, effort)
            case Sandwich(K=PerClass(matrix=Matrix() as A), W=Covariance() as W):
                return self._invert_classes(A, W, rest, effort)
        assert isinstance(part, Sandwich)
        assert isinstance(part.K, Matrix)
        return self._sketcher(part.K).invert(part.W.weights, rest, effort)

    def _sketcher(self, A: Matrix) -> Sketcher:
        return self._sketchers.setdefault(A, Sketcher(A, self._fixed))

    def _invert_section(self, part: Section, rest: Array, effort: Effort) -> Preconditioner | None:
        """Precondition the whole, with the coordinates outside the support held still."""
        whole, take, embed = part.whole, part.support.take, part.support.embed
        held = whole.stiff() * whole.domain.space.asarray(~part.support.mask)
        parts = [*flatten(whole), (1.0, Diagonal(whole.domain, embed(rest) + held))]
        if not (found := self._lead(whole.domain, parts, effort)):
            return None
        apply, colour = found.apply, found.colour
        return replace(
            found, apply=lambda v: take(apply(embed(v))), colour=lambda v: take(colour(embed(v)))
        )

    def _invert_classes(
        self, A: Matrix, W: Covariance, by_class: Array, effort: Effort
    ) -> Preconditioner | None:
        """One matrix over the features, shared by all classes."""
        space, xp, classes = A.space, A.space.xp, by_class.shape[1]
        rest, sketcher = xp.mean(by_class, axis=1), self._sketcher(A)
        least, likeness = space.read(xp.min(rest), xp.min(by_class.mT / rest))
        # On wide data the penalty alone curves most directions, so its mean must be near it.
        if not least > 0 or (A.samples < A.columns and likeness < 0.1):
            return None
        weights = xp.sum(W.variances(), axis=0) / (classes - 1)
        # Against products with many classes, even all rows cost little.
        if not (shared := sketcher.invert(weights, rest, max(effort, Effort.SETTLED))):
            return None
        data = sketcher.diagonal
        # How much weaker the shift is than the contrasts; `PerClass` keeps round-off out of it.
        on_shift, unlike = space.read(xp.max(data / rest), xp.max(rest / (data + by_class.mT)))
        if unlike > 1e3:
            return None

        def split(on_contrasts: Map, on_mean: Array, v: Array) -> Array:
            # The loss has no curvature along a shift of all classes alike; only the others have.
            mean = xp.sum(v.mT, axis=-2, keepdims=True) / classes
            return (on_contrasts(v.mT - mean) + on_mean * mean).mT

        apply = partial(split, shared.apply, 1 / rest)
        colour = partial(split, shared.colour, xp.sqrt(rest))
        # A class that never occurs on some feature has far less curvature there than the mean.
        return replace(shared, apply=apply, colour=colour, floor=0.0, exact_condition=on_shift)


def _divided(apply: Map, factor: float, v: Array) -> Array:
    return apply(v) / factor
