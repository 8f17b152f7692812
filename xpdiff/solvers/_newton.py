"""Newton's method, as the user names it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from xpdiff._accuracy.newton import Newton
from xpdiff._accuracy.vigilant import VigilantNewton
from xpdiff._iteration.solver import LinearMethod, Solver, Stepper
from xpdiff._iteration.spectrum import given_preconditioner
from xpdiff._linalg.inverse import Inverse
from xpdiff._problem.equation import Linearisation
from xpdiff.solvers._linear_systems import refinement


@dataclass(frozen=True)
class NewtonCG(Solver):
    """Newton's method with a line search: the default.

    Each step is solved by CG under a preconditioner, or directly if x is small.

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
        return _Stepper(start, self._inverse(start))

    def _linear(self, point: Linearisation) -> LinearMethod:
        return refinement(point, self._inverse(point))


class _Stepper(Stepper):
    def __init__(self, start: Linearisation, inverse: Inverse) -> None:
        self.point = start
        self._newton = VigilantNewton(Newton(start, inverse), start.x)

    def step(self) -> None:
        self._newton.move()
        self.point = self._newton.point

    def linear(self) -> LinearMethod:
        return refinement(self.point, self._newton.inverse)
