"""Forms of data and labels, checked against scikit-learn and against values worked by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from sklearn import linear_model, svm

import xpdiff as xd
from tests.problems import R, relative_error
from xpdiff import Param, solvers, terms

U = Param("u")
rng = np.random.default_rng(1)
A = rng.standard_normal((60, 5)) * (rng.random((60, 5)) < 0.6)
SIGNAL, WEIGHTS = (
    A @ rng.standard_normal(5) + 0.5 + rng.standard_normal(60),
    rng.uniform(0.2, 2, 60),
)
BINARY, THREE, COUNTS = SIGNAL > 0, np.digitize(SIGNAL, [0, 1]), rng.poisson(np.exp(SIGNAL / 3))
TIGHT = {"tol": 1e-12, "max_iter": 10_000}

FORMS = {
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "coo": sp.coo_array,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Float64"),
    "sparse frame": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "scipy operator": scipy.sparse.linalg.aslinearoperator,
    "pylops": pylops.MatrixMult,
}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("loss", "y", "model"),
    [
        (
            terms.Logistic,
            BINARY,
            linear_model.LogisticRegression(C=0.5, solver="newton-cg", **TIGHT),
        ),
        (terms.Softmax, THREE, linear_model.LogisticRegression(C=0.5, solver="newton-cg", **TIGHT)),
        (terms.LeastSquares, SIGNAL, linear_model.Ridge(2.0, solver="cholesky")),
        (terms.Poisson, COUNTS, linear_model.PoissonRegressor(alpha=2 / WEIGHTS.sum(), **TIGHT)),
        # liblinear penalises its intercept, but hardly at this scaling.
        (
            terms.SquaredHinge,
            BINARY,
            svm.LinearSVC(C=0.5, dual=False, intercept_scaling=1e3, **TIGHT),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*line search")
def test_minimisers_match_scikit_learn(loss, y, model, form, intercept):
    model.set_params(fit_intercept=intercept).fit(A, y, sample_weight=WEIGHTS)
    x = xd.solve(loss(form(A), y, WEIGHTS, intercept=intercept) + terms.Ridge(2.0)).x
    assert_allclose(x[:5], model.coef_.T.reshape(x[:5].shape), atol=2e-6)
    if intercept:
        assert_allclose(x[5], model.intercept_, atol=2e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_huber_matches_scikit_learn_at_its_fitted_scale(form):
    model = linear_model.HuberRegressor(alpha=2.0, **TIGHT).fit(A, SIGNAL, sample_weight=WEIGHTS)
    loss = terms.Huber(form(A), SIGNAL, WEIGHTS, delta=1.35 * model.scale_, intercept=True)
    x = xd.solve(loss + terms.Ridge(2.0 * model.scale_)).x
    assert_allclose(x, [*model.coef_, model.intercept_], atol=1e-4)


@pytest.mark.parametrize(
    "run", [{}, {"mode": xd.Inexact(solvers.CG())}, {"solver": solvers.HeavyBall()}]
)
@pytest.mark.parametrize(("loss", "y"), [(terms.Logistic, BINARY), (terms.Softmax, THREE)])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_the_dense_answer(form, loss, y, run):
    def jacobian(matrix, **run):
        problem = loss(matrix, y, intercept=True) + terms.Ridge(U)
        return xd.jacobian(problem, np.arange(1.0, 6), rtol=1e-7, **run).value

    assert relative_error(jacobian(FORMS[form](A), **run), jacobian(A)) < 2e-7


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.csc_array, sp.coo_array])
def test_sample_weights_worked_by_hand(form):
    result = xd.jacobian(terms.LeastSquares(form([[1], [2]]), [1, 1], U) + terms.Ridge(1), [2, 1])
    assert_allclose(result.solution.x, [4 / 7])
    assert_allclose(result.value, [[3 / 49, -2 / 49]])


def test_sparse_data_stays_sparse_and_no_hessian_is_formed():
    matrix = sp.random_array((4000, 6000), density=1e-3, random_state=0)
    loss = terms.Logistic(matrix, np.arange(4000) % 2, intercept=True)
    tracemalloc.start()
    xd.hypergradient(loss + terms.Ridge(U), np.ones(6000), loss)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 6000 * 8 / 40


@pytest.mark.parametrize(
    "labels",
    [
        [1, 0],
        [1, -1],
        [True, False],
        ["yes", "no"],
        [2.0, 1.0],
        [[1], [0]],
        pd.Series(["b", "a"], dtype="category"),
    ],
)
def test_any_two_labels_mean_the_same(labels):
    result = xd.jacobian(terms.Logistic([[1], [-1]], labels) + terms.Ridge(U), 1, rtol=1e-11)
    assert_allclose(result.solution.x, 0.6748316143, atol=1e-10)
    assert_allclose(result.value, -0.4663232239, atol=1e-10)


@pytest.mark.parametrize(
    ("training", "only", "sign"), [(["b", "a"], "a", -1), (["b", "a"], "b", 1), ([2, 1], 1, -1)]
)
def test_validation_labels_use_the_training_coding(training, only, sign):
    problem = terms.Logistic([[1], [-1]], training) + terms.Ridge(U)
    result = xd.hypergradient(problem, 1, terms.Logistic([[1]], [only]))
    assert result.value == pytest.approx(-sign / (1 + np.exp(sign * 0.6748316143)) * -0.4663232239)


def test_softmax_validation_may_lack_a_class_and_inherits_the_intercept():
    problem, kept = terms.Softmax(A, THREE, intercept=True) + terms.Ridge(U), THREE > 0
    lacking = xd.hypergradient(problem, 1, terms.Softmax(A[kept], THREE[kept]))
    masked = xd.hypergradient(problem, 1, terms.Softmax(A, THREE, kept, intercept=True))
    assert lacking.value == pytest.approx(masked.value)
    assert lacking.loss == pytest.approx(masked.loss)


def test_classes_adds_a_column_that_the_labels_lack():
    assert xd.solve(terms.Softmax(A, THREE, classes=range(5)) + terms.Ridge(1)).x.shape == (5, 5)


def test_a_column_of_targets_is_a_vector():
    def solve(y):
        return xd.jacobian(terms.LeastSquares(A, U, WEIGHTS[:, None]), y).value

    assert_allclose(solve(SIGNAL[:, None])[..., 0], solve(SIGNAL))


def spoiled(array, value=np.nan):
    array = np.array(array, dtype=float)
    array.flat[-1] = value
    return array


class HalfOperator:
    shape = (2, 2)

    def matvec(self, v):
        return np.array([v[0], v[0] + v[1]])


class WrongOperator(HalfOperator):
    rmatvec = HalfOperator.matvec


LOGISTIC = terms.Logistic(A, BINARY) + terms.Ridge(U)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: terms.Logistic(spoiled(A), BINARY), r"A is not finite: it holds nan at \[59, 4\]"),
        (lambda: terms.Logistic(sp.csr_array(spoiled(A, np.inf)), BINARY), "A's .* not finite"),
        (
            lambda: terms.Logistic(pd.DataFrame(spoiled(A)).astype("Float64"), BINARY),
            "A is not finite",
        ),
        (lambda: terms.Logistic(A, spoiled(BINARY)), "b is not finite"),
        (lambda: terms.Logistic(A[:2], ["a", None]), "b has missing labels"),
        (lambda: terms.LeastSquares(A, spoiled(SIGNAL, np.inf)), "y is not finite"),
        (lambda: xd.solve(R, np.nan), "u is not finite"),
        (lambda: xd.solve(R, 1.0, x0=np.inf), "x0 is not finite"),
        (lambda: terms.Logistic(A[:, 0], BINARY), r"reshape\(-1, 1\)"),
        (lambda: terms.Logistic(A[:0], []), "A is empty"),
        (lambda: terms.Logistic([[1, 2], [3]], [0, 1]), "A is not a rectangular"),
        (
            lambda: terms.Logistic(pd.DataFrame({"a": ["x", "y"]}), [0, 1]),
            "A is not a rect.* of numbers",
        ),
        (lambda: terms.Logistic(A, BINARY[1:]), r"b has shape \(59,\), but A has 60 rows"),
        (lambda: terms.Logistic(A, THREE), "use Softmax"),
        (lambda: terms.Softmax(A[:3], ["a", "b", np.nan]), "y has missing labels"),
        (lambda: terms.Softmax(A[:2], [[1], [1, 2]]), "one label an entry"),
        (lambda: terms.Softmax(A, SIGNAL), "continuous values"),
        (lambda: terms.Ridge(1, groups=[0, None]), "groups has missing labels"),
        (lambda: terms.Logistic(pd.DataFrame(A).astype("Sparse"), BINARY), "fill value"),
        (
            lambda: xd.solve(
                terms.Logistic(pd.DataFrame(A), BINARY)
                + terms.Logistic(pd.DataFrame(A).iloc[:, ::-1], BINARY)
            ),
            "different orders",
        ),
        (lambda: terms.Logistic(A, U), "no derivative"),
        (lambda: terms.Logistic(A, BINARY, -WEIGHTS), "weights must not be negative"),
        (lambda: terms.Logistic(HalfOperator(), [0, 1]), "no rmatvec"),
        (lambda: xd.solve(terms.Logistic(WrongOperator(), [0, 1])), "rmatvec is not the transpose"),
        (lambda: xd.solve(terms.Logistic([[1]], ["a"]) + terms.Ridge(1)), "sign is unknown"),
        (lambda: xd.solve(terms.LeastSquares(A, [1.0])), r"y has shape \(1,\)"),
        (lambda: xd.solve(terms.LeastSquares(A, SIGNAL[None, :])), r"y has shape \(1, 60\)"),
        (lambda: xd.solve(terms.Poisson(A, SIGNAL)), "y must not be negative"),
        (lambda: xd.solve(LOGISTIC, np.ones(4)), r"u\['u'\] has shape \(4,\)"),
        (lambda: xd.solve(LOGISTIC, 1, x0=np.ones(4)), r"x must have shape \(5,\)"),
        (lambda: xd.solve(LOGISTIC + terms.Ridge([1, 2], groups=[0, 1]), 1), "2 labels for 5"),
        (lambda: xd.solve(LOGISTIC + terms.Quadratic(np.eye(4)), 1), "D has 4 columns"),
        (
            lambda: xd.hypergradient(LOGISTIC, 1, terms.Logistic(A, 2 * BINARY - 1)),
            r"labels \[-1\]",
        ),
        (
            lambda: xd.hypergradient(LOGISTIC, 1, terms.Logistic(A[:, 1:], BINARY)),
            r"shape \(60, 4\)",
        ),
        (lambda: terms.SmoothTV(1.0, 0), "eps must lie in"),
    ],
)
def test_bad_data_is_named(call, message):
    with pytest.raises(xd.XpdiffError, match=message) as caught:
        call()
    assert isinstance(caught.value, ValueError | TypeError)
