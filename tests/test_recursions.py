"""The sweeps against the paper's recursions, written out literally, and against JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpdiff as xd
from tests.problems import MODES, R, RidgeLogistic, momentum_solver
from xpdiff import solvers


def literal_iterates(f, x0, alpha, beta, K):
    x = [x0, x0]
    for _ in range(K):
        x.append(x[-1] - alpha * f.grad(x[-1]) + beta * (x[-1] - x[-2]))
    return x[1:]


def literal_derivatives(f, variant, x, alpha, beta, steps):
    """Every iterate of (HB-F), (HB-R), (HB-FI) or (HB-RI). With β = 0 they are the GD ones."""
    identity, K = np.eye(len(x[0])), len(x) - 1

    def R_HB(at):
        return (1 + beta) * identity - alpha * f.hessian(at)

    sequence = [np.zeros_like(f.mixed(x[0]))] * 2
    x_bar, later = identity, 0 * identity
    for k in range(steps):
        if variant in ("F", "FI"):
            at = x[k] if variant == "F" else x[K]
            sequence.append(R_HB(at) @ sequence[-1] - alpha * f.mixed(at) - beta * sequence[-2])
        else:
            at = x[K - k - 1] if variant == "R" else x[K]
            sequence.append(sequence[-1] - alpha * x_bar @ f.mixed(at))
            x_bar, later = x_bar @ R_HB(at) - beta * later, x_bar
    return np.reshape(sequence[1:], (steps + 1, len(identity), *f.u.shape))


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("heavy", [False, True], ids=["GD", "HB"])
@given(seed=st.integers(0, 999), K=st.integers(1, 40), scalar=st.booleans())
def test_every_iterate_matches_the_paper(variant, heavy, seed, K, scalar):
    f = RidgeLogistic.random(seed, scalar=scalar)
    rng = np.random.default_rng(seed)
    x0, alpha, beta = (
        rng.standard_normal(3),
        rng.uniform(0.2, 1.8) / f.L,
        heavy * rng.uniform(0.1, 0.9),
    )
    seen = {"solve": [], "derivative": []}
    result = xd.jacobian(
        f.problem,
        f.u,
        x0=x0,
        solver=momentum_solver(alpha, beta),
        steps=K,
        callback=lambda it: seen[it.phase].append((it.step, it.value)),
        **MODES[variant],
    )
    x = literal_iterates(f, x0, alpha, beta, K)
    derivatives = literal_derivatives(f, variant, x, alpha, beta, K)
    for phase, expected in (("solve", x), ("derivative", derivatives)):
        assert [step for step, _ in seen[phase]] == list(range(K + 1))
        assert_allclose([value for _, value in seen[phase]], expected, rtol=0, atol=1e-12)
    assert_allclose(result.value, derivatives[-1], rtol=0, atol=1e-12)
    assert (result.steps, result.solution.steps, result.status) == (K, K, "fixed steps")


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("beta", [0.0, 0.6], ids=["GD", "HB"])
def test_every_backend_keeps_its_arrays_and_matches_the_paper(backend, variant, beta):
    f, K = RidgeLogistic.random(), 12
    problem = xd.terms.Logistic(backend(f.A), backend(f.b)) + xd.terms.Ridge(xd.Param("u"))
    solver = momentum_solver(1 / f.L, beta)
    result = xd.jacobian(problem, backend(f.u), solver=solver, steps=K, **MODES[variant])
    x = literal_iterates(f, np.zeros(3), 1 / f.L, beta, K)
    expected = literal_derivatives(f, variant, x, 1 / f.L, beta, K)[-1]
    assert_allclose(backend.host(result.solution.x), x[-1], atol=backend.tolerance)
    assert_allclose(backend.host(result.value), expected, atol=backend.tolerance)


@pytest.mark.parametrize("variant", ["FI", "RI"])
@pytest.mark.parametrize("steps", [0, 3, 50])
def test_inexact_modes_run_for_more_or_fewer_steps_than_the_solve(variant, steps):
    f = RidgeLogistic.random()
    direction = MODES[variant]["direction"]
    solver = solvers.HeavyBall(1 / f.L, 0.5)
    result = xd.jacobian(f.problem, f.u, xd.Inexact(steps=steps), direction, solver=solver, steps=9)
    x = literal_iterates(f, np.zeros(3), 1 / f.L, 0.5, 9)
    assert_allclose(
        result.value, literal_derivatives(f, variant, x, 1 / f.L, 0.5, steps)[-1], atol=1e-13
    )
    assert result.steps == steps


@pytest.mark.parametrize("variant", ["F", "R"])
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("name", ["GradientDescent", "HeavyBall", "Nesterov"])
def test_exact_modes_match_jax_on_the_unrolled_loop(name, preconditioned, variant):
    f, K = RidgeLogistic.random(), 20
    alpha, beta = 0.7 / f.L, 0.0 if name == "GradientDescent" else 0.6
    M = np.array([[1, 0.3, 0], [0.3, 0.8, 0.1], [0, 0.1, 0.5]]) if preconditioned else np.eye(3)
    grad = jax.grad(lambda x, u: jnp.logaddexp(0, -f.b * (f.A @ x)).sum() + (u * x**2).sum() / 2)

    def unrolled(u):
        def step(state, _):
            x, previous = state
            ahead = x + beta * (x - previous)
            return (ahead - alpha * M @ grad(ahead if name == "Nesterov" else x, u), x), None

        return jax.lax.scan(step, (jnp.zeros(3), jnp.zeros(3)), length=K)[0][0]

    settings = (alpha, beta) if beta else (alpha,)
    solver = getattr(solvers, name)(*settings, preconditioner=M if preconditioned else None)
    result = xd.jacobian(f.problem, f.u, solver=solver, steps=K, **MODES[variant])
    assert_allclose(result.value, jax.jacfwd(unrolled)(f.u), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "solver",
    [solvers.GradientDescent(0.3), solvers.HeavyBall(0.3, 0.7), solvers.Nesterov(0.3, 0.7)],
)
def test_retreat_is_the_transpose_of_advance(solver):
    rule, rng = solver._rule(None), np.random.default_rng(0)
    H = rng.standard_normal((4, 4))
    state, adjoint = (tuple(rng.standard_normal((rule.depth, 4))) for _ in range(2))
    advanced = rule.advance(state, rule.descent(H @ rule.probe(state)))
    retreated = rule.retreat(adjoint, H.T @ rule.descent(adjoint[0]))
    assert np.vdot(advanced, adjoint) == pytest.approx(np.vdot(state, retreated))


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize(
    ("beta", "x", "exact", "inexact"),
    [(0, 7 / 16, -1 / 8, -49 / 256), (0.5, 5 / 8, -3 / 16, -25 / 64)],
)
def test_three_steps_worked_by_hand(variant, beta, x, exact, inexact):
    result = xd.jacobian(R, 1.0, solver=momentum_solver(0.25, beta), steps=3, **MODES[variant])
    assert result.solution.x == x
    assert result.value == (inexact if "I" in variant else exact)
