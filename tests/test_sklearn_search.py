"""Where the estimators' search ends: against refits and fine grids, and in awkward units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.preprocessing import scale

import xpdiff as xd
from xpdiff import terms as T
from xpdiff.sklearn import (
    TunedElasticNet,
    TunedGroupLasso,
    TunedLasso,
    TunedLogisticRegression,
    TunedPoissonRegressor,
    TunedRidge,
    _table,
)

U = xd.Param("u")


def table(rows, columns, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    y = X[:, :6] @ np.array([0.3, 1, 1, 1, 1, 1])[:columns] + noise * rng.standard_normal(rows)
    return X, y, rng.uniform(0.5, 2, rows)


def target_for(model, y):
    if isinstance(model, TunedLogisticRegression):
        return y > 0
    return np.round(np.exp(y / 2)) if isinstance(model, TunedPoissonRegressor) else y


@settings(max_examples=25)
@given(st.integers(6, 30), st.integers(1, 30), st.booleans(), st.sampled_from([1e-6, 1, 1e6]))
def test_a_ridge_by_leave_one_out_reports_the_loss_of_refits(rows, columns, intercept, unit):
    X, y, w = table(rows, columns, seed=rows)
    X[:, 0] *= unit
    model = TunedRidge(cv="loo", fit_intercept=intercept).fit(X, y, w)

    def refits(alpha):
        twin = Ridge(alpha, fit_intercept=intercept, solver="svd")
        left = [twin.fit(X, y, w * kept).predict(X)[i] for i, kept in enumerate(1 - np.eye(rows))]
        return np.average((left - y) ** 2, weights=w)

    assert model.cv_loss_ == pytest.approx(refits(model.alpha_), rel=1e-4)
    assert model.cv_loss_ <= (1 + 1e-4) * min(refits(k * model.alpha_) for k in (0.5, 2))


@pytest.mark.parametrize("shape", [(60, 12), (25, 60)])
def test_no_penalty_on_a_fine_grid_beats_leave_one_out(shape):
    X, y, _ = table(*shape)
    model, grid = TunedRidge(cv="loo").fit(X, y), RidgeCV(np.logspace(-3, 5, 400)).fit(X, y)
    assert model.cv_loss_ == pytest.approx(-grid.best_score_, rel=1e-5)
    assert_allclose(model.coef_, Ridge(model.alpha_).fit(X, y).coef_, atol=1e-9)


@settings(max_examples=15)
@given(st.integers(12, 40), st.integers(2, 50), st.booleans(), st.booleans())
def test_a_lasso_reports_the_loss_of_its_folds(rows, columns, positive, shuffles):
    X, y, w = table(rows, columns, seed=columns)
    cv = ShuffleSplit(3, test_size=0.3, random_state=0) if shuffles else KFold(3)
    model = TunedLasso(cv=cv, positive=positive).fit(X, y, w)
    twin = Lasso(model.alpha_, positive=positive, tol=1e-11, max_iter=10**6)
    misses = [(twin.fit(X[a], y[a], w[a]).predict(X[b]) - y[b], w[b]) for a, b in cv.split(X)]
    misses, weights = map(np.concat, zip(*misses, strict=True))
    assert model.cv_loss_ == pytest.approx(np.average(misses**2, weights=weights), rel=1e-3)
    assert_allclose(model.predict(X), twin.fit(X, y, w).predict(X), atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        TunedRidge(cv=3),
        TunedRidge(cv="loo"),
        TunedLasso(cv=3),
        TunedLogisticRegression(cv=3),
        TunedLogisticRegression(cv="loo"),
        TunedPoissonRegressor(cv=3),
        TunedPoissonRegressor(cv="loo", fit_intercept=False),
    ],
    ids=repr,
)
def test_the_search_for_small_tables_ends_where_tune_does(model, monkeypatch):
    X, y, w = table(90, 10, noise=1.5)
    y = target_for(model, y)
    small = clone(model).fit(X, y, w)
    monkeypatch.setattr(_table, "_MOST_DENSIFIED", 0)
    general = clone(model).fit(sparse.csr_array(X), y, w)
    assert np.isnan(small.history_[-1].gradient_norm) != np.isnan(
        general.history_[-1].gradient_norm
    )
    assert small.cv_loss_ == pytest.approx(general.cv_loss_, rel=1e-3)
    assert_allclose(small.coef_, general.coef_, atol=0.02)


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (TunedRidge(), T.LeastSquares),
        (TunedLogisticRegression(), T.Logistic),
        (TunedPoissonRegressor(), T.Poisson),
    ],
    ids=["ridge", "logistic", "poisson"],
)
@pytest.mark.parametrize(("cv", "outer"), [("loo", xd.LeaveOneOut()), ("evidence", xd.Evidence())])
def test_a_criterion_by_name_is_that_outer_loss(model, loss, cv, outer):
    X, y, _ = table(90, 10, noise=1.5)
    y = target_for(model, y)
    model = clone(model).set_params(cv=cv).fit(X, y)
    problem = loss(X, y, intercept=True) + T.Ridge(U)
    tuned = xd.tune(problem, 1.0, outer, tol=1e-9)
    assert_allclose(np.ravel(model.coef_), tuned.x[:-1], atol=3e-3)
    if loss is T.Logistic:
        left_out = xd.hypergradient(problem, model.alpha_, xd.LeaveOneOut()).loss
        assert model.cv_loss_ == pytest.approx(left_out / 90, rel=1e-4)


@pytest.mark.parametrize("cv", ["loo", "evidence"])
def test_a_criterion_learns_a_penalty_a_feature(cv):
    X, y, _ = table(80, 30)
    alphas = TunedRidge(cv=cv, per="feature", shrink=0.3).fit(X, y).alpha_
    assert np.median(alphas[6:]) > 3 * np.median(alphas[1:6])


def test_a_lasso_by_leave_one_out_finds_the_signal_in_wide_data():
    X, y, _ = table(400, 90, noise=0.1)
    assert TunedLasso(cv="loo").fit(X[:60], y[:60]).score(X[60:], y[60:]) > 0.99


@pytest.mark.parametrize("kept", [[0, 2], [0, 1, 2]])
def test_separable_classes_keep_a_penalty_under_leave_one_out(kept):
    X, y = load_wine(return_X_y=True)
    X, y = scale(X[np.isin(y, kept)]), y[np.isin(y, kept)]
    model = TunedLogisticRegression(cv="loo").fit(X, y)
    assert model.alpha_ > 0.01
    assert model.history_[-1].loss > model.cv_loss_


CHANGES = {
    "thousand": lambda X: X * np.r_[1e3, np.ones(5)],
    "million": lambda X: X * np.r_[1e6, np.ones(5)],
    "millionth": lambda X: X * np.r_[np.ones(5), 1e-6],
    "shift": lambda X: X + np.r_[1e9, np.zeros(5)],
    "sparse shift": lambda X: sparse.csr_array(X + np.r_[1.7e9, np.zeros(5)]),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "model",
    [
        TunedRidge(),
        TunedRidge(cv="loo"),
        TunedRidge(cv="evidence"),
        TunedLasso(cv=2),
        TunedElasticNet(cv=2, tol=1e-2),
        TunedGroupLasso(cv=2, groups=[0, 0, 1, 1, 2, 2], tol=1e-2),
        TunedLogisticRegression(cv="loo"),
        TunedLogisticRegression(cv=2, penalty="l1", tol=1e-2),
        TunedPoissonRegressor(cv="loo"),
    ],
    ids=repr,
)
def test_the_units_of_a_column_do_not_spoil_a_fit(model, change, monkeypatch):
    monkeypatch.setattr(_table, "_MOST_DENSIFIED", 0)
    is_linear = not isinstance(model, TunedLogisticRegression | TunedPoissonRegressor)
    X, y, _ = table(500, 6, noise=0.1 if is_linear else 0.7)
    y, changed = target_for(model, y), CHANGES[change](X)
    expected = 0.998 if is_linear else clone(model).fit(X, y).score(X, y)
    assert clone(model).fit(changed, y).score(changed, y) > expected - 0.006


def test_a_column_in_large_units_does_not_stop_leave_one_out_for_three_classes():
    X, y, _ = table(200, 6)
    y, units = np.digitize(y, [-1, 1]), np.r_[1e6, np.ones(5)]
    model = TunedLogisticRegression(cv="loo").fit(X * units, y)
    assert model.cv_loss_ < 1.02 * TunedLogisticRegression(cv="loo").fit(X, y).cv_loss_


@pytest.mark.parametrize("unit", [1e-10, 1e10])
@pytest.mark.parametrize("kind", ["ones", "counts", "any"])
@pytest.mark.parametrize(
    "model",
    [TunedRidge(), TunedRidge(per="feature", cv="loo"), TunedLasso(), TunedLogisticRegression()],
    ids=repr,
)
def test_the_unit_of_the_weights_changes_no_fit(model, kind, unit):
    X, y, w = table(40, 26)
    y, w = target_for(model, y), {"ones": w**0, "counts": np.ceil(2 * w) + 1, "any": w}[kind]
    expected = clone(model).fit(X, y, w).coef_
    assert_allclose(clone(model).fit(X, y, unit * w).coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("ours", "grid"),
    [(TunedRidge(cv="loo"), RidgeCV(np.logspace(-9, 3))), (TunedLasso(), LassoCV())],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_signal_in_the_difference_of_two_columns_is_found(ours, grid):
    X, _, _ = table(200, 4)
    y = X[:, 0] + X[:, 1] + 0.1 * X[:, 3]
    X = np.c_[X[:, 0], X[:, 2], X[:, 2] + 0.03 * X[:, 1]]
    assert ours.fit(X, y).score(X, y) > max(0.99, grid.fit(X, y).score(X, y) - 1e-3)


def test_the_same_for_a_classifier():
    X, _, _ = table(400, 4)
    y = X[:, 0] + X[:, 1] + 0.5 * X[:, 3] > 0
    X = np.c_[X[:, 0], X[:, 2], X[:, 2] + 0.001 * X[:, 1]]
    free = LogisticRegression(C=1e12, solver="newton-cholesky").fit(X, y).score(X, y)
    assert TunedLogisticRegression(cv="loo").fit(X, y).score(X, y) > free - 0.01 > 0.85


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    "model",
    [TunedRidge(), TunedRidge(cv="loo"), TunedLasso(tol=1e-2), TunedLasso(cv="loo", tol=1e-2)],
    ids=repr,
)
def test_the_search_climbs_over_the_overfit_of_noise_in_large_units(model, is_sparse, monkeypatch):
    monkeypatch.setattr(_table, "_MOST_DENSIFIED", 0)
    X, y, _ = table(60, 20, noise=0.3)
    X[:, 6:] *= 1e3
    assert clone(model).fit(sparse.csr_array(X) if is_sparse else X, y).score(X, y) > 0.97


def test_a_classifier_climbs_over_the_overfit_of_one_skewed_column():
    rng = np.random.default_rng(21)
    X = rng.standard_normal((100, 6))
    y = X[:, 1:].sum(axis=1) + 0.1 * rng.standard_normal(100) > 0
    X[:, 0] = np.exp(10 + 2 * rng.standard_normal(100))
    assert TunedLogisticRegression().fit(X, y).score(X, y) > 0.95


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("per", ["model", "feature"])
def test_the_unit_of_a_rate_changes_no_poisson_fit(per, unit):
    X, y, _ = table(60, 20)
    model, y = TunedPoissonRegressor(per=per), np.round(np.exp(y / 3))
    assert_allclose(clone(model).fit(X, unit * y).coef_, model.fit(X, y).coef_, atol=1e-3)
