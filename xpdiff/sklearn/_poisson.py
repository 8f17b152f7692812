"""Poisson regression, for counts and rates."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import check_array

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError
from xpdiff.sklearn._curves.newton import NewtonCurve
from xpdiff.sklearn._curves.scan import Curve
from xpdiff.sklearn._gpu import from_gpu
from xpdiff.sklearn._model import TunedModel
from xpdiff.sklearn._search import Search
from xpdiff.sklearn._table import Table
from xpdiff.terms import Poisson, Term


class _HalfDeviance(Poisson):
    """Zero at a perfect fit, so that a share of it means something."""

    def loss(self, xp: Any, z: Array, y: Array) -> Array:
        miss = z - xp.log(xp.where(y > 0, y, xp.ones_like(y)))
        return xp.where(y > 0, y * (xp.expm1(miss) - miss), xp.exp(z))


class TunedPoissonRegressor(RegressorMixin, TunedModel):  # type: ignore[misc]
    """Poisson regression with a log link, which learns its L2 penalty.

    Its attributes are those of `TunedRidge`, with `alpha_` as in scikit-learn's
    `PoissonRegressor`, and the mean deviance as `cv_loss_`.
    """

    _norms, _takes_mean, _loss_unit = ("l2",), True, 2.0

    def predict(self, X: Any) -> Array:
        """The expected count of each row."""
        return np.exp(self._scores(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """The share of the deviance that is explained, D²."""
        weights = from_gpu(sample_weight)
        return d2_tweedie_score(from_gpu(y), self.predict(X), sample_weight=weights, power=1)

    def _encode(self, y: Array, weights: Array) -> Array:
        y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        if y.min() < 0:
            raise InputError(f"y must not be negative, but it holds {y.min():g}.")
        if not weights @ y:
            raise InputError("y is zero in every row with a positive weight, so no rate fits it.")
        return y

    def _loss(self, X: Any, y: Array, weights: Array) -> Term:
        return _HalfDeviance(X, y, weights, intercept=self.fit_intercept)

    def _curvature(self, y: Array, weights: Array) -> float:
        return float(np.average(y, weights=weights))

    def _scorable(self, table: Table, train: Array, test: Array) -> Array:
        if self.fit_intercept and not table.y[train].any():
            raise InputError("A fold of cv trains on no positive count. Shuffle the folds.")
        return test

    def _residuals(self, table: Table) -> Array:
        return table.y - (table.weights @ table.y / table.total if self.fit_intercept else 1)

    def _nat(self, mean_loss: float) -> float:
        """The dispersion."""
        return 2 * mean_loss

    def _curve(self, search: Search) -> Curve | None:
        if self.positive or not NewtonCurve.suits(search.table, search.splits):
            return None
        phi = _HalfDeviance(np.ones((1, 1)), [1.0])
        return NewtonCurve(search.table, search.splits, phi, search.table.y)

    def _finish(self, coef: Array, intercept: Array) -> None:
        self.coef_, self.intercept_ = coef, float(intercept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
