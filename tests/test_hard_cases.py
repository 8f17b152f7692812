"""Inputs on which implicit differentiation tends to go wrong in silence."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

import xpdiff as xd
from tests.problems import MODES, R, RidgeLogistic, momentum_solver, r_callables, relative_error
from xpdiff import Param, solvers, terms

U = Param("u")
FIRST_ORDER = [solvers.GradientDescent(), solvers.HeavyBall(), solvers.Nesterov()]
ADAPTIVE = [solvers.Backtracking(), solvers.LBFGS(), solvers.NewtonCG()]

RUNS = {f"default-{variant}": run for variant, run in MODES.items()}
RUNS |= {
    f"{type(s).__name__}-{v}": {"solver": s, **run} for s in FIRST_ORDER for v, run in MODES.items()
}
RUNS |= {type(s).__name__: {"solver": s} for s in ADAPTIVE}
RUNS |= {
    f"then-{type(s).__name__}": {"mode": xd.Inexact(s)}
    for s in (solvers.CG(), solvers.Direct(), solvers.HeavyBall())
}


@pytest.fixture(params=RUNS)
def run(request):
    return RUNS[request.param]


def separable(grad, hvp, mixed, value=None):
    """A sum of functions of one coordinate each, all of the one scalar u."""
    return terms.from_derivatives(
        value=value,
        grad=grad,
        hvp=lambda x, u, v: hvp(x, u) * v,
        mixed=lambda x, u, du: mixed(x, u) * du,
        mixed_transpose=lambda x, u, v: np.sum(mixed(x, u) * v),
    )


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("momentum", [0, 0.5])
@pytest.mark.parametrize("step", [0.05, 0.25, 0.9])
def test_settings_do_not_leak_into_the_result(step, momentum, variant):
    result = xd.jacobian(R, 1.0, solver=momentum_solver(step, momentum), **MODES[variant])
    assert result.value == pytest.approx(-0.25, rel=1.5e-8)
    assert result.status == "converged"


@pytest.mark.parametrize("variant", MODES)
def test_a_spent_budget_warns_and_returns_the_best_so_far(variant):
    with pytest.warns(xd.ConvergenceWarning, match="budget.*max_steps") as caught:
        result = xd.jacobian(
            R, 1.0, solver=solvers.GradientDescent(0.01), max_steps=5, **MODES[variant]
        )
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.status, result.solution.steps) == ("budget spent", 5)
    assert result.solution.x == pytest.approx((1 - 0.98**5) / 2)
    assert result.error == pytest.approx(abs(result.value + 0.25))


def test_a_spent_budget_warns_with_the_default_solver_too():
    f = RidgeLogistic.random()
    with pytest.warns(xd.ConvergenceWarning, match="budget"):
        result = xd.jacobian(f.problem, f.u, max_steps=2)
    assert result.solution.steps == 2
    assert 0.5 < result.error / np.linalg.norm(result.value - f.jacobian()) < 2


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize(
    "length", [{}, {"steps": 50}, {"steps": 5000}, {"x0": 0.5}, {"x0": 0.5, "steps": 50}]
)
def test_a_step_that_is_too_long_raises_early_with_the_stable_range(length, variant):
    seen = []
    with pytest.raises(xd.XpdiffError, match=r"diverged.*0 < step < 1\."):
        xd.jacobian(
            R,
            1.0,
            solver=solvers.GradientDescent(1.1),
            callback=seen.append,
            **length,
            **MODES[variant],
        )
    assert "steps" in length or max(iterate.step for iterate in seen) <= 40


def test_a_step_too_long_for_a_bounded_gradient_raises_too():
    f = RidgeLogistic.random()
    with pytest.raises(xd.XpdiffError, match="too long"):
        xd.solve(f.problem, 0.1, solver=solvers.GradientDescent(10 / f.L))


def test_a_warm_start_at_the_answer(run):
    assert xd.jacobian(R, 1.0, x0=0.5, **run).value == pytest.approx(-0.25, rel=1.5e-8)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("problem", [R, r_callables()])
def test_the_scale_of_f_does_not_matter(scale, problem, run):
    assert xd.jacobian(scale * problem, 1.0, x0=0.0, **run).value == pytest.approx(
        -0.25, rel=1.5e-8
    )


@pytest.mark.filterwarnings("ignore::xpdiff.ConvergenceWarning")
def test_a_faint_coordinate_is_solved_or_flagged(run):
    problem = terms.LeastSquares(np.eye(2), [1, 1], [1, 1e-6]) + terms.Quadratic(
        np.diag([1, 1e-3]), U
    )
    result = xd.jacobian(problem, 1.0, max_steps=300, **run)
    true_error = np.linalg.norm(result.value + 0.25)
    assert result.status == "converged" or "solver" in run or run["mode"].solver
    assert true_error < (1e-8 if result.status == "converged" else 2 * result.error)


@pytest.mark.parametrize("ask", ["solve", "jvp"])
def test_one_faint_direction_among_thousands_is_found(ask):
    rng = np.random.default_rng(0)
    scales, axis = np.r_[1e-9, rng.uniform(0.1, 1, 2999)], np.ones(3000) / 3000**0.5
    axis = (axis - np.eye(1, 3000)[0]) / np.linalg.norm(axis - np.eye(1, 3000)[0])

    def H(v):
        v = scales * (v - 2 * axis * (axis @ v))
        return v - 2 * axis * (axis @ v)

    truth = 1 + rng.standard_normal(3000)
    problem = terms.from_derivatives(
        grad=lambda x, u: H(x - u), hvp=lambda x, u, v: H(v), mixed=lambda x, u, du: -H(du)
    )
    run = {"x0": np.zeros(3000), "rtol": 1e-3}
    found = (
        xd.solve(problem, truth, **run).x
        if ask == "solve"
        else xd.jvp(problem, truth, truth, **run).value
    )
    assert relative_error(found, truth) < 1e-3


@pytest.mark.parametrize(
    "run",
    [
        *MODES.values(),
        {"solver": solvers.HeavyBall(preconditioner="auto")},
        {"mode": xd.Inexact(solvers.CG())},
    ],
)
def test_raw_breast_cancer(run):
    A, b = load_breast_cancer(return_X_y=True)
    f = RidgeLogistic(np.c_[A, np.ones(len(A))], b, np.full(31, 3.0))
    result = xd.jacobian(f.problem, f.u, rtol=1e-8, **run)
    assert relative_error(result.value, f.jacobian()) < 1e-8
    assert result.solution.steps < 3000


@pytest.mark.parametrize("rtol", [1e-2, None])
@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[1], [-1]], [1, 0]),
        ([[1, 2], [2, 1], [-1, 0.3]], [1, 1, 0]),
        ([[1, 1], [1, 1], [2, 1], [0, 1]], [0, 1, 1, 0]),
    ],
    ids=["one feature", "two features", "only just separable"],
)
def test_separable_data_with_no_penalty_has_no_minimiser(A, b, rtol, run):
    with pytest.raises(xd.XpdiffError, match="no minimiser"):
        xd.jacobian(terms.Logistic(A, b, U), 1.0, rtol=rtol, max_steps=300, **run)


@pytest.mark.parametrize("seed", range(30))
def test_classes_that_only_just_separate_never_pass_for_converged(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((8, 3))
    A[:2, 0], A[2:4] = 0, A[:2] * [0, 1, 1]
    problem = terms.Logistic(A @ rng.standard_normal((3, 3)), np.r_[0, 1, 1, 0, A[4:, 0] > 0], U)
    with pytest.raises((xd.XpdiffError, xd.ConvergenceWarning), match=r"minimiser|misses rtol"):
        xd.jacobian(problem, 1.0, xd.Inexact(solvers.CG()))


@pytest.mark.parametrize("scale", [300, 1000])
def test_a_derivative_drowned_in_round_off_does_not_pass_for_zero(scale):
    """Only the ridge holds x where the last feature cancels the two that it sums."""
    rng = np.random.default_rng(0)
    B = np.round(scale * rng.standard_normal((600, 5)))
    loss = terms.LeastSquares(np.c_[B, B[:, 0] + B[:, 1]], rng.standard_normal(600))
    with pytest.warns(xd.ConvergenceWarning, match="stalled"):
        xd.jacobian(loss + terms.Ridge(U), 1.0)


@pytest.mark.parametrize("sparse", [False, True])
def test_round_off_does_not_shift_all_of_softmaxs_classes(sparse):
    A = 1000 * np.random.default_rng(0).standard_normal((600, 40))
    loss = terms.Softmax(scipy.sparse.csr_array(A) if sparse else A, np.arange(600) % 3)
    value = xd.jacobian(loss + terms.Ridge(U), 1.0, rtol=1e-6).value
    assert np.linalg.norm(value.sum(axis=1)) < 1e-6 * np.linalg.norm(value)
    with pytest.warns(xd.ConvergenceWarning, match="stalled"):
        xd.jacobian(loss + terms.Ridge(U), 1.0, rtol=1e-9)


def test_a_linear_objective_has_no_minimiser():
    with pytest.raises(xd.XpdiffError, match="no minimiser"):
        xd.solve(separable(lambda x, u: u + 0 * x, lambda x, u: 0, lambda x, u: 1), 1.0, x0=[0, 0])


@pytest.mark.parametrize("size", [2, 2500])
def test_a_saddle_is_no_minimiser(size, run):
    last = np.arange(size) == size - 1
    problem = separable(
        lambda x, u: np.where(last, x**3 - u * x, x - u),
        lambda x, u: np.where(last, 3 * x**2 - u, 1),
        lambda x, u: np.where(last, -x, -1),
        lambda x, u: np.where(last, x**4 / 4 - u * x**2 / 2, (x - u) ** 2 / 2).sum(),
    )
    run = {key: part for key, part in run.items() if key != "direction"}
    if size > 2 and run.get("mode") == xd.Inexact(solvers.Direct()):
        pytest.skip("slow, and the same code as for a small x")
    with pytest.raises(xd.XpdiffError, match="negative curvature"):
        xd.jacobian(problem, 1.0, x0=np.zeros(size), **run)
    assert_allclose(
        xd.jacobian(problem, 1.0, x0=0.1 * last, **run).value, np.where(last, 0.5, 1), rtol=1e-6
    )


def test_a_singular_hessian_is_never_a_silent_zero(run):
    quartic = separable(
        lambda x, u: (x - u) ** 3,
        lambda x, u: 3 * (x - u) ** 2,
        lambda x, u: -3 * (x - u) ** 2,
        lambda x, u: (x - u) ** 4 / 4,
    )
    with pytest.raises(xd.XpdiffError, match="singular"):
        xd.jacobian(quartic, 1.0, x0=1.0, **run)


def test_redundant_features_warn_for_x_and_raise_for_its_derivative():
    A = np.array([[1.0, 1], [2, 2], [3, 3]])
    with pytest.warns(xd.ConvergenceWarning, match="singular"):
        assert xd.solve(terms.LeastSquares(A, [1, 2, 3])).x.sum() == pytest.approx(1)
    with pytest.raises(xd.XpdiffError, match="singular"):
        xd.jacobian(terms.LeastSquares(A, U), [1, 2, 2])


def test_precision_stall_is_flagged_at_once(run):
    with pytest.warns(xd.ConvergenceWarning, match="precision"):
        result = xd.jacobian(R, np.float32(2), rtol=1e-10, **run)
    assert result.value.dtype == np.float32
    assert result.value == pytest.approx(-1 / 9, rel=1e-6)
    assert result.solution.steps < 100


def test_non_finite_derivatives_raise(run):
    with pytest.raises(xd.XpdiffError, match="finite"):
        xd.jacobian(r_callables(grad=lambda x, u: np.log(x - 1)), 1.0, x0=0.0, **run)
    with pytest.raises(xd.XpdiffError, match="finite"):
        xd.jacobian(
            r_callables(mixed=lambda *_: np.nan, mixed_transpose=lambda *_: np.nan),
            1.0,
            x0=0.0,
            **run,
        )


def test_a_true_zero_ends_cleanly(run):
    f = RidgeLogistic.random()
    at_origin = terms.LeastSquares(f.A, 0.0) + terms.Ridge(U)
    assert np.abs(xd.jacobian(at_origin, f.u, x0=[1, 2, 3], **run).value).max() < 1e-8
    exact_fit = terms.LeastSquares(f.A, f.A @ [0.1, 0.2, 0.3], U)
    assert np.abs(xd.jacobian(exact_fit, np.ones(30), **run).value).max() < 1e-8
    balanced = terms.Logistic(np.r_[f.A, f.A], np.r_[f.b, -f.b]) + terms.Ridge(U)
    assert np.abs(xd.jacobian(balanced, f.u, **run).value).max() < 1e-8
    run = {key: part for key, part in run.items() if key != "direction"}
    assert (
        np.abs(xd.hypergradient(f.problem, f.u, terms.Distance(f.minimiser()), **run).value).max()
        < 1e-8
    )


class Kinked(terms.LinearLoss):
    """A strongly convex function on which Polyak's optimal settings settle on a 3-cycle."""

    curvature_range = (1.0, 25.0)

    def loss(self, xp, z, y):
        return np.select(
            [z < 1, z < 2], [12.5 * z**2, z**2 / 2 + 24 * z - 12], 12.5 * z**2 - 24 * z + 36
        )

    def derivatives(self, xp, z, y):
        slope = np.select([z < 1, z < 2], [25 * z, z + 24], 25 * z - 24)
        return slope, lambda: np.where((z >= 1) & (z < 2), 1.0, 25.0)


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("length", [{}, {"steps": 400}])
def test_automatic_heavy_ball_backs_off_from_a_cycle(length, variant):
    problem = Kinked([[1]], 0) + 1e-3 * terms.Distance(U)
    result = xd.jacobian(
        problem, 1.0, x0=[3.3], solver=solvers.HeavyBall(), **length, **MODES[variant]
    )
    assert_allclose(result.value, 1e-3 / 25.001, rtol=1e-7)
    assert result.solution.solver.step < 0.1


def test_the_users_own_settings_are_kept_and_their_cycle_is_named():
    with pytest.warns(xd.ConvergenceWarning, match="cycle"):
        result = xd.solve(Kinked([[1]], 0), x0=[3.3], solver=solvers.HeavyBall(1 / 9, 4 / 9))
    assert result.steps < 2000


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("solver", [solvers.GradientDescent, solvers.HeavyBall, solvers.Nesterov])
@pytest.mark.parametrize("form", ["auto", "diagonal", "matrix", "function"])
def test_a_fixed_preconditioner_works_in_every_mode(form, solver, variant):
    f = RidgeLogistic.random()
    f = RidgeLogistic(f.A * [1, 1e2, 1e4], f.b, f.u)
    M = np.linalg.inv(f.hessian(np.zeros(3)))
    given = {"auto": "auto", "diagonal": np.diag(M), "matrix": M, "function": lambda v: M @ v}[form]
    result = xd.jacobian(f.problem, f.u, solver=solver(preconditioner=given), **MODES[variant])
    assert relative_error(result.value, f.jacobian()) < 1.5e-8
    assert result.solution.steps < 200


@pytest.mark.parametrize("given", ["jacobi", [1, -1, 1], np.ones(2), np.triu(np.ones((3, 3)))])
def test_a_bad_preconditioner_is_refused(given):
    f = RidgeLogistic.random()
    with pytest.raises(ValueError, match="preconditioner"):
        xd.solve(f.problem, f.u, solver=solvers.HeavyBall(preconditioner=given))


def test_a_looser_rtol_does_less_work_and_error_tracks_the_truth(run):
    f = RidgeLogistic.random()
    loose, tight = (xd.jacobian(f.problem, f.u, rtol=rtol, **run) for rtol in (1e-2, 1e-11))
    assert loose.solution.steps < tight.solution.steps
    true_error = np.linalg.norm(loose.value - f.jacobian())
    assert true_error / 2 <= loose.error <= 1e-2 * np.linalg.norm(f.jacobian())
    assert relative_error(tight.value, f.jacobian()) < 1e-11


@pytest.mark.parametrize("seed", range(6))
def test_an_error_of_x_along_a_weak_direction_is_not_overlooked(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((800, 200)) * (rng.random((800, 200)) < 0.05)
    A[:, 1] = A[:, 0] * (1 + 1e-6 * rng.standard_normal(800))
    y, r = A @ rng.standard_normal(200), rng.standard_normal(200)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    truth = -(right @ r) @ (values * (left.T @ y) / (values**2 + 1e-6) ** 2)
    problem = terms.LeastSquares(scipy.sparse.csr_array(A), y) + terms.Ridge(U)
    for mode in (xd.Inexact(), xd.Inexact(solvers.CG())):
        assert xd.vjp(problem, 1e-6, r, mode, rtol=1e-4).value == pytest.approx(truth, rel=2e-4)


def test_a_result_with_one_good_digit_is_no_zero():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 3)).astype(np.float32)
    y = (1e6 + A @ [1, 2, 3] + rng.standard_normal(200)).astype(np.float32)
    problem = terms.LeastSquares(A[:100], y[:100], intercept=True) + terms.Ridge(U)
    with pytest.warns(xd.ConvergenceWarning, match="precision"):
        xd.hypergradient(problem, 10.0, terms.LeastSquares(A[100:], y[100:]))


def test_a_kink_in_a_term_that_claims_to_be_smooth_is_flagged():
    target = np.array([3, 0.5])
    problem = separable(
        lambda x, u: x - target + u * np.sign(x),
        lambda x, u: 1,
        lambda x, u: np.sign(x),
        lambda x, u: np.sum((x - target) ** 2 / 2 + u * abs(x)),
    )
    with pytest.warns(xd.ConvergenceWarning):
        xd.jacobian(problem, 1.0, x0=[1, 1])


@pytest.mark.parametrize("solver", [None, solvers.HeavyBall(preconditioner="auto")])
def test_the_automatic_preconditioner_survives_a_start_with_no_curvature(solver):
    problem = terms.Huber(*load_diabetes(return_X_y=True), intercept=True) + terms.Ridge(U)
    exact = xd.jacobian(problem, 0.01, xd.Exact(), solver=solver)
    assert relative_error(exact.value, xd.jacobian(problem, 0.01).value) < 1e-7


def test_a_penalised_problem_is_never_told_to_add_a_penalty():
    A, y = load_digits(return_X_y=True)
    problem = terms.Softmax(A[:150, ::2].astype(np.float32), y[:150], intercept=True)
    with pytest.warns(xd.ConvergenceWarning, match="precision"):
        xd.solve(problem + terms.Ridge(1e-3), max_steps=60)


def test_an_intercept_for_one_class_alone_has_no_minimiser():
    with pytest.raises(xd.XpdiffError, match="no minimiser"):
        xd.solve(terms.Logistic([[1], [2]], [1, 1], intercept=True) + terms.Ridge(1))


@pytest.mark.parametrize("length", [{}, {"steps": 300}])
def test_automatic_steps_stay_inside_the_domain(length):
    barrier = separable(
        lambda x, u: u - 1 / x,
        lambda x, u: 1 / x**2,
        lambda x, u: 1,
        lambda x, u: np.sum(u * x - np.log(x)),
    )
    result = xd.jacobian(barrier, 2.0, x0=[5.0], solver=solvers.GradientDescent(), **length)
    assert_allclose(result.value, -0.25, rtol=1e-6)


def test_zeros_that_round_off_keeps_moving_end_cleanly_and_soon():
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((50, 3)), rng.standard_normal(50)
    centred = terms.LeastSquares(A, y - y.mean(), intercept=True) + terms.Ridge(1e-6)
    empty = xd.solve(centred + terms.L1(100.0))
    assert_allclose(empty.x, 0, atol=1e-15)
    constant = terms.LeastSquares(A[:5], np.ones(5), intercept=True) + terms.Ridge(U)
    flat = xd.hypergradient(constant, 2.0, terms.LeastSquares(A[5:], -1.0))
    assert abs(flat.value) < 1e-13
    assert max(empty.steps, flat.solution.steps) < 10
