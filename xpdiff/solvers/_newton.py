"""Newton's method, as the user names it."""

from dataclasses import dataclass

from xpdiff._accuracy.newton import Newton
from xpdiff._accuracy.vigilant import VigilantNewton
from xpdiff._iteration.solver import LinearMethod, Solver, Stepper
from xpdiff._linalg.inverse import Inverse
from xpdiff._problem.equation import Linearisation
from xpdiff.solvers._linear_systems import refinement


@dataclass(frozen=True)
class NewtonCG(Solver):
    """Newton's method with a line search: the default.

    Each step is solved by CG under a preconditioner, or directly if x is small.
    """

    def _stepper(self, start: Linearisation) -> Stepper:
        return _Stepper(start)

    def _linear(self, point: Linearisation) -> LinearMethod:
        return refinement(point, Inverse(point.equation.domain))


class _Stepper(Stepper):
    def __init__(self, start: Linearisation) -> None:
        self.point = start
        self._newton = VigilantNewton(Newton(start, Inverse(start.equation.domain)), start.x)

    def step(self) -> None:
        self._newton.move()
        self.point = self._newton.point

    def linear(self) -> LinearMethod:
        return refinement(self.point, self._newton.inverse)
