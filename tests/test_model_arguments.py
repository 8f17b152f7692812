"""Offsets, soft labels, a ridge's centre, groups of rows, and the sparse-group lasso."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import xpdiff as xd
from tests.backends import on_every_backend
from tests.problems import relative_error
from xpdiff import Batch, Param, solvers
from xpdiff import terms as T

rng = np.random.default_rng(0)
A, (Y, OFFSET), CENTRE = rng.standard_normal((20, 4)), rng.standard_normal((2, 20)), np.arange(4.0)
COUNTS, SHARES = rng.poisson(2, 20), softmax(rng.standard_normal((20, 3)), axis=1)
U, RIDGE, OUTER = Param("u"), T.Ridge(1.0), T.Distance(0.5)

# Each makes a problem and its u, from arrays that `c` converts.
PROBLEMS = {
    "poisson": lambda c: (T.Poisson(c(A), c(1.0 * COUNTS), offset=U) + RIDGE, OFFSET),
    "logistic": lambda c: (T.Logistic(c(A), (Y > 0).tolist(), offset=U) + T.L1(1.0), OFFSET),
    "softmax": lambda c: (T.Softmax(c(A), c(SHARES), soft=True, offset=U) + RIDGE, SHARES),
    "soft": lambda c: (T.Logistic(c(A), U, soft=True, intercept=True) + RIDGE, expit(Y)),
    "centre": lambda c: (T.Huber(c(A), c(Y)) + T.Ridge(2.0, centre=U), CENTRE),
    "groups": lambda c: (OUTER + T.Quadratic(c(A), U, groups=np.arange(20) % 3), np.ones(3)),
    "sparse groups": lambda c: (
        T.LeastSquares(c(A), c(Y + A[:, 0])) + T.L1(U) + T.GroupL1(1.5, [0, 0, 1, 1]),
        np.array([1.0, 9, 1, 1]),
    ),
}


def differences(f, u, h=1e-5):
    moves = h * np.eye(u.size).reshape(-1, *u.shape)
    return np.stack([(f(u + d) - f(u - d)) / (2 * h) for d in moves], axis=-1)


@pytest.mark.parametrize("name", PROBLEMS)
def test_derivatives_match_finite_differences_in_every_mode(name):
    problem, u = PROBLEMS[name](np.asarray)
    expected = differences(lambda v: xd.solve(problem, v, rtol=1e-12).x, u)
    assert np.abs(expected).max() > 1e-3
    for mode in (xd.Inexact(), xd.Exact()):
        for direction in ("forward", "reverse"):
            found = xd.jacobian(problem, u, mode, direction, rtol=1e-7).value
            assert_allclose(found.reshape(expected.shape), expected, atol=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_second_derivatives_match_finite_differences(name):
    problem, u = PROBLEMS[name](np.asarray)
    expected = differences(lambda v: xd.hypergradient(problem, v, OUTER, rtol=1e-11).value, u)
    found = xd.hyperhessian(problem, u, OUTER).value
    assert_allclose(found.reshape(expected.shape), expected, atol=1e-5)


@on_every_backend("name", list(PROBLEMS), on_jax=["poisson"])
def test_a_batch_on_any_backend_is_its_problems(name, backend):
    problem, u = PROBLEMS[name](np.asarray)
    each = np.stack([u, 0.9 * u])
    expected = [xd.hypergradient(problem, one, OUTER).value for one in each]
    found = xd.hypergradient(PROBLEMS[name](backend)[0], Batch(backend(each)), OUTER, rtol=1e-3)
    assert relative_error(xd.to_backend(found.value, "numpy"), np.stack(expected)) < 2e-3


def test_an_exposure_turns_counts_into_rates():
    exposure = np.exp(OFFSET)
    found = xd.solve(T.Poisson(A, COUNTS, offset=OFFSET, intercept=True) + RIDGE).x
    rates = T.Poisson(A, COUNTS / exposure, exposure, intercept=True)
    assert_allclose(found, xd.solve(rates + RIDGE).x, atol=1e-7)


def test_a_soft_label_is_a_row_for_each_class_with_its_probability_as_the_weight():
    rows = T.Softmax(np.repeat(A, 3, axis=0), np.tile([0, 1, 2], 20), SHARES.ravel())
    soft = T.Softmax(A, SHARES, soft=True)
    assert_allclose(xd.solve(soft + RIDGE).x, xd.solve(rows + RIDGE).x, atol=1e-7)
    rows = T.Logistic(np.r_[A, A], np.repeat([1, 0], 20), np.r_[expit(Y), expit(-Y)])
    soft = T.Logistic(A, expit(Y), soft=True)
    assert_allclose(xd.solve(soft + RIDGE).x, xd.solve(rows + RIDGE).x, atol=1e-7)


def test_a_centre_and_groups_have_their_closed_form():
    weights = np.array([1.0, 2, 3])
    penalties = T.Ridge(2.0, centre=CENTRE) + T.Quadratic(A, weights, groups=np.arange(20) % 3)
    H = A.T * (1 + weights[np.arange(20) % 3]) @ A + 2 * np.eye(4)
    expected = np.linalg.solve(H, A.T @ (Y - OFFSET) + 2 * CENTRE)
    assert_allclose(xd.solve(T.LeastSquares(A, Y, offset=OFFSET) + penalties).x, expected)


@pytest.mark.parametrize("solver", [None, solvers.Nesterov()])
@pytest.mark.parametrize("is_positive", [False, True])
def test_the_sparse_group_lasso_of_a_distance_has_its_closed_form(solver, is_positive):
    y = np.array([3, -2, 0.2, 0.9, -0.8, 0.1])
    problem = T.Distance(y) + T.GroupL1(1.0, [0, 0, 0, 1, 1, 1]) + T.L1(0.5)
    kept = np.array([2.5, 0 if is_positive else -1.5, 0, 0, 0, 0])
    found = xd.solve(problem + T.Box(0) if is_positive else problem, solver=solver).x
    assert_allclose(found, kept * (1 - 1 / np.linalg.norm(kept)), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: T.Poisson(A, COUNTS, offset=OFFSET[:3]), "offset has shape"),
        (lambda: T.Poisson(A, COUNTS, offset=np.nan * OFFSET), "offset"),
        (lambda: T.Logistic(A, Y, soft=True), "soft=True"),
        (lambda: T.Softmax(A, SHARES / 2, soft=True), "sum to 1"),
        (lambda: T.Softmax(A, expit(Y), soft=True), "a column a class"),
        (lambda: T.LeastSquares(A, Y) + T.Ridge(1, centre=Y), "centre has shape"),
        (lambda: T.LeastSquares(A, Y) + T.Quadratic(A, groups=[0, 1]), "groups"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(xd.XpdiffError, match=message):
        xd.solve(make() + RIDGE)


def test_one_offset_for_all_classes_moves_nothing():
    assert_allclose(
        xd.jvp(T.Softmax(A, COUNTS % 3, offset=U) + RIDGE, 0.3, 1.0).value, 0, atol=1e-12
    )
