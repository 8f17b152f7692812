"""The paper's rates, corollaries and reference values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpdiff as xd
from tests.problems import MODES, RidgeLogistic, relative_error
from xpdiff import solvers, terms

BANKNOTE_X = [-2.32974158094111, -1.39012195584584, -1.47106799235327, -0.70368796711642]
BANKNOTE_DX = [0.13821999643762, 0.09799401407182, 0.10733457264883, 0.04431690171127]


@pytest.mark.parametrize(
    ("solver", "q", "K", "powers"),
    [
        (solvers.GradientDescent(), 99 / 101, 900, {"x": 0, "F": 1, "FI": 0, "RI": 0}),
        # At its optimum heavy-ball has a double root, which costs a factor of k in each recursion.
        (solvers.HeavyBall(), 9 / 11, 120, {"x": 1, "F": 3, "FI": 1, "RI": 1}),
    ],
)
@pytest.mark.parametrize("variant", ["F", "FI", "RI"])
def test_optimal_settings_give_errors_of_order_k_to_the_p_times_q_to_the_k(
    solver, q, K, powers, variant
):
    u = np.array([0.0, 30.0, 99.0])
    problem = terms.Distance(np.ones(3)) + terms.Ridge(xd.Param("u"))
    seen = {"solve": [], "derivative": []}
    run = {"solver": solver, "steps": K, "callback": lambda it: seen[it.phase].append(it.value)}
    last = xd.jacobian(problem, u, **run, **MODES[variant]).solution.x
    x_star = 1 / (1 + u)
    limit = np.diag(-(x_star if variant == "F" else last) / (1 + u))
    for sequence, end, p in (
        ("solve", x_star, powers["x"]),
        ("derivative", limit, powers[variant]),
    ):
        half, full = (np.linalg.norm(seen[sequence][k] - end) / (k**p * q**k) for k in (K // 2, K))
        # A power that is off by one would give 2 or 1/2.
        assert 0.75 < full / half < 1.33


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_logistic_converges_at_the_rate_of_its_hessian_at_the_minimiser(beta, variant):
    f = RidgeLogistic.random()
    alpha = 0.1 / f.L
    least = np.linalg.eigvalsh(f.hessian(f.minimiser()))[0]
    q = max(abs(np.roots([1, alpha * least - 1 - beta, beta])))
    lengths = np.round(np.array([12, 14, 16, 18, 20]) / (1 - q)).astype(int)
    solver = solvers.HeavyBall(alpha, beta)
    runs = [xd.jacobian(f.problem, f.u, solver=solver, steps=K, **MODES[variant]) for K in lengths]
    x_errors = [np.linalg.norm(run.solution.x - f.minimiser()) for run in runs]
    errors = np.array([np.linalg.norm(run.value - f.jacobian()) for run in runs])
    for measured in (x_errors, errors if "I" in variant else errors / lengths):
        assert np.polyfit(lengths, np.log(measured), 1)[0] == pytest.approx(np.log(q), rel=0.03)


def test_settings_left_out_come_from_the_tight_l_and_m():
    f = RidgeLogistic.random()
    descent = xd.solve(f.problem, f.u, solver=solvers.GradientDescent(), steps=1).solver
    heavy = xd.solve(f.problem, f.u, solver=solvers.HeavyBall(), steps=1).solver
    root_L, root_m = np.sqrt([f.L, f.m])
    assert descent.step == pytest.approx(2 / (f.L + f.m), rel=1e-12)
    assert heavy.step == pytest.approx(4 / (root_L + root_m) ** 2, rel=1e-12)
    assert heavy.momentum == pytest.approx(((root_L - root_m) / (root_L + root_m)) ** 2, rel=1e-12)


@pytest.mark.parametrize("direction", ["forward", "reverse"])
def test_backtracking_gives_a_stable_derivative_after_any_step(direction):
    f = RidgeLogistic.random()
    f = RidgeLogistic(f.A * [1, 1, 8], f.b, f.u)
    for K in range(60, 75):
        mode = xd.Inexact(steps=900)
        result = xd.jacobian(
            f.problem, f.u, mode, direction, solver=solvers.Backtracking(), steps=K
        )
        largest = np.linalg.eigvalsh(f.hessian(result.solution.x))[-1]
        assert result.solver.step < 2 / largest
        assert relative_error(result.value, f.implicit(result.solution.x)) < 1e-4


@pytest.mark.parametrize("direction", ["forward", "reverse"])
def test_one_solver_for_x_and_another_for_the_derivative(direction):
    f = RidgeLogistic.random()
    mode = xd.Inexact(solver=solvers.HeavyBall(), steps=200)
    result = xd.jacobian(f.problem, f.u, mode, direction, solver=solvers.GradientDescent(), steps=5)
    assert isinstance(result.solver, solvers.HeavyBall)
    assert_allclose(result.value, f.implicit(result.solution.x), atol=1e-12)
    assert result.error == pytest.approx(np.linalg.norm(result.value - f.jacobian()), rel=1e-3)


@pytest.mark.parametrize(
    "solver", [None, solvers.HeavyBall(), solvers.Backtracking(), solvers.LBFGS()]
)
def test_an_x_from_outside_is_differentiated_where_it_stands(solver):
    f = RidgeLogistic.random()
    x = f.minimiser() + 0.01
    result = xd.jacobian(f.problem, f.u, x0=x, steps=0, solver=solver, rtol=1e-10)
    assert_allclose(result.solution.x, x, rtol=0)
    assert relative_error(result.value, f.implicit(x)) < 1e-10
    assert result.error == pytest.approx(np.linalg.norm(result.value - f.jacobian()), rel=1e-3)


def test_banknote_minimisers_and_derivatives(banknote_data):
    problem = terms.Logistic(*banknote_data) + terms.Ridge(xd.Param("u"))
    one = xd.jacobian(problem, 2.0, solver=solvers.HeavyBall(), steps=6000)
    assert_allclose(one.solution.x, BANKNOTE_X, rtol=0, atol=1e-12)
    assert_allclose(one.value, BANKNOTE_DX, rtol=0, atol=1e-12)
    each = xd.jacobian(problem, [0.5, 1.5, 3, 4.5], solver=solvers.HeavyBall(), steps=6000)
    x = [-2.43252859700992, -1.42255312307385, -1.52051142290605, -0.69686890843699]
    row = [0.09754574782984, 0.02673240509971, 0.03621262960758, 0.00368904621501]
    assert_allclose(each.solution.x, x, rtol=0, atol=1e-12)
    assert_allclose(each.value[0], row, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("curvature", "share", "heavy", "errors"),
    [
        (1, 1, False, (7.4e-2, 4.7e-2, 2.8e-2)),
        (1, 1 / 3, False, (5.0e-1, 1.4e-1, 1.2e-1)),
        (1, 1 / 3, True, (7.8e-2, 4.9e-2, 2.9e-2)),
        (1 / 4, 1, False, (2.7e-5, 6.3e-5, 1.2e-5)),
        (1 / 4, 1 / 3, False, (3.0e-2, 2.5e-2, 1.2e-2)),
        (1 / 4, 1 / 3, True, (4.1e-5, 9.3e-5, 1.8e-5)),
    ],
)
def test_banknote_errors_after_6000_steps(banknote_data, curvature, share, heavy, errors):
    problem = terms.Logistic(*banknote_data) + terms.Ridge(xd.Param("u"))
    L, m = curvature * np.linalg.norm(banknote_data[0], 2) ** 2 + 2, 2
    solver = solvers.GradientDescent(share * 2 / (L + m))
    if heavy:
        total = L**0.5 + m**0.5
        solver = solvers.HeavyBall(share * 4 / total**2, share * ((L**0.5 - m**0.5) / total) ** 2)
    exact, inexact = (
        xd.jacobian(problem, 2.0, solver=solver, steps=6000, **MODES[v]) for v in ("R", "FI")
    )
    gaps = [exact.solution.x - BANKNOTE_X, exact.value - BANKNOTE_DX, inexact.value - BANKNOTE_DX]
    assert [float(f"{np.linalg.norm(gap):.1e}") for gap in gaps] == list(errors)
