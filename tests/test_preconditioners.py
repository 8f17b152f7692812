"""Preconditioners against dense matrices, and the problems whose structure they exploit."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import xpdiff as xd
from tests.problems import RidgeLogistic, relative_error
from xpdiff import Param, solvers, terms
from xpdiff._api.binding import Bound
from xpdiff._base.arrays import Space
from xpdiff._base.preconditioners import invert_low_rank, invert_matrix, whiten
from xpdiff.terms._dense import DenseMatrix
from xpdiff.terms._sketch import Sketcher

U = Param("u")
SPACE = Space.of(np.zeros(1))
BY_CG = xd.Inexact(solvers.CG())
seeds = st.integers(0, 999)


def correlated(rows, columns, seed=0, strength=3.0):
    """A logistic problem whose unscaled columns share a few strong factors."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    A += strength * rng.standard_normal((rows, 5)) @ rng.standard_normal((5, columns))
    labels = A[:, :20].sum(axis=1) + 10 * rng.standard_normal(rows) > 0
    return RidgeLogistic(A * rng.uniform(0.3, 3, columns), labels, rng.uniform(0.5, 3, columns))


@given(seed=seeds, rank=st.integers(1, 8), size=st.integers(1, 12), batch=st.integers(1, 3))
def test_the_low_rank_inverse_matches_a_dense_solve(seed, rank, size, batch):
    rng = np.random.default_rng(seed)
    factor, v = rng.standard_normal((rank, size)), rng.standard_normal((batch, size))
    diagonal, rest = 0.1 + rng.random((2, size))
    inverse = invert_low_rank(SPACE, factor, diagonal, rest)
    matrix = factor.T @ factor + np.diag(diagonal + rest)
    assert relative_error(inverse.apply(v), np.linalg.solve(matrix, v.T).T) < 1e-9


@pytest.mark.parametrize("size", [1, 64, 65, 201])
def test_the_full_inverse_matches_a_dense_solve(size):
    rng = np.random.default_rng(0)
    root, v = rng.standard_normal((2 * size, size)), rng.standard_normal((2, size))
    inverse = invert_matrix(SPACE, root.T @ root)
    assert relative_error(inverse.apply(v), np.linalg.solve(root.T @ root, v.T).T) < 1e-12


@given(seed=seeds, rank=st.integers(1, 6), repeats=st.integers(1, 3))
def test_whitened_rows_are_a_projection_even_if_they_are_dependent(seed, rank, repeats):
    rows = np.tile(np.random.default_rng(seed).standard_normal((rank, 20)), (repeats, 1))
    white = whiten(SPACE, rows)
    assert_allclose(white.T @ white, np.linalg.pinv(rows, 1e-10) @ rows, atol=0.05)
    assert np.linalg.norm(white, 2) <= 1 + 1e-12


@pytest.mark.parametrize("kind", ["low rank", "full"])
def test_coloured_noise_has_the_inverted_matrix_as_its_covariance(kind):
    rng = np.random.default_rng(0)
    factor, rest = rng.standard_normal((2, 5)), 0.1 + rng.random(5)
    matrix = factor.T @ factor + np.diag(rest)
    inverse = invert_matrix(SPACE, matrix)
    if kind == "low rank":
        inverse = invert_low_rank(SPACE, factor, 0 * rest, rest)
    assert relative_error(np.cov(inverse.colour(rng.standard_normal((20_000, 5))).T), matrix) < 0.05


@given(
    seed=seeds,
    shape=st.sampled_from([(900, 6), (30, 12), (12, 30), (60, 80)]),
    is_sparse=st.booleans(),
    intercept=st.booleans(),
    thorough=st.booleans(),
)
def test_the_floor_is_a_true_lower_bound(seed, shape, is_sparse, intercept, thorough):
    """The error estimate skips its probe on the strength of it."""
    rng = np.random.default_rng(seed)
    A = rng.lognormal(0, 1, shape) * (rng.random(shape) < 0.3)
    loss = terms.Logistic(
        sp.csr_array(A) if is_sparse else A, np.arange(shape[0]) % 2, intercept=intercept
    )
    objective = Bound(loss + terms.Ridge(rng.lognormal(0, 2, shape[1])), None).objective
    x = rng.standard_normal(objective.shape)
    # The later points may be given the inverse of an earlier one.
    for point in (objective.at(share * x) for share in (0.0, 0.05, 0.3)):
        inverse = point.preconditioner(lambda: 0 * x, thorough)
        lowest = np.linalg.eigvals(inverse.apply(point.hessian())).real.min()
        assert 0 <= inverse.floor <= (1 + 1e-6) * lowest


def test_a_sketch_is_kept_until_the_curvature_changes_or_all_rows_are_asked_for():
    rng = np.random.default_rng(0)
    A, curvature, rest = rng.standard_normal((2000, 10)), 1 + rng.random(2000), np.ones(10)
    sketcher = Sketcher(DenseMatrix(SPACE, A))
    draft = sketcher.invert(curvature, lambda: rest, False)
    assert draft.is_draft
    assert sketcher.invert(1.1 * curvature, lambda: rest, False).apply is draft.apply
    assert sketcher.invert(10 * curvature, lambda: rest, False).apply is not draft.apply
    thorough = sketcher.invert(10 * curvature, lambda: rest, True)
    assert_allclose(thorough.apply(10 * A.T * curvature @ A + np.eye(10)), np.eye(10), atol=1e-12)


@pytest.mark.parametrize(("before", "after"), [(0.0, 1.0), (1.0, 0.0)])
def test_a_sketch_is_dropped_once_one_sample_crosses_a_hinge(before, after):
    sketcher, rest = Sketcher(DenseMatrix(SPACE, np.eye(100))), np.full(100, 1e-9)
    for first in (before, after):
        curvature = np.r_[first, np.ones(99)]
        with SPACE.active():
            inverse = sketcher.invert(curvature, lambda: rest, True)
        assert_allclose(inverse.apply(curvature + rest), 1)


def test_wide_data_on_every_backend(backend):
    f, r = correlated(40, 110, strength=1.0), np.ones(110)
    problem = terms.Logistic(backend(f.A), backend(f.b)) + terms.Ridge(U)
    rtol = 100 * backend.tolerance
    value = xd.vjp(problem, backend(f.u), backend(r), BY_CG, rtol=rtol).value
    assert relative_error(backend.host(value), r @ f.jacobian()) < rtol


def test_correlated_wide_data_takes_far_fewer_steps_than_under_its_diagonal(monkeypatch):
    f, r = correlated(150, 400), np.ones(400)
    result = xd.vjp(f.problem, f.u, r, BY_CG)
    assert relative_error(result.value, r @ f.jacobian()) < 1e-8
    monkeypatch.setattr(Sketcher, "invert", lambda *_: None)
    assert result.steps < xd.vjp(f.problem, f.u, r, BY_CG).steps / 3


def test_uncorrelated_wide_data_keeps_its_diagonal():
    rng = np.random.default_rng(0)
    A, curvature, rest = rng.standard_normal((150, 900)), 1 + rng.random(150), np.ones(900)
    inverse = Sketcher(DenseMatrix(SPACE, A)).invert(curvature, lambda: rest, False)
    assert_allclose(inverse.apply(rest), 1 / (curvature @ A**2 + rest))


@pytest.mark.parametrize("intercept", [False, True])
def test_sparse_counts_take_fewer_steps_than_under_their_diagonal(monkeypatch, intercept):
    A = sp.random_array((600, 300), density=0.2, random_state=0).tocsr().ceil()
    labels, r = np.arange(600) % 2, np.arange(300.0 + intercept)
    problem = terms.Logistic(A, labels, intercept=intercept) + terms.Ridge(U)
    result = xd.vjp(problem, 10.0, r, BY_CG)
    dense = np.c_[A.toarray(), np.ones((600, int(intercept)))]
    f = RidgeLogistic(dense, labels, np.r_[np.full(300, 10.0), np.zeros(int(intercept))])
    assert result.value == pytest.approx((r @ f.jacobian())[:300].sum(), rel=1e-8)
    monkeypatch.setattr(Sketcher, "invert", lambda *_: None)
    assert result.steps < xd.vjp(problem, 10.0, r, BY_CG).steps


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize("shape", [(3000, 110), (100, 200)])
def test_steps_in_single_precision_leave_no_trace(monkeypatch, shape, rtol):
    monkeypatch.setattr("xpdiff.terms._dense._LARGE_ENTRIES", 0)
    f, r = correlated(*shape, strength=0.3), np.ones(shape[1])
    result = xd.vjp(f.problem, f.u, r, BY_CG, rtol=rtol)
    assert result.value.dtype == result.solution.x.dtype == np.float64
    assert relative_error(result.value, r @ f.jacobian()) < rtol
    assert relative_error(xd.solve(f.problem, f.u, rtol=rtol).x, f.minimiser()) < rtol


@pytest.mark.parametrize("seed", range(6))
def test_softmax_finds_a_weak_direction_that_a_warm_start_never_excites(seed):
    """Class 0 never occurs with feature 0, so only the small ridge curves that entry of x."""
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal((600, 30)), np.arange(600) % 4
    A[:, 0] = (rng.random(600) < 0.05) & (y != 0)
    problem = terms.Softmax(A, y) + terms.Ridge(U)
    u, r = np.r_[1e-6, np.ones(29)], rng.standard_normal((30, 4))
    x = xd.solve(problem, u, rtol=1e-7).x
    p = softmax(A @ x, axis=1)
    curvature = p[:, :, None] * (np.eye(4) - p[:, None, :])
    H = np.einsum("ia,ikl,ib->akbl", A, curvature, A, optimize=True).reshape(120, 120)
    r -= r.mean(axis=1, keepdims=True)
    r[0] = 0
    w = np.linalg.solve(H + np.diag(np.repeat(u, 4)), r.ravel()).reshape(30, 4)
    truth = -np.sum(w * x, axis=1)
    assert relative_error(xd.vjp(problem, u, r, x0=x, rtol=1e-3).value, truth) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_weak_directions_are_sought_again_after_a_long_step_along_them(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((6000, 300)) * (rng.random((6000, 300)) < 0.05)
    A[:, :3] *= 100
    A[:, 3:6] = A[:, :3] * (1 + 4e-5 * rng.standard_normal((6000, 3)))
    scores = A[:, 6:] @ rng.standard_normal(294)
    labels = scores - scores.mean() > scores.std() * rng.standard_normal(6000)
    f = RidgeLogistic(A, labels, np.where(np.arange(300) < 6, 1e-6, 0.02))
    solution = xd.solve(terms.Logistic(sp.csr_array(A), labels) + terms.Ridge(f.u), rtol=1e-4)
    distance = np.linalg.solve(f.hessian(solution.x), f.grad(solution.x))
    assert np.linalg.norm(distance) < 1e-4 * np.linalg.norm(solution.x)


def test_a_sum_takes_the_better_preconditioner_in_either_order():
    f, r = correlated(600, 120), np.ones(120)
    prior = terms.LeastSquares(sp.eye_array(120, format="csr"), r)
    first, last = (xd.vjp(p, f.u, r, BY_CG).steps for p in (prior + f.problem, f.problem + prior))
    assert first == last < 20


def test_wide_softmax_with_unlike_penalties_falls_back_on_its_diagonal(monkeypatch):
    A, r = correlated(40, 200).A, np.eye(200, 3)
    problem, u = (
        terms.Softmax(A, np.arange(40) % 3) + terms.Ridge(U),
        np.ones((200, 1)) * [0.01, 1, 100],
    )
    steps = xd.vjp(problem, u, r, BY_CG).steps
    monkeypatch.setattr(Sketcher, "invert", lambda *_: None)
    assert steps <= xd.vjp(problem, u, r, BY_CG).steps
