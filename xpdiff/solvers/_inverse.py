"""Solves with the Hessian, at the points of one run."""

import math
from typing import Literal

from xpdiff._base.arrays import Array
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._base.preconditioners import Defect, Preconditioner, invert_diagonal, invert_matrix
from xpdiff.solvers._krylov import ConjugateGradients

Method = Literal["auto", "iterative", "direct"]

_ALWAYS_DIRECT_SIZE = 100
_MOST_DIRECT_SIZE = 2000
# A careful solve goes on until its error is provably under this share of its result.
_CAREFUL_SHARE = 0.2
# The least reduction to ask of rough products, if H is perfectly conditioned.
_ROUGH_REACH = 1e-9


class InverseHessian:
    """Applies H⁻¹: directly if x is small or CG proves slow, and by preconditioned CG otherwise.

    Attributes:
        steps: The products and direct solves made so far.
        defect: What the latest point's Hessian has shown to be wrong with it.
        gave_up: Whether the latest solve ran out of steps.
    """

    def __init__(self, objective: Objective, method: Method = "auto") -> None:
        self._objective, self._space = objective, objective.space
        small = objective.size <= _ALWAYS_DIRECT_SIZE
        self.is_direct = method == "direct" or (method == "auto" and small)
        self._may_turn_direct = method == "auto" and objective.size <= _MOST_DIRECT_SIZE
        self._point: Linearisation | None = None
        self.defect: Defect | None = None
        self.steps = 0
        self.gave_up = False
        self._reached = 1.0
        self._is_settled = False
        self._trusts_rough = True
        self.forget()

    def forget(self) -> None:
        """Drop the preconditioner, because the Hessian has changed much."""
        self._preconditioner: Preconditioner | None = None
        self._lowest, self._highest = math.inf, 0.0
        self._probed = False

    def settle(self, is_settled: bool) -> None:
        """Say whether the Hessian should change little from now on, so that a draft must go."""
        draft = self._preconditioner and self._preconditioner.is_draft
        if is_settled and draft and not self._is_settled:
            self.forget()
        self._is_settled = is_settled

    def preconditioner(self, point: Linearisation) -> Preconditioner:
        if point is not self._point:
            self._point, self.defect = point, None
            if self.is_direct:
                self.forget()
        if self._preconditioner is None:
            self._preconditioner = self._build(point)
            self.defect = self._preconditioner.defect
        return self._preconditioner

    def _build(self, point: Linearisation) -> Preconditioner:
        space, objective = self._space, self._objective
        if self.is_direct:
            return invert_matrix(space, point.hessian())
        supplied = point.preconditioner(lambda: space.zeros(objective.shape), self._is_settled)
        return supplied or invert_diagonal(space, point.diagonal(), objective.convexity)

    @property
    def condition(self) -> float:
        """An estimate of H's condition number, once its coordinates are scaled."""
        exact = self._preconditioner.exact_condition if self._preconditioner else 1.0
        return max(exact, self._rough_condition)

    @property
    def _rough_condition(self) -> float:
        """The part of it that amplifies the round-off of rough products."""
        own = self._preconditioner.condition if self._preconditioner else 1.0
        return own * max(1.0, self._highest / self._lowest)

    def solve(
        self,
        point: Linearisation,
        rhs: Array,
        reduction: float,
        *,
        careful: bool = False,
        most_steps: float = math.inf,
    ) -> Array:
        """H⁻¹ rhs, with the residual cut by `reduction`; a careful solve also bounds its error."""
        preconditioner = self.preconditioner(point)
        self.gave_up = False
        if self.is_direct:
            self.steps += 1
            return preconditioner.apply(rhs)
        is_rough = self._may_be_rough(preconditioner, careful)
        reach = _ROUGH_REACH * math.sqrt(self._rough_condition)
        if is_rough and reduction < reach:
            # Rough products carry a few digits at a time, and exact residuals join them.
            first, last_step = max(reach, math.sqrt(reduction)), self.steps + most_steps
            w = self.solve(point, rhs, first, most_steps=most_steps)
            if self.gave_up:
                return w
            rest = max(reduction, self._space.eps) / min(first, self._reached or first)
            residual, left = rhs - point.hvp(w), last_step - self.steps
            return w + self.solve(point, residual, min(rest, 0.5), careful=careful, most_steps=left)
        product = point.rough_hvp if is_rough else point.hvp
        size = self._objective.size
        # Past this many products, forming the Hessian would have been cheaper.
        affordable = (
            max(40, size // 4) if self._may_turn_direct else max(2000, min(20 * size, 50_000))
        )
        limit = min(affordable, most_steps)
        cg = ConjugateGradients(self._space, product, preconditioner.apply, rhs, self._lowest)
        while cg.can_go_on and not self._is_solved(cg, reduction, careful):
            if cg.steps >= limit:
                self.gave_up = True
                break
            cg.step()
        self.steps, self._reached = self.steps + cg.steps, cg.reduction
        self._lowest, self._highest = cg.lowest, max(self._highest, cg.highest)
        if is_rough and cg.defect:
            # It may be no more than the products' round-off.
            self._trusts_rough, self._lowest = False, math.inf
        left = most_steps - cg.steps
        if is_rough and left > 0 and not self._may_be_rough(preconditioner, careful):
            return self.solve(point, rhs, reduction, careful=careful, most_steps=left)
        self.defect = self.defect or cg.defect
        if self._may_turn_direct and (cg.defect or cg.steps >= affordable):
            self.is_direct = True
            self.forget()
            return self.solve(point, rhs, reduction)
        return cg.solution

    @property
    def allows_rough(self) -> bool:
        """Whether single precision is enough to find a step, and its length."""
        return self._preconditioner is not None and self._may_be_rough(self._preconditioner, True)

    def _may_be_rough(self, preconditioner: Preconditioner, careful: bool) -> bool:
        """Round-off reaches a step's energy by √condition, but its length by the condition."""
        most = 1e6 if careful else 1e8
        return preconditioner.allows_rough and self._trusts_rough and self._rough_condition < most

    def _is_solved(self, cg: ConjugateGradients, reduction: float, careful: bool) -> bool:
        if cg.reduction > max(reduction, self._space.eps):
            return False
        # What is left lies along weak directions, which a derivative amplifies the most.
        share = _CAREFUL_SHARE * min(1.0, 10 * cg.lowest / (max(self._highest, cg.highest) or 1.0))
        return not careful or cg.relative_error(cg.lowest) <= share

    def inspect(self, point: Linearisation) -> Defect | None:
        """Look for flat or negative directions that no right-hand side so far has excited."""
        preconditioner, objective = self.preconditioner(point), self._objective
        is_bounded = objective.convexity >= 0 and preconditioner.floor > 1e-2 * self._lowest
        if not (self.is_direct or self._probed or is_bounded):
            # Equal parts in every direction, as the preconditioner measures them.
            probe = preconditioner.colour(self._space.noise((1, *objective.shape)))
            self.solve(point, probe, 0.02 / math.sqrt(objective.size))
            self._probed = True
        return self.defect
