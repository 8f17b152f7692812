"""What all the estimators share: folds, two rounds of tuning, and the refit."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

import xpdiff as xd
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import take_number
from xpdiff.sklearn._gpu import device_of, from_gpu, is_on_gpu, scores_on_gpu
from xpdiff.sklearn._penalty import Penalty
from xpdiff.sklearn._search import Search, Split
from xpdiff.sklearn._table import Table, take_members, take_weights
from xpdiff.terms import Term


class TunedModel(BaseEstimator, ABC):  # type: ignore[misc]
    """A subclass names a loss and a penalty, and lays out the result.

    Args:
        per: Learn one penalty for the whole "model", one a "feature", or one a group, given a
            label for each feature.
        shrink: How hard several penalties are pulled together: the precision of a normal prior on
            their logarithms.
        cv: A number of folds, a splitter, or pairs of training and test indices.
        fit_intercept: Fit an intercept, which is not penalised.
        tol: Stop when a step gains less than this share of the loss. The default is 1e-6 for one
            L2 penalty, 1e-4 with an L1 penalty, and 1e-3 for one a feature or a group.
        max_steps: The most steps in each round of tuning.
        backend: The array library that fits: "numpy", "cupy", "torch" or "jax". With either of
            the first two, a CuPy X is fitted on its own GPU.
        n_jobs: How many folds are solved at once.
    """

    _norms: tuple[str, ...]
    # Whether the penalty is weighed against the mean loss, as in scikit-learn's lasso, or the sum.
    _takes_mean = False

    def __init__(
        self,
        *,
        per: Any = "model",
        shrink: float = 3.0,
        cv: Any = 5,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 100,
        backend: str = "numpy",
        n_jobs: int | None = None,
    ) -> None:
        self.per = per
        self.shrink = shrink
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps
        self.backend = backend
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Tune the penalty by cross-validation, then fit all rows with it.

        Args:
            sample_weight: One weight a row, for both the training and the validation loss.
            groups: One label a row, for a `cv` that needs them.
        """
        backend = "cupy" if is_on_gpu(X) and self.backend == "numpy" else self.backend
        with device_of(X):
            return self._fit(backend, *map(from_gpu, (X, y, sample_weight, groups)))

    def _fit(self, backend: str, X: Any, y: Any, sample_weight: Any, groups: Any) -> Self:
        shrink = take_number("shrink", self.shrink, closed=True)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputTypeError(f"fit_intercept must be a Boolean, not {self.fit_intercept!r}.")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, ensure_min_samples=2)
        weights = take_weights(sample_weight, len(y))
        members = take_members(from_gpu(self.per), X.shape[1])
        table = Table(X, self._encode(y, weights), weights, members, self.fit_intercept, backend)
        search = Search(self, table, self._split(X, y, groups, table))

        penalty = Penalty.shared(self._norms, table, self._pull(table))
        tuned = self._tune_shared(search, penalty)
        if len(table.scales) > 1:
            strength = shrink * self._nat(tuned.loss / search.held_out) * search.repeats
            penalty = penalty.split(xd.to_backend(tuned.u, "numpy"), len(table.scales))
            tuned = search.run(penalty, shrink=strength)

        x = search.refit(penalty, tuned)
        coef = x[: len(members)].T / table.scales[members]
        intercept = (x[-1] if self.fit_intercept else 0.0) - coef @ table.centre
        alphas = self._in_given_units(xd.to_backend(tuned.u, "numpy"), table)
        self._finish(coef, intercept, alphas, search.mean_loss(penalty, tuned))
        return self

    @abstractmethod
    def _encode(self, y: Array, weights: Array) -> Array:
        """The targets as the loss takes them."""

    @abstractmethod
    def _loss(self, X: Any, y: Array, weights: Array) -> Term:
        """The loss on some rows."""

    @abstractmethod
    def _residuals(self, table: Table) -> Array:
        """The slope of each row's loss, up to its sign, for a model without features."""

    @abstractmethod
    def _nat(self, mean_loss: float) -> float:
        """The change in the loss that is worth 1 in log-likelihood."""

    @abstractmethod
    def _finish(self, coef: Array, intercept: Array, alphas: Arrays, loss: float) -> None:
        """Set the fitted attributes, undoing `_encode`."""

    def _scorable(self, table: Table, train: Array, test: Array) -> Array:
        """The test rows that a model of the training rows can be scored on."""
        return test

    def _tune_shared(self, search: Search, penalty: Penalty) -> xd.Tuned:
        return search.run(penalty)

    def _split(self, X: Any, y: Array, groups: Any, table: Table) -> list[Split]:
        splits, rows = [], np.arange(len(y))
        for parts in check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups):
            train, test = (rows[part][table.weights[part] > 0] for part in map(from_gpu, parts))
            if not train.size:
                raise InputError("A fold of cv has no training row with a positive weight.")
            if (test := self._scorable(table, train, test)).size:
                splits.append((train, test))
        if not splits:
            raise InputError("cv holds out no row that has a positive weight and can be scored.")
        return splits

    def _pull(self, table: Table) -> float:
        gradient = (self._residuals(table) * table.weights) @ table.X
        return max(float(np.abs(gradient).max()), 1e-8 * table.total)

    def _in_given_units(self, u: Arrays, table: Table) -> Arrays:
        unit = 1 / table.total if self._takes_mean else table.weight_unit
        scales = table.scales[0] if np.isscalar(self.per) and self.per == "model" else table.scales
        return {norm: u[norm] * unit * scales ** {"l1": 1, "l2": 2}[norm] for norm in u}

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        if is_on_gpu(X):
            if X.ndim == 2:
                validate_data(self, X, reset=False, skip_check_array=True)
            return scores_on_gpu(X, self.coef_) + self.intercept_
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
