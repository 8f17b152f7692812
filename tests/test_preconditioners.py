"""Preconditioners against dense matrices, and the problems whose structure they exploit."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import xpdiff as xd
from asv_bench.benchmarks import _workloads as workloads
from asv_bench.benchmarks._counting import timed_products
from tests.problems import RidgeLogistic, relative_error
from xpdiff import Param, solvers, terms
from xpdiff._api.bound import Bound
from xpdiff._core.arrays import Space
from xpdiff._linalg.dense import DenseMatrix
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.factors import invert_low_rank, invert_matrix, whiten
from xpdiff._linalg.operator import Support
from xpdiff._linalg.precondition import Preconditioners
from xpdiff._linalg.sketch import Effort, Sketcher
from xpdiff._problem.support import Boxed, Restricted, restrict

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
    inverse = invert_matrix(Domain(SPACE, (size,)), root.T @ root)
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
    inverse = invert_matrix(Domain(SPACE, (5,)), matrix)
    if kind == "low rank":
        inverse = invert_low_rank(SPACE, factor, 0 * rest, rest)
    assert relative_error(np.cov(inverse.colour(rng.standard_normal((20_000, 5))).T), matrix) < 0.05


def assert_floor_holds(objective, x, effort, fixed=False, tolerance=1e-6):
    """The error estimate skips its probe on the strength of it."""
    preconditioners = Preconditioners(fixed)
    with objective.space.active():
        # The later points may be given the inverse of an earlier one.
        for share in (0.0, 0.05, 0.3):
            hessian = objective.at(share * x).jacobian
            inverse = preconditioners.build(hessian, effort)
            product = inverse.apply(hessian.dense().reshape(-1, *x.shape)).reshape(x.size, -1)
            lowest = np.linalg.eigvals(product).real.min()
            assert 0 <= inverse.floor <= (1 + tolerance) * max(lowest, 0)


def within(setting, term, rng):
    """`term` as a part of something larger, and a point of that."""
    whole = Bound.of({"multiple": 7.0 * term, "sum": term + 0.5 * term}.get(setting, term), None)
    objective = whole.objective
    if setting == "box":
        objective = Boxed(objective, 0.0, 0.2)
    elif setting in ("columns", "section"):
        mask = rng.random(objective.shape) < 0.7
        mask.flat[0] = True
        take = restrict if setting == "columns" else Restricted
        objective = take(objective, Support(SPACE, mask))
    return objective, rng.standard_normal(objective.shape)


SETTINGS = ["alone", "multiple", "sum", "columns", "section", "box"]


@pytest.mark.parametrize("setting", SETTINGS)
@given(
    seed=seeds,
    shape=st.sampled_from([(900, 6), (30, 12), (12, 30), (60, 80)]),
    is_sparse=st.booleans(),
    intercept=st.booleans(),
    effort=st.sampled_from(Effort),
    fixed=st.booleans(),
)
def test_the_floor_is_a_true_lower_bound(setting, seed, shape, is_sparse, intercept, effort, fixed):
    rng = np.random.default_rng(seed)
    A = rng.lognormal(0, 1, shape) * (rng.random(shape) < 0.3)
    loss = terms.Logistic(
        sp.csr_array(A) if is_sparse else A, np.arange(shape[0]) % 2, intercept=intercept
    )
    problem = loss + terms.Ridge(rng.lognormal(0, 2, shape[1]))
    assert_floor_holds(*within(setting, problem, rng), effort, fixed)


@pytest.mark.parametrize("setting", SETTINGS)
@given(
    seed=seeds,
    shape=st.sampled_from([(30,), (6, 7), (2, 15), (1, 20), (3, 4, 3)]),
    eps=st.sampled_from([1.0, 0.1, 1e-3]),
    fixed=st.booleans(),
)
def test_the_floor_of_a_stencil_is_a_true_lower_bound(setting, seed, shape, eps, fixed):
    rng = np.random.default_rng(seed)
    problem = terms.Distance(rng.random(shape)) + terms.SmoothTV(rng.lognormal(-3, 1, shape), eps)
    with mock.patch("xpdiff._linalg.precondition._LEAST_POLYNOMIAL_PIXELS", 0):
        assert_floor_holds(*within(setting, problem, rng), Effort.DRAFT, fixed)


@given(seed=seeds, rows=st.sampled_from([6, 90]), setting=st.sampled_from(SETTINGS))
def test_the_floor_of_softmax_is_a_true_lower_bound(seed, rows, setting):
    rng = np.random.default_rng(seed)
    loss = terms.Softmax(rng.lognormal(0, 1, (rows, 8)), np.arange(rows) % 3)
    problem = loss + terms.Ridge(rng.lognormal(0, 2, (8, 3)))
    assert_floor_holds(*within(setting, problem, rng), Effort.DRAFT)


def test_a_sketch_is_kept_until_the_curvature_changes_or_all_rows_are_asked_for():
    rng = np.random.default_rng(0)
    A, curvature, rest = rng.standard_normal((2000, 10)), 1 + rng.random(2000), np.ones(10)
    sketcher = Sketcher(DenseMatrix(SPACE, A), fixed=False)
    draft = sketcher.invert(curvature, rest, Effort.DRAFT)
    assert draft.is_draft
    assert sketcher.invert(1.1 * curvature, rest, Effort.DRAFT).apply is draft.apply
    assert sketcher.invert(10 * curvature, rest, Effort.DRAFT).apply is not draft.apply
    thorough = sketcher.invert(10 * curvature, rest, Effort.SETTLED)
    assert_allclose(thorough.apply(10 * A.T * curvature @ A + np.eye(10)), np.eye(10), atol=1e-12)


@pytest.mark.parametrize(("before", "after"), [(0.0, 1.0), (1.0, 0.0)])
def test_a_sketch_is_dropped_once_one_sample_crosses_a_hinge(before, after):
    sketcher, rest = Sketcher(DenseMatrix(SPACE, np.eye(100)), False), np.full(100, 1e-9)
    for first in (before, after):
        curvature = np.r_[first, np.ones(99)]
        with SPACE.active():
            inverse = sketcher.invert(curvature, rest, Effort.SETTLED)
        assert_allclose(inverse.apply(curvature + rest), 1)


@pytest.fixture(params=["row space", "low rank"])
def wide_method(request, monkeypatch):
    """Small wide data as it is treated, and as data with too many rows for an exact solve is."""
    if request.param == "low rank":
        monkeypatch.setattr("xpdiff._linalg.sketch._MOST_ROWS", 0)


@pytest.mark.usefixtures("wide_method")
def test_wide_data_on_every_backend(backend):
    f, r = correlated(40, 110, strength=1.0), np.ones(110)
    problem = terms.Logistic(backend(f.A), backend(f.b)) + terms.Ridge(U)
    rtol = 100 * backend.tolerance
    value = xd.vjp(problem, backend(f.u), backend(r), BY_CG, rtol=rtol).value
    assert relative_error(backend.host(value), r @ f.jacobian()) < rtol


@pytest.mark.usefixtures("wide_method")
def test_correlated_wide_data_takes_far_fewer_steps_than_under_its_diagonal(monkeypatch):
    f, r = correlated(150, 400), np.ones(400)
    result = xd.vjp(f.problem, f.u, r, BY_CG)
    assert relative_error(result.value, r @ f.jacobian()) < 1e-8
    monkeypatch.setattr(Sketcher, "invert", lambda *_: None)
    assert result.steps < xd.vjp(f.problem, f.u, r, BY_CG).steps / 3


def test_uncorrelated_wide_data_keeps_its_diagonal_outside_the_space_of_its_rows():
    rng = np.random.default_rng(0)
    A, curvature, rest = rng.standard_normal((150, 900)), 1 + rng.random(150), np.ones(900)
    inverse = Sketcher(DenseMatrix(SPACE, A), fixed=True).invert(curvature, rest, Effort.DRAFT)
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
@pytest.mark.usefixtures("wide_method")
def test_steps_in_single_precision_leave_no_trace(monkeypatch, shape, rtol):
    monkeypatch.setattr("xpdiff._linalg.dense._LARGE_ENTRIES", 0)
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


def unscaled_wide(rows, columns):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns)) * 10 ** rng.uniform(-2, 2, columns)
    y = rng.standard_normal(rows)
    gram = A @ A.T + np.eye(rows)
    dual = np.linalg.solve(gram, y)
    return A, y, A.T @ dual, -A.T @ np.linalg.solve(gram, dual)


def test_unscaled_wide_data_is_solved_in_the_space_of_its_rows():
    A, y, x, slope = unscaled_wide(100, 3000)
    with timed_products() as products:
        result = xd.jacobian(terms.LeastSquares(A, y) + terms.Ridge(U), 1.0, rtol=1e-6)
    assert relative_error(result.solution.x, x) < 1e-6
    assert relative_error(result.value, slope) < 1e-6
    assert result.solution.steps <= 4
    assert result.steps <= 10
    assert len(products) <= 30


@pytest.mark.parametrize(("rows", "form"), [(520, np.asarray), (100, sp.csr_array)])
def test_many_or_sparse_rows_are_solved_in_their_space_once_cg_proves_slow(rows, form):
    A, y, x, slope = unscaled_wide(rows, 2100)
    with timed_products() as products:
        result = xd.jacobian(terms.LeastSquares(form(A), y) + terms.Ridge(U), 1.0, rtol=1e-6)
    assert relative_error(result.solution.x, x) < 1e-6
    assert relative_error(result.value, slope) < 1e-6
    assert len(products) < 300


def tall_problem():
    f = correlated(1500, 150)
    return f.problem, f.u, np.ones(150)


def image_problem():
    data = workloads.denoise(side=64)
    return terms.Distance(data["noisy"]) + terms.SmoothTV(U, 0.01), data["u"], data["clean"]


@pytest.mark.parametrize("make", [tall_problem, image_problem])
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda f: 1000.0 * f, id="multiple"),
        pytest.param(lambda f: terms.Ridge(0.1) + 0.5 * (f + terms.Ridge(0.1)), id="sum"),
        pytest.param(lambda f: f + terms.L1(0.1), id="support"),
        pytest.param(lambda f: f + terms.Box(-100, 100), id="loose box"),
        pytest.param(lambda f: f + terms.Box(-0.1, 0.7), id="binding box"),
    ],
)
def test_a_preconditioner_survives_being_part_of_something_larger(monkeypatch, make, change):
    problem, u, r = make()
    plain, changed = (xd.vjp(p, u, r, BY_CG, rtol=1e-6) for p in (problem, change(problem)))
    assert changed.steps <= 2 * plain.steps
    monkeypatch.setattr(Preconditioners, "_lead", lambda *_: None)
    under_diagonal = xd.vjp(change(problem), u, r, BY_CG, rtol=1e-6)
    assert changed.steps < under_diagonal.steps / 2
    assert relative_error(changed.value, under_diagonal.value) < 2e-6


@pytest.mark.parametrize("make", [tall_problem, image_problem])
def test_a_box_that_never_binds_costs_at_most_twice_the_products(make):
    (problem, u, r), counts = make(), []
    for each in (problem, problem + terms.Box(-100, 100)):
        with timed_products() as products:
            xd.vjp(each, u, r, rtol=1e-6)
        counts.append(len(products))
    assert 0 < counts[1] <= 2 * counts[0]
