"""Least squares with an L2, an L1 or a group penalty."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_array

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError
from xpdiff.sklearn._curves.lasso import LassoCurve
from xpdiff.sklearn._curves.ridge import RidgeCurve
from xpdiff.sklearn._curves.scan import Curve
from xpdiff.sklearn._gpu import from_gpu
from xpdiff.sklearn._model import TunedModel
from xpdiff.sklearn._search import Search
from xpdiff.sklearn._table import Table, code_labels, moments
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
        columns = y.reshape(len(y), -1)
        mean, spread = moments(columns, weights, self.fit_intercept)
        # One scale for all targets, so that each has the same penalty.
        self._y_centre, self._y_scale = mean, float(np.sqrt(np.mean(spread**2))) or 1.0
        self._loss_unit = 2 * self._y_scale**2 / len(mean)
        scaled = (columns - mean) * ((spread > 0) / self._y_scale)
        return scaled if len(mean) > 1 else scaled[:, 0]

    def _loss(self, X: Any, y: Array, weights: Array) -> Term:
        return LeastSquares(X, y, weights, intercept=self.fit_intercept)

    def _residuals(self, table: Table) -> Array:
        return table.y.T

    def _nat(self, mean_loss: float) -> float:
        """The variance of the noise."""
        return 2 * mean_loss / len(self._y_centre)

    def _curve(self, search: Search) -> Curve | None:
        table, splits = search.table, search.splits
        if self._norms == ("l2",) and not self.positive and RidgeCurve.suits(table, splits):
            return RidgeCurve(table, splits)
        if self._norms == ("l1",) and LassoCurve.suits(table, splits):
            return LassoCurve(table, splits, self.positive)
        return None

    def _finish(self, coef: Array, intercept: Array) -> None:
        self.coef_, intercept = self._y_scale * coef, self._y_scale * intercept + self._y_centre
        self.intercept_ = intercept if coef.ndim == 2 else intercept.item()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class TunedRidge(_Regressor):
    """Ridge regression that learns its penalty.

    Attributes:
        alpha_: The penalty, as in scikit-learn's `Ridge`; an array unless `per` is "model".
        cv_loss_: The mean squared error on the held-out rows.
        coef_: One coefficient a feature; with several targets, a row of them for each.
        intercept_: The intercept, or 0.
        history_: Each step of the search that gained, as in `Tuned.history`.
        status_: How the search ended, as in `Tuned.status`.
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


class TunedGroupLasso(_Regressor):
    """The group lasso: the mean loss plus `alpha_` Σ_g √(size of g) ‖coefficients of g‖.

    Args:
        groups: A label for each feature. Left out, each feature is a group. A group spans all
            targets.

    The other arguments, and the attributes, are those of `TunedRidge`.
    """

    _norms: tuple[str, ...] = ("group",)
    _takes_mean = True
    # Constants here, where the other estimators have arguments.
    _per, _shrink = "model", 0.0

    def __init__(
        self,
        *,
        groups: Any = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_steps: int = 100,
        backend: str = "numpy",
        n_jobs: int | None = None,
    ) -> None:
        self.groups = groups
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_steps = max_steps
        self.backend = backend
        self.n_jobs = n_jobs

    def _groups(self, features: int) -> Array:
        labels = np.arange(features) if self.groups is None else from_gpu(self.groups)
        is_flat = np.iterable(labels) and not any(map(np.ndim, labels))
        if not (is_flat and np.shape(labels) == (features,)):
            raise InputError(
                f"groups must have a label for each of the {features} features, not {labels!r:.60}."
            )
        return code_labels("groups", labels)


class TunedSparseGroupLasso(TunedGroupLasso):
    """The group lasso plus the lasso, which has the learned share `l1_ratio_` of `alpha_`."""

    _norms = ("l1", "group")
