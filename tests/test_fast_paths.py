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


@pytest.mark.parametrize(
    ("shape", "dtype"), [((64, 70), np.float64), ((2, 2100), np.float64), ((2100, 2), np.float32)]
)
def test_kernels_match_the_portable_path(monkeypatch, shape, dtype):
    rng = np.random.default_rng(0)
    noisy, u, *v = rng.random((4, *shape)).astype(dtype)
    problem, v = terms.Distance(noisy) + terms.SmoothTV(U, 0.1), np.stack(v)
    rtol = 1e-9 if dtype == np.float64 else 1e-3
    results = {}
    for choice in ("always", "never"):
        monkeypatch.setenv("XPDIFF_KERNELS", choice)
        point = Bound(problem, u).objective.at(noisy.copy("F"))
        assert ("Compiled" in type(point.right).__name__) == (choice == "always")
        model = point.along(v[0] / 10)(1.0)[0].steering()
        derivative = xd.vjp(problem, u / 10, noisy, rtol=rtol).value
        results[choice] = [point.value(), point.grad, point.hvp(v), point.diagonal(), derivative]
        results[choice] += [model.hvp(v), model.diagonal()]
    for compiled, portable in zip(*results.values(), strict=True):
        assert compiled.dtype == dtype
        assert relative_error(compiled, portable) < 2 * rtol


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
