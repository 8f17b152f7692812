"""Solvers for the derivative's linear system alone."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

from xpdiff._accuracy.task import DEFECT_MESSAGES, singular_message
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Map
from xpdiff._core.errors import SolveError
from xpdiff._iteration.solver import LinearMethod, Solver
from xpdiff._iteration.spectrum import given_preconditioner
from xpdiff._linalg.cg import ConjugateGradients
from xpdiff._linalg.factors import Defect
from xpdiff._linalg.inverse import Inverse
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._lockstep.gmres import Gmres
from xpdiff._lockstep.lanes import Lanes
from xpdiff._lockstep.unsymmetric import System, Systems
from xpdiff._problem.equation import Linearisation


@dataclass(frozen=True)
class CG(Solver):
    """Conjugate gradients under a preconditioner, for `Inexact(solver=...)`.

    Args:
        preconditioner: As for `NewtonCG`.
    """

    _: KW_ONLY
    preconditioner: Any = None

    _kinds = ("minimum",)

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
class GMRES(Solver):
    """Restarted GMRES, for `Inexact(solver=...)` where the Jacobian is not symmetric.

    Args:
        preconditioner: A symmetric M near the Jacobian's inverse, as for `GradientDescent`.
    """

    _: KW_ONLY
    preconditioner: Any = None

    def _linear(self, point: Linearisation) -> LinearMethod:
        space, lanes = point.equation.space, Lanes(point.equation.space)

        def iterates(operator: Jacobian, rhs: Array) -> Iterator[Array]:
            given = given_preconditioner(self.preconditioner, lambda: point)
            w, residual, previous = space.zeros(rhs.shape), -rhs, math.inf
            noise = policy.TRUSTED_BITS * space.eps * space.norm(rhs)
            while noise < (size := space.norm(residual)) < previous:
                gmres = Gmres(lanes, operator.apply, given, residual / size)
                state, start, count = gmres.start(goal := lanes.zero + noise / size), w, 0
                while bool(state.is_open):
                    state, count = gmres.step(goal, state, count), count + 1
                    yield (w := start + size * gmres.as_seeds(state.w))
                residual, previous = -rhs - operator.apply(w), size

        return LinearMethod(self, iterates)


@dataclass(frozen=True)
class Direct(Solver):
    """Forms and factors the Hessian or Jacobian, for `Inexact(solver=...)`. It suits a small x."""

    def _linear(self, point: Linearisation) -> LinearMethod:
        if point.equation.is_symmetric:
            return refinement(point, Inverse(point.equation.domain, "direct"))
        space, is_map = point.equation.space, point.equation.is_map

        def iterates(operator: Jacobian, rhs: Array) -> Iterator[Array]:
            system, zero = System(Systems(Lanes(space), True, is_map), operator), space.zeros(())
            floor = zero + space.eps**policy.FLAT_POWER * space.norm(rhs)

            def solve(residual: Array) -> Array:
                found = system.solve(residual, zero + policy.PLAIN_REDUCTION, floor)
                if math.isinf(float(found.condition)):
                    raise SolveError(singular_message(is_map))
                return found.w

            return _corrections(operator, rhs, solve)

        return LinearMethod(self, iterates)


def refinement(point: Linearisation, inverse: Inverse) -> LinearMethod:
    def iterates(operator: Jacobian, rhs: Array) -> Iterator[Array]:
        def solve(residual: Array) -> Array:
            correction = inverse.solve(operator, residual, policy.PLAIN_REDUCTION, careful=True).w
            _refuse_defect(point, inverse.defect)
            return correction

        return _corrections(operator, rhs, solve)

    return LinearMethod(Direct() if inverse.is_direct else CG(), iterates)


def _corrections(operator: Jacobian, rhs: Array, solve: Map) -> Iterator[Array]:
    """Newton's method on a linear system: each step solves for what the last one left."""
    space = operator.domain.space
    w, residual, previous = space.zeros(rhs.shape), rhs, math.inf
    while (length := space.norm(correction := solve(residual))) < policy.GAIN * previous:
        w, previous = w - correction, length
        yield w
        residual = operator.apply(w) + rhs


def _refuse_defect(point: Linearisation, defect: Defect) -> None:
    if defect and point.equation.penalty_floor <= 0:
        raise SolveError(DEFECT_MESSAGES[defect])
