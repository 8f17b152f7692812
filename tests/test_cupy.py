"""Where CuPy differs from NumPy. These run on a GPU if there is one, and else on the stand-in."""

import dask.array as da
import joblib
import numpy as np
import pytest
import scipy.sparse
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

import xpdiff as xd
from tests.backends import ON_STAND_IN
from xpdiff import Param, solvers, tapes, terms
from xpdiff.dask import Sharded
from xpdiff.sklearn import (
    TunedLasso,
    TunedLogisticRegression,
    TunedPoissonRegressor,
    TunedRidge,
    TunedSparseGroupLasso,
    _table,
)

cupy = pytest.importorskip("cupy")
if not cupy.is_available():
    pytest.skip("No GPU.", allow_module_level=True)
if ON_STAND_IN:
    from cupy_stand_in import counting

counts_calls = pytest.mark.skipif(not ON_STAND_IN, reason="Only the stand-in counts.")
needs_two_gpus = pytest.mark.skipif(cupy.cuda.runtime.getDeviceCount() < 2, reason="One GPU.")

RNG = np.random.default_rng(0)
A = RNG.standard_normal((120, 8)) * (RNG.random((120, 8)) < 0.6)
Y = A @ np.linspace(-1, 1, 8) + RNG.standard_normal(120)
WEIGHTS, U = RNG.uniform(0.5, 2, 120), np.linspace(1, 3, 8)
RIDGE = terms.Ridge(Param("u"))
FORMS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix], ids=["dense", "csr"])
HEAVY_BALL = {"solver": solvers.HeavyBall(0.005, 0.3), "steps": 30}


def gpu(value):
    return xd.to_backend(value, "cupy")


def ridge_jacobian(matrix=A):
    inverse = np.linalg.inv(matrix.T @ matrix + np.diag(U))
    return -inverse * (inverse @ matrix.T @ Y)


def ridge(matrix):
    return terms.LeastSquares(matrix, gpu(Y)) + RIDGE


def unsorted():
    """A as a CSR matrix whose rows run backwards."""
    flipped = scipy.sparse.csr_matrix(A[:, ::-1])
    return scipy.sparse.csr_matrix((flipped.data, 7 - flipped.indices, flipped.indptr), A.shape)


class Operator:
    def __init__(self, matrix):
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype

    def matvec(self, v):
        return self.matrix @ v

    def rmatvec(self, r):
        return self.matrix.T @ r


# Solving


@pytest.mark.parametrize("mode", [None, xd.Inexact(solvers.Direct())], ids=repr)
@pytest.mark.parametrize(("coupling", "defect"), [(2.0, "negative curvature"), (1.0, "singular")])
def test_a_hessian_that_is_not_definite_is_refused(coupling, defect, mode):
    hessian, push = gpu(np.array([[1, coupling], [coupling, 1]])), gpu(np.array([1.0, 0.0]))
    problem = terms.from_derivatives(
        grad=lambda x, u: hessian @ x - u * push,
        hvp=lambda x, u, v: hessian @ v,
        mixed=lambda x, u, du: -du * push,
    )
    with pytest.raises(xd.XpdiffError, match=defect):
        xd.jacobian(problem, 0.0, mode, x0=cupy.zeros(2))


@counts_calls
def test_a_strided_matrix_is_not_copied_at_each_product():
    problem = ridge(gpu(np.repeat(A, 2, axis=1))[:, ::2])
    with counting() as counts:
        result = xd.jacobian(problem, gpu(U))
        xd.solve(problem, gpu(U), **HEAVY_BALL)
    assert_allclose(result.value.get(), ridge_jacobian(), atol=1e-9)
    assert counts.products[8, 120] >= 30
    assert counts.strided_copies == 0


def test_a_replay_on_a_sparse_matrix_gives_the_same_bits():
    problem, u = ridge(gpu(scipy.sparse.csr_matrix(A))), gpu(U)
    stored, replayed = (
        xd.vjp(problem, u, u, xd.Exact(tape=tape), **HEAVY_BALL).value.get()
        for tape in (tapes.Memory(), tapes.Checkpoints(3))
    )
    assert_array_equal(stored, replayed)


@counts_calls
@pytest.mark.parametrize("penalty", [RIDGE, terms.L1(Param("u"))], ids=["ridge", "lasso"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_no_sparse_product_adds_in_an_open_order(form, penalty):
    matrix = gpu(scipy.sparse.csr_matrix(A)).asformat(form)
    with counting() as counts:
        result = xd.jacobian(terms.LeastSquares(matrix, gpu(Y)) + penalty, gpu(5 * U))
    expected = xd.jacobian(terms.LeastSquares(A, Y) + penalty, 5 * U)
    assert_allclose(result.value.get(), expected.value, atol=1e-8)
    assert counts.products.total() > 0
    assert counts.unordered_products == 0


def test_unsorted_indices_are_left_as_they_are():
    host, matrix = unsorted(), gpu(unsorted())
    assert_allclose(xd.jacobian(ridge(matrix), gpu(U)).value.get(), ridge_jacobian(), atol=1e-8)
    TunedRidge().fit(matrix, Y).predict(matrix)
    assert_array_equal(matrix.indices.get(), host.indices)
    assert_array_equal(matrix.data.get(), host.data)


@pytest.mark.parametrize("moved", ["matrix", "problem"])
def test_a_tape_of_a_matrix_with_unsorted_indices_opens_again(moved, tmp_path):
    on_host = terms.LeastSquares(unsorted(), Y) + RIDGE
    problem, u = ridge(gpu(unsorted())) if moved == "matrix" else gpu(on_host), gpu(U)
    first, again = (
        xd.vjp(problem, u, u, xd.Exact(tape=tapes.HDF5(tmp_path / "tape")), **HEAVY_BALL)
        for _ in range(2)
    )
    assert_array_equal(first.value.get(), again.value.get())


def test_an_operator_on_the_gpu_decides_where_lists_go():
    problem = terms.LeastSquares(Operator(gpu(A)), Y.tolist()) + RIDGE
    assert_allclose(xd.jacobian(problem, U.tolist()).value.get(), ridge_jacobian(), atol=1e-8)


@pytest.mark.parametrize(("matrix", "y"), [(gpu, np.asarray), (np.asarray, gpu)])
def test_an_operator_on_another_library_is_named(matrix, y):
    with pytest.raises(xd.InputError, match=r"\bA\b"):
        xd.solve(terms.LeastSquares(Operator(matrix(A)), y(Y)) + RIDGE, U.tolist())


# A second GPU


CALLS = {
    "solve": lambda problem, u, outer: xd.solve(problem, u).x,
    "jacobian": lambda problem, u, outer: xd.jacobian(problem, u).value,
    "jvp": lambda problem, u, outer: xd.jvp(problem, u, u).value,
    "vjp": lambda problem, u, outer: xd.vjp(problem, u, u, xd.Exact(), **HEAVY_BALL).value,
    "hypergradient": lambda problem, u, outer: xd.hypergradient(problem, u, outer).value,
    "tune": lambda problem, u, outer: xd.tune(problem, u, outer, max_steps=2).u,
}


@needs_two_gpus
@FORMS
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_run_follows_its_arrays_to_another_gpu(call, form):
    def run(train, test, y, labels, weights, u):
        problem = terms.Logistic(train, labels, weights) + RIDGE
        return call(problem, u, terms.LeastSquares(test, y))

    inputs = (form(A[:80]), form(A[80:]), Y[80:], Y[:80] > 0, WEIGHTS[:80], U)
    with cupy.cuda.Device(1):
        moved = [gpu(each) for each in inputs]
    result = run(*moved)
    assert (result.device.id, cupy.cuda.Device().id) == (1, 0)
    assert_allclose(result.get(), run(*inputs), rtol=1e-5, atol=1e-9)


@needs_two_gpus
def test_arrays_on_two_gpus_are_refused():
    with cupy.cuda.Device(1):
        matrix = gpu(A)
    with pytest.raises(xd.InputError, match=r"Device 1.*Device 0"):
        xd.solve(ridge(matrix), U.tolist())


@pytest.mark.parametrize("device", [0, pytest.param(1, marks=needs_two_gpus)])
def test_a_tape_is_held_to_the_memory_left_on_its_gpu(device):
    pool = cupy.get_default_memory_pool()
    with cupy.cuda.Device(device):
        u = cupy.ones(10_000)
        problem = terms.Distance(u) + RIDGE
        pool.free_all_blocks()
        pool.set_limit(pool.used_bytes() + 50_000_000)
    try:
        with pytest.raises(xd.XpdiffError, match=r"takes 80.2 MB .* (49\.\d|50) MB is available"):
            xd.vjp(problem, u, u, xd.Exact(), solver=solvers.GradientDescent(0.1), steps=1000)
    finally:
        with cupy.cuda.Device(device):
            pool.set_limit(0)


@counts_calls
def test_memory_that_the_pool_has_kept_counts_as_free():
    cupy.empty(10**9)
    u = cupy.ones(10_000)
    free, total = u.device.mem_info
    assert free < total - 7e9
    with pytest.raises(xd.XpdiffError, match=f"and {total / 1e9:.3g} GB is available"):
        xd.vjp(terms.Distance(u) + RIDGE, u, u, xd.Exact(), **HEAVY_BALL | {"steps": 10**6})


# Estimators


@counts_calls
@FORMS
@pytest.mark.parametrize("copies_folds", [True, False])
def test_an_estimator_uploads_its_data_once(copies_folds, form, monkeypatch):
    monkeypatch.setattr(_table, "_MOST_DENSIFIED", 0)
    if not copies_folds:
        monkeypatch.setattr(_table, "_MOST_COPIED_BYTES", 0)
    rng = np.random.default_rng(1)
    X = rng.standard_normal((1500, 60))
    X, y = form(X), X[:, 0] + rng.standard_normal(1500)
    with counting() as once:
        gpu(X)
    with counting() as fit:
        model = TunedRidge(tol=0.1, backend="cupy").fit(X, y)
    # The rest is each fold's targets, weights and indices.
    assert once.uploaded_bytes <= fit.uploaded_bytes < 2 * once.uploaded_bytes
    assert_allclose(model.coef_, TunedRidge(tol=0.1).fit(X, y).coef_, atol=1e-5)


@FORMS
@pytest.mark.parametrize("device", [0, pytest.param(1, marks=needs_two_gpus)])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (TunedRidge(cv=GroupKFold(3), n_jobs=2), Y),
        (TunedLasso(cv=GroupKFold(2), tol=0.1), Y),
        (TunedLogisticRegression(cv=GroupKFold(2), tol=0.1), np.digitize(Y, [-1, 1])),
        (TunedRidge(cv="loo"), Y),
        (TunedRidge(cv="evidence"), Y),
        (TunedLogisticRegression(cv="loo"), Y > 0),
        (TunedPoissonRegressor(cv=GroupKFold(2), tol=0.1), np.round(np.exp(Y / 3))),
        (TunedSparseGroupLasso(groups=np.arange(8) // 2, cv=GroupKFold(2), tol=0.1), Y),
    ],
    ids=["ridge", "lasso", "softmax", "loo", "evidence", "logistic", "poisson", "groups"],
)
def test_an_estimator_takes_data_on_a_gpu(model, y, device, form, monkeypatch):
    monkeypatch.setattr(_table, "_MOST_DENSIFIED", 0)
    data = (form(A.astype(np.float32)), y, WEIGHTS, np.arange(120) % 7)
    with cupy.cuda.Device(device):
        moved = [gpu(each) for each in data]
    with joblib.parallel_config(backend="threading"):
        expected, fitted = clone(model).fit(*data), clone(model).fit(*moved)
    assert_allclose(fitted.coef_, expected.coef_, atol=1e-4)
    assert_allclose(fitted.predict(moved[0]), expected.predict(data[0]), atol=1e-3)
    assert fitted.score(*moved[:3]) == pytest.approx(expected.score(*data[:3]), abs=1e-4)


@counts_calls
@FORMS
def test_data_on_a_gpu_is_fitted_and_scored_there(form):
    X = gpu(form(A))
    with counting() as fit:
        model = TunedRidge().fit(X, Y)
    with counting() as predict:
        model.predict(X)
    assert fit.products.total() > 0
    assert predict.downloaded_bytes < 1.1 * Y.nbytes


@pytest.mark.parametrize(
    ("X", "message"),
    [(A[:, :3], "has 3 features"), (A[0], "one row a sample"), (A * np.nan, "not finite")],
)
def test_bad_data_on_a_gpu_is_not_predicted(X, message):
    with pytest.raises(ValueError, match=message):
        TunedRidge().fit(A, Y).predict(gpu(X))


# Dask


@pytest.fixture(scope="module")
def client():
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(
        processes=False, protocol="tcp://", host="127.0.0.1", scheduler_kwargs=quiet
    ) as made:
        yield made


def in_blocks(array):
    return da.from_array(array, chunks=(50, -1)[: array.ndim])


def in_gpu_blocks(array):
    return in_blocks(array).map_blocks(cupy.asarray, dtype=array.dtype)


@pytest.mark.parametrize("matrix", [in_blocks, in_gpu_blocks])
@pytest.mark.parametrize("column", [gpu, np.asarray, in_gpu_blocks])
@pytest.mark.parametrize(("loss", "y"), [(terms.LeastSquares, Y), (terms.Logistic, Y > 0)])
def test_shards_take_targets_from_the_gpu_or_the_host(loss, y, column, matrix, client):
    sharded = Sharded(loss, matrix(A), column(y), column(WEIGHTS), client=client)
    expected = xd.jacobian(loss(A, y, WEIGHTS) + RIDGE, U).value
    assert_allclose(xd.jacobian(sharded + RIDGE, U).value, expected, atol=1e-9)
