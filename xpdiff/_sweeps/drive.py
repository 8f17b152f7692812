"""Picks the sweep for a job, and runs it for a fixed number of steps or to `rtol`."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from xpdiff._accuracy.task import Verdict, non_finite_message, size
from xpdiff._core import policy
from xpdiff._core.errors import SolveError
from xpdiff._iteration.first_order import FirstOrder
from xpdiff._iteration.supervisor import Restart, Supervisor
from xpdiff._linalg.inverse import Method
from xpdiff._problem.questions import Forward, Reverse
from xpdiff._store.tape import Settings
from xpdiff._sweeps.chase import chase, chase_derivative, reference_for, start_inexact
from xpdiff._sweeps.default import solve_to_rtol
from xpdiff._sweeps.job import Exact, Inexact, Job, Leg, Outcome
from xpdiff._sweeps.sweeps import AdaptiveRun, Descent, ExactForward, ExactReverse, Run
from xpdiff.solvers import CG, GMRES, Direct, NewtonCG
from xpdiff.tapes import Memory


def drive(job: Job) -> Outcome:
    mode = job.mode
    if isinstance(mode, Inexact) and job.question and mode.steps is not None and job.steps is None:
        # A fixed number of derivative steps leaves `rtol` only x to govern.
        outcome = _with_run(replace(job, question=None), lambda run: _solve_first(job, run))
    elif (method := newton_method(job)) and job.steps is None:
        outcome = _from_verdict(job, solve_to_rtol(job, method))
    elif (
        method
        and job.steps == 0
        and (job.question or job.equation.is_program)
        and _runs_to_rtol(job)
    ):
        outcome = _from_verdict(job, solve_to_rtol(job, method, frozen=True))
        outcome = replace(outcome, solve=Leg(job.solver, 0, "fixed steps"), error=None)
    else:
        outcome = _with_run(job, chase if job.steps is None else _run_fixed)
    space = job.equation.space
    if not math.isfinite(size(space, outcome.value) + outcome.point.optimality):
        raise SolveError(non_finite_message(at_start=not outcome.solve.steps))
    return outcome


def newton_method(job: Job) -> Method | None:
    """How Newton's method would solve its linear systems, if the job is one for it."""
    if not isinstance(job.solver, NewtonCG) or isinstance(job.mode, Exact):
        return None
    methods: dict[type, Method] = {CG: "iterative", Direct: "direct", NewtonCG: "auto"}
    methods |= {} if job.equation.is_symmetric else {GMRES: "iterative"}
    return methods.get(type(job.mode.solver or job.solver))


def _runs_to_rtol(job: Job) -> bool:
    return isinstance(job.mode, Inexact) and job.mode.steps is None and not job.steps


def _from_verdict(job: Job, verdict: Verdict) -> Outcome:
    guess = verdict.guess
    linear = Direct() if verdict.is_direct else CG() if job.equation.is_symmetric else GMRES()
    return Outcome(
        guess.point,
        Leg(job.solver, guess.steps, "converged" if verdict.status == "kink" else verdict.status),
        Leg(linear, guess.linear_steps, verdict.status),
        guess.value,
        verdict.error,
        verdict.best,
    )


def _with_run(job: Job, finish: Callable[[Run], Outcome]) -> Outcome:
    """Start the job's sweep and hand it to `finish`; start again whenever the solver backs off."""
    if not isinstance(job.solver, FirstOrder):
        return finish(AdaptiveRun(job))
    start = job.equation.at(job.x0)
    with ExitStack() as stack:
        supervise = partial(Supervisor, job.solver, start, isinstance(job.mode, Exact))
        begin = begin_run(job, stack, supervise)
        while True:
            with suppress(Restart):
                return finish(begin())


def begin_run(
    job: Job, stack: ExitStack, supervise: Callable[[Settings | None], Supervisor]
) -> Callable[[], Descent]:
    """What starts the sweep of a first-order job. `supervise` gets the settings on its tape."""
    question, mode = job.question, job.mode
    if isinstance(mode, Exact) and isinstance(question, Reverse):
        recording = stack.enter_context((mode.tape or Memory())._open(job.identity))
        return partial(
            ExactReverse, job, supervise(recording.stored_settings()), question, recording
        )
    if isinstance(mode, Exact) and isinstance(question, Forward):
        return partial(ExactForward, job, supervise(None), question)
    return partial(Descent, job, supervise(None))


def _run_fixed(run: Run) -> Outcome:
    job = run.job
    assert job.steps is not None
    run.advance(job.steps)
    if isinstance(run, Descent) and job.steps:
        run.supervisor.review(run.point, for_speed=False)
    leg = Leg(run.solver, run.steps, "fixed steps")
    if job.question is None:
        return Outcome(run.point, leg, leg, {"x": run.point.x}, None)
    if isinstance(run, ExactForward | ExactReverse):
        return Outcome(run.point, leg, leg, run.derivative(), None)
    if _runs_to_rtol(job):
        local = reference_for(job, run.point.x, job.rtol / policy.REFERENCE_GAIN, frozen=True)
        value, derivative_leg, _ = chase_derivative(job, run, local)
        return Outcome(run.point, leg, derivative_leg, value, None)
    return _inexact_steps(job, run, leg)


def _solve_first(job: Job, run: Run) -> Outcome:
    return _inexact_steps(job, run, chase(run).solve)


def _inexact_steps(job: Job, run: Run, solve: Leg) -> Outcome:
    assert isinstance(job.mode, Inexact)
    sweep = start_inexact(job, run)
    sweep.advance(run.steps if job.mode.steps is None else job.mode.steps)
    leg = Leg(sweep.method.solver, sweep.steps, "fixed steps")
    return Outcome(run.point, solve, leg, sweep.derivative(), None)
