"""Limited-memory BFGS."""

from collections import deque
from dataclasses import KW_ONLY, dataclass
from typing import Any

from xpdiff._accuracy.line_search import search_line
from xpdiff._accuracy.task import NO_MINIMISER
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._core.errors import SolveError
from xpdiff._core.inputs import check_count
from xpdiff._iteration.solver import LinearMethod, Solver, Stepper
from xpdiff._iteration.spectrum import given_preconditioner
from xpdiff._linalg.inverse import Inverse
from xpdiff._problem.equation import Linearisation
from xpdiff.solvers._linear_systems import CG


@dataclass(frozen=True)
class LBFGS(Solver):
    """L-BFGS, started from the terms' preconditioner at x0.

    `Inexact()` continues with `CG`, which is what L-BFGS becomes on a quadratic.

    Args:
        memory: How many past steps shape the next.
        preconditioner: As for `NewtonCG`.
    """

    memory: int = 10
    _: KW_ONLY
    preconditioner: Any = None

    _kinds = ("minimum",)

    def __post_init__(self) -> None:
        check_count("memory", self.memory, 1)

    def _stepper(self, start: Linearisation) -> Stepper:
        return _LBFGSStepper(start, self)

    def _linear(self, point: Linearisation) -> LinearMethod:
        return CG(preconditioner=self.preconditioner)._linear(point)


class _LBFGSStepper(Stepper):
    def __init__(self, point: Linearisation, solver: LBFGS) -> None:
        self.point, self._space, self._solver = point, point.equation.space, solver
        given = given_preconditioner(solver.preconditioner, lambda: point)
        inverse = Inverse(point.equation.domain, "iterative", given)
        self._precondition = inverse.preconditioner(point.jacobian).apply
        self._scale = 1.0
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=solver.memory)

    def step(self) -> None:
        start, dot = self.point, self._space.dot
        found = search_line(start, -self._inverse_times(start.residual), policy.LBFGS_FLATNESS)
        if found.ran_away:
            raise SolveError(NO_MINIMISER)
        self.point = found.point
        moved, bent = self.point.x - start.x, self.point.residual - start.residual
        curvature, stiffness = dot(moved, bent), dot(bent, self._precondition(bent[None, ...]))
        if curvature > 0 and stiffness > 0:
            self._pairs.append((moved, bent, curvature))
            self._scale = curvature / stiffness
        else:
            self._pairs.clear()

    def _inverse_times(self, v: Array) -> Array:
        """The two-loop recursion."""
        dot, shares = self._space.dot, []
        for moved, bent, curvature in reversed(self._pairs):
            shares.append(dot(moved, v) / curvature)
            v = v - shares[-1] * bent
        v = self._scale * self._precondition(v[None, ...])[0, ...]
        for (moved, bent, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            v = v + (share - dot(bent, v) / curvature) * moved
        return v

    def linear(self) -> LinearMethod:
        return self._solver._linear(self.point)
