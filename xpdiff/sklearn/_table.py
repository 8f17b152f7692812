"""The training data in units where one start and one set of bounds suit every problem."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.sparsefuncs import mean_variance_axis

from xpdiff import to_backend
from xpdiff._core.arrays import Array, Space
from xpdiff._core.errors import InputError
from xpdiff._core.lazy import lazy

Split = tuple[Array, Array]

_MOST_COPIED_BYTES = 2**28
_MOST_DENSIFIED = 2**20


class Table:
    """X, with the features that share a penalty divided by one number.

    That changes the penalty's unit but not the model, and no more does centring X for an intercept.

    Attributes:
        members: Each feature's index among the penalties.
        scales: Each penalty's divisor, which is the median spread of its features.
        centre: What was subtracted from each feature.
        spreads: The spread that each feature is left with; 1 for a constant one, which is zeroed.
        weights: The sample weights, in units of `weight_unit`.
        total: Their sum.
        moved: X on `backend`. It is moved once, and the folds are taken there.
        takes_mean: Whether a fold's penalty follows its size.
        curvature: The order of a row's second derivative, which is an L2 weight's unit.
    """

    def __init__(
        self,
        X: Any,
        y: Array,
        weights: Array,
        members: Array,
        *,
        has_intercept: bool,
        takes_mean: bool,
        curvature: float,
        backend: str,
    ) -> None:
        self.weight_unit = _one_row(weights[weights > 0])
        self.y, self.weights, self.members = y, weights / self.weight_unit, members
        self.total = float(self.weights.sum())
        self.has_intercept, self.takes_mean, self.curvature = has_intercept, takes_mean, curvature
        if sparse.issparse(X) and math.prod(X.shape) <= _MOST_DENSIFIED:
            X = X.toarray()
        mean, spread = moments(X, self.weights, has_intercept)
        self.scales = _medians(spread, members)
        factors = (spread > 0) / self.scales[members]
        self.spreads = np.where(spread > 0, spread * factors, 1.0)
        self.narrowest, self.widest = float(self.spreads.min()), float(self.spreads.max())
        if sparse.issparse(X):
            # Such a column is more than half full, and would be nearly parallel to the intercept.
            self.centre = np.where(np.abs(mean) > spread, mean, 0.0)
            if self.centre.any():
                X = X - sparse.csr_array(np.ones((len(y), 1))) @ sparse.csr_array(self.centre[None])
            self.X: Any = X @ sparse.diags_array(factors)
            # On a GPU, each fold would otherwise sort a copy of its own.
            self.X.sort_indices()
        else:
            self.centre, self.X = mean, np.subtract(X, mean, order="C")
            self.X *= factors
        self.backend, self.moved = backend, to_backend(self.X, backend)

    @lazy
    def space(self) -> Space:
        return Space.of(self.moved if self.is_dense else to_backend(np.zeros(1), self.backend))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.X, np.ndarray)

    @property
    def is_graded(self) -> bool:
        """Whether the spreads differ so much that a Gram matrix blurs the narrow columns."""
        return self.widest > 100 * self.narrowest

    @property
    def is_grouped(self) -> bool:
        """Whether there are several penalties, but not one a feature."""
        return len(self.scales) > 1 and bool((self.members != np.arange(self.X.shape[1])).any())

    @lazy
    def least_useful(self) -> float:
        """The spread of the narrowest columns that can matter. Wide data is fitted before them."""
        if self.X.shape[0] <= self.X.shape[1]:
            return 1.0
        if self.is_dense:
            return self.narrowest
        # A column that is narrow only because it is rare has no units of its own.
        counts = np.bincount(self.X.indices[self.X.data != 0], minlength=len(self.spreads))
        units = (self.spreads / np.sqrt(np.maximum(counts, 1)))[counts > 0]
        return max(self.narrowest, float(units.min() / np.median(units))) if units.size else 1.0

    def share(self, train: Array) -> float:
        """The factor on a fold's penalty."""
        return float(self.weights[train].sum()) / self.total if self.takes_mean else 1.0

    def fold_weights(self, splits: list[Split]) -> tuple[Array, Array, Array]:
        """With a row a fold: the weights in training, those held out, and the `share`."""
        counts = [[np.bincount(part, minlength=len(self.y)) for part in each] for each in splits]
        weights = np.reshape(counts, (-1, 2, len(self.y))) * self.weights
        shares = np.reshape([self.share(train) for train, _ in splits], (-1, 1))
        return weights[:, 0], weights[:, 1], shares

    def unit_columns(self, more: Array) -> Array:
        """The columns with a spread of 1, as rows, and then `more` rows."""
        space = self.space
        columns = self.moved.mT / space.asarray(self.spreads[:, None])
        joined = space.xp.concat([columns, space.asarray(more)])
        return np.ascontiguousarray(joined) if self.backend == "numpy" else joined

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


def _one_row(weights: Array) -> float:
    """The weight that counts as one row. Weights in small whole ratios count as repeats."""
    ratios = weights / weights.min()
    for parts in range(1, 11):
        counts = parts * ratios
        if counts.mean() <= 100 and np.abs(counts - counts.round()).max() < 1e-9:
            return float(weights.min()) / parts
    return float(weights.mean())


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
    return code_labels("per", per)


def code_labels(name: str, labels: Any) -> Array:
    try:
        return np.unique(np.asarray(labels), return_inverse=True)[1]
    except TypeError as error:
        raise InputError(f"{name} has missing labels, or labels of mixed types.") from error
