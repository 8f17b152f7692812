"""The cost of reaching a given relative error in the derivative, where momentum pays."""

import xpdiff as xd

from ._case import SOLVERS, Case
from ._suite import BACKENDS, Timed, sized, skip_unless_available

# The other tapes take the same steps as Memory, and `cost` has their price for each.
MODES = ("exact forward", "exact reverse, Memory", "inexact forward", "inexact reverse")


class Accuracy(Timed):
    param_names = ("mode", "solver", "backend", "rtol")
    params = (MODES, SOLVERS, BACKENDS, sized((1e-3, 1e-6, 1e-9), smoke=(1e-3,)))

    def setup(self, mode: str, solver: str, backend: str, rtol: float) -> None:
        skip_unless_available(backend)
        self.case = Case(sized(100, smoke=10), backend, condition=sized(200, smoke=10))
        self.case.differentiate(mode, solver, steps=2)

    def reach(self, mode: str, solver: str, rtol: float) -> xd.Derivative:
        result = self.case.differentiate(mode, solver, rtol=rtol)
        # A run that gave up early must not pass for a fast one.
        if result.status != "converged":
            raise RuntimeError(f"The run missed rtol={rtol}: {result.status}.")
        return result

    def time_to_error(self, mode: str, solver: str, backend: str, rtol: float) -> None:
        self.reach(mode, solver, rtol)

    def track_steps(self, mode: str, solver: str, backend: str, rtol: float) -> int:
        """The steps of the solve and of the derivative, together."""
        result = self.reach(mode, solver, rtol)
        return result.solution.steps + result.steps

    track_steps.unit = "steps"
