"""Runs any solver and mode to `rtol`.

A small residual or a short step says little about the error. So once x has nearly settled,
`refine` computes a reference from there, and the run goes on until it agrees with that.
"""

import math
from dataclasses import replace

from xpdiff._accuracy.task import Status, Verdict, distance, size
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._iteration.first_order import Rule
from xpdiff._iteration.supervisor import refuse_unstable
from xpdiff._problem.equation import Linearisation
from xpdiff._sweeps.default import solve_to_rtol
from xpdiff._sweeps.job import Inexact, Job, Leg, Outcome
from xpdiff._sweeps.sweeps import Descent, ExactForward, ExactReverse, InexactSweep, Run


def reference_for(job: Job, x: Array, rtol: float, *, frozen: bool = False) -> Verdict:
    return solve_to_rtol(replace(job, x0=x, rtol=rtol, max_steps=None, watch=None), frozen=frozen)


def start_inexact(job: Job, run: Run) -> InexactSweep:
    assert isinstance(job.mode, Inexact)
    assert job.question is not None
    solver = job.mode.solver
    method = solver._linear(run.point) if solver else run.linear()
    return InexactSweep(job, job.question, run.point, method)


class _Progress:
    """Says when to look at a run, and whether it has stopped gaining."""

    def __init__(self, job: Job, rule: Rule | None) -> None:
        self._most = job.max_steps or policy.MOST_FIRST_ORDER_STEPS
        self._stride = 8 if rule else 1
        # Momentum makes the error swing, over about 1 / (1 − β) steps.
        self._patience = policy.PATIENCE * (1 + 1 / (1 - rule.momentum) if rule else 0.5)
        if not job.equation.is_symmetric:
            self._patience += policy.LONGEST_TRANSIENT if rule else policy.GMRES_CYCLE
        self._least: dict[str, float] = {}
        self._steps = self._gained_at = 0

    def next_check(self) -> int:
        self._steps = min(self._most, self._steps + max(self._stride, self._steps // 10))
        return self._steps

    def note(self, measure: str, value: float) -> None:
        if value < self._least.get(measure, math.inf) * (1 - 1e-9):
            self._least[measure], self._gained_at = value, self._steps

    @property
    def is_spent(self) -> bool:
        return self._steps == self._most

    @property
    def is_stuck(self) -> bool:
        return self._steps >= 2 * self._gained_at + self._patience

    @property
    def is_over(self) -> bool:
        return self.is_spent or self.is_stuck


class _Target:
    """A reference, and how close to it a value must come."""

    def __init__(self, job: Job, reference: Verdict) -> None:
        self._space, self._rtol, self.reference = job.equation.space, job.rtol, reference
        self.goal = job.rtol * size(self._space, reference.best.value)
        self.is_zero = reference.zero_within is not None

    def error(self, value: Arrays) -> float:
        if (blur := self.reference.zero_within) is not None:
            # A zero has no relative error, so the largest value on the way sets the scale.
            scale = self._rtol * size(self._space, value)
            self.goal = max(self.goal, scale, 100 * blur)
        return distance(self._space, value, self.reference.best.value) + self.reference.error

    def status(self, error: float, progress: _Progress) -> Status | None:
        """How the run ends at this error, or None if it should go on."""
        status = self.reference.status
        if error <= self.goal:
            return (
                status
                if status in ("singular Hessian", "singular Jacobian", "kink")
                else "converged"
            )
        if status != "converged" and self.goal < self.reference.error >= error / 4:
            return status
        if progress.is_over and status == "kink":
            # The iterates may have settled on the kink's other side.
            return status
        if progress.is_over:
            return "precision stall" if progress.is_stuck else "budget spent"
        return None


def chase(run: Run) -> Outcome:
    """Advance `run` until what its job asks for is within `rtol`."""
    job, space = run.job, run.job.equation.space
    progress = _Progress(job, run.rule if isinstance(run, Descent) else None)
    _settle(run, progress)
    target = _Target(job, reference_for(job, run.point.x, job.rtol / policy.REFERENCE_GAIN))
    best = target.reference.best.point
    if isinstance(run, Descent):
        run.supervisor.review(best)
    # If x* is zero, only the start gives x a scale.
    x_goal, next_try = job.rtol * (space.norm(best.x) or space.norm(job.x0)), 0
    x_error, residual = math.inf, run.residual
    while True:
        previous, x_error = x_error, space.norm(run.point.x - best.x)
        has_parted = x_error > max(x_goal, policy.SLOW_RATE * previous)
        if job.equation.is_map and has_parted and run.residual < policy.SETTLED_MOVE * residual:
            # Along a flat direction, Newton's method ends beside the limit of the iterates.
            target = _Target(job, reference_for(job, run.point.x, job.rtol / policy.REFERENCE_GAIN))
            best, residual = target.reference.best.point, run.residual
            continue
        progress.note("x", x_error)
        if progress.is_over or (x_error <= x_goal and run.steps >= next_try):
            outcome, shortfall = _try(run, target, progress, x_error <= x_goal)
            if outcome:
                return outcome
            if isinstance(job.mode, Inexact):
                x_goal = x_error * min(0.3, 0.25 / shortfall)
            # Each try walks the whole tape, so tries must grow further apart.
            next_try = 3 * run.steps // 2 if isinstance(run, ExactReverse) else 0
        _advance(run, progress)


def _try(
    run: Run, target: _Target, progress: _Progress, x_is_close: bool
) -> tuple[Outcome | None, float]:
    """The outcome, if the run can end at this x; and its error as a multiple of the goal."""
    job = run.job
    is_inexact = job.question is not None and isinstance(job.mode, Inexact)
    value = _preview(run)
    error = target.error(value)
    progress.note("derivative", error)
    if target.is_zero and x_is_close and isinstance(job.mode, Inexact):
        target.goal = max(target.goal, 2 * error)
    # An inexact derivative needs the other half of the goal for its own steps.
    status = target.status(2 * error if is_inexact else error, progress)
    shortfall = max(1.0, error / target.goal) if target.goal else 10.0
    if status is None:
        return None, shortfall
    has_arrived = status in ("converged", "kink")
    if not has_arrived and isinstance(run, Descent):
        status = _diagnose(run, target.reference.best.point, status)
    solve = Leg(run.solver, run.steps, "converged" if has_arrived else status)
    if not is_inexact:
        return Outcome(run.point, solve, replace(solve, status=status), value, error), shortfall

    value, leg, error = chase_derivative(job, run, target.reference, max(target.goal, 1.1 * error))
    if error <= target.goal:
        solve = replace(solve, status="converged")
    elif not has_arrived:
        leg = replace(leg, status=status)
    elif leg.status == "precision stall" and not progress.is_over:
        # With a proximal step the preview is only near the limit, so x may yet be to blame.
        return None, shortfall
    return Outcome(run.point, solve, leg, value, error), shortfall


def _advance(run: Run, progress: _Progress) -> None:
    run.advance(progress.next_check())
    progress.note("residual", run.residual)


def _settle(run: Run, progress: _Progress) -> None:
    """Advance until x barely moves, so that Newton's method from there finds the same x*."""
    job, space = run.job, run.job.equation.space
    while True:
        previous = run.point.x
        _advance(run, progress)
        scale = max(space.norm(run.point.x), space.norm(job.x0))
        if progress.is_over or space.norm(run.point.x - previous) <= policy.SETTLED_MOVE * scale:
            return


def _preview(run: Run) -> Arrays:
    """The result at the current x; for an inexact mode, the limit of its recursion there."""
    if isinstance(run, ExactForward | ExactReverse):
        return run.derivative()
    if run.job.question is None:
        return {"x": run.point.x}
    return reference_for(
        run.job, run.point.x, run.job.rtol / policy.REFERENCE_GAIN, frozen=True
    ).best.value


def _diagnose(run: Descent, best: Linearisation, status: Status) -> Status:
    refuse_unstable(run.rule, best)
    if status == "precision stall" and run.supervisor.is_cycling(run.state):
        run.supervisor.back_off()
        return "cycling"
    return status


def chase_derivative(
    job: Job, run: Run, reference: Verdict, goal: float = 0.0
) -> tuple[Arrays, Leg, float]:
    """Run the inexact recursion at the run's x until it is within `rtol`, or within `goal`."""
    sweep = start_inexact(job, run)
    progress, target = _Progress(job, sweep.method.rule), _Target(job, reference)
    target.goal = max(target.goal, goal)
    status = None
    while status is None:
        sweep.advance(progress.next_check())
        value = sweep.derivative()
        error = target.error(value)
        progress.note("derivative", error)
        status = target.status(error, progress)
    return value, Leg(sweep.method.solver, sweep.steps, status), error
