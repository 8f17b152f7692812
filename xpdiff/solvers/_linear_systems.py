"""Solvers for the derivative's linear system alone."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

from xpdiff._accuracy.task import DEFECT_MESSAGES
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._core.errors import SolveError
from xpdiff._iteration.solver import LinearMethod, Solver
from xpdiff._iteration.spectrum import given_preconditioner
from xpdiff._linalg.cg import ConjugateGradients
from xpdiff._linalg.factors import Defect
from xpdiff._linalg.inverse import Inverse
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._problem.equation import Linearisation


@dataclass(frozen=True)
class CG(Solver):
    """Conjugate gradients under a preconditioner, for `Inexact(solver=...)`.

    Args:
        preconditioner: As for `NewtonCG`.
    """

    _: KW_ONLY
    preconditioner: Any = None

    def _linear(self, point: Linearisation) -> LinearMethod:
        domain, eps = point.equation.domain, point.equation.space.eps

        def iterates(operator: Jacobian, rhs: Array) -> Iterator[Array]:
            given = given_preconditioner(self.preconditioner, lambda: point)
            precondition = Inverse(domain, "iterative", given).preconditioner(operator).apply
            cg = ConjugateGradients(domain, operator.apply, precondition, -rhs)
            while cg.reduction > eps and not cg.defect:
                cg.run(1, eps)
                _refuse_defect(point, cg.defect)
                yield cg.solution

        return LinearMethod(self, iterates)


@dataclass(frozen=True)
class Direct(Solver):
    """Forms and factors the Hessian, for `Inexact(solver=...)`. It suits a small x."""

    def _linear(self, point: Linearisation) -> LinearMethod:
        return refinement(point, Inverse(point.equation.domain, "direct"))


def refinement(point: Linearisation, inverse: Inverse) -> LinearMethod:
    """Newton's method on a quadratic: each step solves for what the last one left."""
    space = point.equation.space

    def iterates(operator: Jacobian, rhs: Array) -> Iterator[Array]:
        w, residual, previous = space.zeros(rhs.shape), rhs, math.inf
        while True:
            correction = inverse.solve(operator, residual, policy.PLAIN_REDUCTION, careful=True).w
            _refuse_defect(point, inverse.defect)
            if not (length := space.norm(correction)) < policy.GAIN * previous:
                return
            w, previous = w - correction, length
            yield w
            residual = operator.apply(w) + rhs

    return LinearMethod(Direct() if inverse.is_direct else CG(), iterates)


def _refuse_defect(point: Linearisation, defect: Defect) -> None:
    if defect and point.equation.penalty_floor <= 0:
        raise SolveError(DEFECT_MESSAGES[defect])
