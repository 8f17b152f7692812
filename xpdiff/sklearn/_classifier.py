"""Logistic regression, for two classes or more."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

import xpdiff as xd
from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import take_number
from xpdiff.sklearn._curves.newton import NewtonCurve
from xpdiff.sklearn._curves.scan import Curve
from xpdiff.sklearn._gpu import from_gpu
from xpdiff.sklearn._model import TunedModel
from xpdiff.sklearn._penalty import Penalty
from xpdiff.sklearn._search import Search
from xpdiff.sklearn._table import Split, Table
from xpdiff.terms import Logistic, Softmax, Term

# A held-out loss below this many nats in all rests on a handful of rows.
_LEAST_EVIDENCE = 20.0
# How many labels are then taken to be wrong. A half is Jeffreys's prior on the error rate.
_DOUBTED_LABELS = 0.5


class _NearlySeparableError(Exception):
    """Cross-validation sees so few mistakes that it would let the penalty vanish."""


class TunedLogisticRegression(ClassifierMixin, TunedModel):  # type: ignore[misc]
    """Logistic regression that learns its penalty. With more than two classes it is multinomial.

    Args:
        penalty: "l2", "l1" for sparse coefficients, or "elasticnet", which learns `l1_ratio_` too.
        class_weight: "balanced", or a dict from labels to factors on the sample weights.

    The other arguments are those of `TunedRidge`.

    Attributes:
        alpha_: The penalty, which is 1/C in scikit-learn's `LogisticRegression`; an array unless
            `per` is "model".
        cv_loss_: The mean log-loss on the held-out rows.
        classes_: The sorted labels of the rows with a positive weight.
        coef_: The coefficients, with one row for two classes and otherwise one a class.
        intercept_: One intercept for each row of `coef_`.
    """

    def __init__(
        self,
        *,
        penalty: str = "l2",
        class_weight: Any = None,
        per: Any = "model",
        shrink: float = 3.0,
        cv: Any = 5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_steps: int = 100,
        backend: str = "numpy",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            per=per,
            shrink=shrink,
            cv=cv,
            fit_intercept=fit_intercept,
            positive=positive,
            tol=tol,
            max_steps=max_steps,
            backend=backend,
            n_jobs=n_jobs,
        )
        self.penalty = penalty
        self.class_weight = class_weight

    def decision_function(self, X: Any) -> Array:
        """The log-odds of the second of two classes, or else a score for each class."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`."""
        scores = self._scores(X)
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        return log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> Array:
        """Each row's probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """The share of rows whose class is predicted right."""
        return super().score(X, from_gpu(y), from_gpu(sample_weight))

    @property
    def _norms(self) -> tuple[str, ...]:  # type: ignore[override]
        if self.penalty not in ("l1", "l2", "elasticnet"):
            raise InputError(f'penalty must be "l1", "l2" or "elasticnet", not {self.penalty!r}.')
        return ("l1", "l2") if self.penalty == "elasticnet" else (self.penalty,)

    def _weigh(self, y: Array, weights: Array) -> Array:
        check_classification_targets(y)
        if (given := self.class_weight) is None:
            return weights
        labels, codes = np.unique(y, return_inverse=True)
        if isinstance(given, str) and given == "balanced":
            totals = np.bincount(codes, weights)
            shares = np.divide(weights, totals[codes], out=0 * weights, where=weights > 0)
            return shares * weights.sum() / np.count_nonzero(totals)
        if not isinstance(given, Mapping):
            raise InputError(f'class_weight must be "balanced" or a dict, not {given!r:.60}.')
        known = labels.tolist()
        # A fold of an outer search may lack a class, so only a likely slip is refused.
        if (unknown := [k for k in given if k not in known]) and not set(known) <= set(given):
            raise InputError(f"class_weight has {unknown}, but the labels are {known}.")
        factors = [take_number("class_weight", given.get(k, 1), closed=True) for k in known]
        return weights * np.array(factors)[codes]

    def _encode(self, y: Array, weights: Array) -> Array:
        self.classes_ = np.unique(y[weights > 0])
        if len(self.classes_) < 2:
            raise InputError("y has only one class among the rows with a positive weight.")
        return np.where(weights > 0, np.searchsorted(self.classes_, y), 0)

    def _loss(self, X: Any, y: Array, weights: Array) -> Term:
        loss = Logistic if len(self.classes_) == 2 else Softmax
        return loss(X, y, weights, intercept=self.fit_intercept)

    def _scorable(self, table: Table, train: Array, test: Array) -> Array:
        seen = np.unique(table.y[train])
        if len(seen) < 2:
            raise InputError(
                f"A fold of cv trains on only one class, {self.classes_[seen[0]]}. Shuffle or "
                "stratify the folds, and give each class at least two rows."
            )
        # A class that the fold never saw has probability zero, whatever the penalty.
        return test[np.isin(table.y[test], seen)]

    @property
    def _is_redundant(self) -> bool:
        return len(self.classes_) > 2

    def _channels(self, table: Table) -> int:
        return len(self.classes_) if self._is_redundant else 1

    def _sees_all(self, table: Table, splits: list[Split]) -> bool:
        classes = len(self.classes_)
        return classes == 2 or all(len(np.unique(table.y[train])) == classes for train, _ in splits)

    def _curve(self, search: Search) -> Curve | None:
        table = search.table
        is_plain = self.penalty == "l2" and len(self.classes_) == 2 and not self.positive
        if not (is_plain and NewtonCurve.suits(table, search.splits)):
            return None
        curve = search.curve
        if not isinstance(curve, NewtonCurve):
            phi = Logistic(np.ones((2, 1)), [0, 1])
            curve = NewtonCurve(table, search.splits, phi, 2.0 * table.y - 1)
        curve.doubt = 0.0 if search.is_plain else _DOUBTED_LABELS / table.total
        return curve

    def _tune_shared(self, search: Search, penalty: Penalty) -> xd.Tuned:
        def watch(step: Any) -> None:
            if step.loss < _LEAST_EVIDENCE * search.repeats:
                raise _NearlySeparableError

        with suppress(_NearlySeparableError):
            return search.run(penalty, None if search.is_evidence else watch)
        search.is_plain, search.outer = False, [self._doubted(search, *t) for t in search.tests]
        tuned = search.run(penalty)
        if isinstance(search.curve, NewtonCurve):
            search.curve.doubt = 0.0
        return tuned

    def _doubted(self, search: Search, train: Array, test: Array, weights: Array) -> Term:
        """The held-out loss, with each row also counted a little under every other label."""
        table, seen = search.table, np.unique(search.table.y[train])
        X, y, _ = table.rows(np.repeat(test, len(seen)))
        labels, doubt = np.tile(seen, len(test)), _DOUBTED_LABELS / table.total / (len(seen) - 1)
        factors = np.where(labels == y, float(bool(search.splits)), doubt)
        loss = search.loss(X, labels, np.repeat(weights, len(seen), axis=-1) * factors)
        return loss if search.splits else xd.LeaveOneOut() + loss

    def _residuals(self, table: Table) -> Array:
        one_hot = np.arange(len(self.classes_))[:, None] == table.y
        shares = one_hot @ table.weights[:, None] / table.total
        return one_hot - (shares if self.fit_intercept else 1 / len(one_hot))

    def _nat(self, mean_loss: float) -> float:
        return 1.0

    def _finish(self, coef: Array, intercept: Array) -> None:
        self.coef_, self.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)
