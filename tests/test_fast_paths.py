"""Threads, single precision and kernels, against the plain code on the same problem."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpdiff as xd
from tests.problems import RidgeLogistic, relative_error
from xpdiff import Param, terms
from xpdiff._api.binding import Bound
from xpdiff._base.arrays import Space
from xpdiff.terms import _fast, _sparse_kernels
from xpdiff.terms._dense import _thin_product
from xpdiff.terms._intercept import WithIntercept
from xpdiff.terms._sparse import ThreadedSparseMatrix

U = Param("u")


@given(
    seed=st.integers(0, 99), threads=st.integers(2, 9), batch=st.sampled_from([(), (1,), (2, 3)])
)
def test_threaded_sparse_products_match_dense_ones(seed, threads, batch):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((7, 5)) * (rng.random((7, 5)) < rng.random((7, 1)) ** 2)
    matrix = ThreadedSparseMatrix(Space.of(A), sp.csr_array(A), threads)
    v, r, w = rng.random((*batch, 5)), rng.random((*batch, 7)), rng.random(7)
    assert_allclose(matrix.apply(v), v @ A.T)
    assert_allclose(matrix.transpose(r), r @ A)
    assert_allclose(matrix.sandwich(w, v), (w * (v @ A.T)) @ A)
    compiled = matrix.with_kernels(_sparse_kernels)
    assert_allclose(compiled.sandwich(w, v), (w * (v @ A.T)) @ A)
    assert_allclose(matrix.column_squares(w), w @ A**2)
    B, v = np.c_[A, np.ones(7)], rng.random((*batch, 6))
    assert_allclose(WithIntercept(matrix).sandwich(w, v), (w * (v @ B.T)) @ B)


@pytest.mark.parametrize(
    ("scale", "closeness", "is_single"),
    [(1, 1, True), (1e-30, 1, False), (1e30, 1, False), (1, 1e-4, False)],
)
def test_single_precision_is_used_only_where_safe_and_costs_no_accuracy(
    scale, closeness, is_single
):
    f = RidgeLogistic.random(rows=5000, columns=120)
    f.A[:, 1] = f.A[:, 2] + closeness * f.A[:, 1]
    f = RidgeLogistic(scale * f.A, f.b, 1e-4 * scale**2 * f.u)
    objective, r = Bound(f.problem, f.u).objective, np.ones(120)
    with objective.space.active():
        assert objective.at(0 * r).preconditioner(lambda: 0 * r, False).allows_rough == is_single
    rtol = 1e-11 if closeness == 1 else 1e-6
    assert (
        relative_error(
            scale**3 * xd.vjp(f.problem, f.u, r, rtol=rtol).value, scale**3 * r @ f.jacobian()
        )
        < rtol
    )


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", [terms.Logistic, terms.Softmax])
def test_products_in_bands_of_rows_match_the_hessian(monkeypatch, loss, intercept):
    monkeypatch.setattr("xpdiff.terms._dense._LARGE_ENTRIES", 0)
    monkeypatch.setattr("xpdiff.terms._dense._BAND_BYTES", 1000)
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((101, 8)), np.arange(101) % (2 + (loss is terms.Softmax))
    problem = loss(A, y, rng.random(101), intercept=intercept) + terms.Ridge(1.0)
    objective = Bound(problem, None).objective
    x, *v = rng.standard_normal((4, *objective.shape))
    point, v = objective.at(x), np.stack(v)
    truth = (v.reshape(3, -1) @ point.hessian()).reshape(v.shape)
    assert relative_error(point.hvp(v), truth) < 1e-13
    assert point.preconditioner(lambda: 0 * x, False).allows_rough
    assert 1e-10 < relative_error(point.rough_hvp(v), truth) < 1e-5


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("count", [1, 2, 3, 10, 16, 17])
def test_padded_single_precision_products_match_plain_ones(count, order):
    rng = np.random.default_rng(0)
    vectors, matrix = rng.random((count, 30), np.float32), rng.random((30, 7), np.float32)
    assert_allclose(_thin_product(vectors, matrix.copy(order)), vectors @ matrix, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e-6, 1, 1e8, 1e25])
@pytest.mark.parametrize("kernels", ["always", "never"])
def test_a_single_precision_copy_of_sparse_data_costs_no_accuracy(monkeypatch, kernels, scale):
    monkeypatch.setenv("XPDIFF_KERNELS", kernels)
    monkeypatch.setattr("xpdiff.terms._sparse.thread_count", lambda: 2)
    monkeypatch.setattr("xpdiff.terms._sparse._LEAST_ENTRIES_PER_THREAD", 100)
    A = scale * sp.random_array((400, 150), density=0.1, random_state=0).tocsr()
    labels, r = np.arange(400) % 2, np.ones(150)
    f = RidgeLogistic(A.toarray(), labels, scale**2 * np.linspace(0.1, 1, 150))
    problem, entries = terms.Logistic(A, labels) + terms.Ridge(U), A.data.copy()
    objective = Bound(problem, f.u).objective
    with objective.space.active():
        inverse = objective.at(0 * r).preconditioner(lambda: 0 * r, False)
    assert inverse.allows_rough == (1e-10 < scale < 1e10)
    value = xd.vjp(problem, f.u, r, xd.Inexact(xd.solvers.CG()), rtol=1e-11).value
    assert relative_error(scale**3 * value, scale**3 * r @ f.jacobian()) < 1e-11
    assert A.dtype == np.float64
    assert np.array_equal(A.data, entries)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((230, 20), np.float64), ((2, 2100), np.float64), ((2100, 2), np.float32)]
)
def test_stencils_and_kernels_match_the_general_code(monkeypatch, shape, dtype):
    monkeypatch.setattr("xpdiff.terms._tv_image._TILE_PIXELS", 1000)
    rng = np.random.default_rng(0)
    noisy, u, *v = rng.random((4, *shape)).astype(dtype)
    problem, v = terms.Distance(noisy) + terms.SmoothTV(U, 0.1), np.stack(v)
    rtol = 1e-9 if dtype == np.float64 else 1e-3
    results = {}
    for name, choice, least in [
        ("_TVPoint", "never", np.inf),
        ("_ImagePoint", "never", 0),
        ("_CompiledImagePoint", "always", 0),
    ]:
        monkeypatch.setenv("XPDIFF_KERNELS", choice)
        monkeypatch.setattr("xpdiff.terms._total_variation._LEAST_STENCIL_PIXELS", least)
        point = Bound(problem, u).objective.at(noisy.copy("F"))
        assert type(point.right).__name__ == name
        model = point.along(v[0] / 10)(1.0)[0].steering()
        derivative = xd.vjp(problem, u / 10, noisy, rtol=rtol).value
        results[name] = [point.value(), point.grad, point.hvp(v), point.diagonal(), derivative]
        results[name] += [model.hvp(v), model.hvp(v[:1]), model.diagonal()]
    for general, *faster in zip(*results.values(), strict=True):
        for result in faster:
            assert result.dtype == dtype
            assert relative_error(result, general) < 2 * rtol


@pytest.mark.parametrize("kernels", ["always", "never"])
def test_the_polynomial_preconditioner_is_the_same_in_tiles_and_symmetric(monkeypatch, kernels):
    monkeypatch.setenv("XPDIFF_KERNELS", kernels)
    x, *v = np.random.default_rng(0).random((3, 300, 20))
    point = Bound(terms.Distance(x) + terms.SmoothTV(1.0, 0.1), None).objective.at(x)
    inverse = point.preconditioner(lambda: 0 * x, False)
    whole = inverse.apply(np.stack(v))
    monkeypatch.setattr("xpdiff.terms._tv_image._TILE_PIXELS", 1)
    assert relative_error(inverse.apply(np.stack(v)), whole) < 1e-6
    assert np.vdot(whole[0], v[1]) == pytest.approx(np.vdot(whole[1], v[0]), rel=1e-5)
    assert relative_error(point.hvp(whole), np.stack(v)) < 0.5


def test_a_large_sparse_problem_gives_the_same_answer_through_the_kernel(monkeypatch):
    monkeypatch.setattr("xpdiff.terms._sparse.thread_count", lambda: 2)
    A = sp.random_array((3000, 2100), density=0.05, random_state=0)
    problem, values = terms.Logistic(A, np.arange(3000) % 2) + terms.Ridge(U), []
    for choice in ("always", "never"):
        monkeypatch.setenv("XPDIFF_KERNELS", choice)
        band = Bound(problem, 5.0).objective.left.matrix._bands[0][1]
        assert ("Compiled" in type(band).__name__) == (choice == "always")
        values.append(xd.jacobian(problem, 5.0).value)
    assert relative_error(*values) < 3e-8


def test_newton_denoises_in_few_steps_and_to_the_true_derivative():
    noisy = (np.arange(400).reshape(20, 20) % 20 > 9) + 0.1 * np.random.default_rng(
        0
    ).standard_normal((20, 20))
    problem = terms.Distance(noisy) + terms.SmoothTV(U, 1e-3)
    result = xd.jacobian(problem, 0.1, xd.Inexact(xd.solvers.CG()), rtol=1e-6)
    above, below = (xd.solve(problem, 0.1 + h, rtol=1e-11).x for h in (1e-6, -1e-6))
    assert relative_error(result.value, (above - below) / 2e-6) < 2e-6
    assert result.solution.steps < 20


def test_kernels_load_only_after_portable_work_and_never_for_exact_modes(monkeypatch):
    monkeypatch.delenv("XPDIFF_KERNELS", raising=False)
    monkeypatch.setattr("xpdiff.terms._total_variation.switch", _fast._Switch())
    monkeypatch.setattr(_fast, "_LOAD_SECONDS", 1e-9)
    problem = terms.Distance(np.eye(64)) + terms.SmoothTV(0.1, 0.1)
    assert Bound(problem, None).objective.right.kernels is None
    xd.solve(problem)
    assert Bound(problem, None).objective.right.kernels is not None
    assert Bound(problem, None, mode=xd.Exact()).objective.right.kernels is None


def test_a_first_call_does_not_import_numba():
    script = (
        "import sys, numpy, xpdiff as xd;"
        "xd.solve(xd.terms.Distance(numpy.eye(64)) + xd.terms.SmoothTV(0.1, 0.1));"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
