"""L1, GroupL1 and Box, against scikit-learn, closed forms, finite differences and JAX."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer

import xpdiff as xd
from tests.problems import MODES, relative_error
from xpdiff import Param, solvers, terms

U = Param("u")
rng = np.random.default_rng(0)
A = rng.standard_normal((30, 6))
Y = A @ [2, -1, 0, 0, 0.5, 0] + 0.5 * rng.standard_normal(30) + 0.3
GROUPS = np.array([0, 0, 1, 1, 2, 0])
LOSS = terms.LeastSquares(A, Y)
TIGHT = {"tol": 1e-13, "max_iter": 100_000}
RUNS = [{"direction": "forward"}, {"direction": "reverse"}]
RUNS += [
    {"solver": s(), **run}
    for s in (solvers.GradientDescent, solvers.HeavyBall, solvers.Nesterov)
    for run in MODES.values()
]


def soft(z, threshold):
    return jnp.sign(z) * jnp.maximum(abs(z) - threshold, 0)


def group_soft(z, threshold):
    norms = jnp.sqrt(jax.ops.segment_sum(z**2, GROUPS, 3))
    return z * jnp.maximum(1 - threshold / norms, 0)[GROUPS]


# The term, its u, and its proximal map in JAX.
PENALTIES = {
    "L1": (terms.L1(U), {"u": 5.0}, lambda z, u, t: soft(z, t * u["u"])),
    "L1 each": (
        2 * terms.L1(U),
        {"u": np.array([1.0, 30, 4, 5, 0, 6])},
        lambda z, u, t: soft(z, 2 * t * u["u"]),
    ),
    "GroupL1": (
        terms.GroupL1(U, GROUPS),
        {"u": np.array([3.0, 12, 2])},
        lambda z, u, t: group_soft(z, t * u["u"]),
    ),
    "Box": (
        terms.Box(Param("low"), Param("high")),
        {"low": -0.5, "high": np.full(6, 1.5)},
        lambda z, u, t: jnp.clip(z, u["low"], u["high"]),
    ),
    "L1 in a Box": (
        terms.L1(U) + terms.Box(0, Param("high")),
        {"u": 3.0, "high": 1.5},
        lambda z, u, t: jnp.clip(soft(z, t * u["u"]), 0, u["high"]),
    ),
}


def flat(value):
    return np.concat([np.ravel(value[name]) for name in sorted(value)])


def finite_differences(problem, u, h=1e-6):
    jacobian = {}
    for name, part in u.items():
        moves = h * np.eye(np.size(part)).reshape(-1, *np.shape(part))
        x = [
            [xd.solve(problem, u | {name: part + k * move}, rtol=1e-11).x for k in (0, 1, 2)]
            for move in moves
        ]
        jacobian[name] = np.stack([(4 * b - 3 * a - c) / (2 * h) for a, b, c in x], axis=-1)
    return jacobian


@partial(jax.jit, static_argnames=("prox", "is_frozen", "K"))
def loop_jacobian(u, alpha, beta, looks_ahead, *, prox, is_frozen, K):
    """The solver's settings are traced, so that one compilation serves every solver."""

    def step(state, u):
        x, previous = state
        ahead = x + beta * (x - previous)
        return prox(ahead - alpha * A.T @ (A @ jnp.where(looks_ahead, ahead, x) - Y), u, alpha), x

    def unrolled(u, step=step):
        start = (jnp.zeros(6),) * 2
        return jax.lax.scan(lambda state, _: (step(state, u), None), start, length=K)[0][0]

    def frozen(du):
        last = (unrolled(u),) * 2
        return unrolled(du, lambda tangent, du: jax.jvp(step, (last, u), (tangent, du))[1])

    return jax.jacfwd(frozen if is_frozen else unrolled)(u)


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("name", ["GradientDescent", "HeavyBall", "Nesterov"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_fixed_steps_match_jax_on_the_unrolled_and_on_the_frozen_loop(penalty, name, variant):
    term, u, prox = PENALTIES[penalty]
    alpha, beta, K = 0.012, 0.0 if name == "GradientDescent" else 0.5, 7
    solver = getattr(solvers, name)(*((alpha, beta) if beta else (alpha,)))
    result = xd.jacobian(LOSS + term, u, solver=solver, steps=K, **MODES[variant])
    expected = loop_jacobian(
        u, alpha, beta, name == "Nesterov", prox=prox, is_frozen="I" in variant, K=K
    )
    assert_allclose(flat(result.value), flat(expected), atol=1e-12)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_runs_to_rtol_match_finite_differences(penalty):
    term, u, _ = PENALTIES[penalty]
    problem = terms.Logistic(A, Y > 0, 6.0, intercept=True) + terms.Ridge(Param("ridge")) + term
    u = u | {"ridge": 2.0}
    expected = flat(finite_differences(problem, u))
    for run in RUNS:
        result = xd.jacobian(problem, u, rtol=1e-6, **run)
        assert relative_error(flat(result.value), expected) < 1.1e-6, run
        assert result.error <= 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_every_backend(penalty, backend):
    term, u, _ = PENALTIES[penalty]
    problem = terms.LeastSquares(backend(A), backend(Y), intercept=True) + term
    expected = flat(xd.jacobian(terms.LeastSquares(A, Y, intercept=True) + term, u).value)
    runs = [{"solver": solvers.HeavyBall(0.02, 0.2), "steps": 60, **MODES["R"]}]
    # JAX compiles anew for each size of support, which is slow.
    runs += [] if isinstance(backend(0.0), jax.Array) else [{}]
    for run in runs:
        value = xd.jacobian(problem, {name: backend(part) for name, part in u.items()}, **run).value
        assert (
            relative_error(
                flat({name: backend.host(part) for name, part in value.items()}), expected
            )
            < 1e-3
        )


def test_the_default_method_on_jax_arrays():
    value = xd.jacobian(terms.Distance(jnp.array([3, 0.5])) + terms.L1(U), 1.0).value
    assert isinstance(value, jax.Array)
    assert_allclose(value, [-1, 0])


def test_every_tape_gives_the_same_bits(tmp_path):
    tapes = (xd.tapes.Memory(), xd.tapes.Checkpoints(3), xd.tapes.HDF5(tmp_path / "run"))
    run = {"solver": solvers.Nesterov(), "steps": 40}
    values = [
        xd.vjp(LOSS + terms.L1(U), np.full(6, 5), np.ones(6), xd.Exact(tape), **run).value
        for tape in tapes
    ]
    assert values[0].any()
    assert values[0].tolist() == values[1].tolist() == values[2].tolist()


@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(40, 10), (20, 300), (60, 150)]),
    share=st.sampled_from([0.9, 0.3, 0.03, 0.003]),
    form=st.sampled_from([np.asarray, sp.csr_array]),
)
def test_the_lasso_meets_its_optimality_conditions_and_closed_form(seed, shape, share, form):
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))) * 10 ** rng.uniform(
        -1, 1, shape[1]
    )
    y = A[:, :5].sum(axis=1) + rng.standard_normal(shape[0])
    weight = share * np.abs(A.T @ y).max()
    result = xd.jacobian(terms.LeastSquares(form(A), y) + terms.L1(U), weight)
    x, expected = result.solution.x, np.zeros(shape[1])
    support, pull = x != 0, A.T @ (y - A @ x)
    assert_allclose(pull[support], weight * np.sign(x[support]), rtol=1e-6)
    assert np.all(np.abs(pull[~support]) < weight)
    expected[support] = -np.linalg.solve(A[:, support].T @ A[:, support], np.sign(x[support]))
    assert relative_error(result.value, expected) < 1e-7


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize(
    ("penalty", "model"),
    [
        (terms.L1(6.0), linear_model.Lasso(0.2, **TIGHT)),
        (terms.L1(3.0) + terms.Box(0), linear_model.Lasso(0.1, positive=True, **TIGHT)),
        (terms.L1(1.5) + terms.Ridge(4.5), linear_model.ElasticNet(0.2, l1_ratio=0.25, **TIGHT)),
        (terms.Box(0), linear_model.LinearRegression(positive=True)),
    ],
)
def test_minimisers_match_scikit_learn(penalty, model, form):
    x = xd.solve(terms.LeastSquares(form(A), Y, intercept=True) + penalty).x
    assert_allclose(x, [*model.fit(A, Y).coef_, model.intercept_], atol=1e-8)
    assert np.array_equal(x[:-1] == 0, model.coef_ == 0)


def test_rows_as_groups_match_the_multi_task_lasso():
    targets = np.c_[Y, A[:, 0] - A[:, 4]]
    loss = terms.LeastSquares(np.kron(A, np.eye(2)), targets.ravel())
    expected = (
        linear_model.MultiTaskLasso(0.3, fit_intercept=False, **TIGHT).fit(A, targets).coef_.T
    )
    assert_allclose(
        xd.solve(loss + terms.GroupL1(9.0, np.repeat(range(6), 2))).x, expected.ravel(), atol=1e-8
    )
    shrunk = targets * np.maximum(1 - 2 / np.linalg.norm(targets, axis=1, keepdims=True), 0)
    assert_allclose(xd.solve(terms.Distance(targets) + terms.GroupL1(2.0)).x, shrunk, atol=1e-10)


def test_l1_logistic_on_raw_breast_cancer():
    X, b = load_breast_cancer(return_X_y=True)
    problem = terms.Logistic(X, b, intercept=True) + terms.L1(U)
    assert (
        relative_error(
            xd.jacobian(problem, 0.5).value,
            finite_differences(problem, {"u": 0.5}, 1e-4)["u"][:, 0],
        )
        < 1e-5
    )


def test_a_box_around_a_large_smooth_problem():
    noisy = rng.standard_normal(400)
    x = xd.solve(
        terms.Distance(noisy) + terms.Quadratic(np.diff(np.eye(400), axis=0)) + terms.Box(-0.2, 0.5)
    ).x
    stacked = np.r_[np.eye(400), np.diff(np.eye(400), axis=0)]
    expected = scipy.optimize.lsq_linear(
        stacked, np.r_[noisy, np.zeros(399)], (-0.2, 0.5), tol=1e-14
    ).x
    assert_allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize("run", RUNS)
def test_the_support_decides_the_derivative_and_a_kink_is_flagged(run):
    problem = terms.Distance([3, 0.5]) + terms.L1(U)
    assert_allclose(xd.jacobian(problem, 1.0, **run).value, [-1, 0], atol=1e-8)
    assert_allclose(xd.jacobian(problem, 4.0, **run).value, [0, 0], atol=0)
    with pytest.warns(xd.ConvergenceWarning, match="kink"):
        result = xd.jacobian(problem, 0.5, **run)
    assert result.status == "kink"
    assert_allclose(result.value, [-1, 0], atol=1e-8)
    assert xd.solve(problem, 0.5).status == "converged"


@pytest.mark.parametrize("run", RUNS)
def test_constraints(run):
    problem = terms.Distance(U) + terms.Box(0, 1)
    assert xd.jacobian(problem, 0.5, **run).value == pytest.approx(1)
    assert xd.jacobian(problem, 2.0, **run).value == 0
    for u in (0.0, 1.0):
        with pytest.warns(xd.ConvergenceWarning, match="kink"):
            assert xd.jacobian(problem, u, **run).value == 0


@pytest.mark.parametrize("gap", [1e-4, 1e-9])
def test_either_side_of_a_kink_is_told_apart_even_at_a_loose_rtol(gap):
    alphas = linear_model.lars_path(A, Y, method="lasso")[0] * 30
    sizes = [
        np.count_nonzero(
            xd.jacobian(LOSS + terms.L1(U), alphas[2] * (1 + s * gap), rtol=1e-2).value
        )
        for s in (1, -1)
    ]
    assert sizes == [2, 3]


def test_an_x_from_another_solver_and_a_spent_budget():
    x = linear_model.Lasso(0.2, fit_intercept=False).fit(A, Y).coef_
    problem = LOSS + terms.L1(U)
    assert_allclose(xd.jacobian(problem, 6.0, x0=x, steps=0).value, xd.jacobian(problem, 6.0).value)
    wide = rng.standard_normal((80, 900))
    with pytest.warns(xd.ConvergenceWarning, match="budget"):
        xd.solve(terms.LeastSquares(wide, wide[:, :70].sum(axis=1)) + terms.L1(1.0), max_steps=1)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e-4), (np.float64, 1e-13)])
def test_a_faint_coordinate_is_not_held_at_its_bound(dtype, scale):
    loss = terms.LeastSquares(np.diag([1, scale]).astype(dtype), [1, 2 * scale])
    assert_allclose(xd.solve(loss + terms.Box(0)).x, [1, 2], rtol=1e-4)


def test_a_large_intercept_makes_no_false_kink_in_float32():
    def jacobian(offset):
        loss = terms.LeastSquares(
            A.astype(np.float32), (Y + offset).astype(np.float32), intercept=True
        )
        return xd.jacobian(loss + terms.L1(U), 2.0).value

    assert relative_error(jacobian(3000), jacobian(0)) < 1e-4


def test_a_maximum_on_a_bound_is_no_minimiser():
    hump = terms.from_derivatives(
        grad=lambda x, u: x**3 - x, hvp=lambda x, u, v: (3 * x * x - 1) * v
    )
    with pytest.raises(xd.XpdiffError, match="negative curvature"):
        xd.solve(hump + terms.Box(0), x0=[0])


@pytest.mark.parametrize("seed", range(6))
def test_a_float32_lasso_whose_support_nearly_fills_the_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 100)).astype(np.float32)
    y = (A[:, :3] @ [3, -2, 1] + 0.5 * rng.standard_normal(40)).astype(np.float32)
    weight = 1e-3 * float(np.abs(A.T @ y).max())
    expected = (
        linear_model.LassoLars(weight / 40, fit_intercept=False).fit(A.astype(float), y).coef_
    )
    x = xd.solve(terms.LeastSquares(A, y) + terms.L1(weight), rtol=1e-3).x
    assert relative_error(x, expected) < 1e-3


@pytest.mark.parametrize("upper", [np.inf, 1e6])
@pytest.mark.parametrize("start", [1e-2, 10.0, 1e6])
def test_tune_gets_past_kinks_and_out_of_the_flat_region(start, upper):
    rng = np.random.default_rng(3)
    A = rng.standard_normal((120, 40))
    y = A[:, :4].sum(axis=1) + rng.standard_normal(120)
    tuned = xd.tune(
        terms.LeastSquares(A[:60], y[:60]) + terms.L1(Param("u", upper=upper)),
        start,
        terms.LeastSquares(A[60:], y[60:]),
    )
    path = linear_model.lasso_path(A[:60], y[:60], alphas=np.geomspace(2, 1e-3, 400), tol=1e-10)[1]
    assert tuned.loss <= 1.001 * np.min(np.sum((A[60:] @ path - y[60:, None]) ** 2, axis=0)) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: xd.solve(LOSS + terms.GroupL1(1, GROUPS) + terms.Box(-1), steps=1),
            "proximal map",
        ),
        (lambda: xd.solve(LOSS + terms.Box(0) + terms.Box(upper=1), steps=1), "proximal map"),
        (lambda: xd.solve(LOSS + terms.Box(1, 0)), "admits no x"),
        (lambda: terms.Box(np.nan), "lower is not finite"),
        (lambda: xd.solve(LOSS + terms.GroupL1(1)), "needs groups"),
        (lambda: xd.solve(LOSS + terms.L1(1), solver=solvers.LBFGS()), "LBFGS cannot"),
        (
            lambda: xd.solve(LOSS + terms.L1(1), solver=solvers.Nesterov(preconditioner="auto")),
            "no precond",
        ),
        (lambda: xd.hypergradient(LOSS + terms.Ridge(U), 1, terms.L1(1)), "must be smooth"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()
