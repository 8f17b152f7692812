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

_MOST_BATCHED_ENTRIES = 2**19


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
    def _sees_all(self) -> bool:
        return self._model._sees_all(self.table, self.splits)

    @lazy
    def _batch(self) -> tuple[Array, Array, Array] | None:
        """The folds as weights on all rows, if they are small enough to gain from one solve."""
        table, count = self.table, len(self.splits)
        entries = count * table.X.size * self._model._channels(table)
        is_small = table.is_dense and count > 1 and entries <= _MOST_BATCHED_ENTRIES
        is_small &= not (self._model._is_redundant and table.is_graded)
        is_batched = is_small and self._model.n_jobs in (None, 1) and self._sees_all
        return table.fold_weights(self.splits) if is_batched else None

    @lazy
    def _training(self) -> list[tuple[Term, float]]:
        table, count = self.table, len(self.splits)
        if self._batch:
            return [(self.loss(table.moved, table.y, self._batch[0] / self._batch[2]), 1.0)]
        return [
            (self.loss(*table.training_rows(train, count)), table.share(train))
            for train, _ in self.splits
        ] or [(self._whole, 1.0)]

    @lazy
    def tests(self) -> list[tuple[Array, Array, Array]]:
        """For each entry of `outer`: the rows trained on, the rows scored, and their weights."""
        weights, rows = self.table.weights, np.flatnonzero(self.table.weights)
        if self._batch:
            return [(rows, rows, self._batch[1][:, rows])]
        return [(train, test, weights[test]) for train, test in self.splits or [(rows, rows)]]

    @lazy
    def _plain(self) -> list[Term]:
        if not self.splits:
            return [xd.LeaveOneOut()]
        return [self.loss(*self.table.rows(test)[:2], weights) for _, test, weights in self.tests]

    @lazy
    def outer(self) -> list[Term]:
        return [xd.Evidence()] if self.is_evidence else self._plain

    def loss(self, X: Any, y: Array, weights: Array) -> Term:
        given = xd.Batch(weights) if weights.ndim == 2 else weights
        term: Term = self._move(self._model._loss(X, y, given))
        return term

    def run(self, penalty: Penalty, watch: Watch = None, **options: Any) -> xd.Tuned:
        model, tuned = self._model, None
        tol = penalty.default_tol() if model.tol is None else model.tol
        if penalty.is_shared and len(penalty.start) == 1 and not self.is_evidence:
            with suppress(UnsureError), self.table.space.active():
                tuned = self._scan(penalty, tol, watch)
        if not tuned:
            self.curve = None
            tuned = self._search(penalty, tol, watch, options)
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

    def _search(self, penalty: Penalty, tol: float, watch: Watch, options: Any) -> xd.Tuned:
        """From the usual start, and from that for another scale of columns if it looks better."""
        problems, starts = self._problems(penalty), [penalty.start]
        if penalty.is_shared:
            by_decade = penalty.starts()
            other = self._best_of(problems, by_decade) or penalty.start
            if "l1" in other and not self.splits:
                bottom = by_decade[-1]["l1"]
                starts = [self._best_of(problems, penalty.along_l1(other), bottom) or other]
            elif other != penalty.start:
                starts.insert(0, other)
        runs = [self._descend(problems, starts[0], tol, watch, options)]
        if starts[1:] and math.isfinite(*survey(problems, self._move(starts[1:]), self.outer)):
            runs.append(self._descend(problems, starts[1], tol, watch, options))
        if self.is_evidence and runs[1:]:
            # One normal prior for columns of far different scales is too wrong to compare optima.
            return min(runs, key=lambda run: self.mean_loss(penalty, run))
        return min(runs, key=lambda run: run.loss)

    def _descend(
        self, problems: list[Term], start: Arrays, tol: float, watch: Watch, options: Any
    ) -> xd.Tuned:
        limits = {"tol": tol, "max_steps": self._model.max_steps, "n_jobs": self._model.n_jobs}
        options = options | limits | ({"callback": watch} if watch else {})
        tuned = xd.tune(problems, self._move(start), self.outer, **options)
        if tuned.status == "interrupted":
            # A pipeline or a grid search must stop too, and not go on with a half-tuned model.
            raise KeyboardInterrupt
        steps = tuple(replace(step, u=xd.to_backend(step.u, "numpy")) for step in tuned.history)
        return replace(tuned, u=steps[-1].u, history=steps)

    def _best_of(
        self, problems: list[Term], starts: list[Arrays], bottom: Array = None
    ) -> Arrays | None:
        """None if none can be solved. Below the L1 weight `bottom`, a steep rise ends it."""
        if len(starts) == 1:
            return starts[0]
        best, least = None, math.inf
        for start, loss in zip(
            starts, survey(problems, self._move(starts), self.outer), strict=True
        ):
            if loss < least:
                best, least = start, loss
            elif bottom and start["l1"] < bottom and loss > HOPELESS * least:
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
        x0 = tuned.x[0] if tuned.x and self._sees_all else None
        x0 = x0[0, ...] if x0 is not None and self._batch else x0
        problem = self._whole + self._penalty(penalty)
        return xd.to_backend(xd.solve(problem, self._move(tuned.u), x0=x0).x, "numpy")

    def _problems(self, penalty: Penalty) -> list[Term]:
        term = self._penalty(penalty)
        return [loss + (term if share == 1 else share * term) for loss, share in self._training]

    def _penalty(self, penalty: Penalty) -> Term:
        term: Term = self._move(penalty.term(self._model._is_redundant))
        return term

    def _move(self, obj: Any) -> Any:
        return xd.to_backend(obj, self.table.backend)
