"""Linear models for scikit-learn that learn their penalties by cross-validated hypergradients."""

from xpdiff._core.optional import require as _require

_require("sklearn", "sklearn", "xpdiff.sklearn")

from xpdiff.sklearn._classifier import TunedLogisticRegression  # noqa: E402
from xpdiff.sklearn._poisson import TunedPoissonRegressor  # noqa: E402
from xpdiff.sklearn._regressors import (  # noqa: E402
    TunedElasticNet,
    TunedGroupLasso,
    TunedLasso,
    TunedRidge,
    TunedSparseGroupLasso,
)

__all__ = [
    "TunedElasticNet",
    "TunedGroupLasso",
    "TunedLasso",
    "TunedLogisticRegression",
    "TunedPoissonRegressor",
    "TunedRidge",
    "TunedSparseGroupLasso",
]
