"""The estimators' further models and options, against scikit-learn at the same penalty."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import linear_model as plain
from sklearn.base import clone
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils.class_weight import compute_sample_weight

import xpdiff as xd
from xpdiff.sklearn import (
    TunedElasticNet,
    TunedGroupLasso,
    TunedLasso,
    TunedLogisticRegression,
    TunedPoissonRegressor,
    TunedRidge,
    TunedSparseGroupLasso,
)

rng = np.random.default_rng(0)
X = 2 * rng.standard_normal((90, 12)) + 1
Y = 3 + X[:, :3] @ [1, -1, 0.5] + rng.standard_normal(90)
TARGETS = np.c_[Y, 5 - 3 * X[:, 0] + 2 * rng.standard_normal(90)]
WEIGHTS, SITES = rng.uniform(0.5, 2, 90), np.arange(90) % 7
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize(
    ("model", "twin"),
    [
        (TunedRidge(cv=3), lambda m: plain.Ridge(m.alpha_)),
        (TunedLasso(cv=3), lambda m: plain.Lasso(m.alpha_, **TIGHT)),
        (TunedGroupLasso(cv=3), lambda m: plain.MultiTaskLasso(m.alpha_, **TIGHT)),
    ],
    ids=["ridge", "lasso", "groups"],
)
def test_several_targets_share_a_penalty(model, twin):
    twin = twin(model.fit(X, TARGETS)).fit(X, TARGETS)
    assert_allclose(model.coef_, twin.coef_, atol=1e-6)
    assert_allclose(model.predict(X), twin.predict(X), atol=1e-5)
    held_out = cross_val_predict(twin, X, TARGETS, cv=3)
    assert model.cv_loss_ == pytest.approx(np.mean((held_out - TARGETS) ** 2), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "twin"),
    [
        (TunedRidge(cv="loo"), lambda m: plain.Ridge(m.alpha_, **TIGHT)),
        (
            TunedElasticNet(cv=3),
            lambda m: plain.ElasticNet(m.alpha_, l1_ratio=m.l1_ratio_, **TIGHT),
        ),
    ],
    ids=["ridge", "net"],
)
def test_coefficients_can_be_kept_from_being_negative(model, twin):
    model.set_params(positive=True).fit(X, Y - 50)
    twin = twin(model).set_params(positive=True).fit(X, Y - 50)
    assert model.coef_[1] == 0 > model.intercept_
    assert_allclose(model.coef_, twin.coef_, atol=1e-5)


@pytest.mark.parametrize("kind", [TunedGroupLasso, TunedSparseGroupLasso])
def test_a_group_lasso_meets_the_conditions_for_a_minimum(kind):
    wide = np.c_[X, 2 * np.random.default_rng(1).standard_normal((90, 48))]
    groups = np.repeat(np.arange(20), [4, 2] * 10)
    model = kind(groups=groups, cv=3).fit(wide, Y, WEIGHTS)
    l1 = model.alpha_ * getattr(model, "l1_ratio_", 0)
    pull, dropped = WEIGHTS * (Y - model.predict(wide)) @ wide / WEIGHTS.sum(), 0
    for group in (groups == label for label in range(20)):
        x, weight = model.coef_[group], (model.alpha_ - l1) * group.sum() ** 0.5
        left = np.sign(pull[group]) * np.maximum(np.abs(pull[group]) - l1, 0)
        if x.any():
            assert_allclose(left, weight * x / np.linalg.norm(x), atol=1e-5)
        else:
            dropped += 1
            assert np.linalg.norm(left) <= weight
    assert 0 < dropped < 20


@pytest.mark.parametrize("size", [1, 1e6])
def test_poisson_regression_is_its_namesake_at_the_best_penalty(size):
    y = size * np.random.default_rng(0).poisson(np.exp(Y / 5))
    model = TunedPoissonRegressor(cv=3).fit(X, y)

    def twin(alpha):
        return plain.PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-9 * size)

    def held_out(alpha):
        return mean_poisson_deviance(y, cross_val_predict(twin(alpha), X, y, cv=3))

    assert_allclose(model.predict(X), twin(model.alpha_).fit(X, y).predict(X), rtol=1e-6)
    assert model.score(X, y) == pytest.approx(twin(model.alpha_).fit(X, y).score(X, y))
    assert model.cv_loss_ == pytest.approx(held_out(model.alpha_), rel=1e-5)
    assert model.cv_loss_ < min(held_out(k * model.alpha_) for k in (0.7, 1.4))


def test_the_elastic_net_classifier_meets_the_conditions_for_a_minimum():
    model = TunedLogisticRegression(penalty="elasticnet", cv=3).fit(X, Y > 3)
    (x,), l1 = model.coef_, model.alpha_ * model.l1_ratio_
    pull = ((Y > 3) - model.predict_proba(X)[:, 1]) @ X - (model.alpha_ - l1) * x
    assert 0 < np.count_nonzero(x) < 12
    assert_allclose(pull[x != 0], l1 * np.sign(x[x != 0]), atol=1e-5)
    assert np.abs(pull[x == 0]).max() < l1


@pytest.mark.parametrize("given", ["balanced", {"high": 4.0}])
def test_class_weights_multiply_the_sample_weights(given):
    y = np.where(Y > 5, "high", "low")
    model = TunedLogisticRegression(class_weight=given).fit(X, y)
    expected = TunedLogisticRegression().fit(X, y, compute_sample_weight(given, y))
    assert_allclose(model.coef_, expected.coef_)
    model.fit(X, y, WEIGHTS)
    twin = plain.LogisticRegression(C=1 / model.alpha_, class_weight=given, solver="newton-cg")
    assert_allclose(model.coef_, twin.set_params(tol=1e-10).fit(X, y, WEIGHTS).coef_, atol=1e-6)


@pytest.mark.parametrize(
    "model", [TunedRidge(), TunedRidge(per="feature"), TunedElasticNet()], ids=repr
)
def test_the_history_ends_at_the_fit(model):
    *_, last = steps = model.fit(X, Y).history_
    assert model.status_ == "converged"
    assert steps[0].loss > last.loss == pytest.approx(model.cv_loss_)
    assert np.all(np.diff([step.seconds for step in steps]) > 0)
    for name, value in last.u.items():
        assert_allclose(value, getattr(model, f"{name}_"))


def test_metadata_is_routed_to_the_splitter_and_the_weights():
    expected = TunedRidge(cv=GroupKFold(3)).fit(X, Y, WEIGHTS, SITES).alpha_
    with sklearn.config_context(enable_metadata_routing=True):
        model = TunedRidge(cv=GroupKFold(3)).set_fit_request(sample_weight=True)
        for each in (model, clone(model).set_fit_request(groups=True)):
            pipeline = make_pipeline(clone(each)).fit(X, Y, sample_weight=WEIGHTS, groups=SITES)
            assert pipeline[-1].alpha_ == expected
        search = GridSearchCV(model.set_score_request(sample_weight=True), {}, cv=GroupKFold(2))
        search.fit(X, Y, sample_weight=WEIGHTS, groups=SITES)
        assert search.best_estimator_.alpha_ == expected
        model.set_params(cv=GroupKFold(3).set_split_request(groups="site"))
        assert model.fit(X, Y, WEIGHTS, site=SITES).alpha_ == expected
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        model.fit(X, Y, site=SITES)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (TunedRidge(cv="gcv"), Y, 'cv must be "loo"'),
        (TunedRidge(positive=1), Y, "positive must be"),
        (TunedRidge(n_jobs=0), Y, "n_jobs"),
        (TunedRidge(max_steps=-1), Y, "max_steps"),
        (TunedLasso(cv="evidence"), Y, "neither L1"),
        (TunedGroupLasso(cv="loo"), Y, "tuned on folds"),
        (TunedGroupLasso(groups=[[0, 1], [2]]), Y, "a label for each of the 12"),
        (TunedPoissonRegressor(), Y - 9, "must not be negative"),
        (TunedPoissonRegressor(), 0 * Y, "zero in every row"),
        (TunedPoissonRegressor(), np.arange(90) == 3, "trains on no positive count"),
        (TunedLogisticRegression(class_weight="even"), Y > 3, "class_weight must be"),
        (TunedLogisticRegression(class_weight={"yes": 2}), Y > 3, "the labels are"),
        (TunedLogisticRegression(class_weight={True: -2}), Y > 3, "class_weight"),
    ],
)
def test_bad_input_is_named(model, y, message):
    with pytest.raises(xd.XpdiffError, match=message):
        model.fit(X, y)


@pytest.mark.parametrize("cv", [3, "loo", "evidence"])
def test_a_constant_target_and_constant_columns_give_the_mean(cv):
    assert_allclose(TunedRidge(cv=cv).fit(X, 0 * Y + 4).predict(X), 4)
    assert_allclose(TunedRidge(cv=cv).fit(0 * X + 2, Y).predict(X), Y.mean())


def test_a_refit_keeps_no_mix_that_it_did_not_learn():
    model = TunedLogisticRegression(penalty="elasticnet", cv=2, tol=0.1).fit(X, Y > 3)
    assert not hasattr(model.set_params(penalty="l2").fit(X, Y > 3), "l1_ratio_")


def test_a_criterion_warns_that_it_ignores_groups():
    with pytest.warns(UserWarning, match="GroupKFold"):
        TunedRidge(cv="loo").fit(X, Y, groups=SITES)


def test_a_pickle_from_before_an_argument_existed_can_be_refitted():
    model = TunedLogisticRegression(cv=3)
    del model.positive, model.class_weight
    assert pickle.loads(pickle.dumps(model)).fit(X, Y > 3).score(X, Y > 3) > 0.8
