"""The error of a run of fixed length. It costs a solve, so it waits until it is asked for."""

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn, TypeAlias

from xpdiff._base.arrays import Array, Arrays
from xpdiff._base.errors import InputError, SolveError
from xpdiff._sweeps.chase import reference_for
from xpdiff._sweeps.job import Job, Outcome, distance

LateError: TypeAlias = float | Callable[[], float]

# The reference is tightened until its own error is under this share of the estimate.
_SHARE = 1e-5


def late_error(jobs: list[Job], outcomes: list[Outcome]) -> LateError:
    """The joint error of `outcomes`. It keeps copies of them, as the user may change theirs."""
    known = [outcome.error for outcome in outcomes if outcome.error is not None]
    if len(known) == len(outcomes):
        return math.hypot(*known)
    space = jobs[0].objective.space
    keep = partial(space.xp.asarray, copy=True)
    pending = [
        (job, keep(o.point.x), keep(o.point.grad), {name: keep(a) for name, a in o.value.items()})
        for job, o in zip(jobs, outcomes, strict=True)
        if o.error is None
    ]

    def error() -> float:
        with space.active():
            return math.hypot(*known, *(_estimate(*each) for each in pending))

    return error


def settle(error: LateError) -> LateError:
    """Compute the error now. A failure is raised only when it is read, and keeps no data."""
    try:
        return error() if callable(error) else error
    except SolveError as failure:
        return partial(_fail, str(failure))


def _fail(message: str) -> NoReturn:
    raise SolveError(message)


def _estimate(job: Job, x: Array, gradient: Array, value: Arrays) -> float:
    """The distance of `value` from the derivative at the minimiser nearest to x."""
    space, at = job.objective.space, job.objective.at
    drift = space.norm(at(x).grad - gradient)
    if drift > 0 and drift > math.sqrt(space.eps) * space.norm(at(2 * x).grad, at(job.x0).grad):
        raise InputError(
            "The problem's functions or operators compute something else than they did in the "
            "call, so its error can no longer be estimated. Read `error` before you change them."
        )
    tightest = 100 * space.eps
    for rtol in (max(0.1 * _SHARE, tightest), tightest):
        reference = reference_for(job, x, rtol)
        gap, x = distance(space, value, reference.best.value), reference.best.point.x
        if reference.error <= _SHARE * gap:
            break
    return gap + reference.error
