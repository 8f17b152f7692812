"""Batches, against dense solves and against each problem's own single solve."""

import re
import warnings
from operator import itemgetter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import xpdiff as xd
from tests.backends import BACKENDS, ON_STAND_IN
from tests.problems import MODES, RidgeLogistic, relative_error
from xpdiff import Batch, Param, solvers
from xpdiff import terms as T
from xpdiff._api import batch as batching

U = Param("u")
COUNT = 3
GROUPS = [1, 0, 1, 2, 0]


def sample(count=COUNT, rows=24, columns=5, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((count, rows, columns))
    y = A[..., 0] - A[..., -1] + rng.standard_normal((count, rows))
    return SimpleNamespace(
        A=A,
        y=y,
        Y=rng.standard_normal((count, rows, 2)),
        b=1 * (y > 0),
        classes=rng.permuted(np.tile(np.arange(rows) % 3, (count, 1)), axis=1),
        counts=rng.poisson(1.5, (count, rows)),
        w=rng.uniform(0.5, 2, (count, rows)),
        image=rng.standard_normal((count, 4, 5)),
        one=rng.uniform(0.5, 2, count),
        each=rng.uniform(0.5, 2, (count, columns)),
        three=rng.uniform(1, 6, (count, 3)),
    )


D, WIDE, TALL = sample(), sample(rows=6, columns=14), sample(rows=1100, columns=101)
SQUARE = sample(rows=130, columns=110)
SPARSE = scipy.sparse.csr_array(D.A[0] * (np.abs(D.A[0]) > 0.5))


def ridge(loss, d=D, y="y", **more):
    return lambda B: (loss(B(d.A), B(getattr(d, y)), **more) + T.Ridge(U), B(d.one))


def squares(B, d=D, **more):
    return T.LeastSquares(B(d.A), B(d.y), **more)


# Each gives a problem and its u, where B either marks a batch or picks one problem of it.
CASES = {
    "least squares": ridge(T.LeastSquares),
    "logistic": ridge(T.Logistic, y="b", intercept=True),
    "hinge": ridge(T.SquaredHinge, y="b"),
    "huber": ridge(T.Huber, delta=0.7, intercept=True),
    "poisson": ridge(T.Poisson, y="counts"),
    "softmax": ridge(T.Softmax, y="classes"),
    "softmax intercept": ridge(T.Softmax, y="classes", intercept=True),
    "several targets": ridge(T.LeastSquares, y="Y", intercept=True),
    "wide": ridge(T.Logistic, WIDE, "b"),
    "wide intercept": ridge(T.LeastSquares, WIDE, intercept=True),
    "wide softmax": ridge(T.Softmax, WIDE, "classes"),
    "wide softmax intercept": ridge(T.Softmax, WIDE, "classes", intercept=True),
    "wide targets": ridge(T.Huber, WIDE, "Y"),
    "tall": ridge(T.Logistic, TALL, "b"),
    "tall softmax": ridge(T.Softmax, sample(rows=400, columns=34), "classes", intercept=True),
    "square": ridge(T.LeastSquares, SQUARE),
    "many targets": ridge(T.LeastSquares, sample(rows=80, columns=55), "Y"),
    "groups": lambda B: (squares(B) + T.Ridge(U, groups=GROUPS), B(D.three)),
    "weights": lambda B: (T.Logistic(B(D.A), B(D.b), U) + T.Ridge(B(D.each)), B(D.w)),
    "targets": lambda B: (T.Huber(D.A[0], U, B(D.w)) + T.Ridge(0.1), B(D.y)),
    "features": lambda B: (T.Softmax(U, B(WIDE.classes)) + T.Ridge(0.5), B(WIDE.A)),
    "delta": lambda B: (T.Huber(B(D.A), B(D.y), delta=U / 2), B(D.one)),
    "factor": lambda B: (U * T.Logistic(B(D.A), B(D.b)) + T.Ridge(1.0), B(D.one)),
    "quadratic": lambda B: (T.Distance(B(D.each)) + T.Quadratic(B(D.A), U), B(D.w)),
    "sparse": lambda B: (T.Logistic(SPARSE, B(D.b), intercept=True) + T.Ridge(U), B(D.each)),
    "sparse softmax": lambda B: (T.Softmax(SPARSE, B(D.classes)) + T.Ridge(U), B(D.one)),
    "operator": lambda B: (T.Huber(aslinearoperator(D.A[0]), B(D.y)) + T.Ridge(U), B(D.one)),
    "tv": lambda B: (T.Distance(B(D.image)) + T.SmoothTV(U, 0.1), B(D.one / 4)),
    "tv eps": lambda B: (T.Distance(B(D.y)) + T.SmoothTV(0.5, U), B(D.one / 4)),
    "tv large": lambda B: (T.Distance(B(SQUARE.A[:, :11, :12])) + T.SmoothTV(U, 1), B(D.one)),
    "tv intercept": lambda B: (squares(B, intercept=True) + T.SmoothTV(U, 0.1), B(D.one)),
    "lasso": lambda B: (squares(B, intercept=True) + T.L1(U), B(3 * D.each)),
    "wide lasso": lambda B: (squares(B, WIDE) + T.L1(U), B(D.one)),
    "large lasso": lambda B: (squares(B, SQUARE) + T.L1(U), B(40 * D.one)),
    "elastic net": lambda B: (T.Logistic(B(D.A), B(D.b)) + T.L1(U) + T.Ridge(U), B(D.one)),
    "sparse lasso": lambda B: (T.LeastSquares(SPARSE, B(D.y)) + T.L1(U), B(3 * D.one)),
    "softmax lasso": lambda B: (T.Softmax(B(D.A), B(D.classes)) + T.L1(U), B(D.one)),
    "group lasso": lambda B: (squares(B) + T.GroupL1(U, groups=GROUPS), B(2 * D.three)),
    "box": lambda B: (squares(B) + T.Box(-U, B(D.one)), B(D.each / 3)),
    "not negative": lambda B: (squares(B) + T.Ridge(U) + T.Box(0), B(D.one)),
    "boxed lasso": lambda B: (squares(B) + T.L1(U) + T.Box(-0.6, 0.6), B(3 * D.one)),
    "boxed tv": lambda B: (
        T.Distance(B(D.image)) + T.SmoothTV(U, 0.1) + T.Box(-0.4, 0.4),
        B(D.one / 4),
    ),
}


@pytest.fixture
def alone(monkeypatch):
    """The indices that the whole-array run has flagged."""
    indices, solve = [], batching._alone

    def record(bound, index, *rest):
        indices.append(index)
        return solve(bound, index, *rest)

    monkeypatch.setattr(batching, "_alone", record)
    return indices


def assert_each_close(values, truths, rtol):
    assert np.shape(values) == np.shape(truths)
    for value, truth in zip(values, truths, strict=True):
        assert np.linalg.norm(np.ravel(value - truth)) <= rtol * np.linalg.norm(np.ravel(truth))


def singly(case, call, **run):
    return [call(*case(itemgetter(k)), **run) for k in range(COUNT)]


def noise(shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def dense_ridge(A, y, u):
    """x* and dx*/du for one weight a problem."""
    H = A.mT @ A + np.reshape(u, (-1, 1, 1)) * np.eye(A.shape[-1])
    x = np.linalg.solve(H, A.mT @ y[..., None])
    return x[..., 0], -np.linalg.solve(H, x)[..., 0]


def flagged(record):
    (warning,) = record
    lists = re.findall(r"At ind\w+ ([\d, ]+)", str(warning.message))
    return sorted(int(k) for each in lists for k in each.split(","))


# Every term, call, backend and mode


@pytest.mark.parametrize("name", CASES)
def test_every_call_matches_the_single_solves_without_falling_back_on_them(name, alone):
    singles = singly(CASES[name], xd.jacobian, rtol=1e-9)
    x, J = np.stack([s.solution.x for s in singles]), np.stack([s.value for s in singles])
    problem, u = CASES[name](Batch)
    du, r, rtol = noise(u.array.shape), noise(x.shape), 1e-7
    matrices = J.reshape(COUNT, x[0].size, -1)

    def pulled(r):
        return (r.reshape(COUNT, 1, -1) @ matrices).reshape(du.shape)

    # The large cases are there for their linear solvers, which one call each way covers.
    if x[0].size < 100:
        assert_each_close(xd.solve(problem, u, rtol=rtol).x, x, rtol)
        pushed = (matrices @ du.reshape(COUNT, -1, 1)).reshape(x.shape)
        assert_each_close(xd.jvp(problem, u, Batch(du), rtol=rtol).value, pushed, rtol)
        assert_each_close(xd.vjp(problem, u, Batch(r), rtol=rtol).value, pulled(r), rtol)
    assert_each_close(xd.jacobian(problem, u, rtol=rtol).value, J, rtol)
    result = xd.hypergradient(problem, u, T.Distance(Batch(r)), rtol=rtol)
    assert_each_close(result.value, pulled(x - r), rtol)
    assert result.loss == pytest.approx(np.sum((x - r) ** 2) / 2, rel=1e-6)
    assert result.statuses == result.solution.statuses == ("converged",) * COUNT
    assert not alone


def on(backend, pick=Batch):
    return lambda array: pick(backend(array))


# JAX compiles each operation for each shape, which takes seconds.
but_jax = pytest.mark.parametrize("backend", [b for b in BACKENDS if b != "jax"], indirect=True)
PORTABLE = "softmax intercept", "square", "wide intercept", "boxed tv", "group lasso"


def test_every_backend_keeps_its_arrays_and_matches_numpy(backend, request, alone):
    is_jax, rtol = "jax" in request.node.name, 1e-7 if backend.dtype == np.float64 else 2e-3
    # The strict arrays check every operation, so the other libraries need only a sample.
    names = PORTABLE if "strict-device1" in request.node.name else PORTABLE[::2]
    for name in ["least squares"] if is_jax else names:
        singles = singly(CASES[name], xd.hypergradient, outer=T.Distance(1.0))
        result = xd.hypergradient(*CASES[name](on(backend)), T.Distance(1.0), rtol=rtol)
        assert_each_close(backend.host(result.value), [s.value for s in singles], rtol)
        assert_each_close(backend.host(result.solution.x), [s.solution.x for s in singles], rtol)
        assert not alone, name


MODELS = [RidgeLogistic(A, b, u) for A, b, u in zip(D.A, D.b, D.each, strict=True)]
JACOBIANS = np.stack([f.jacobian() for f in MODELS])


def logistic(B):
    return T.Logistic(B(D.A), B(D.b)) + T.Ridge(U), B(D.each)


RULES = {
    "given": solvers.HeavyBall(0.08, 0.2),
    "chosen": solvers.Nesterov(),
    "preconditioned": solvers.GradientDescent(preconditioner="auto"),
}


@pytest.mark.parametrize(("rule", "variant"), [*zip([*RULES] * 2, [*MODES, "F", "R"], strict=True)])
def test_first_order_solvers_run_together_in_every_mode(rule, variant, alone):
    run = MODES[variant] | {"solver": RULES[rule]}
    result = xd.jacobian(*logistic(Batch), **run, rtol=1e-6)
    assert_each_close(result.value, JACOBIANS, 1e-6)
    assert result.statuses == ("converged",) * COUNT
    result = xd.jacobian(*logistic(Batch), **run, steps=7)
    singles = singly(logistic, xd.jacobian, **run, steps=7)
    assert_each_close(result.value, [s.value for s in singles], 1e-11)
    assert (result.solution.steps, result.statuses) == (7, ("fixed steps",) * COUNT)
    assert result.error == pytest.approx(np.linalg.norm(result.value - JACOBIANS), rel=0.1)
    assert not alone


@pytest.mark.parametrize("mode", [xd.Exact(), xd.Inexact()], ids=["exact", "inexact"])
@pytest.mark.parametrize(
    "name", ["softmax intercept", "features", "tv", "sparse", "lasso", "group lasso", "box"]
)
def test_fixed_steps_are_each_problems_own(name, mode, alone):
    run = {"outer": T.Distance(1.0), "mode": mode, "solver": solvers.Nesterov(), "steps": 9}
    singles = singly(CASES[name], xd.hypergradient, **run)
    result = xd.hypergradient(*CASES[name](Batch), **run)
    assert_each_close(result.value, [s.value for s in singles], 1e-10)
    assert_each_close(result.solution.x, [s.solution.x for s in singles], 1e-10)
    assert not alone


@pytest.mark.parametrize("name", ["softmax intercept", "tv", "lasso", "box"])
def test_the_exact_mode_reaches_rtol(name, alone):
    singles = singly(CASES[name], xd.hypergradient, outer=T.Distance(1.0))
    result = xd.hypergradient(*CASES[name](Batch), T.Distance(1.0), xd.Exact(), rtol=1e-5)
    assert_each_close(result.value, [s.value for s in singles], 1e-5)
    assert not alone


@but_jax
def test_the_exact_mode_runs_on_other_backends(backend):
    run = {"mode": xd.Exact(), "direction": "reverse", "steps": 5}
    result = xd.jacobian(*logistic(on(backend)), **run)
    singles = singly(logistic, xd.jacobian, **run)
    assert_each_close(backend.host(result.value), [s.value for s in singles], backend.tolerance)


@pytest.mark.parametrize(
    "run",
    [
        {"solver": solvers.LBFGS(), "rtol": 1e-7},
        {"mode": xd.Inexact(solvers.CG()), "rtol": 1e-7},
        {"mode": xd.Inexact(solvers.Direct()), "rtol": 1e-7},
        {"mode": xd.Exact(xd.tapes.Checkpoints(4)), "steps": 60, "direction": "reverse"},
        {"mode": xd.Inexact(steps=3), "rtol": 1e-8},
        {"solver": solvers.NewtonCG(), "steps": 9},
        {"x0": Batch(np.stack([f.minimiser() for f in MODELS])), "steps": 0},
        {"x0": np.ones(5), "rtol": 1e-7},
    ],
    ids=lambda run: ", ".join(type(value).__name__ for value in run.values()),
)
def test_the_other_ways_to_run(run):
    assert_each_close(xd.jacobian(*logistic(Batch), **run).value, JACOBIANS, 1e-7)


# Shared and own


def test_a_shared_part_of_u_gets_the_summed_derivative():
    problem = T.LeastSquares(Batch(D.A), Param("y")) + T.Ridge(Param("weight"))
    u, r = {"y": Batch(D.y), "weight": 0.7}, noise((COUNT, 5))
    x, by_weight = dense_ridge(D.A, D.y, 0.7)
    by_y = np.linalg.solve(D.A.mT @ D.A + 0.7 * np.eye(5), D.A.mT)
    for pulled in (
        xd.vjp(problem, u, Batch(r)),
        xd.vjp(problem, u, lambda x: r),
        xd.hypergradient(problem, u, T.Distance(Batch(x - r)), xd.Exact()),
    ):
        assert pulled.value["weight"].shape == ()
        assert pulled.value["weight"] == pytest.approx(np.sum(r * by_weight), rel=1e-7)
        assert_each_close(pulled.value["y"], (r[:, None] @ by_y)[:, 0], 1e-7)
    assert_each_close(xd.jacobian(problem, u).value["weight"], by_weight, 1e-7)
    assert_each_close(xd.jvp(problem, u, {"weight": 2.0}).value, 2 * by_weight, 1e-7)
    # One r serves all problems.
    assert xd.vjp(problem, u, r[0]).value["weight"] == pytest.approx(np.sum(r[0] * by_weight))


def test_a_shared_data_matrix_gets_the_summed_derivative():
    def problem(B):
        return T.Logistic(U, B(D.b), intercept=True) + T.Ridge(B(D.one)), D.A[0]

    singles = singly(problem, xd.hypergradient, outer=T.Distance(1.0))
    result = xd.hypergradient(*problem(Batch), T.Distance(1.0))
    assert relative_error(result.value, sum(s.value for s in singles)) < 1e-7


def test_a_sum_that_cancels_still_meets_rtol():
    by_u = JACOBIANS[0].sum(axis=0)
    r = np.array([1, -1 + 1e-4])[:, None] * np.ones(5)
    problem = T.Logistic(Batch(D.A[[0, 0]]), D.b[0]) + T.Ridge(U)
    result = xd.vjp(problem, D.each[0], Batch(r), x0=Batch(noise((2, 5))), rtol=1e-4)
    assert relative_error(result.value, 1e-4 * by_u) < 1e-4


def test_only_the_seed_or_the_outer_loss_may_be_a_batch():
    f, r = MODELS[0], noise((4, 5))
    assert_each_close(
        xd.vjp(f.problem, Batch(np.tile(f.u, (4, 1))), Batch(r)).value, r @ f.jacobian(), 1e-7
    )
    assert_each_close(xd.jvp(f.problem, f.u, Batch(r)).value, r @ f.jacobian().T, 1e-7)
    result = xd.hypergradient(f.problem, f.u, T.Distance(Batch(r)))
    assert relative_error(result.value, (f.minimiser() - r).sum(axis=0) @ f.jacobian()) < 1e-7


def test_a_batch_of_one_keeps_its_axis():
    result = xd.jacobian(*logistic(lambda array: Batch(array[:1])))
    assert_each_close(result.value, JACOBIANS[:1], 1e-7)
    assert (result.solution.x.shape, result.statuses) == ((1, 5), ("converged",))


def test_a_batch_of_scalars_has_its_closed_form():
    u = np.array([0.0, 1.0, 3.0])
    result = xd.jacobian(T.Distance(1.0) + T.Ridge(U), Batch(u))
    assert_allclose([result.solution.x, result.value], [1 / (1 + u), -1 / (1 + u) ** 2])


@pytest.mark.parametrize("name", ["logistic", "wide", "softmax", "lasso"])
def test_zero_weights_pad_ragged_data(name, alone):
    d = WIDE if name == "wide" else D
    loss, y = (T.Softmax, d.classes) if name == "softmax" else (T.Logistic, d.b)
    penalty, lengths = (T.L1 if name == "lasso" else T.Ridge)(U), y.shape[1] - np.arange(COUNT)
    is_real = np.arange(y.shape[1]) < lengths[:, None]
    padded = loss(Batch(d.A * is_real[..., None]), Batch(y), Batch(is_real))
    result = xd.jacobian(padded + penalty, 0.5)
    truths = [xd.jacobian(loss(d.A[k, :n], y[k, :n]) + penalty, 0.5) for k, n in enumerate(lengths)]
    assert_each_close(result.value, [t.value for t in truths], 1e-7)
    assert not alone


def test_a_problem_may_lack_a_class_that_others_have():
    y = D.classes.copy()
    y[1] = y[1] % 2
    x = xd.solve(T.Softmax(Batch(D.A), Batch(y)) + T.Ridge(1.0)).x
    truth = xd.solve(T.Softmax(D.A[1], y[1], classes=[0, 1, 2]) + T.Ridge(1.0)).x
    assert relative_error(x[1], truth) < 1e-7


def test_your_own_derivatives_see_one_problem_at_a_time():
    problem = T.from_derivatives(
        grad=lambda x, u: x**3 + x - u,
        hvp=lambda x, u, v: (3 * x**2 + 1) * v,
        mixed=lambda x, u, du: -du,
    )
    x = np.array([[1.0, 2], [-1, 0.5]])
    result = xd.jvp(problem, Batch(x**3 + x), np.ones(2), x0=np.zeros(2))
    assert_each_close(result.value, 1 / (3 * x**2 + 1), 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xd.solve(T.LeastSquares(Batch(D.A), Batch(D.y[:2]))), "A has 3 and y has 2"),
        (lambda: xd.solve(T.Logistic(Batch(D.A), Batch(D.b[:2]))), "A has 3 and b has 2"),
        (lambda: xd.solve(squares(Batch) + T.Ridge(U), Batch([1, 2])), "A has 3 and u has 2"),
        (lambda: xd.solve(squares(Batch), x0=Batch(np.ones((4, 5)))), "A has 3 and x0 has 4"),
        (lambda: xd.vjp(*logistic(Batch), Batch(np.ones((1, 5)))), "A has 3 and r has 1"),
        (lambda: xd.vjp(*logistic(Batch), np.ones((3, 5))), "r has shape.*wrap it in Batch"),
        (lambda: xd.solve(T.LeastSquares(Batch(D.A), Batch(D.y[:, 1:]))), r"y has shape \(23,\)"),
        (lambda: xd.solve(T.LeastSquares(D.A, Batch(D.y))), "A .*Batch"),
        (lambda: xd.solve(T.Distance(Batch(1.0))), "Batch"),
        (lambda: xd.solve(T.Distance(Batch(np.ones((0, 2))))), "target"),
        (lambda: xd.solve(squares(Batch) + T.Ridge(U), -1.0), "must not be negative"),
        (lambda: xd.solve(squares(Batch) + T.Ridge(U), np.nan), "u is not finite"),
        (lambda: xd.tune(*logistic(Batch), T.Distance(1.0)), "no part of it can be a Batch"),
    ],
)
def test_a_fault_of_the_whole_call_is_refused_by_name(call, message):
    with pytest.raises(xd.InputError, match=message):
        call()


# Hard and failed problems


def spoilt(count=7):
    """Problem 1 is separable, 3 is not finite, 4 has a negative weight, and 5 is badly scaled."""
    d = sample(count)
    d.A[1, :, 0], d.each[1] = 2 * d.b[1] - 1, 0
    d.A[3, 2, 2], d.each[4, 0] = np.nan, -1
    d.A[5] *= np.logspace(-4, 4, 5)
    return d


@pytest.mark.parametrize(
    "run",
    [{}, {"mode": xd.Inexact(solvers.CG())}, {"mode": xd.Exact(), "rtol": 1e-3, "max_steps": 100}],
    ids=["direct", "cg", "exact"],
)
def test_a_failed_problem_is_named_and_changes_no_bit_of_another(run):
    def call(d):
        problem = T.Logistic(Batch(d.A), Batch(d.b)) + T.Ridge(U)
        return xd.hypergradient(problem, Batch(d.each), T.Distance(1.0), **run)

    with pytest.warns(xd.ConvergenceWarning, match="3 of 7 problems") as record:
        result = call(spoilt())
    assert flagged(record) == [1, 3, 4]
    assert record[0].filename == __file__
    for cause in "index 1: .*no minimiser", "index 3: A is not finite", "index 4: .*negative":
        assert re.search(cause, str(record[0].message))
    assert [k for k, status in enumerate(result.statuses) if status != "converged"] == [1, 3, 4]
    assert result.status == result.solution.status == result.statuses[1] == "failed"
    clean = call(sample(7))
    for values, others in (result.value, clean.value), (result.solution.x, clean.solution.x):
        assert np.isnan(values[[1, 3, 4]]).all()
        assert_array_equal(values[[0, 2, 6]], others[[0, 2, 6]])


@but_jax
def test_a_failed_problem_spoils_no_other_on_other_backends(backend):
    A, u = D.A.copy(), D.one.copy()
    A[0, :, 1], u[0], A[2, 0, 0] = A[0, :, 0], 0, np.inf
    problem = T.LeastSquares(Batch(backend(A)), Batch(backend(D.y))) + T.Ridge(U)
    with pytest.warns(xd.ConvergenceWarning) as record:
        value = backend.host(xd.jacobian(problem, Batch(backend(u))).value)
    assert flagged(record) == [0, 2]
    assert np.isnan(value[[0, 2]]).all()
    assert relative_error(value[1], dense_ridge(D.A, D.y, u)[1][1]) < 1e4 * backend.tolerance


@pytest.mark.parametrize(
    ("problem", "u", "cause"),
    [
        (T.Poisson(D.A[0], U), D.counts * [[1], [-1], [1]], "must not be negative"),
        (T.Huber(D.A[0], D.y[0], delta=U), [1, 0, 2], "delta must be positive"),
        (T.Distance(D.y[0]) + T.SmoothTV(1.0, U), [1, 0, 2], "eps must be positive"),
        (T.Distance(D.y[0]) + T.Box(U, 1.0), [0, 2, -1], "Box admits no x"),
        (T.Distance(D.y[0]) + T.L1(U), [0.1, -1, 0.2], "must not be negative"),
        (T.Distance(D.y[0]) + T.L1(U), [0.1, np.nan, 0.2], "NaN|nan"),
        (T.Distance(D.y[0]) + T.Ridge(Batch([1, -1, 2])) + T.Ridge(U), 1, "must not be negative"),
    ],
)
def test_an_invalid_argument_fails_its_own_problem_only(problem, u, cause):
    with pytest.warns(xd.ConvergenceWarning, match=f"index 1: .*({cause})"):
        result = xd.solve(problem, Batch(u) if np.ndim(u) else u)
    assert result.statuses == ("converged", "failed", "converged")
    assert_array_equal(np.isnan(result.x).all(axis=1), [False, True, False])


def test_a_failure_spoils_the_sums_that_it_is_part_of():
    d = spoilt()
    with pytest.warns(xd.ConvergenceWarning, match="index 3"):
        result = xd.hypergradient(squares(Batch, d) + T.Ridge(U), 1.0, T.Distance(1.0))
    assert np.isnan([result.value, result.loss]).all()


def test_a_kink_and_a_spent_budget_are_named_by_index():
    with pytest.warns(xd.ConvergenceWarning, match="index 1: u is at a kink"):
        result = xd.jacobian(T.Distance([1.0, 3.0]) + T.L1(U), Batch([0.5, 1.0, 2.0]))
    assert result.statuses == ("converged", "kink", "converged")
    assert_allclose(result.value, [[-1, -1], [0, -1], [0, -1]])
    x0 = np.stack([f.minimiser() for f in MODELS]) * [[1], [1], [30]]
    with pytest.warns(xd.ConvergenceWarning, match="index 2: The step budget"):
        result = xd.solve(*logistic(Batch), x0=Batch(x0), max_steps=2)
    assert result.statuses == ("converged", "converged", "budget spent")


def test_a_step_that_is_too_long_for_one_problem_fails_only_that():
    run = {"mode": xd.Exact(), "solver": solvers.GradientDescent(0.4), "steps": 80}
    with pytest.warns(xd.ConvergenceWarning, match="index 1"):
        result = xd.jacobian(T.Distance(1.0) + T.Ridge(U), Batch([1.0, 9.0, 3.0]), **run)
    assert_allclose(result.value, [-1 / 4, np.nan, -1 / 16])


@pytest.mark.parametrize("name", ["zero solution", "zero derivative", "empty face"])
def test_exact_zeros_need_no_single_solve(name, alone):
    problem, u = {
        "zero solution": (T.LeastSquares(Batch(D.A), 0.0) + T.Ridge(U), Batch(D.one)),
        "zero derivative": (squares(Batch) + T.Box(-U, U), Batch(50 * D.one)),
        "empty face": (squares(Batch) + T.L1(U), Batch(500 * D.one)),
    }[name]
    assert not xd.jacobian(problem, u).value.any()
    assert not alone


@pytest.mark.parametrize(
    ("dtype", "weight", "rtol"), [(np.float32, 0.07, 1e-3), (np.float64, 1e-4, 1e-6)]
)
def test_wide_data_with_an_intercept_and_a_small_penalty_meet_rtol(dtype, weight, rtol, alone):
    d = sample(16, 12, 40, seed=5)
    A = (d.A + d.A[..., :1]).astype(dtype)
    problem = T.Logistic(Batch(A), Batch(d.b), intercept=True) + T.Ridge(U)
    result = xd.hypergradient(problem, Batch(dtype(weight * d.one)), T.Distance(1.0), rtol=rtol)
    problems = (T.Logistic(np.float64(a), b, intercept=True) for a, b in zip(A, d.b, strict=True))
    truths = [
        xd.hypergradient(loss + T.Ridge(U), u, T.Distance(1.0), rtol=rtol / 10).value
        for loss, u in zip(problems, weight * d.one, strict=True)
    ]
    assert_each_close(result.value, truths, rtol)
    assert len(alone) <= 2


def test_a_lasso_that_nearly_interpolates_needs_no_single_solve(alone):
    d = sample(2, 12, 40, seed=5)
    A = (d.A + d.A[..., :1]) * np.logspace(-0.4, 0.4, 40)
    x = xd.solve(T.LeastSquares(Batch(A), Batch(d.y)) + T.L1(0.03)).x
    pulls = (A.mT @ (d.y[..., None] - A @ x[..., None]))[..., 0]
    assert_allclose(pulls[x != 0], 0.03 * np.sign(x[x != 0]), rtol=1e-3)
    assert np.abs(pulls[x == 0]).max() < 0.03
    assert not alone


def conditioned(count):
    """Logistic problems whose Hessians have conditions from about 1 to 1e8, in turned axes."""
    rng, rows, columns = np.random.default_rng(0), 40, 6
    left = np.linalg.qr(rng.standard_normal((count, rows, columns))).Q
    right = np.linalg.qr(rng.standard_normal((count, columns, columns))).Q
    spectra = np.logspace(0, 4, count)[:, None] ** np.linspace(0, 1, columns)
    A = 3 * left * spectra[:, None, :] @ right
    return A, rng.integers(0, 2, (count, rows)), np.full((count, columns), 0.1)


def test_a_thousand_unlike_problems_each_meet_rtol_or_are_named(alone):
    A, b, u = conditioned(1000)
    A[300, :, 0], u[300], A[700, 0, 0] = 2 * b[300] - 1, 0, np.inf
    problem = T.Logistic(Batch(A), Batch(b)) + T.Ridge(U)
    with pytest.warns(xd.ConvergenceWarning) as record:
        result = xd.hypergradient(problem, Batch(u), T.Distance(1.0), rtol=1e-6)
    assert flagged(record) == [300, 700]
    assert len(alone) < 20
    kept = np.delete(np.arange(1000), [300, 700])
    signed, x = ((2 * b - 1)[..., None] * A)[kept], np.zeros((998, 6, 1))
    for _ in range(20):
        wrong = 1 / (1 + np.exp(signed @ x))
        H = signed.mT @ (wrong * (1 - wrong) * signed) + 0.1 * np.eye(6)
        x = x - np.linalg.solve(H, 0.1 * x - signed.mT @ wrong)
    assert np.linalg.cond(H).min() < 2 < 5e7 < np.linalg.cond(H).max()
    truths = (-x * np.linalg.solve(H, x - 1))[..., 0]
    assert_each_close(result.value[kept], truths, 1e-6)
    for k in range(0, 1000, 333):
        single = xd.hypergradient(
            T.Logistic(A[k], b[k]) + T.Ridge(U), u[k], T.Distance(1.0), rtol=1e-6
        )
        assert relative_error(result.value[k], single.value) < 2e-6


@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 5), st.integers(1, 12), st.integers(1, 12)),
    digits=st.integers(3, 9),
)
def test_random_ridge_batches_meet_rtol_or_say_so(seed, shape, digits):
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal(shape) * rng.lognormal(0, 1, shape[2]), noise(shape[:2], seed + 1)
    u = 10 ** rng.uniform(-2, 3, shape[0])
    with warnings.catch_warnings(action="ignore", category=xd.ConvergenceWarning):
        result = xd.jacobian(
            T.LeastSquares(Batch(A), Batch(y)) + T.Ridge(U), Batch(u), rtol=10.0**-digits
        )
    left, values, right = np.linalg.svd(A, full_matrices=False)
    truths = -((y[:, None] @ left)[:, 0] * values / (values**2 + u[:, None]) ** 2)[:, None] @ right
    is_converged = np.array(result.statuses) == "converged"
    assert is_converged.all() or digits > 7
    assert_each_close(result.value[is_converged], truths[is_converged, 0], 10.0**-digits)


# How it runs


def test_chunks_change_no_result_and_no_index(monkeypatch):
    d, sizes, together = spoilt(), [], batching.Call.together

    def call():
        with pytest.warns(xd.ConvergenceWarning) as record:
            result = xd.jacobian(T.Logistic(Batch(d.A), Batch(d.b)) + T.Ridge(U), Batch(d.each))
        assert flagged(record) == [1, 3, 4]
        return result

    def record(self, ask):
        sizes.extend(self.bound.space.batch)
        return together(self, ask)

    whole = call()
    monkeypatch.setattr(batching, "_CHUNK_ENTRIES", {True: 700})
    monkeypatch.setattr(batching.Call, "together", record)
    chunked = call()
    assert sum(sizes) == 7 > 2 * max(sizes)
    assert chunked.statuses == whole.statuses
    assert_allclose(chunked.value, whole.value, rtol=1e-12)


@pytest.mark.parametrize("choice", ["always", "never"])
def test_the_kernels_change_nothing_but_the_speed(choice, monkeypatch, alone):
    if choice == "always":
        pytest.importorskip("numba")
    monkeypatch.setenv("XPDIFF_KERNELS", choice)
    A, u = D.A.copy(), D.each.copy()
    A[1, :, 1], u[1] = A[1, :, 0], 0
    with pytest.warns(xd.ConvergenceWarning, match="index 1: .*singular"):
        result = xd.jacobian(T.Logistic(Batch(A), Batch(D.b)) + T.Ridge(U), Batch(u))
    assert_each_close(result.value[::2], JACOBIANS[::2], 1e-7)
    assert alone == [1]


def test_a_callback_sees_the_whole_batch():
    seen = []
    xd.vjp(*logistic(Batch), np.ones(5), callback=seen.append)
    assert {(each.phase, each.value.shape) for each in seen} == {
        ("solve", (COUNT, 5)),
        ("derivative", (COUNT, 5)),
    }


@pytest.mark.skipif(not ON_STAND_IN, reason="only the stand-in for CuPy counts its waits")
def test_the_waits_for_a_device_do_not_grow_with_the_batch():
    backend, waits = BACKENDS["cupy"](), []
    import cupy_stand_in

    for copies in (1, 20):
        problem, u = logistic(lambda array: Batch(backend(np.repeat(array, copies, axis=0))))  # noqa: B023
        with cupy_stand_in.counting() as counts:
            xd.hypergradient(problem, u, T.Distance(1.0))
        waits.append(counts.waits)
    assert waits[0] == waits[1] < 100


def test_a_class_that_never_occurs_has_no_intercept():
    """Its direction is flat to round-off, and only one of several hundred."""
    rng = np.random.default_rng(0)
    A, y = np.maximum(rng.standard_normal((6, 25, 128)), 0), rng.integers(1, 3, (6, 25))
    y[0] = np.arange(25) % 3
    problem = T.Softmax(Batch(A), Batch(y), intercept=True) + T.Ridge(1.0)
    with pytest.warns(xd.ConvergenceWarning, match="no minimiser"):
        found = xd.solve(problem, rtol=1e-6)
    assert found.statuses == ("converged", *["failed"] * 5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("loss", [T.Logistic, T.LeastSquares, T.Huber])
def test_a_solution_of_zero_needs_no_careful_solver(loss, start, dtype, monkeypatch):
    A = np.tile(np.random.default_rng(0).standard_normal((8, 30, 3)), (2, 1)).astype(dtype)
    problem = loss(Batch(A), np.repeat([1, -1], 30)) + T.Ridge(Param("u"))
    monkeypatch.delattr(batching, "_alone")
    found = xd.vjp(problem, Batch(np.ones(8, dtype)), [1, 1, 1], x0=start)
    assert np.abs([found.value, *found.solution.x.T]).max() < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("features", [3, 120])
def test_a_tiny_solution_is_not_taken_for_zero(features):
    A = np.random.default_rng(0).standard_normal((4, 130, features), np.float32)
    problem = T.Logistic(Batch(A), np.arange(130) % 2) + T.Ridge(1e18)
    expected = np.where(np.arange(130) % 2, 0.5, -0.5) @ A.astype(float) / 1e18
    assert relative_error(xd.solve(problem).x, expected) < 3.5e-4
