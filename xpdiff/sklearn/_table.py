"""The training data in units where one start and one set of bounds suit every problem."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.sparsefuncs import mean_variance_axis

from xpdiff import to_backend
from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError

_MOST_COPIED_BYTES = 2**28


class Table:
    """X, with the features that share a penalty divided by one number.

    That changes the penalty's unit but not the model, and no more does centring X for an intercept.

    Attributes:
        members: Each feature's index among the penalties.
        scales: Each penalty's divisor, which is the median spread of its features.
        centre: What was subtracted from each feature.
        weights: The sample weights, in units of `weight_unit`.
        total: Their sum.
        moved: X on `backend`. It is moved once, and the folds are taken there.
    """

    def __init__(
        self, X: Any, y: Array, weights: Array, members: Array, intercept: bool, backend: str
    ) -> None:
        # Weights count as repeats of a row, unless they make rows count for less than one.
        self.weight_unit = min(1.0, float(weights[weights > 0].mean()))
        self.y, self.weights, self.members = y, weights / self.weight_unit, members
        self.total = float(self.weights.sum())
        mean, spread = moments(X, weights, intercept)
        self.scales = _medians(spread, members)
        factors = 1 / self.scales[members]
        if not isinstance(X, np.ndarray):
            self.centre = np.zeros_like(mean)
            self.X: Any = X @ sparse.diags_array(factors)
            # On a GPU, each fold would otherwise sort a copy of its own.
            self.X.sort_indices()
        else:
            self.centre, self.X = mean, np.subtract(X, mean, order="C")
            self.X *= factors
        self.backend, self.moved = backend, to_backend(self.X, backend)

    def rows(self, index: Array) -> tuple[Any, Array, Array]:
        """X, y and the weights of some rows."""
        return self.moved[index], self.y[index], self.weights[index]

    def training_rows(self, index: Array, folds: int) -> tuple[Any, Array, Array]:
        """The same, but where copies would be large, all rows with no weight on the others."""
        if self.X.size * self.X.dtype.itemsize * folds <= _MOST_COPIED_BYTES:
            return self.rows(index)
        counts = np.bincount(index, minlength=len(self.y))
        # The unused rows must not bring a class that the fold lacks.
        return self.moved, np.where(counts, self.y, self.y[index[0]]), counts * self.weights


def moments(X: Any, weights: Array, intercept: bool) -> tuple[Array, Array]:
    """Each column's mean, or zero without an intercept, and its root mean square about that."""
    if not isinstance(X, np.ndarray):
        mean, variance = mean_variance_axis(X, axis=0, weights=weights)
    else:
        shares = weights / weights.sum()
        mean = shares @ X
        centred = X - mean
        variance = shares @ np.square(centred, out=centred)
    if not intercept:
        return np.zeros_like(mean), np.sqrt(variance + mean**2)
    # A constant column's spread is round-off, which scaling would turn into a feature.
    spread = np.sqrt(variance)
    return mean, np.where(spread > 1e-12 * np.abs(mean), spread, 0.0)


def _medians(spread: Array, members: Array) -> Array:
    """The median of each penalty's positive spreads, or 1 if it has none."""
    spread, sizes = spread[np.lexsort((spread, members))], np.bincount(members)
    varying = np.bincount(np.sort(members), spread > 0).astype(int)
    return np.where(varying, spread[np.cumsum(sizes) - 1 - varying // 2], 1.0)


def take_weights(sample_weight: Any, rows: int) -> Array:
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if weights.min() < 0:
        raise InputError(f"sample_weight must not be negative, but it holds {weights.min():g}.")
    if not weights.any():
        raise InputError("sample_weight is zero for every row.")
    return weights


def take_members(per: Any, features: int) -> Array:
    """Each feature's index among the penalties."""
    if isinstance(per, str) and per in ("model", "feature"):
        return np.arange(features) if per == "feature" else np.zeros(features, int)
    if np.shape(per) != (features,):
        raise InputError(
            f'per must be "model", "feature" or a group label for each of the {features} '
            f"features, not {per!r:.60}."
        )
    try:
        return np.unique(np.asarray(per), return_inverse=True)[1]
    except TypeError as error:
        raise InputError("per has missing labels, or labels of mixed types.") from error
