"""`Param` in place of any array, nested x and u, and the preconditioner arguments."""

from collections import namedtuple

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import xpdiff as xd
from tests.problems import MODES, RidgeLogistic, relative_error
from xpdiff import Batch, Param, solvers
from xpdiff import terms as T

U = Param("u")
RNG = np.random.default_rng(0)
A, Y, IMAGE = (RNG.standard_normal(shape) for shape in ((9, 3), (9, 2), (2, 3)))
y, CLASSES, W = Y[:, 0], np.arange(9) % 3, RNG.uniform(0.5, 2, 9)
SIGNS, ONE = np.sign(y), T.Ridge(1.0)


def half(x):
    return anp.sum(x**2) / 2


def huber(r, delta):
    return anp.sum(anp.where(anp.abs(r) <= delta, r**2 / 2, delta * (anp.abs(r) - delta / 2)))


def logistic(z):
    return anp.sum(anp.log1p(anp.exp(-SIGNS * z)))


def softmax(z):
    return anp.sum(anp.log(anp.sum(anp.exp(z), axis=1)) - anp.sum(z * np.eye(3)[CLASSES], axis=1))


def tv(x, eps):
    down, right = x[np.array([1, 1])] - x, x[:, np.array([1, 2, 2])] - x
    return anp.sum(anp.sqrt(down**2 + right**2 + eps**2))


CUBIC = T.from_derivatives(
    value=lambda x, u: (x**4).sum() / 4,
    grad=lambda x, u: x**3,
    hvp=lambda x, u, v: 3 * x**2 * v,
    mixed=lambda x, u, du: 0 * x,
    mixed_transpose=lambda x, u, v: 0 * u,
)

# A term, its u, and the same function for Autograd.
CASES = {
    "data": (T.LeastSquares(U, y, W), A, lambda x, u: half(W**0.5 * (u @ x - y))),
    "data, intercept": (
        T.Logistic(U, SIGNS, intercept=True) + ONE,
        A,
        lambda x, u: logistic(u @ x[:-1] + x[-1]) + half(x[:-1]),
    ),
    "data, classes": (T.Softmax(U, CLASSES) + ONE, A, lambda x, u: softmax(u @ x) + half(x)),
    "data, targets": (
        T.Huber(2 * U - 1, Y, intercept=True) + ONE,
        A,
        lambda x, u: huber((2 * u - 1) @ x[:-1] + x[-1] - Y, 1) + half(x[:-1]),
    ),
    "operator": (
        T.Distance(A[0]) + T.Quadratic(U, W),
        A,
        lambda x, u: half(x - A[0]) + half(W**0.5 * (u @ x)),
    ),
    "delta": (T.Huber(A, y, delta=U) + ONE, 0.4, lambda x, u: huber(A @ x - y, u) + half(x)),
    "deltas": (T.Huber(A, y, delta=U) + ONE, W / 3, lambda x, u: huber(A @ x - y, u) + half(x)),
    "eps": (
        T.Distance(IMAGE) + T.SmoothTV(0.7, U),
        0.3,
        lambda x, u: half(x - IMAGE) + 0.7 * tv(x, u),
    ),
    "eps and weight": (
        T.Distance(IMAGE) + T.SmoothTV(U, U + 0.1),
        0.3,
        lambda x, u: half(x - IMAGE) + u * tv(x, u + 0.1),
    ),
    "targets": (T.LeastSquares(A, U), Y, lambda x, u: half(A @ x - u)),
    "weighted targets": (
        T.LeastSquares(A, Y, U) + ONE,
        W,
        lambda x, u: half(u[:, None] ** 0.5 * (A @ x - Y)) + half(x),
    ),
    "negated": (T.LeastSquares(A, -U), y, lambda x, u: half(A @ x + u)),
    "blend": (
        (1 - U) * T.Logistic(A, SIGNS) + T.Ridge(U / 4),
        0.3,
        lambda x, u: (1 - u) * logistic(A @ x) + u / 4 * half(x),
    ),
    "factor of a sum": (
        U * (2 * T.Huber(A, y) + U * T.Ridge(U)) + T.Distance(1.0),
        0.8,
        lambda x, u: u * (2 * huber(A @ x - y, 1) + u * u * half(x)) + half(x - 1),
    ),
    "factor of your own": (
        T.Distance(A[0]) + U * CUBIC,
        2.0,
        lambda x, u: half(x - A[0]) + u * anp.sum(x**4) / 4,
    ),
}


def implicit(f, x, u):
    """dx*/du by Autograd, once it has confirmed that x is the minimiser."""
    gradient, u = autograd.grad(f), np.asarray(u, float)
    H = autograd.jacobian(gradient)(x, u).reshape(x.size, -1)
    assert np.linalg.norm(np.linalg.solve(H, gradient(x, u).ravel())) < 1e-8
    mixed = autograd.jacobian(gradient, 1)(x, u).reshape(x.size, -1)
    return -np.linalg.solve(H, mixed).reshape(x.shape + u.shape)


@pytest.mark.parametrize("name", CASES)
def test_both_directions_match_autograd(name):
    problem, u, f = CASES[name]
    truth = implicit(f, xd.solve(problem, u, rtol=1e-10).x, u)
    for run in MODES["R"], MODES["FI"]:
        assert relative_error(xd.jacobian(problem, u, **run, rtol=1e-6).value, truth) < 1e-6
    batched = xd.jacobian(problem, Batch(np.stack([u, 1.1 * u])))
    assert relative_error(batched.value[0], truth) < 1e-7


@pytest.mark.parametrize("name", CASES)
def test_an_outer_loss_may_hold_the_same_parameters(name):
    outer, u, f = CASES[name]
    x = np.random.default_rng(1).standard_normal(xd.solve(outer, u).x.shape)
    # The weight of the intercepts' loss is zero, and only tells the problem that it has them.
    problem = T.Distance(x) + 0 * outer
    truth = autograd.grad(f, 1)(x, np.asarray(u, float))
    result = xd.hypergradient(problem, u, outer)
    assert result.loss == pytest.approx(f(x, u))
    assert relative_error(result.value, truth) < 1e-7
    result = xd.hypergradient(problem, Batch(np.stack([u, 1.1 * u])), outer)
    assert relative_error(result.value[0], truth) < 1e-7


@pytest.mark.parametrize(
    "backend", ["strict-device1", "strict-float32-only", "cupy"], indirect=True
)
def test_a_data_matrix_and_a_width_are_parameters_on_other_backends(backend):
    def call(to):
        loss = T.Huber(Param("A"), to(Y), delta=Param("delta"), intercept=True)
        u = {"A": to(A), "delta": to(0.8), "c": to(0.5)}
        return xd.hypergradient(loss + Param("c") * ONE, u, T.Distance(1.0), rtol=1e-3).value

    found, truth = call(backend), call(np.asarray)
    for name in truth:
        assert relative_error(backend.host(found[name]), truth[name]) < 5e-3


@pytest.mark.parametrize(
    ("problem", "u"),
    [
        (T.LeastSquares(U, y) + T.L1(1.5), A),
        (T.LeastSquares(U, y) + T.Box(-0.1, 0.3), A),
        (T.LeastSquares(A, y) + U * T.L1(3 * U), 0.7),
        (T.LeastSquares(A, y) + (U + 0.5) * T.GroupL1(1.0, groups=[0, 1, 0]), 0.7),
        (T.LeastSquares(A, y) + T.Box(-U, 2 * U), 0.05),
        (T.LeastSquares(A, Y) + T.L1(U), 1.0),
        (T.Distance(y) + U * (T.Box(0) + ONE), 0.7),
    ],
)
def test_non_smooth_problems_match_finite_differences(problem, u):
    du, h = np.random.default_rng(1).standard_normal(np.shape(u)), 1e-5
    ahead, behind = (xd.solve(problem, u + t * du, rtol=1e-12).x for t in (h, -h))
    truth, r = (ahead - behind) / (2 * h), np.cos(np.arange(ahead.size)).reshape(ahead.shape)
    for mode in xd.Inexact(), xd.Exact():
        assert relative_error(xd.jvp(problem, u, du, mode, rtol=1e-6).value, truth) < 2e-6
        pulled = xd.vjp(problem, u, r, mode, rtol=1e-7).value
        assert np.sum(pulled * du) == pytest.approx(np.sum(r * truth), rel=1e-5)


def test_several_targets_are_separate_fits():
    x = xd.solve(T.LeastSquares(A, Y, intercept=True)).x
    assert_allclose(x, np.linalg.lstsq(np.c_[A, np.ones(9)], Y)[0])
    rng = np.random.default_rng(0)
    big, targets, u = rng.standard_normal((150, 60)), rng.standard_normal((150, 3)), W[:3]
    result = xd.jacobian(T.LeastSquares(big, targets) + T.Ridge(U), u * np.ones((1, 3)))
    for k in range(3):
        H = big.T @ big + u[k] * np.eye(60)
        x = np.linalg.solve(H, big.T @ targets[:, k])
        assert relative_error(result.value[:, k, 0, k], -np.linalg.solve(H, x)) < 1e-7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: U * U, "plain numbers"),
        (lambda: U + np.ones(2), "plain numbers"),
        (lambda: np.ones(2) * U, "plain numbers"),
        (lambda: U / 0, "divided by zero"),
        (lambda: U * np.nan, "factor or shift"),
        (lambda: T.Logistic(A, U), "no derivative"),
        (lambda: xd.solve(T.LeastSquares(U, y), y), r"u\['u'\].*\(9,\)"),
        (lambda: xd.solve(T.Logistic(U, SIGNS), A[1:]), "8"),
        (lambda: xd.solve(T.Huber(A, y, delta=U), 0.0), "delta must be positive"),
        (lambda: xd.solve(T.Distance(y) + T.SmoothTV(1.0, -U), 1.0), "eps must be positive"),
        (lambda: xd.solve(T.Distance(y) + T.Ridge(1 - U), 2.0), "must not be negative"),
        (lambda: xd.solve(T.Distance(y) + U * ONE, -1.0), "must not be negative"),
        (lambda: xd.solve(T.Distance(y) + U * ONE, y**2), "must be one number"),
        (lambda: T.Ridge(-Param("u", lower=2)), "negative within its bounds"),
    ],
)
def test_what_cannot_be_a_parameter_is_refused(call, message):
    with pytest.raises((xd.InputError, TypeError), match=message):
        call()


# Tuning

TRAIN, TEST = T.LeastSquares(A[:5], y[:5] + A[:5, 0]), T.LeastSquares(A[5:], y[5:] + A[5:, 0])


@pytest.mark.parametrize(
    ("problem", "start", "weight"),
    [
        (TRAIN + T.Ridge(3 * U + 0.01), 1.0, lambda u: 3 * u + 0.01),
        (TRAIN + T.Ridge(-U), -1.0, lambda u: -u),
        (TRAIN + T.Ridge(U - 5), 6.0, lambda u: u - 5),
        (TRAIN + U * ONE, 1.0, lambda u: u),
        ((1 - U) * TRAIN + U * ONE, 0.5, lambda u: u / (1 - u)),
    ],
)
def test_tune_finds_the_same_weight_however_it_is_spelt(problem, start, weight):
    def loss(log):
        x = np.linalg.solve(A[:5].T @ A[:5] + np.exp(log) * np.eye(3), A[:5].T @ (y + A[:, 0])[:5])
        return half(A[5:] @ x - (y + A[:, 0])[5:])

    best = scipy.optimize.minimize_scalar(loss, bounds=(-6, 6))
    tuned = xd.tune(problem, start, TEST, tol=1e-10)
    assert -5 < best.x < 5
    assert weight(float(tuned.u)) == pytest.approx(np.exp(best.x), rel=1e-2)


@pytest.mark.parametrize(
    ("weight", "start", "target", "end"),
    [
        (2 - U, 1.0, 5.0, 2.0),
        (2 * U + 1, 1.0, 5.0, -0.5),
        (2 * U + 1, -0.25, 5.0, -0.5),
        (2 * Param("u", lower=0.25), 1.0, 5.0, 0.25),
        (-Param("u", lower=-3), -1.0, 0.0, -3.0),
    ],
)
def test_tune_keeps_u_within_its_bounds_and_the_weight_above_zero(weight, start, target, end):
    tuned = xd.tune(T.Distance(1.0) + T.Ridge(weight), start, T.Distance(target))
    assert float(tuned.u) == pytest.approx(end, abs=1e-4)


def test_tune_moves_a_data_matrix_and_a_width_to_a_perfect_fit():
    tuned = xd.tune(T.LeastSquares(U, y) + ONE, A, T.Distance([0.1, 0.2, 0.3]))
    assert_allclose(tuned.x, [0.1, 0.2, 0.3], atol=1e-3)
    problem = T.Distance(IMAGE) + T.SmoothTV(1.0, U)
    assert float(xd.tune(problem, 2.0, T.Distance(xd.solve(problem, 0.3).x)).u) == pytest.approx(
        0.3, rel=1e-2
    )


# Nested x and u

Pair = namedtuple("Pair", "left right")
# ½ k ‖a − c‖² + ½ (b − Σ a − d)², whose minimiser is a = c and b = Σ c + d.
NESTED_U = {"k": 2.0, "shifts": Pair(np.array([1.0, -3.0]), [{"d": 0.5}])}
NESTED_X = {"a": np.zeros(2), "rest": (0.0, {})}


def parts(x, u):
    return x["a"], x["rest"][0], u["shifts"].left, u["shifts"].right[0]["d"]


def pull(k, off, gap):
    return {"a": k * off - gap, "rest": (gap, {})}


def grad(x, u):
    a, b, c, d = parts(x, u)
    return pull(u["k"], a - c, b - a.sum() - d)


def mixed(x, u, du):
    a, _, c, _ = parts(x, u)
    _, _, dc, dd = parts(x, du)
    return pull(1.0, du["k"] * (a - c) - u["k"] * dc, -dd)


def mixed_transpose(x, u, v):
    a, _, c, _ = parts(x, u)
    by_d = v["a"].sum() - v["rest"][0]
    return {"k": v["a"] @ (a - c), "shifts": Pair(-u["k"] * v["a"], [{"d": by_d}])}


NESTED = T.from_derivatives(
    grad=grad,
    hvp=lambda x, u, v: pull(u["k"], v["a"], v["rest"][0] - v["a"].sum()),
    mixed=mixed,
    mixed_transpose=mixed_transpose,
)


def test_a_nested_solution_and_its_derivatives_are_laid_out_as_the_arguments():
    x = xd.solve(NESTED, NESTED_U, x0=NESTED_X).x
    assert_allclose([*x["a"], x["rest"][0]], [1, -3, -1.5])
    assert x["rest"][1] == {}
    du = {"shifts": Pair(np.array([1.0, 2.0]), [{"d": 4.0}])}
    dx = xd.jvp(NESTED, NESTED_U, du, x0=NESTED_X).value
    assert_allclose([*dx["a"], dx["rest"][0]], [1, 2, 7])
    r = {"a": np.array([1.0, 2.0]), "rest": (4.0, {})}
    for seed in r, lambda x: r:
        by_u = xd.vjp(NESTED, NESTED_U, seed, x0=NESTED_X, wrt="shifts").value
        assert list(by_u) == ["shifts"]
        assert_allclose([*by_u["shifts"].left, by_u["shifts"].right[0]["d"]], [5, 6, 4])


@pytest.mark.parametrize("variant", MODES)
def test_a_nested_jacobian_has_u_inside_x(variant):
    J = xd.jacobian(NESTED, NESTED_U, x0=NESTED_X, **MODES[variant]).value
    assert_allclose(J["a"]["shifts"].left, np.eye(2), atol=1e-7)
    assert_allclose(J["a"]["k"], [0, 0], atol=1e-7)
    assert_allclose(J["rest"][0]["shifts"].left, [1, 1], atol=1e-7)
    assert_allclose(J["rest"][0]["shifts"].right[0]["d"], 1, atol=1e-7)


def test_a_nested_problem_takes_a_batch_in_any_part():
    c = np.array([[1.0, -3], [2, 5], [0, 1]])
    u = {"k": 2.0, "shifts": Pair(Batch(c), [{"d": 0.5}])}
    b = c.sum(axis=1) + 0.5
    result = xd.hypergradient(NESTED, u, ONE, x0=NESTED_X)
    assert_allclose(result.solution.x["rest"][0], b)
    assert_allclose(result.value["shifts"].left, c + b[:, None])
    assert_allclose(result.value["shifts"].right[0]["d"], b.sum())
    pulled = xd.vjp(NESTED, u, lambda x: x, x0=NESTED_X).value
    assert_allclose(pulled["shifts"].left, c + b[:, None])


def test_entrywise_terms_join_a_nested_problem():
    x = xd.solve(NESTED + T.Box(0), NESTED_U, x0=NESTED_X).x
    assert_allclose([*x["a"], x["rest"][0]], [1, 0, 1.5], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xd.solve(NESTED + TRAIN, NESTED_U, x0=NESTED_X), "x0 is nested"),
        (lambda: xd.vjp(NESTED, NESTED_U, {"a": y[:2]}, x0=NESTED_X), r"nothing for.*rest"),
        (lambda: xd.vjp(NESTED, NESTED_U, y[:3], x0=NESTED_X), "r must be a dict"),
        (lambda: xd.jvp(NESTED, NESTED_U, {"shifts": (y,)}, x0=NESTED_X), "must be 2 parts"),
        (lambda: xd.solve(NESTED, NESTED_U, x0={"a": [np.nan, 0]}), r"x0\['a'\] is not finite"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(call, message):
    with pytest.raises(xd.InputError, match=message):
        call()


def test_tune_takes_a_nested_u_and_keeps_other_bounds_off_it():
    problem = T.from_derivatives(
        grad=lambda x, u: x - u["p"]["a"] - u["p"]["b"][0],
        hvp=lambda x, u, v: v,
        mixed_transpose=lambda x, u, v: {"p": {"a": -v, "b": (-v.sum(), {})}},
    )
    u = {"p": {"a": np.ones(2), "b": (1.0, {})}, "u": 1.0}
    tuned = xd.tune(problem + T.Ridge(U), u, T.Distance([3.0, -1.0]), x0=np.zeros(2), wrt="p")
    assert_allclose(tuned.u["p"]["a"] + tuned.u["p"]["b"][0], [6, -2], atol=1e-3)


# Preconditioners

MODEL = RidgeLogistic.random(rows=40, columns=12)
MODEL = RidgeLogistic(MODEL.A * np.logspace(0, 2, 12), MODEL.b, MODEL.u)
M = np.linalg.inv(MODEL.hessian(MODEL.minimiser()))
M = (M + M.T) / 2
RUNS = {
    "NewtonCG": lambda given: {"solver": solvers.NewtonCG(preconditioner=given)},
    "LBFGS": lambda given: {"solver": solvers.LBFGS(preconditioner=given)},
    "CG": lambda given: {"mode": xd.Inexact(solvers.CG(preconditioner=given))},
}


@pytest.mark.parametrize("solver", RUNS)
def test_a_preconditioner_in_any_form_leaves_the_result(solver):
    truth, calls = MODEL.jacobian().sum(axis=0), []

    def function(v):
        calls.append(v.shape)
        return M @ v

    for given in M, np.diag(M), "auto", function:
        for u in Batch(np.stack([MODEL.u] * 2)), MODEL.u:
            calls.clear()
            result = xd.vjp(MODEL.problem, u, np.ones(12), **RUNS[solver](given), rtol=1e-6)
            assert relative_error(result.value.reshape(-1, 12)[0], truth) < 1e-6
            assert given is not function or (len(calls) > 5 and set(calls) == {(12,)})


def test_a_good_preconditioner_saves_steps():
    def steps(solver, given):
        result = xd.vjp(MODEL.problem, MODEL.u, np.ones(12), **RUNS[solver](given), rtol=1e-6)
        return result.solution.steps if solver == "LBFGS" else result.steps

    for solver in RUNS:
        assert 2 * steps(solver, M) < steps(solver, np.ones(12)), solver


def test_counted_steps_use_the_preconditioner():
    mode = xd.Inexact(solvers.CG(preconditioner=M), steps=1)
    result = xd.jacobian(MODEL.problem, MODEL.u, mode, x0=MODEL.minimiser(), steps=0)
    assert relative_error(result.value, MODEL.jacobian()) < 1e-9


@pytest.mark.parametrize("solver", RUNS)
@pytest.mark.parametrize("u", [MODEL.u, Batch(MODEL.u[None])], ids=["single", "batch"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (-M, "symmetric and positive definite"),
        (np.triu(np.ones((12, 12))), "symmetric and positive definite"),
        (np.zeros(12), "must be positive"),
        (np.ones(3), r"has shape \(3,\)"),
        (lambda v: v[:3], r"shape \(3,\)"),
        ("jacobi", "only preconditioner with a name"),
    ],
    ids=["negative", "asymmetric", "zero", "short", "short result", "name"],
)
def test_a_preconditioner_that_cannot_serve_is_refused(solver, u, given, message):
    with pytest.raises(xd.InputError, match=message):
        xd.vjp(MODEL.problem, u, np.ones(12), **RUNS[solver](given))


def test_a_proximal_step_refuses_a_preconditioner():
    with pytest.raises(xd.InputError, match="takes no preconditioner"):
        xd.solve(TRAIN + T.L1(1.0), **RUNS["NewtonCG"](np.ones(3)))
