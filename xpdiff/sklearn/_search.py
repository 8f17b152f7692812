"""The folds of one fit, and the calls of `tune` on them."""

from typing import TYPE_CHECKING, Any

import xpdiff as xd
from xpdiff._api.answer import warn
from xpdiff._core.arrays import Array
from xpdiff.sklearn._penalty import Penalty
from xpdiff.sklearn._table import Table
from xpdiff.terms import Term

if TYPE_CHECKING:
    from xpdiff.sklearn._model import TunedModel

Split = tuple[Array, Array]


class Search:
    """If the model takes the mean loss, a fold's penalty follows its size.

    Attributes:
        outer: What `run` minimises on each fold: the plain held-out loss, until it is replaced.
        held_out: The weight of the held-out rows of all folds.
        repeats: How often the folds hold each row out, or 1. Repeats are no further evidence.
    """

    def __init__(self, model: "TunedModel", table: Table, splits: list[Split]) -> None:
        self._model, self.table, self.splits = model, table, splits
        self._training = [
            (
                self.loss(*table.training_rows(train, len(splits))),
                float(table.weights[train].sum()) / table.total if model._takes_mean else 1.0,
            )
            for train, _ in splits
        ]
        self.outer = self._plain = [self.loss(*table.rows(test)) for _, test in splits]
        self.held_out = sum(float(table.weights[test].sum()) for _, test in splits)
        self.repeats = max(1.0, self.held_out / table.total)

    def loss(self, X: Any, y: Array, weights: Array) -> Term:
        term: Term = self._move(self._model._loss(X, y, weights))
        return term

    def run(self, penalty: Penalty, **options: Any) -> xd.Tuned:
        model = self._model
        tuned = xd.tune(
            self._problems(penalty),
            self._move(penalty.start),
            self.outer,
            tol=penalty.default_tol() if model.tol is None else model.tol,
            max_steps=model.max_steps,
            n_jobs=model.n_jobs,
            **options,
        )
        if tuned.status == "interrupted":
            # A pipeline or a grid search must stop too, and not go on with a half-tuned model.
            raise KeyboardInterrupt
        if tuned.status == "budget spent":
            warn(f"The penalty was still moving after max_steps={model.max_steps}. Raise that.")
        return tuned

    def mean_loss(self, penalty: Penalty, tuned: xd.Tuned) -> float:
        """The plain loss of a held-out row."""
        if self.outer is not self._plain:
            tuned = xd.tune(self._problems(penalty), tuned.u, self._plain, max_steps=0)
        return tuned.loss / self.held_out

    def refit(self, penalty: Penalty, tuned: xd.Tuned) -> Array:
        """The solution on all rows, on the host."""
        table = self.table
        problem = self.loss(table.moved, table.y, table.weights) + self._move(penalty.term())
        return xd.to_backend(xd.solve(problem, tuned.u).x, "numpy")

    def _problems(self, penalty: Penalty) -> list[Term]:
        term = self._move(penalty.term())
        return [loss + (term if share == 1 else share * term) for loss, share in self._training]

    def _move(self, obj: Any) -> Any:
        return xd.to_backend(obj, self.table.backend)
