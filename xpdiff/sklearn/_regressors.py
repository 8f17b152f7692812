"""Least squares with an L2 penalty, an L1 penalty, or both."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_array

from xpdiff._core.arrays import Array, Arrays
from xpdiff.sklearn._gpu import from_gpu
from xpdiff.sklearn._model import TunedModel
from xpdiff.sklearn._table import Table, moments
from xpdiff.terms import LeastSquares, Term


class _Regressor(RegressorMixin, TunedModel):  # type: ignore[misc]
    def predict(self, X: Any) -> Array:
        """The predicted target of each row."""
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """The coefficient of determination, R²."""
        return super().score(X, from_gpu(y), from_gpu(sample_weight))

    def _encode(self, y: Array, weights: Array) -> Array:
        y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        (mean,), (spread,) = moments(y[:, None], weights, self.fit_intercept)
        self._y_centre, self._y_scale = float(mean), float(spread) or 1.0
        return (y - self._y_centre) / self._y_scale if spread else np.zeros_like(y)

    def _loss(self, X: Any, y: Array, weights: Array) -> Term:
        return LeastSquares(X, y, weights, intercept=self.fit_intercept)

    def _residuals(self, table: Table) -> Array:
        return table.y

    def _nat(self, mean_loss: float) -> float:
        """The variance of the noise."""
        return 2 * mean_loss

    def _finish(self, coef: Array, intercept: Array, alphas: Arrays, loss: float) -> None:
        scale = self._y_scale
        self.coef_, self.intercept_ = scale * coef, float(scale * intercept + self._y_centre)
        self.cv_loss_ = 2 * loss * scale**2
        l1, l2 = scale * alphas.get("l1", 0.0), alphas.get("l2", 0.0)
        self.alpha_ = l1 + l2
        if len(alphas) == 2:
            self.l1_ratio_ = l1 / self.alpha_


class TunedRidge(_Regressor):
    """Ridge regression that learns its penalty.

    Attributes:
        alpha_: The penalty, as in scikit-learn's `Ridge`; an array unless `per` is "model".
        cv_loss_: The mean squared error on the held-out rows.
        coef_: One coefficient a feature.
        intercept_: The intercept, or 0.
    """

    _norms = ("l2",)


class TunedLasso(_Regressor):
    """The lasso, with a learned penalty.

    Its attributes are those of `TunedRidge`, with `alpha_` as in scikit-learn's `Lasso`.
    """

    _norms, _takes_mean = ("l1",), True


class TunedElasticNet(_Regressor):
    """The elastic net, which learns both the size and the mix of its penalty.

    Its attributes are those of `TunedRidge`, with `alpha_` and `l1_ratio_` as in scikit-learn's
    `ElasticNet`.
    """

    _norms, _takes_mean = ("l1", "l2"), True
