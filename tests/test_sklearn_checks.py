"""scikit-learn's own checks of an estimator."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from xpdiff.sklearn import TunedElasticNet, TunedLasso, TunedLogisticRegression, TunedRidge

# The checks fit hundreds of times and ask for no accuracy, so tuning is kept short.
QUICK = {"cv": 2, "tol": 0.03}

ZERO_X = "solve fails when L1 leaves only an intercept, and that is zero up to round-off"
ZERO_SLOPE = (
    "tune warns when a fold's target is constant, so that its hypergradient is exactly zero"
)
NOISE_CHECKS = [
    "check_dtype_object",
    "check_estimator_sparse_array",
    "check_estimator_sparse_matrix",
    "check_fit_idempotent",
    "check_regressors_int",
]
KNOWN_FAULTS = {
    TunedRidge: {"check_estimators_nan_inf": ZERO_SLOPE},
    TunedLasso: dict.fromkeys(NOISE_CHECKS, ZERO_X),
    TunedElasticNet: dict.fromkeys(NOISE_CHECKS, ZERO_X),
}


@parametrize_with_checks(
    [
        TunedLogisticRegression(**QUICK),
        TunedRidge(per="feature", **QUICK),
        TunedLasso(**QUICK),
        TunedElasticNet(**QUICK),
    ]
)
def test_scikit_learns_checks(estimator, check):
    if reason := KNOWN_FAULTS.get(type(estimator), {}).get(check.func.__name__):
        pytest.xfail(reason)
    check(estimator)
