"""A sharded term against the local one, on a cluster within this process."""

import gc
import pickle
import subprocess
import sys
import time
import weakref
from functools import partial

import array_api_strict as strict
import dask.array as da
import joblib
import numpy as np
import pytest
import scipy.sparse
from distributed import Client

import xpdiff as xd
from xpdiff import Param, solvers, tapes, terms
from xpdiff._api.bound import Bound
from xpdiff.dask import Sharded, _cluster
from xpdiff.dask._shard import Shard

LOOPBACK = {
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
RNG = np.random.default_rng(0)
A, WEIGHTS = RNG.standard_normal((90, 4)), RNG.uniform(0.5, 2, 90)
SCORES = A @ [1.0, -0.5, 0.0, 0.2] + RNG.standard_normal(90)
# In this order, the first shard and the last each lack a class.
A, SCORES = A[np.argsort(SCORES)], np.sort(SCORES)
SIGNS = np.where(SCORES > 0, "yes", "no")
GRADES = np.array(["c", "a", "b"])[np.digitize(SCORES, [-0.5, 0.5])]
RIDGE, U = terms.Ridge(Param("u")), np.array([1.0, 2.0, 3.0, 4.0])


class LogCosh(terms.LinearLoss):
    def loss(self, xp, z, y):
        return xp.log(xp.cosh(z - y))

    def derivatives(self, xp, z, y):
        return xp.tanh(z - y), lambda: xp.cosh(z - y) ** -2


@pytest.fixture(scope="module", autouse=True)
def client():
    with Client(processes=False, n_workers=2, threads_per_worker=2, **LOOPBACK) as client:
        yield client


def both(loss, A, y, weights=None, **options):
    """The same loss in three shards, and in one piece."""
    blocks = da.from_array(A, chunks=(len(A) // 3, -1))
    return Sharded(loss, blocks, y, weights, **options), loss(A, y, weights, **options)


def from_rows(loss, *shards, **options):
    return Sharded.from_loaders(loss, [partial(tuple, rows) for rows in shards], **options)


def assert_agree(call, pair, rtol=1e-8):
    sharded, local = map(call, pair)
    assert np.linalg.norm(sharded - local) <= rtol * np.linalg.norm(local) > 0


@pytest.fixture(scope="module")
def logistic(client):
    return both(terms.Logistic, A, SIGNS)


@pytest.fixture
def trips(client, monkeypatch):
    """The questions put to the workers."""
    asked, run = [], client.run
    monkeypatch.setattr(client, "run", lambda *a, **k: asked.append(a[1]) or run(*a, **k))
    return asked


def hypergradient(loss, penalty=RIDGE, u=U, **run):
    return xd.hypergradient(loss + penalty, u, outer=loss, **{"rtol": 1e-9} | run).value


@pytest.mark.parametrize(
    ("loss", "y", "options"),
    [
        (terms.Logistic, SIGNS, {}),
        (terms.Softmax, GRADES, {}),
        (terms.Huber, SCORES, {"delta": 0.7}),
        (LogCosh, SCORES, {}),
    ],
    ids=["Logistic", "Softmax", "Huber", "your own"],
)
def test_losses_agree_with_weights_an_intercept_and_any_labels(loss, y, options):
    assert_agree(hypergradient, both(loss, A, y, WEIGHTS, intercept=True, **options))


@pytest.mark.parametrize(
    ("solver", "mode", "direction"),
    [
        (solvers.GradientDescent(0.02), xd.Exact(), "forward"),
        (solvers.HeavyBall(0.02, 0.3), xd.Exact(tapes.Checkpoints(2)), "reverse"),
        (solvers.HeavyBall(0.02, 0.3), xd.Inexact(), "reverse"),
        (solvers.LBFGS(), xd.Inexact(), "forward"),
    ],
)
def test_solvers_and_modes_agree(logistic, solver, mode, direction):
    run = {"solver": solver, "mode": mode, "direction": direction, "steps": 3}
    assert_agree(lambda loss: xd.jacobian(loss + RIDGE, U, **run).value, logistic, 1e-12)


def test_curvature_bounds_enclose_the_local_ones():
    pair = both(terms.LeastSquares, A, SCORES)
    (low, high), (least, largest) = (Bound.of(loss, None).objective.bounds() for loss in pair)
    assert 0 < low <= least < largest <= high < 2 * largest


def test_l1_agrees(logistic):
    assert 0 in xd.solve(logistic[1] + terms.L1(12.0), None).x
    assert_agree(partial(hypergradient, penalty=terms.L1(Param("u")), u=12.0), logistic)


@pytest.mark.parametrize(("loss", "classes"), [(terms.Logistic, 2), (terms.Softmax, 3)])
def test_a_sketch_keeps_cg_short_on_correlated_columns(loss, classes, trips):
    rng, columns = np.random.default_rng(1), 210 // classes
    wide = rng.standard_normal((3600, columns)) @ rng.standard_normal((columns, columns))
    pair = both(loss, wide, rng.integers(classes, size=3600), intercept=True)
    assert_agree(lambda loss: xd.solve(loss + RIDGE, 1.0, rtol=1e-4).x, pair, 2e-4)
    asked = [repr(question) for question in trips]
    assert any("'sketch'" in question for question in asked)
    assert not any("'hessian'" in question for question in asked)
    assert len(asked) < 50


def test_a_direct_newton_step_takes_two_round_trips(trips):
    # Not least squares, whose second step is all round-off, and may then be searched along.
    problem = both(terms.Logistic, A, SIGNS)[0] + RIDGE
    counts = []
    xd.solve(problem, U, steps=3, callback=lambda iterate: counts.append(len(trips)))
    assert 0 < counts[-1] - counts[-2] <= 2


def test_the_sum_follows_the_order_of_the_shards(monkeypatch):
    """In floating point, only this order of the three gradients gives 1."""
    loss = from_rows(terms.LeastSquares, *(([[1.0]], [y]) for y in (1e17, -1e17, 1.0)))
    step = partial(xd.solve, loss, None, solver=solvers.GradientDescent(1.0), steps=1)
    assert step().x == 1
    monkeypatch.setattr(_cluster, "_MOST_REPLY_BYTES", 16)
    assert step().x == 1


def test_a_tape_is_reused_for_the_same_rows_only(tmp_path):
    run = {"solver": solvers.GradientDescent(0.01), "steps": 2, "rtol": None}
    run["mode"] = xd.Exact(tapes.HDF5(tmp_path / "tape"))
    first, second = (hypergradient(both(terms.Logistic, A, SIGNS)[0], **run) for _ in range(2))
    assert first.tobytes() == second.tobytes()
    with pytest.raises(xd.XpdiffError, match="other data"):
        hypergradient(both(terms.Logistic, 2 * A, SIGNS)[0], **run)


def test_blocks_may_be_ragged_empty_or_of_unknown_size():
    keep = SCORES > 0
    blocks, mask = da.from_array(A, chunks=(20, 3)), da.from_array(keep, chunks=20)
    sharded = Sharded(terms.LeastSquares, blocks[mask], da.from_array(SCORES, 20)[mask], 2.0)
    assert repr(sharded) == f"Sharded(LeastSquares, <A: {A[keep].shape}>, shards=3)"
    assert_agree(hypergradient, (sharded, terms.LeastSquares(A[keep], SCORES[keep], 2.0)))


def test_loaders_may_return_sparse_rows():
    parts = [(scipy.sparse.csr_array(A[i::2]), SCORES[i::2], WEIGHTS[i::2]) for i in range(2)]
    pair = from_rows(terms.LeastSquares, *parts), terms.LeastSquares(A, SCORES, WEIGHTS)
    assert_agree(hypergradient, pair)


def test_the_rows_set_the_dtype_and_u_the_library():
    loss = both(terms.Logistic, A.astype(np.float32), SIGNS)[0]
    assert hypergradient(loss, u=1.0, rtol=1e-3).dtype == np.float32
    assert hypergradient(loss, u=strict.asarray(U), rtol=1e-3).dtype == strict.float64


def tuned(problems, outers, **options):
    return xd.tune([loss + RIDGE for loss in problems], 1.0, outers, max_steps=1, **options).u


def test_local_folds_run_on_joblibs_dask_backend(client):
    halves = [terms.Logistic(A[i::2], SIGNS[i::2]) for i in range(2)]
    executed = [worker.state.executed_count for worker in client.cluster.workers.values()]
    with joblib.parallel_config("dask"):
        u = tuned(halves, halves[::-1], n_jobs=2)
    assert u == tuned(halves, halves[::-1]) != 1
    assert [w.state.executed_count for w in client.cluster.workers.values()] != executed


def test_sharded_folds_run_on_joblibs_dask_backend():
    sharded, local = zip(
        *(both(terms.LeastSquares, A[i::2], SCORES[i::2]) for i in range(2)), strict=True
    )
    with joblib.parallel_config("dask"):
        u = tuned(sharded, local[::-1], n_jobs=2)
    assert u == pytest.approx(tuned(local, local[::-1]), rel=1e-8)


def test_a_copy_with_no_client_connects_for_as_long_as_it_lives(logistic, monkeypatch):
    monkeypatch.setattr(_cluster, "current_client", lambda: None)
    copy = pickle.loads(pickle.dumps(logistic[0]))
    assert_agree(lambda loss: xd.solve(loss, None, steps=1).x, (copy, logistic[1]))
    borrower = copy._shards._client
    del copy
    gc.collect()
    assert borrower.status == "closed"


def test_workers_keep_a_few_points_and_free_the_rows_with_the_term(client):
    def held():
        stores = [worker.data for worker in client.cluster.workers.values()]
        return {each for store in stores for each in store.values() if isinstance(each, Shard)}

    others = held()
    loss = from_rows(terms.Logistic, (A, SIGNS))
    xd.solve(loss, None, solver=solvers.GradientDescent(0.01), steps=8)
    assert {len(shard._points._values) for shard in held() - others} == {3}
    shards = [weakref.ref(shard) for shard in held() - others]
    del loss
    gc.collect()
    deadline = time.monotonic() + 60
    while any(shard() for shard in shards) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not any(shard() for shard in shards)


def test_unaligned_rows_are_copied():
    unaligned = np.frombuffer(b"." + A.tobytes(), offset=1).reshape(A.shape)
    assert not unaligned.flags.aligned
    assert Shard(terms.Logistic(unaligned, SIGNS))._term._matrix.array.flags.aligned


BLOCKS, GOOD = da.from_array(A, chunks=(30, -1)), (A, SCORES)
SQUARES = terms.LeastSquares


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SQUARES(BLOCKS, SCORES), "Dask array.*xpdiff.dask.Sharded"),
        (lambda: Sharded(SQUARES(*GOOD), BLOCKS, SCORES), "must be the class"),
        (lambda: Sharded(SQUARES, A, SCORES), "A must be a Dask array"),
        (lambda: Sharded(SQUARES, BLOCKS[:, 0], SCORES), "A must be a matrix"),
        (lambda: Sharded(SQUARES, BLOCKS, SCORES[1:]), r"\(89,\), but A has 90 rows"),
        (lambda: Sharded(SQUARES, BLOCKS[BLOCKS[:, 0] > 0], SCORES), "compute_chunk_sizes"),
        (lambda: Sharded(SQUARES, BLOCKS, SCORES, Param("w")), "weights cannot be a Param"),
        (lambda: Sharded(SQUARES, BLOCKS, SCORES, client="x"), "distributed.Client, not 'x'"),
        (lambda: Sharded.from_loaders(SQUARES, [GOOD]), "Loader 0 must be a function"),
        (lambda: Sharded.from_loaders(SQUARES, [list]), "Shard 0.*must return"),
        (lambda: Sharded.from_loaders(SQUARES, [lambda: 1 / 0]), "Shard 0.*ZeroDivisionError"),
        (lambda: from_rows(SQUARES), "no shard has any"),
        (lambda: from_rows(SQUARES, GOOD, (A * np.nan, SCORES)), "Shard 1.*A is not finite"),
        (lambda: from_rows(SQUARES, GOOD, (A[:, 1:], SCORES)), "Shard 1 has 3 columns"),
        (lambda: from_rows(terms.Logistic, (A, SIGNS), (A, SCORES > 0)), "labels differently"),
        (lambda: xd.solve(from_rows(SQUARES, (A, SCORES[1:])), None), "Shard 0.*y has shape"),
        (
            lambda: xd.solve(from_rows(terms.Logistic, (A, SIGNS), (A[:1], ["maybe"])), None),
            "takes two classes",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(xd.XpdiffError, match=message):
        make()


def test_importing_without_dask_names_the_extra():
    code = "import sys; sys.modules['distributed'] = None; import xpdiff.dask"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "xpdiff[dask]"' in ended.stderr


SHARES = RNG.dirichlet(np.ones(3), 90)


@pytest.mark.parametrize(
    ("loss", "y", "options"),
    [
        (terms.Poisson, np.abs(SCORES).round(), {"offset": np.log(WEIGHTS)}),
        (terms.Logistic, SHARES[:, 0], {"offset": 0.5, "soft": True}),
        (terms.Softmax, SHARES, {"offset": SHARES[::-1], "soft": True}),
    ],
)
def test_offsets_and_soft_labels_are_split_with_the_rows(loss, y, options):
    sharded, local = (xd.jacobian(term + RIDGE, U).value for term in both(loss, A, y, **options))
    np.testing.assert_allclose(sharded, local, atol=1e-8)
