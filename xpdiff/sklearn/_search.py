"""The folds of one fit, and the search for a penalty on them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import xpdiff as xd
from xpdiff._api.answer import warn
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.lazy import lazy
from xpdiff._tuning.history import Step
from xpdiff._tuning.survey import survey
from xpdiff.sklearn._curves.scan import HOPELESS, Curve, Scan, UnsureError
from xpdiff.sklearn._penalty import Penalty
from xpdiff.sklearn._table import Split, Table
from xpdiff.terms import Term

if TYPE_CHECKING:
    from xpdiff.sklearn._model import TunedModel

Watch = Callable[[Step], None] | None


class Search:
    """With no `splits`, the criterion is on all rows. Each u that it returns is on the host.

    Attributes:
        outer: What `run` minimises on each fold, unless it has a curve.
        curve: The same along one shared penalty, if the table is small enough for that.
        held_out: The weight of the held-out rows of all folds.
        repeats: How often the folds hold each row out, or 1. Repeats are no further evidence.
        is_plain: Whether the loss being minimised is the held-out one, with nothing added.
    """

    def __init__(
        self, model: "TunedModel", table: Table, splits: list[Split], is_evidence: bool
    ) -> None:
        self._model, self.table, self.splits = model, table, splits
        self.is_evidence, self.is_plain = is_evidence, not is_evidence
        self.held_out = sum(float(table.weights[test].sum()) for _, test in splits) or table.total
        self.repeats = max(1.0, self.held_out / table.total)
        self.curve: Curve | None = None

    @lazy
    def _whole(self) -> Term:
        return self.loss(self.table.moved, self.table.y, self.table.weights)

    @lazy
    def _training(self) -> list[tuple[Term, float]]:
        table, count = self.table, len(self.splits)
        return [
            (self.loss(*table.training_rows(train, count)), table.share(train))
            for train, _ in self.splits
        ] or [(self._whole, 1.0)]

    @lazy
    def _plain(self) -> list[Term]:
        return [self.loss(*self.table.rows(test)) for _, test in self.splits] or [xd.LeaveOneOut()]

    @lazy
    def outer(self) -> list[Term]:
        return [xd.Evidence()] if self.is_evidence else self._plain

    def loss(self, X: Any, y: Array, weights: Array) -> Term:
        term: Term = self._move(self._model._loss(X, y, weights))
        return term

    def run(self, penalty: Penalty, watch: Watch = None, **options: Any) -> xd.Tuned:
        model, tuned = self._model, None
        tol = penalty.default_tol() if model.tol is None else model.tol
        if penalty.is_shared and len(penalty.start) == 1 and not self.is_evidence:
            with suppress(UnsureError), self.table.space.active():
                tuned = self._scan(penalty, tol, watch)
        if not tuned:
            self.curve = None
            tuned = self._descend(penalty, tol, watch, options)
        if tuned.status == "interrupted":
            # A pipeline or a grid search must stop too, and not go on with a half-tuned model.
            raise KeyboardInterrupt
        if tuned.status == "budget spent":
            warn(f"The penalty was still moving after max_steps={model.max_steps}. Raise that.")
        return tuned

    def _scan(self, penalty: Penalty, tol: float, watch: Watch) -> xd.Tuned | None:
        if not (curve := self._model._curve(self)):
            return None
        ((norm, param),), self.curve = penalty.params.items(), curve
        scan = Scan(curve, tol, watch)
        status = scan.run(math.log(param.lower), math.log(param.upper), self._model.max_steps)
        self._best = scan.steps[-1].u
        steps = tuple(replace(step, u={norm: np.exp(step.u)}) for step in scan.steps)
        return xd.Tuned(steps[-1].u, None, steps[-1].loss, steps, status)

    def _descend(self, penalty: Penalty, tol: float, watch: Watch, options: Any) -> xd.Tuned:
        problems, start = self._problems(penalty), penalty.start
        if penalty.is_shared:
            start = self._best_of(problems, penalty.starts()) or start
            if "l1" in start and not self.splits:
                start = self._best_of(problems, penalty.along_l1(start)) or start
        limits = {"tol": tol, "max_steps": self._model.max_steps, "n_jobs": self._model.n_jobs}
        options = options | limits | ({"callback": watch} if watch else {})
        tuned = xd.tune(problems, self._move(start), self.outer, **options)
        steps = tuple(replace(step, u=xd.to_backend(step.u, "numpy")) for step in tuned.history)
        return replace(tuned, u=steps[-1].u, history=steps)

    def _best_of(self, problems: list[Term], starts: list[Arrays]) -> Arrays | None:
        """They go from large penalties to small ones. None if none can be solved."""
        if len(starts) == 1:
            return starts[0]
        best, least = None, math.inf
        for start, loss in zip(
            starts, survey(problems, self._move(starts), self.outer), strict=True
        ):
            if loss < least:
                best, least = start, loss
            elif loss > least + (HOPELESS - 1) * abs(least):
                break
        return best

    def mean_loss(self, penalty: Penalty, tuned: xd.Tuned) -> float:
        """The plain loss of a held-out row."""
        if self.is_plain:
            return tuned.loss / self.held_out
        if self.curve:
            with self.table.space.active():
                return self.curve.loss(self._best) / self.held_out
        (loss,) = survey(self._problems(penalty), [self._move(tuned.u)], self._plain)
        return loss / self.held_out

    def refit(self, penalty: Penalty, tuned: xd.Tuned) -> Array:
        """The solution on all rows, on the host."""
        with self.table.space.active():
            if self.curve and (x := self.curve.solution(self._best)) is not None:
                return x
        # A fold that lacks a class has an x of another shape.
        is_alike = tuned.x and self._model._sees_all(self.table, self.splits)
        problem, x0 = self._whole + self._move(penalty.term()), tuned.x[0] if is_alike else None
        return xd.to_backend(xd.solve(problem, self._move(tuned.u), x0=x0).x, "numpy")

    def _problems(self, penalty: Penalty) -> list[Term]:
        term = self._move(penalty.term())
        return [loss + (term if share == 1 else share * term) for loss, share in self._training]

    def _move(self, obj: Any) -> Any:
        return xd.to_backend(obj, self.table.backend)
