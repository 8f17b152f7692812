"""The error of a run of fixed length. It costs a solve, so it waits until it is asked for."""

import math
from collections.abc import Callable
from functools import partial

from xpdiff._accuracy.task import distance
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff._problem.equation import Linearisation
from xpdiff._sweeps.chase import reference_for
from xpdiff._sweeps.job import Job, Outcome


def late_error(jobs: list[Job], outcomes: list[Outcome]) -> float | Callable[[], float]:
    """The joint error of `outcomes`. It keeps copies of them, as the user may change theirs."""
    known = [outcome.error for outcome in outcomes if outcome.error is not None]
    if len(known) == len(outcomes):
        return math.hypot(*known)
    space = jobs[0].equation.space
    keep = partial(space.xp.asarray, copy=True)
    pending = [
        (job, keep(o.point.x), _trace(job, o.point), {n: keep(a) for n, a in o.value.items()})
        for job, o in zip(jobs, outcomes, strict=True)
        if o.error is None
    ]

    def error() -> float:
        with space.active():
            return math.hypot(*known, *(_estimate(*each) for each in pending))

    return error


def _trace(job: Job, point: Linearisation) -> Array:
    """What the problem and an outer loss compute at `point`, to notice a change in either."""
    xp, question = job.equation.space.xp, job.question
    pulls = [xp.sum(question.rhs(point), axis=0)] if question and question.is_reverse else []
    return xp.stack([point.residual, *pulls])


def _estimate(job: Job, x: Array, trace: Array, value: Arrays) -> float:
    """The distance of `value` from the derivative at the minimiser nearest to x."""
    space, at = job.equation.space, job.equation.at
    now = _trace(job, at(1 * x))
    # A gradient is all round-off at the solution, so other points give the scale.
    if drift := space.norm(now - trace):
        scale = space.norm(now, at(2 * x).residual, at(job.x0).residual)
        if drift > math.sqrt(space.eps) * scale:
            raise InputError(
                "The problem's data or functions have changed since the call, so its error can no "
                "longer be estimated. Read `error` before you change them."
            )
    reference = reference_for(job, x, policy.REFERENCE_BITS * space.eps)
    return distance(space, value, reference.best.value) + reference.error
