"""The outer loss and its gradient at one u, summed over folds."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from xpdiff._accuracy.task import Status
from xpdiff._api.asks import OuterLoss
from xpdiff._api.bound import Bound
from xpdiff._api.call import Call
from xpdiff._api.check import refuse_asymmetry
from xpdiff._api.options import Options
from xpdiff._core.arrays import Array, Arrays, to_host
from xpdiff._core.optional import require
from xpdiff._sweeps.drive import drive
from xpdiff.terms import Term


@dataclass(frozen=True)
class Fold:
    problem: Term
    outer: Term
    holdout: Term | None = None


@dataclass(frozen=True)
class Warm:
    """Where a fold's two solves last ended."""

    x: Array = None
    adjoint: Array = None


@dataclass(frozen=True)
class Evaluation:
    """Sums over the folds, on the host. `status` is that of the first fold that had trouble."""

    warm: list[Warm]
    loss: float
    gradient: Arrays
    holdout: float
    status: Status


Evaluator = Callable[[Any, Sequence[str], list[Warm], float], Evaluation]


@contextmanager
def evaluator(folds: list[Fold], n_jobs: int | None) -> Iterator[Evaluator]:
    """Yield a function of u, wrt, the warm starts and `rtol`. Its workers outlive each call."""
    if n_jobs in (None, 1) or len(folds) == 1:
        yield lambda u, wrt, warm, rtol: _total(map(partial(_evaluate, u, wrt, rtol), folds, warm))
        return
    joblib = require("joblib", "parallel", "n_jobs")
    with joblib.Parallel(n_jobs) as parallel:

        def in_parallel(u: Any, wrt: Sequence[str], warm: list[Warm], rtol: float) -> Evaluation:
            task = partial(joblib.delayed(_evaluate), u, wrt, rtol)
            return _total(parallel(map(task, folds, warm)))

        yield in_parallel


def _evaluate(u: Any, wrt: Sequence[str], rtol: float, fold: Fold, warm: Warm) -> Evaluation:
    bound = Bound.of(fold.problem, u, warm.x, wrt, fold.outer)
    call, outer = Call(bound, Options.take(None, {"rtol": rtol})), OuterLoss(bound)
    call.check_callables("reverse")
    with bound.space.active():
        outcome = drive(replace(call.job, question=outer.question, w0=warm.adjoint))
        refuse_asymmetry(bound, outcome)
        best, holdout = outcome.best, math.nan
        assert best is not None
        x = bound.space.asarray(best.point.x)
        if fold.holdout:
            holdout = float(bound.bind_loss(fold.holdout).at(x).value())
        gradient = {name: to_host(part)[0].astype(float) for name, part in best.value.items()}
        status = outcome.derivative.status
        return Evaluation(
            [Warm(bound.like_x(x), best.w)], float(outer.value(x)), gradient, holdout, status
        )


def _total(evaluations: Iterable[Evaluation]) -> Evaluation:
    parts = list(evaluations)
    return Evaluation(
        [part.warm[0] for part in parts],
        sum(part.loss for part in parts),
        {name: sum(part.gradient[name] for part in parts) for name in parts[0].gradient},
        sum(part.holdout for part in parts),
        next(
            (part.status for part in parts if part.status not in ("converged", "kink")), "converged"
        ),
    )
