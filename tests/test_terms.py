"""Every term, in every mode and on every backend, against JAX's derivatives of its formula."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import xpdiff as xd
from tests.backends import on_every_backend
from tests.problems import MODES, relative_error
from xpdiff import Param, solvers, terms

rng = np.random.default_rng(0)
A, D = rng.standard_normal((12, 3)), rng.standard_normal((4, 6))
SIGNS, CLASSES = np.resize([1.0, -1, -1, 1, 1], 12), np.arange(12) % 3
REALS, COUNTS = 2 * rng.standard_normal(12), rng.poisson(2, 12) + 0.5
W, T, Y = Param("w"), Param("t"), Param("y")
GROUPS = np.array([2, 0, 2, 1, 2])


def positive(*shape):
    return rng.uniform(0.5, 1.5, shape)


@dataclass
class Case:
    """`build(to)` makes the term, with `to` moving each array; `formula` is the same in JAX."""

    shape: tuple
    u: dict
    build: Callable
    formula: Callable

    def __post_init__(self):
        self.u = self.u | {"t": rng.standard_normal(self.shape)}

    def problem(self, to=np.asarray):
        return self.build(to) + 0.7 * terms.Distance(T)

    def f(self, x, u):
        return jnp.sum(self.formula(x, u)) + 0.35 * jnp.sum((x - u["t"]) ** 2)


def total_variation(x, eps=0.3):
    steps = [
        jnp.diff(x, axis=a, append=jnp.take(x, jnp.array([-1]), axis=a)) for a in range(x.ndim)
    ]
    return jnp.sqrt(sum(step**2 for step in steps) + eps**2)


def huber(r, delta=0.8):
    return jnp.where(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2))


def cross_entropy(scores):
    return -jax.nn.log_softmax(scores)[np.arange(12), CLASSES]


def tv_case(shape, weight):
    return Case(
        shape,
        {"w": weight},
        lambda to: terms.SmoothTV(W, 0.3),
        lambda x, u: u["w"] * total_variation(x),
    )


CASES = {
    "Logistic": Case(
        (3,),
        {"w": positive(12)},
        lambda to: terms.Logistic(to(A), to(SIGNS), W),
        lambda x, u: u["w"] * jnp.logaddexp(0, -SIGNS * (A @ x)),
    ),
    "SquaredHinge": Case(
        (3,),
        {"w": positive(12)},
        lambda to: terms.SquaredHinge(to(A), to(SIGNS), W),
        lambda x, u: u["w"] * jnp.maximum(0, 1 - SIGNS * (A @ x)) ** 2,
    ),
    "Softmax": Case(
        (3, 3),
        {"w": positive(12)},
        lambda to: terms.Softmax(to(A), to(CLASSES), W),
        lambda x, u: u["w"] * cross_entropy(A @ x),
    ),
    "LeastSquares": Case(
        (3,),
        {"w": positive(12), "y": REALS},
        lambda to: terms.LeastSquares(to(A), Y, W),
        lambda x, u: u["w"] * (A @ x - u["y"]) ** 2 / 2,
    ),
    "Huber": Case(
        (3,),
        {"w": positive(), "y": REALS},
        lambda to: terms.Huber(to(A), Y, W, delta=0.8),
        lambda x, u: u["w"] * huber(A @ x - u["y"]),
    ),
    "Poisson": Case(
        (3,),
        {"y": COUNTS},
        lambda to: terms.Poisson(to(A), Y, to(np.arange(12.0) / 9)),
        lambda x, u: np.arange(12) / 9 * (jnp.exp(A @ x) - u["y"] * (A @ x)),
    ),
    "intercept": Case(
        (4,),
        {"w": positive(3)},
        lambda to: terms.Logistic(to(A), to(SIGNS), intercept=True) + terms.Ridge(W),
        lambda x, u: jnp.logaddexp(0, -SIGNS * (A @ x[:3] + x[3])).sum() + u["w"] @ x[:3] ** 2 / 2,
    ),
    "Ridge, one in all": Case(
        (2, 3), {"w": positive()}, lambda to: terms.Ridge(W), lambda x, u: u["w"] * x**2 / 2
    ),
    "Ridge, one a feature": Case(
        (3, 3),
        {"w": positive(3)},
        lambda to: terms.Ridge(W),
        lambda x, u: u["w"][:, None] * x**2 / 2,
    ),
    "Ridge, one a group": Case(
        (5, 2),
        {"w": positive(3)},
        lambda to: terms.Ridge(W, groups=to(GROUPS)),
        lambda x, u: u["w"][GROUPS, None] * x**2 / 2,
    ),
    "Quadratic": Case(
        (2, 3),
        {"w": positive(4)},
        lambda to: terms.Quadratic(to(D), W),
        lambda x, u: u["w"] * (D @ x.ravel()) ** 2 / 2,
    ),
    "SmoothTV, signal": tv_case((6,), positive(6)),
    "SmoothTV, image": tv_case((3, 4), positive(3, 4)),
    "SmoothTV, volume": tv_case((2, 1, 3), positive()),
    "one Param in two terms": Case(
        (3,),
        {"w": positive()},
        lambda to: terms.LeastSquares(to(A), to(REALS), W) / 4 + 2 * terms.Ridge(W),
        lambda x, u: u["w"] * (((A @ x - REALS) ** 2).sum() / 8 + x @ x),
    ),
}


@functools.cache
def reference(name):
    """x*, dx*/du by a dense implicit solve, and the derivative of f(x*, u) + ‖x*‖²/2."""
    case = CASES[name]
    u, unravel = ravel_pytree(case.u)

    @jax.jit
    def derivatives(x):
        f = lambda x, u: case.f(x.reshape(case.shape), unravel(u))  # noqa: E731
        return jax.grad(f, (0, 1))(x, u), jax.jacfwd(jax.grad(f), (0, 1))(x, u)

    x = np.zeros(np.prod(case.shape))
    for damping in [0.2] * 40 + [1] * 10:
        (grad, grad_u), (H, B) = derivatives(x)
        x = x - damping * np.linalg.solve(H, grad)
    assert np.linalg.norm(grad) < 1e-12
    jacobian = -np.linalg.solve(H, B)
    return x.reshape(case.shape), jacobian, x @ jacobian + np.asarray(grad_u)


def as_matrix(jacobian, rows, to_host=np.asarray):
    return np.hstack([to_host(jacobian[name]).reshape(rows, -1) for name in sorted(jacobian)])


@pytest.mark.parametrize("variant", [*MODES, "HB-FI", "HB-RI"])
@pytest.mark.parametrize("name", CASES)
def test_every_term_in_every_mode_matches_a_dense_implicit_solve(name, variant):
    case, (x, jacobian, _) = CASES[name], reference(name)
    solver = solvers.HeavyBall() if "HB" in variant else None
    result = xd.jacobian(
        case.problem(), case.u, solver=solver, rtol=1e-9, **MODES[variant.split("-")[-1]]
    )
    assert relative_error(result.solution.x, x) < 1e-8
    assert relative_error(as_matrix(result.value, x.size), jacobian) < 1e-9


@pytest.mark.parametrize("name", CASES)
def test_every_term_serves_as_an_outer_loss(name):
    case, (x, _, total) = CASES[name], reference(name)
    result = xd.hypergradient(case.problem(), case.u, case.problem() + terms.Distance(0.0))
    assert result.loss == pytest.approx(case.f(x, case.u) + (x**2).sum() / 2)
    assert relative_error(as_matrix(result.value, 1), total) < 1e-7


@on_every_backend(
    "name", CASES, on_jax=[name for name in CASES if not name.endswith(("signal", "volume"))]
)
def test_every_term_on_every_backend(name, backend):
    case, (x, jacobian, _) = CASES[name], reference(name)
    problem, u = case.problem(backend), {key: backend(part) for key, part in case.u.items()}
    xd.check_problem(problem, u)
    if type(u["t"]).__module__.startswith("jax"):
        # JAX compiles each operation for each shape, so one pass over the products must do.
        result = xd.jacobian(
            problem, u, x0=backend(x), steps=0, mode=xd.Inexact(solvers.Direct(), 1)
        )
    else:
        result = xd.jacobian(problem, u, xd.Inexact(solvers.CG()), rtol=1e-3)
    assert relative_error(as_matrix(result.value, x.size, backend.host), jacobian) < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_diagonals_hessians_and_bounds_agree_with_the_products(name):
    from xpdiff._api.bound import Bound

    case = CASES[name]
    objective = Bound.of(case.problem(), case.u).objective
    hessian = objective.at(case.u["t"]).jacobian
    H = hessian.apply(np.eye(objective.size).reshape(-1, *case.shape)).reshape(objective.size, -1)
    assert_allclose(hessian.dense(), H, atol=1e-12)
    assert_allclose(hessian.diagonal().ravel(), np.diag(H))
    (m, L), values = objective.bounds(), np.linalg.eigvalsh(H)
    assert objective.convexity <= m <= values[0] + 1e-12
    assert values[-1] <= L + 1e-12


@pytest.mark.parametrize("mode", [xd.Exact(), xd.Inexact()])
@given(name=st.sampled_from(list(CASES)), seed=st.integers(0, 999), steps=st.integers(1, 15))
def test_forward_and_reverse_are_adjoint_at_any_number_of_steps(mode, name, seed, steps):
    case, draw = CASES[name], np.random.default_rng(seed).standard_normal
    s, r = {key: draw(np.shape(part)) for key, part in case.u.items()}, draw(case.shape)
    run = {"solver": solvers.HeavyBall(0.01, 0.5), "steps": steps}
    pushed = xd.jvp(case.problem(), case.u, s, mode, **run).value
    pulled = xd.vjp(case.problem(), case.u, r, mode, **run).value
    assert np.vdot(r, pushed) == pytest.approx(
        sum(np.vdot(pulled[key], s[key]) for key in s), abs=1e-12
    )


@pytest.mark.parametrize("margin", [-800.0, -40.0, 40.0, 800.0])
@np.errstate(over="ignore", divide="ignore")
def test_logistic_curvature_keeps_its_digits_at_large_margins(margin):
    slope, curvature = terms.Logistic([[1]], [1]).derivatives(np, np.array([margin]), np.ones(1))
    assert_allclose(slope, -np.exp(-np.logaddexp(0, margin)), rtol=1e-14)
    assert_allclose(curvature(), np.exp(-abs(margin)), rtol=1e-14)
