"""Solvers for the derivative's linear system alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from xpdiff._base.arrays import Array
from xpdiff._base.errors import SolveError
from xpdiff._base.objective import Linearisation
from xpdiff._base.preconditioners import Defect
from xpdiff.solvers._inverse import InverseHessian
from xpdiff.solvers._krylov import ConjugateGradients
from xpdiff.solvers._solver import LinearMethod, Solver

DEFECT_MESSAGES: dict[Defect, str] = {
    "indefinite": (
        "x is not a minimiser: the Hessian there has negative curvature, as at a saddle. "
        "Start from another x0."
    ),
    "singular": (
        "The Hessian is singular at x, so the minimiser is not unique or has no derivative that "
        "can be computed from it. Add a penalty, such as Ridge, or drop redundant features."
    ),
}


@dataclass(frozen=True)
class CG(Solver):
    """Conjugate gradients under the terms' preconditioner, for `Inexact(solver=...)`."""

    def _linear(self, point: Linearisation) -> LinearMethod:
        precondition = InverseHessian(point.objective, "iterative").preconditioner(point).apply

        def iterates(rhs: Array) -> Iterator[Array]:
            cg = ConjugateGradients(point.objective.space, point.hvp, precondition, -rhs)
            while cg.can_go_on and cg.reduction > point.objective.space.eps:
                cg.step()
                _refuse_defect(point, cg.defect)
                yield cg.solution

        return LinearMethod(self, iterates)


@dataclass(frozen=True)
class Direct(Solver):
    """Forms and factors the Hessian, for `Inexact(solver=...)`. It suits a small x."""

    def _linear(self, point: Linearisation) -> LinearMethod:
        return refinement(point, InverseHessian(point.objective, "direct"))


def refinement(point: Linearisation, inverse: InverseHessian) -> LinearMethod:
    """Newton's method on a quadratic: each step solves for what the last one left."""
    space = point.objective.space

    def iterates(rhs: Array) -> Iterator[Array]:
        w, residual, previous = space.zeros(rhs.shape), rhs, math.inf
        while True:
            correction = inverse.solve(point, residual, 1e-3, careful=True)
            _refuse_defect(point, inverse.defect)
            if not (length := space.norm(correction)) < 0.5 * previous:
                return
            w, previous = w - correction, length
            yield w
            residual = point.hvp(w) + rhs

    return LinearMethod(Direct() if inverse.is_direct else CG(), iterates)


def _refuse_defect(point: Linearisation, defect: Defect | None) -> None:
    if defect and point.objective.penalty_floor <= 0:
        raise SolveError(DEFECT_MESSAGES[defect])
