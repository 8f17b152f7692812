"""Kinds of input on which the first release was silently wrong, or failed for no reason."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import xpdiff as xd
from tests.problems import MODES, R, r_callables, relative_error
from xpdiff import Param, solvers, terms

U = Param("u")

# Solving


def huber_lasso(seed, scale):
    rng = np.random.default_rng(seed)
    A = rng.uniform(1, 2, (20, 2))
    return scale * A, A @ [30, 20] + 0.3 * rng.standard_normal(20)


def test_huber_under_l1_finds_its_support():
    problem = terms.Huber(*huber_lasso(20, 1e5)) + terms.Ridge(1e-6) + terms.L1(U)
    assert_allclose(xd.jacobian(problem, 1e4, rtol=1e-6).value, [2.428e-13, -2.771e-12], rtol=3e-4)


@given(st.integers(0, 999), st.integers(0, 7), st.sampled_from([0.01, 0.1, 3.0]))
def test_a_converged_lasso_is_optimal_wherever_its_curvature_started(seed, decades, share):
    A, y = huber_lasso(seed, 10.0**decades)
    weight = share * 10.0**decades
    result = xd.jacobian(terms.Huber(A, y) + terms.Ridge(1e-6) + terms.L1(U), weight, rtol=1e-6)
    x = result.solution.x
    residual, free = A @ x - y, x != 0
    pull = -A.T @ np.clip(residual, -1, 1) - 1e-6 * x
    assert_allclose(pull[free], weight * np.sign(x[free]), rtol=0.05)
    assert np.all(np.abs(pull[~free]) < weight)
    kept = A[np.abs(residual) < 1][:, free]
    expected = -np.linalg.solve(kept.T @ kept + 1e-6 * np.eye(free.sum()), np.sign(x[free]))
    assert relative_error(result.value[free], expected) < 1e-6


@pytest.mark.parametrize("penalty", [0 * terms.Ridge(1), terms.Box(upper=1e30)])
@pytest.mark.parametrize("solver", [None, solvers.LBFGS()])
@pytest.mark.parametrize(
    ("dtype", "start", "rtol"), [(np.float64, 1e12, 1e-6), (np.float32, 1e6, 1e-4)]
)
def test_a_far_start_leaves_no_round_off(dtype, start, rtol, solver, penalty):
    if solver and isinstance(penalty, terms.Box):
        solver = solvers.HeavyBall()
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 2))
    y = A @ [1, 2] + 0.1 * rng.standard_normal(20)
    H = A.T @ A + np.eye(2)
    expected = -np.linalg.solve(H, np.linalg.solve(H, A.T @ y))
    assert_allclose(expected, [-0.00245281, -0.16395625], atol=1e-8)
    problem = terms.LeastSquares(A.astype(dtype), y.astype(dtype)) + terms.Ridge(U) + penalty
    result = xd.jacobian(problem, 1.0, x0=start, rtol=rtol, solver=solver)
    assert relative_error(result.value, expected) < rtol


@pytest.mark.parametrize("direction", ["forward", "reverse"])
def test_a_bound_that_does_not_bind_has_an_exact_zero_for_a_derivative(direction):
    A = np.array([[1, 1], [1, 1.001], [1, 0.999]])
    problem = terms.LeastSquares(A, A @ [1, 2]) + terms.Box(upper=U)
    result = xd.jacobian(problem, 10.0, direction=direction, rtol=1e-6)
    assert (result.value.tolist(), result.status) == ([0, 0], "converged")


# Inputs


@pytest.mark.parametrize("dtype", ["f8", ">f8", "i4", object])
def test_a_call_reads_the_arrays_as_they_are_then(dtype):
    A, b = np.array([[1], [-1]], dtype), np.array([1, 0])
    problem = terms.Logistic(A, b) + terms.Ridge(1)
    elsewhere = pickle.loads(pickle.dumps(problem))
    assert_allclose(xd.solve(problem).x, 0.675, atol=1e-3)
    A[:], b[:] = [[-2], [2]], [0, 1]
    assert_allclose(xd.solve(problem).x, 0.741, atol=1e-3)
    assert_allclose(xd.solve(elsewhere).x, 0.675, atol=1e-3)
    tuned = xd.tune(terms.Distance([0.0]) + terms.Distance(U), [0.0], problem, tol=1e-10)
    assert_allclose(tuned.x, 0.741, atol=1e-3)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.coo_array])
def test_a_call_reads_a_sparse_matrix_as_it_is_then(form):
    A, b = form([[1.0], [-1.0]]), np.array(["yes", "no"])
    problem = terms.Logistic(A, b) + terms.Ridge(1)
    A.data *= -2
    b[:] = ["no", "yes"]
    assert_allclose(xd.solve(problem).x, 0.741, atol=1e-3)


def test_frames_lists_and_moved_problems_are_copies():
    A, b = np.array([[1.0], [-1.0]]), np.array([1, 0])
    rows, labels = A.tolist(), b.tolist()
    losses = [
        terms.Logistic(pd.DataFrame(A, copy=False), pd.Series(b, copy=False)),
        terms.Logistic(rows, labels),
        xd.to_backend(terms.Logistic(A, b), "jax"),
    ]
    A[:], b[:] = rows[:], labels[:] = [[-2], [2]], [0, 1]
    for loss in losses:
        assert_allclose(xd.solve(loss + terms.Ridge(1)).x, 0.675, atol=1e-3)


def five_steps(A):
    u, du = np.ones(1), np.ones(1)
    problem = terms.LeastSquares(A, A[:, 0]) + terms.Ridge(U)
    result = xd.jvp(problem, u, du, solver=solvers.GradientDescent(0.1), steps=5)
    for array in (u, du, result.value, result.solution.x):
        array *= 100
    return result


@pytest.mark.parametrize("rows", [1, 50_000])
def test_a_result_neither_reads_nor_keeps_its_inputs_after_the_call(rows):
    A = np.full((rows, 1), rows**-0.5)
    result, data = five_steps(A), weakref.ref(A)
    A *= 100
    del A
    gc.collect()
    assert data() is None
    assert result.error == pytest.approx(0.137, abs=1e-3)


def test_data_too_large_to_copy_is_watched_and_kept_only_until_the_error_is_read():
    A = np.full((250_000, 1), 0.002)
    first, second, data = five_steps(A), five_steps(A), weakref.ref(A)
    assert first.error == pytest.approx(0.137, abs=1e-3)
    A *= 100
    with pytest.raises(xd.InputError, match="Read `error` before"):
        _ = second.error
    del A, second
    gc.collect()
    assert data() is None


def test_fixed_steps_cost_no_solve_until_the_error_is_read():
    calls = []
    counted = r_callables(grad=lambda x, u: calls.append(1) or x - 1 + u * x)
    problem = terms.LeastSquares(np.full((250_000, 1), 0.002), 0) + counted
    xd.vjp(problem, np.ones(1), [1], solver=solvers.GradientDescent(0.1), steps=3)
    assert len(calls) <= 5


def test_a_late_error_is_refused_if_the_users_function_has_changed():
    target = np.ones(())
    problem = r_callables(grad=lambda x, u: x - target + u * x)
    result = xd.jacobian(problem, 1.0, x0=0.0, solver=solvers.GradientDescent(0.1), steps=5)
    target *= 5
    with pytest.raises(xd.InputError, match="Read `error` before"):
        _ = result.error


def lopsided():
    M = np.array([[1, 0.5], [-0.1, 1]])
    return terms.from_derivatives(
        grad=lambda x, u: M @ x - u * np.array([1, 0]),
        hvp=lambda x, u, v: M @ v,
        mixed=lambda x, u, du: -du * np.array([1, 0]),
        mixed_transpose=lambda x, u, v: -v[0],
    )


@pytest.mark.parametrize(
    "run",
    [{}, {"solver": solvers.GradientDescent(0.5), "steps": 60}, {"mode": xd.Exact()}],
)
def test_an_hvp_that_is_not_symmetric_is_refused_in_reverse(run):
    with pytest.raises(xd.InputError, match=r"not symmetric.*xpdiff.root"):
        xd.vjp(lopsided(), 1.0, [0, 1], x0=[0, 0], **run)
    assert xd.jvp(lopsided(), 1.0, 1.0, x0=[0, 0], **run).value[1] == pytest.approx(0.1 / 1.05)


def test_tuning_refuses_an_hvp_that_is_not_symmetric():
    with pytest.raises(xd.InputError, match="not symmetric"):
        xd.tune(lopsided(), 1.0, terms.Distance([0.0, 1.0]), x0=[0, 0])


@pytest.mark.parametrize("call", [xd.jvp, xd.vjp])
def test_a_wrt_that_is_no_name_is_refused(call):
    problem = terms.Distance([1.0]) + terms.Ridge(xd.Param("a"))
    with pytest.raises(xd.InputError, match=r"\[3\] cannot be differentiated"):
        call(problem, {"a": 1.0}, {"a": 1.0} if call is xd.jvp else [1.0], wrt=3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: xd.solve(terms.LeastSquares(aslinearoperator(np.array([[1 + 1j]])), [1])),
        lambda: xd.solve(terms.Quadratic(aslinearoperator(np.array([[1j]])))),
        lambda: terms.Huber([[1 + 1j]], [1]),
        lambda: terms.Huber(sp.csr_array([[1 + 1j]]), [1]),
        lambda: xd.solve(r_callables(grad=lambda x, u: (1 + 1j) * (x - 1)), 1.0, x0=0.0),
        lambda: xd.solve(terms.from_function(lambda x, u: (x - 1j) ** 2), 1.0, x0=0.0),
        lambda: xd.solve(R, 1.0, solver=solvers.HeavyBall(preconditioner=lambda v: (1 + 1j) * v)),
    ],
)
def test_complex_numbers_are_refused(call):
    with pytest.raises(xd.InputTypeError, match="complex"):
        call()


def test_an_operator_may_be_complex_by_round_off_alone():
    A = aslinearoperator(np.array([[1 + 1e-17j]]))
    assert_allclose(xd.solve(terms.LeastSquares(A, [1]) + terms.Ridge(1)).x, 0.5)


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i2"])
@pytest.mark.parametrize("name", ["numpy", "jax"])
def test_either_byte_order_is_read(dtype, name):
    one = np.ones(1, dtype)
    for loss in (terms.Distance(one), terms.LeastSquares(one[None], one, one)):
        problem, u = (xd.to_backend(part, name) for part in (loss + terms.Ridge(U), one))
        assert_allclose(xd.jvp(problem, u, u).value, -0.25, rtol=1e-6)
    assert_allclose(xd.vjp(R, one, one, x0=one).value, -0.25, rtol=1e-6)


def test_a_long_sum_works_everywhere_that_a_short_one_does(tmp_path):
    problem = sum(terms.Distance([1.0]) for _ in range(1000)) + 1000 * terms.Ridge(U)
    problem = pickle.loads(pickle.dumps(xd.to_backend(problem, "numpy")))
    assert repr(problem).count("Distance") == 1000
    assert_allclose(xd.solve(problem, 1.0).x, 0.5)
    taped = xd.Exact(xd.tapes.HDF5(tmp_path / "run"))
    run = {"solver": solvers.GradientDescent(1 / 2000), "steps": 2}
    assert_allclose(xd.vjp(problem, 1.0, [1], taped, **run).value, -0.25)


def test_sums_and_multiples_nest_to_any_depth():
    average = terms.Distance(0.0)
    for _ in range(1500):
        average = 0.001 * terms.Distance(1.0) + 0.999 * average
    assert xd.solve(average).x == pytest.approx(1 - 0.999**1500)


@pytest.mark.parametrize("run", [{}, *MODES.values()])
@pytest.mark.parametrize("penalty", [terms.L1, lambda weight: terms.GroupL1(weight, [0, 1])])
def test_an_infinite_weight_holds_its_coordinate_at_zero(penalty, run):
    loss = terms.Distance([3, 2])
    assert xd.solve(loss + penalty([1, np.inf])).x.tolist() == pytest.approx([2, 0])
    result = xd.jacobian(loss + 2 * penalty(U), [0.5, np.inf], x0=[1, 1], **run)
    assert_allclose(result.solution.x, [2, 0])
    assert_allclose(result.value, [[-2, 0], [0, 0]], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: terms.Ridge([1, np.inf]), "infinite weight in L1"),
        (lambda: terms.L1(-np.inf), "must not be negative"),
        (lambda: xd.solve(R + terms.L1(U), np.inf), "u is not finite"),
        (lambda: xd.solve(R + terms.L1(np.inf) + terms.Box(1), 1), "which Box excludes"),
        (lambda: xd.tune(terms.Distance(1) + terms.L1(U), np.inf, R), "finite"),
    ],
)
def test_an_infinite_weight_with_no_meaning_is_refused(call, message):
    with pytest.raises(xd.InputError, match=message):
        call()


def test_momentum_that_leaves_the_domain_is_named():
    entropy = terms.from_derivatives(
        value=lambda x, u: x * np.log(x) - u * x,
        grad=lambda x, u: np.log(x) + 1 - u,
        hvp=lambda x, u, v: v / x,
    )
    problem, run = entropy + terms.Box(1e-3), {"x0": 30.0, "steps": 200}
    with pytest.raises(xd.SolveError, match=r"outside the box.*Use HeavyBall"):
        xd.solve(problem, 1.0, solver=solvers.Nesterov(0.5, 0.9), **run)
    assert xd.solve(problem, 1.0, x0=30.0).x == pytest.approx(1)
    inside = xd.solve(problem, 1.0, solver=solvers.HeavyBall(0.5, 0.3), **run)
    assert inside.x == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("error", "base", "call"),
    [
        (xd.InputError, ValueError, lambda: terms.Ridge(-1)),
        (xd.InputTypeError, TypeError, lambda: xd.solve(min)),
        (xd.SolveError, ArithmeticError, lambda: xd.solve(terms.Logistic([[1]], [1]))),
    ],
)
def test_errors_can_be_caught_by_name(error, base, call):
    with pytest.raises(error) as caught:
        call()
    assert isinstance(caught.value, base)
    assert isinstance(caught.value, xd.XpdiffError)
