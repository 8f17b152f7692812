"""`tune`: its arguments, and when it stops."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeAlias

from xpdiff._api.options import Options
from xpdiff._api.request import Names, check_term
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import check_count, take_number
from xpdiff._core.optional import require
from xpdiff._iteration.solver import Solver
from xpdiff._store.stored import locate
from xpdiff._sweeps.job import Exact, Inexact
from xpdiff._tuning.folds import Fold, check_jobs, evaluator
from xpdiff._tuning.history import HistoryFile, Log, Step
from xpdiff._tuning.identity import TuningIdentity
from xpdiff._tuning.landscape import Landscape
from xpdiff._tuning.run import Run, Status
from xpdiff.terms import Term

Terms: TypeAlias = Term | Sequence[Term]


@dataclass(frozen=True, eq=False)
class Tuned:
    """The result of `tune`.

    Attributes:
        u: The best parameters, laid out as they were given.
        x: The solution at them; a list with one for each fold, if `problem` was a list.
        loss: The outer loss there, summed over the folds.
        history: The start and each accepted step, with its `u`, `loss`, `holdout`,
            `gradient_norm` and `seconds`.
        status: "converged", "stopped early", "budget spent", "interrupted", or "blocked" if
            solves failed on every step that was tried.
    """

    u: Any
    x: Any
    loss: float
    history: tuple[Step, ...]
    status: Status

    def __repr__(self) -> str:
        steps = len(self.history) - 1
        return f"Tuned(u={self.u!r}, loss={self.loss:.6g}, status={self.status!r}, {steps} steps)"


def tune(
    problem: Terms,
    u: Any,
    outer: Terms,
    *,
    wrt: Names = None,
    holdout: Terms | None = None,
    patience: int = 5,
    shrink: float = 0.0,
    tol: float = 1e-6,
    max_steps: int = 100,
    x0: Any = None,
    solver: Solver | None = None,
    mode: Exact | Inexact | None = None,
    steps: int | None = None,
    rtol: float | None = None,
    smoothing: float | None = None,
    path: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
) -> Tuned:
    """Minimise outer(x*(u), u) over u, starting from `u`. Ctrl-C returns the best so far.

    Args:
        problem: A term, or a list with one for each fold. The problems of a `Batch` are folds too.
        u: The start. Parameters stay within their `Param`'s bounds, and weights stay positive.
        outer: The loss on the solution, or a list with one for each fold.
        wrt: The names of the parameters to tune; all if left out.
        holdout: A loss on further data, given like `outer`. The result is then the step at which
            it is least.
        patience: Stop after this many steps with no new least held-out loss.
        shrink: Adds shrink/2 times the squared distances of each parameter's entries from their
            mean, in logarithms for a weight. It keeps many parameters from overfitting.
        tol: Stop when a step gains less than this share of the loss.
        max_steps: The most outer steps, those of earlier calls with the same `path` included.
        x0: The start of the first solve, or a list with one for each fold.
        solver: That of each solve. Its settings may be `Param`s.
        mode: How each derivative is taken: `Inexact()`, the default, or `Exact()`.
        steps: Each solve takes exactly this many steps from `x0`, with no warm start.
        rtol: The accuracy of each derivative. Left out, it is tightened as needed.
        smoothing: The weight of the barriers that stand for inequalities, as for `solve`.
        path: An HDF5 file for the history. If the same call wrote it before, the run resumes.
        n_jobs: How many folds joblib solves at once.
        callback: Called with each new entry of the history.
        progress: Show a progress bar.
    """
    check_count("patience", patience, 1)
    check_count("max_steps", max_steps, 0)
    if not isinstance(path, str | os.PathLike | None):
        raise InputTypeError(f"path must be a file's path, not {path!r}.")
    location = None if path is None else locate(path)
    check_jobs(n_jobs)
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {callback!r}.")
    options = Options.take(
        mode, {"solver": solver, "steps": steps, "rtol": rtol, "smoothing": smoothing}
    )
    if options.has_lasting_tape:
        raise InputError(
            "A tape on disk holds one run, and tune makes many. Use tapes.Memory or Checkpoints."
        )
    folds, tol = take_folds(problem, outer, holdout, options), take_number("tol", tol, high=1.0)
    shrink = take_number("shrink", shrink, closed=True)

    with ExitStack() as stack:
        landscape = Landscape(
            folds, u, x0, wrt, shrink, stack.enter_context(evaluator(folds, n_jobs))
        )
        if location and any(landscape.bind(k).space.batch for k in range(len(folds))):
            raise InputError("A history cannot hold a Batch. Give the folds as lists, or no path.")
        file = HistoryFile(location, TuningIdentity(landscape)) if location else None
        log = stack.enter_context(file.claim()) if file else Log()
        run = Run(landscape, log, file, tol, patience if holdout else math.inf)
        bar = None
        if progress:
            tqdm = require("tqdm.auto", "progress", "A progress bar").tqdm
            bar = stack.enter_context(tqdm(desc="tune", total=max_steps, unit="step"))

        def show(step: Step) -> None:
            if bar is not None:
                bar.set_postfix(loss=step.loss, refresh=False)
                bar.update(len(run.steps) - 1 - bar.n)
            if callback:
                callback(landscape.present_step(step))

        status = run.finish(max_steps, show)
    xs = [warm.x for warm in run.best.evaluation.warm]
    return Tuned(
        landscape.present(landscape.coordinates.u(run.best.theta)),
        xs[0] if isinstance(problem, Term) else xs,
        run.best.evaluation.loss,
        tuple(map(landscape.present_step, run.steps)),
        status,
    )


def take_folds(problem: Terms, outer: Terms, holdout: Terms | None, options: Options) -> list[Fold]:
    given = {"problem": problem, "outer": outer} | ({} if holdout is None else {"holdout": holdout})
    lists = {name: list(t) if isinstance(t, list | tuple) else [t] for name, t in given.items()}
    for name, terms in lists.items():
        for term in terms:
            check_term(name, term)
    counts = {name: len(terms) for name, terms in lists.items()}
    if len(set(counts.values())) > 1 or not counts["problem"]:
        raise InputError(f"Give one term for each fold in each argument, not {counts}.")
    problems, outers, *holdouts = ([*map(_read_once, terms)] for terms in lists.values())
    return [
        Fold(problems[k], outers[k], holdouts[0][k] if holdouts else None, options)
        for k in range(len(problems))
    ]


def _read_once(term: Any) -> Term:
    """Convert the user's arrays now, and not again for each u."""
    current: Term = term._current()._map(lambda given: given.settled())
    return current
