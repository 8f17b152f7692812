"""One call of a public function: from its run options to its result and warning."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypedDict

from xpdiff._accuracy.task import DEFECT_MESSAGES, Status, size
from xpdiff._api.binding import Bound
from xpdiff._api.check import refuse_asymmetry
from xpdiff._api.identity import Identity
from xpdiff._api.late_error import late_error
from xpdiff._api.results import Derivative, Iterate, Solution
from xpdiff._api.watch import Watcher
from xpdiff._core.arrays import Arrays
from xpdiff._core.errors import ConvergenceWarning, InputError, InputTypeError
from xpdiff._core.inputs import check_count, take_number
from xpdiff._iteration.first_order import FirstOrder
from xpdiff._iteration.solver import Solver
from xpdiff._linalg.factors import Defect
from xpdiff._problem.questions import Question
from xpdiff._sweeps.drive import drive
from xpdiff._sweeps.job import Exact, Inexact, Job, Outcome, check_solver
from xpdiff.solvers import CG, Direct, Nesterov, NewtonCG

_ADVICE: dict[Status, str] = {
    "budget spent": (
        "The step budget was spent. Raise max_steps, loosen rtol, or leave the solver out."
    ),
    "precision stall": (
        "The run stalled at the precision of its dtype. Loosen rtol, use float64, "
        "or improve the conditioning with a larger penalty. A kink in a smooth term does this too."
    ),
    "cycling": ("The iterates cycle. Shorten the step or lower the momentum, or leave both out."),
    "singular Hessian": DEFECT_MESSAGES[Defect.SINGULAR],
    "kink": (
        "u is at a kink of the solution, where the derivative does not exist. The result is "
        "one-sided: it holds the undecided coordinates at zero or at their bounds. Move u a little "
        "for a two-sided one."
    ),
}


class RunOptions(TypedDict, total=False):
    x0: Any
    solver: Solver | None
    steps: int | None
    rtol: float | None
    max_steps: int | None
    callback: Callable[[Iterate], object] | None
    progress: bool


class Call:
    def __init__(self, bound: Bound, mode: Exact | Inexact | None, run: RunOptions) -> None:
        mode = Inexact() if mode is None else mode
        check_options(mode, run)
        self.bound, self.run = bound, run
        solver = run.get("solver") or _default_solver(bound, mode, run)
        if bound.objective.prox:
            _check_proximal(solver, mode, run)
        if isinstance(mode, Exact) and not isinstance(solver, FirstOrder):
            raise InputError(
                f"Exact cannot differentiate {type(solver).__name__}, whose steps are not linear "
                "in the gradient. Use Inexact(), or GradientDescent, HeavyBall or Nesterov."
            )
        rtol = run.get("rtol")
        self.job = Job(
            bound.objective,
            bound.x0,
            math.sqrt(bound.space.eps) if rtol is None else take_number("rtol", rtol, high=1.0),
            solver=solver,
            mode=mode,
            steps=run.get("steps"),
            max_steps=run.get("max_steps"),
            identity=Identity(bound, solver),
        )

    def solve(self) -> Solution:
        with self._watched(dict) as job:
            outcome = drive(job)
            self._warn([outcome])
            return self._solution(outcome)

    def differentiate(
        self,
        direction: str,
        questions: Iterable[Question],
        present: Callable[[Arrays], Any],
        loss: Callable[[Any], float] | None = None,
    ) -> Derivative:
        """Answer each batch of seeds, and join the answers along the batch axis."""
        self.check_callables(direction)
        space, jobs, outcomes = self.bound.space, [], []
        with self._watched(present) as job:
            for question in questions:
                jobs.append(replace(job, question=question, watch=None))
                outcomes.append(drive(replace(job, question=question)))
                if job.steps is None and isinstance(job.mode, Inexact):
                    job = replace(job, x0=outcomes[-1].point.x)
            status = self._warn(outcomes)
            first = outcomes[0]
            joined = {
                name: space.xp.concat([o.value[name] for o in outcomes]) for name in first.value
            }
            result = present(joined), self._solution(first)
            outer_loss = loss and loss(first.point.x)
            if direction == "reverse":
                refuse_asymmetry(self.bound, first, None if job.steps else job.rtol)
            error = late_error(jobs, outcomes)
        steps = max(outcome.derivative.steps for outcome in outcomes)
        return Derivative(*result, steps, status, first.derivative.solver, outer_loss, error)

    def check_callables(self, direction: str) -> None:
        if not self.bound.binding.wanted:
            raise InputError('There is nothing to differentiate. Mark an argument with Param("u").')
        for name in ("hvp", "mixed" if direction == "forward" else "mixed_transpose"):
            if name in self.bound.objective.missing:
                raise InputError(f"{direction.title()} mode needs `{name}` in from_derivatives.")

    @contextmanager
    def _watched(self, present: Callable[[Arrays], Any]) -> Iterator[Job]:
        job, watcher = self.job, None
        callback, progress = self.run.get("callback"), self.run.get("progress", False)
        if callback or progress:
            own_steps = job.mode.steps if isinstance(job.mode, Inexact) else None
            totals = {"solve": job.steps, "derivative": own_steps or job.steps or None}
            watcher = Watcher(callback, progress, present, totals)
        try:
            with self.bound.space.active():
                yield replace(job, watch=watcher)
        finally:
            if watcher:
                watcher.close()

    def _solution(self, outcome: Outcome) -> Solution:
        x, leg = self.bound.space.asarray(outcome.point.x), outcome.solve
        return Solution(x, leg.steps, outcome.point.optimality, leg.status, leg.solver)

    def _warn(self, outcomes: list[Outcome]) -> Status:
        """Warn of the first failure, and return the status of the whole."""
        for outcome in outcomes:
            for leg in (outcome.derivative, outcome.solve):
                if leg.status in _ADVICE:
                    warn(f"{self._shortfall(outcome)}{_ADVICE[leg.status]}")
                    return leg.status
        first = outcomes[0]
        return first.derivative.status if first.solve.status == "converged" else first.solve.status

    def _shortfall(self, outcome: Outcome) -> str:
        magnitude = size(self.bound.space, outcome.value)
        if not (outcome.error and magnitude and outcome.error > self.job.rtol * magnitude):
            return ""
        relative = outcome.error / magnitude
        found = f"its error is about {relative:.1e}" if relative < 1 else "no digit of it is sure"
        return f"The result misses rtol={self.job.rtol:.2g}: {found}. "


def warn(message: str) -> None:
    """Warn at the first frame outside the package."""
    package, level, frame = os.path.dirname(os.path.dirname(__file__)) + os.sep, 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def _needs_a_rule(mode: Exact | Inexact, run: RunOptions) -> bool:
    """Whether a non-smooth run asks for more than the active-set method can do."""
    if isinstance(mode, Exact) or isinstance(mode.solver, FirstOrder):
        return True
    return bool(run.get("steps")) or mode.steps is not None


def _check_proximal(solver: Solver, mode: Exact | Inexact, run: RunOptions) -> None:
    own = mode.solver if isinstance(mode, Inexact) else None
    is_default = isinstance(solver, NewtonCG) and isinstance(own, NewtonCG | CG | Direct | None)
    if is_default and not _needs_a_rule(mode, run):
        return
    for each in filter(None, (solver, own)):
        if not isinstance(each, FirstOrder):
            raise InputError(
                f"{type(each).__name__} cannot take these steps on a non-smooth problem. Leave "
                "the solvers out, or use GradientDescent, HeavyBall or Nesterov."
            )
        if each.preconditioner is not None:
            raise InputError("A proximal step takes no preconditioner. Rescale the features.")


def _default_solver(bound: Bound, mode: Exact | Inexact, run: RunOptions) -> Solver:
    if bound.objective.prox:
        return Nesterov() if _needs_a_rule(mode, run) else NewtonCG()
    return Nesterov(preconditioner="auto") if isinstance(mode, Exact) else NewtonCG()


def check_options(mode: object, run: RunOptions) -> None:
    if not isinstance(mode, Exact | Inexact):
        raise InputTypeError(f"mode must be Exact() or Inexact(), not {mode!r}.")
    known = list(RunOptions.__annotations__)
    if unknown := [name for name in run if name not in known]:
        raise InputTypeError(f"Unknown option {unknown[0]!r}. The run options are {known}.")
    check_solver(run.get("solver"))
    if (callback := run.get("callback")) is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {callback!r}.")
    if (max_steps := run.get("max_steps")) is not None:
        check_count("max_steps", max_steps, 1)
    if (steps := run.get("steps")) is not None:
        check_count("steps", steps, 0)
    if steps and (run.get("rtol") is not None or max_steps is not None):
        raise InputError(
            "steps runs exactly that many steps, so rtol and max_steps would have no effect. "
            "To bound a run to rtol, pass max_steps in place of steps."
        )
