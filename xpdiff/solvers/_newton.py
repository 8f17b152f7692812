"""Newton's method, as the user names it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from xpdiff._accuracy.newton import Newton
from xpdiff._accuracy.vigilant import VigilantNewton
from xpdiff._core import policy
from xpdiff._iteration.solver import LinearMethod, Solver, Stepper
from xpdiff._iteration.spectrum import given_preconditioner
from xpdiff._linalg.inverse import Inverse
from xpdiff._lockstep.approach import Approached, Points
from xpdiff._lockstep.lanes import Lanes
from xpdiff._lockstep.roots import RootFinder
from xpdiff._lockstep.unsymmetric import Systems
from xpdiff._problem.equation import Linearisation
from xpdiff.solvers._linear_systems import GMRES, Direct, refinement


@dataclass(frozen=True)
class NewtonCG(Solver):
    """Newton's method with a line search: the default.

    Each step is solved by CG under a preconditioner, or directly if x is small. For a root or a
    fixed point, GMRES takes the place of CG.

    Args:
        preconditioner: An M ≈ H⁻¹ to use in place of the automatic one, in any form that
            `GradientDescent` takes.
    """

    _: KW_ONLY
    preconditioner: Any = None

    def _inverse(self, point: Linearisation) -> Inverse:
        return Inverse(
            point.equation.domain, "auto", given_preconditioner(self.preconditioner, lambda: point)
        )

    def _stepper(self, start: Linearisation) -> Stepper:
        if start.equation.is_symmetric:
            return _Stepper(start, self._inverse(start))
        return _RootStepper(self, start)

    def _for_root(self, point: Linearisation) -> Solver:
        is_small = point.equation.size <= policy.ALWAYS_DIRECT_SIZE and self.preconditioner is None
        return Direct() if is_small else GMRES(preconditioner=self.preconditioner)

    def _linear(self, point: Linearisation) -> LinearMethod:
        if point.equation.is_symmetric:
            return refinement(point, self._inverse(point))
        return self._for_root(point)._linear(point)


class _Stepper(Stepper):
    def __init__(self, start: Linearisation, inverse: Inverse) -> None:
        self.point = start
        self._newton = VigilantNewton(Newton(start, inverse), start.x)

    def step(self) -> None:
        self._newton.move()
        self.point = self._newton.point

    def linear(self) -> LinearMethod:
        return refinement(self.point, self._newton.inverse)


class _RootStepper(Stepper):
    def __init__(self, solver: NewtonCG, start: Linearisation) -> None:
        self._solver, self.point, equation = solver, start, start.equation
        lanes, is_direct = Lanes(equation.space), isinstance(solver._for_root(start), Direct)
        given = given_preconditioner(solver.preconditioner, lambda: start)
        systems = Systems(lanes, is_direct, equation.is_map, precondition=given)
        self._start = Approached(lanes.none, start.x[None, ...], lanes.zero)
        self._finder = RootFinder(
            systems, Points(equation), self._start, lanes.zero, 1, lambda steps, x: None
        )

    def step(self) -> None:
        found = self._finder.newton(self._start._replace(x=self.point.x[None, ...]), 1, 1)
        self.point = self.point.equation.at(found.x[0, ...])

    def linear(self) -> LinearMethod:
        return self._solver._linear(self.point)
