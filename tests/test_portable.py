"""Operators against dense matrices, and the fast algorithms on libraries other than NumPy."""

import math
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import softmax

import xpdiff as xd
from asv_bench.benchmarks import _counting, hypergradients
from asv_bench.benchmarks import _workloads as workloads
from tests.backends import BACKENDS, ON_STAND_IN, on_every_backend
from tests.problems import RidgeLogistic, relative_error
from xpdiff import Param, terms
from xpdiff._api.bound import Bound
from xpdiff._core.arrays import Space
from xpdiff._linalg.curvature import Covariance, Curvature
from xpdiff._linalg.dense import DenseMatrix
from xpdiff._linalg.differences import Differences
from xpdiff._linalg.intercept import WithIntercept
from xpdiff._linalg.matrix import PerClass
from xpdiff._linalg.operator import Rounded, Selection
from xpdiff._linalg.precondition import Preconditioners
from xpdiff._linalg.sketch import Effort
from xpdiff._linalg.sparse import SparseMatrix

U = Param("u")
SPACE = Space.of(np.zeros(1))
A = np.random.default_rng(0).standard_normal((9, 4))
A_AND_ONES = np.c_[A, np.ones(9)]
GRIDS = [(1,), (2,), (5,), (1, 1), (1, 4), (4, 1), (2, 2), (3, 4), (2, 1, 3), (1, 2, 2), (3, 2, 4)]
on_every_grid = on_every_backend("shape", GRIDS, on_jax=[(5,), (2, 2), (2, 1, 3)])


def differences(shape):
    """The matrix of forward differences, with one block of rows for each axis."""

    def along(axis):
        factors = [np.eye(length) for length in shape]
        factors[axis] = np.diff(factors[axis], axis=0, append=factors[axis][-1:])
        return reduce(np.kron, factors)

    return np.concat([along(axis) for axis in range(len(shape))])


def tv_hessian(x, weight, eps):
    D = differences(x.shape)
    z = (D @ x.ravel()).reshape(x.ndim, -1)
    length = np.sqrt(np.sum(z * z, axis=0) + eps**2)
    blocks = np.eye(x.ndim)[..., None] - z[:, None] * z / length**2
    W = np.block([[np.diag(each * weight.ravel() / length) for each in row] for row in blocks])
    return D.T @ W @ D


def assert_close(value, truth, tolerance):
    assert_allclose(value, truth.reshape(value.shape), rtol=0, atol=tolerance * abs(truth).max())


def assert_is_matrix(backend, K, matrix, tolerance=None, batches=((), (1,), (2, 3))):
    """Both products against `matrix`, and against each other."""
    rng, tolerance = np.random.default_rng(0), tolerance or backend.tolerance / 20
    for batch in batches:
        v, r = (rng.standard_normal(batch + s) for s in (K.shape, K.channels + K.rows))
        image, back = backend.host(K.apply(backend(v))), backend.host(K.transpose(backend(r)))
        assert (image.shape, back.shape) == (r.shape, v.shape)
        assert_close(image, v.reshape(*batch, -1) @ matrix.T, tolerance)
        assert_close(back, r.reshape(*batch, -1) @ matrix, tolerance)
        gap = np.vdot(image, r) - np.vdot(v, back)
        assert abs(gap) <= tolerance * np.linalg.norm(image) * np.linalg.norm(r)


def assert_is_gram(backend, K, W, gram, tolerance=None):
    v = np.random.default_rng(0).standard_normal((2, *K.shape))
    tolerance = tolerance or backend.tolerance / 20
    assert_close(backend.host(K.sandwich(W, backend(v))), v.reshape(2, -1) @ gram, tolerance)
    assert_close(backend.host(K.diagonal(W)), np.diag(gram), tolerance)
    if (found := K.gram(W)) is not None:
        assert_close(backend.host(found), gram, tolerance)


def space_of(backend):
    return Space.of(backend(np.zeros(1)))


@pytest.mark.parametrize("head", [False, True])
@pytest.mark.parametrize("shape", [(2,), (4, 3)])
def test_a_selection_is_rows_of_the_identity(backend, shape, head):
    K = Selection(space_of(backend), shape, head=head)
    assert K.rows == (shape[0] - head, *shape[1:])
    assert_is_matrix(backend, K, np.eye(math.prod(K.rows), math.prod(shape)))


def test_a_product_with_a_selection_skips_the_intercept(backend):
    space, w = space_of(backend), np.arange(1.0, 10)
    K = DenseMatrix(space, backend(A)) @ Selection(space, (3, 2), head=True)
    matrix = np.c_[A, np.zeros((9, 2))]
    assert_is_matrix(backend, K, matrix)
    assert_is_gram(backend, K, Curvature(backend(w)), matrix.T * w @ matrix)
    K = Differences(space, (2, 2)) @ Selection(space, (3, 2), head=True)
    assert_is_matrix(backend, K, np.c_[differences((2, 2)), np.zeros((8, 2))])


@on_every_grid
def test_differences_match_their_matrix(backend, shape):
    K = Differences(space_of(backend), shape)
    assert_is_matrix(backend, K, differences(shape), batches=[(), (2, 3)])


@given(shape=st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple))
def test_differences_match_their_matrix_through_kernels_and_bound_its_spectrum(shape):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XPDIFF_KERNELS", "always")
        K = Differences(SPACE, shape)
    assert_is_matrix(BACKENDS["numpy"](), K, differences(shape))
    assert np.linalg.norm(differences(shape), 2) ** 2 <= K.spectrum(np.ones(shape))[1]


@pytest.mark.parametrize("intercept", [False, True])
def test_dense_data_matches_its_matrix(backend, intercept):
    K, w = DenseMatrix(space_of(backend), backend(A)), np.arange(1.0, 10)
    K, matrix = (WithIntercept(K), A_AND_ONES) if intercept else (K, A)
    assert_is_matrix(backend, K, matrix)
    assert_is_gram(backend, K, Curvature(backend(w)), matrix.T * w @ matrix)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_matrix_for_each_class_matches_a_kronecker_product(backend, intercept):
    rng, K = np.random.default_rng(0), DenseMatrix(space_of(backend), backend(A))
    K, matrix = (PerClass(WithIntercept(K), 3), A_AND_ONES) if intercept else (PerClass(K, 3), A)
    whole = np.einsum("kl,ij->kijl", np.eye(3), matrix).reshape(27, -1)
    v, r = rng.standard_normal((2, *K.shape)), rng.standard_normal((2, 3, 9))
    # The transpose is only for slopes, which sum to zero over the classes.
    r -= r.mean(axis=1, keepdims=True)
    image, back = backend.host(K.apply(backend(v))), backend.host(K.transpose(backend(r)))
    assert_close(image, v.reshape(2, -1) @ whole.T, backend.tolerance / 20)
    assert_close(back, r.reshape(2, -1) @ whole, backend.tolerance / 20)
    assert np.vdot(image, r) == pytest.approx(np.vdot(v, back), rel=backend.tolerance)
    p, w = softmax(rng.standard_normal((3, 9)), axis=0), rng.random(9)
    W = block_diag(*(c * (np.diag(q) - np.outer(q, q)) for c, q in zip(w, p.T, strict=True)))
    by_sample = np.kron(matrix, np.eye(3))
    covariance = Covariance(backend(w * p), backend(p))
    assert_is_gram(backend, K, covariance, by_sample.T @ W @ by_sample)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("name", "bands"), [("numpy", 1), ("numpy", 3), ("cupy", 1)])
def test_sparse_bands_match_their_matrix(monkeypatch, name, bands, intercept):
    monkeypatch.setattr("xpdiff._linalg.sparse.thread_count", lambda: bands)
    monkeypatch.setattr("xpdiff._linalg.sparse._LEAST_ENTRIES_PER_THREAD", 1)
    backend, matrix, w = BACKENDS[name](), A * (A > 0), np.arange(1.0, 10)
    K = SparseMatrix(space_of(backend), xd.to_backend(sp.csr_array(matrix), name))
    assert K.sum_over_bands(lambda rows, band: 1) == bands
    if intercept:
        K, matrix = WithIntercept(K), np.c_[matrix, np.ones(9)]
    assert_is_matrix(backend, K, matrix)
    assert_is_gram(backend, K, Curvature(backend(w)), matrix.T * w @ matrix)


def test_a_rounded_operator_matches_its_matrix_in_single_precision(backend):
    space = space_of(backend)
    K = Rounded(space, DenseMatrix(space.single, space.single.asarray(A)))
    assert_is_matrix(backend, K, A, tolerance=1e-6)
    w, v = np.arange(1.0, 10), np.ones((2, 4))
    product = K.sandwich(Curvature(space.single.asarray(w)), backend(v))
    assert_close(backend.host(product), v @ A.T * w @ A, 1e-6)


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_a_rounded_operator_takes_vectors_beyond_the_range_of_single_precision(scale):
    K = Rounded(SPACE, DenseMatrix(SPACE.single, A.astype(np.float32)))
    assert_close(K.apply(np.full(4, scale)), scale * A.sum(axis=1), 1e-6)
    assert_close(K.transpose(np.full(9, scale)), scale * A.sum(axis=0), 1e-6)


@on_every_grid
def test_the_stencil_matches_the_dense_hessian(backend, shape):
    x, weight, *v = np.random.default_rng(0).random((4, *shape))
    truth, v = tv_hessian(x, weight, 0.3), np.stack(v)
    objective = Bound.of(terms.SmoothTV(backend(weight), 0.3), None, backend(x)).objective
    stencil, tolerance = objective.at(backend(x)).jacobian, backend.tolerance / 20
    assert_close(backend.host(stencil.apply(backend(v))), v.reshape(2, -1) @ truth, tolerance)
    assert_close(backend.host(stencil.diagonal()), np.diag(truth), tolerance)


@on_every_backend("shape", [(5, 6), (1, 12), (3, 2, 4)], on_jax=[(5, 6)])
def test_the_polynomial_is_chebyshevs_in_the_dense_hessian(monkeypatch, backend, shape):
    monkeypatch.setattr("xpdiff._linalg.precondition._LEAST_POLYNOMIAL_PIXELS", 0)
    x, weight = np.random.default_rng(0).random((2, *shape))
    problem = terms.Distance(backend(x)) + terms.SmoothTV(backend(weight), 0.3)
    hessian = Bound.of(problem, None).objective.at(backend(x)).jacobian
    inverse = Preconditioners().build(hessian, Effort.DRAFT)
    found = backend.host(inverse.apply(backend(np.eye(x.size).reshape(-1, *shape))))

    H = np.eye(x.size) + tv_hessian(x, weight, 0.3)
    scale = np.outer(np.diag(H), np.diag(H)) ** -0.5
    values, vectors = np.linalg.eigh(scale * H)
    high = 1 + sum(length > 1 for length in shape)
    residual = np.polynomial.Chebyshev.basis(9, domain=[high / 64, high])
    truth = scale * (vectors * (1 - residual(values) / residual(0)) / values @ vectors.T)
    assert_close(found, truth, 1e-5)


@pytest.fixture(params=["cupy", "strict-device1"])
def device(request):
    return BACKENDS[request.param]()


@pytest.mark.parametrize("intercept", [False, True])
def test_a_device_multiplies_in_single_precision_at_no_cost_in_accuracy(
    monkeypatch, device, intercept
):
    monkeypatch.setattr("xpdiff._linalg.dense._LARGE_ENTRIES", 0)
    f, r = RidgeLogistic.random(rows=2000, columns=110), np.ones(110 + intercept)
    problem = terms.Logistic(device(f.A), device(f.b), intercept=intercept) + terms.Ridge(U)
    dtypes, sandwich = [], Rounded.sandwich

    def spy(K, W, v):
        dtypes.append((K.single.inner if intercept else K.single).array.dtype)
        return sandwich(K, W, v)

    monkeypatch.setattr(Rounded, "sandwich", spy)
    with _counting.timed_products() as products:
        value = xd.vjp(problem, device(f.u), device(r), rtol=1e-11).value
    assert len(dtypes) > len(products) / 2
    assert all(dtype == space_of(device).xp.float32 for dtype in dtypes)
    if intercept:
        f = RidgeLogistic(np.c_[f.A, np.ones(2000)], f.b, np.r_[f.u, 0])
    assert relative_error(device.host(value), (r @ f.jacobian())[:110]) < 1e-11


def test_sparse_data_on_cupy_has_a_single_precision_copy_too(monkeypatch):
    monkeypatch.setattr("xpdiff._linalg.sparse._LEAST_ENTRIES_PER_THREAD", 1)
    backend = BACKENDS["cupy"]()
    K = SparseMatrix(space_of(backend), xd.to_backend(sp.csr_array(A), "cupy"))
    assert (K.rough.single.matrix.dtype, K.matrix.dtype) == (np.float32, np.float64)
    assert_is_matrix(backend, K.rough, A, tolerance=1e-6)


@pytest.fixture(params=_counting.DEVICES)
def counted_device(request):
    if request.param == "CuPy stand-in" and not ON_STAND_IN:
        pytest.skip("The CuPy stand-in is not in use")
    return _counting.DEVICES[request.param]()


def test_cg_on_a_device_reads_far_less_often_than_it_multiplies(counted_device):
    """A stiff signal has no preconditioner but its diagonal, so nearly all the work is CG's."""
    signal = counted_device.move(np.random.default_rng(0).random(2500))
    problem = terms.Distance(signal) + terms.SmoothTV(U, 1.0)
    with _counting.timed_products() as products:
        reads = counted_device.reads(lambda: xd.vjp(problem, 1000.0, signal, rtol=1e-6))
    assert 0 < reads < len(products) / 5


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("tall", {"rows": 5000, "cols": 120}),
        ("cleaning", {"rows": 1000, "cols": 40, "classes": 4}),
        ("denoise", {"side": 64}),
    ],
)
def test_a_device_takes_about_numpys_products(counted_device, name, sizes):
    data = getattr(workloads, name)(**sizes)
    moved = {key: counted_device.move(a) for key, a in data.items() if hasattr(a, "shape")}
    with _counting.timed_products() as on_host:
        expected = hypergradients.reach(name, data).value
    with _counting.timed_products() as on_device:
        found = hypergradients.reach(name, data | moved).value
    assert 0 < len(on_device) <= 1.5 * len(on_host)
    assert relative_error(xd.to_backend(found, "numpy"), expected) < 2e-6
