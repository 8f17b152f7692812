"""`tune` with a chosen solver, mode, number of steps or accuracy, and a start for each fold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import xpdiff as xd
from xpdiff import Param, solvers, tapes, terms

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 30, 8))
Y, Z = (M[:, 0] + rng.standard_normal(30) for M in (A, B))
PROBLEM, OUTER = terms.LeastSquares(A, Y) + terms.Ridge(Param("u")), terms.LeastSquares(B, Z)
STEP = 0.005


def best(x_at):
    found = minimize_scalar(lambda t: np.sum((B @ x_at(np.exp(t)) - Z) ** 2) / 2, bounds=(-5, 5))
    return np.exp(found.x), found.fun


def descended(u, steps=12):
    x = np.zeros(8)
    for _ in range(steps):
        x = x - STEP * (A.T @ (A @ x - Y) + u * x)
    return x


@pytest.mark.parametrize(
    "run",
    [
        {"rtol": 1e-9},
        {"solver": solvers.LBFGS(), "rtol": 1e-6},
        {"solver": solvers.HeavyBall()},
        {"mode": xd.Exact(tapes.Checkpoints(4)), "rtol": 1e-6},
        {"solver": solvers.Nesterov(), "steps": 200},
    ],
)
def test_every_way_finds_the_best_penalty(run):
    u, loss = best(lambda u: np.linalg.solve(A.T @ A + u * np.eye(8), A.T @ Y))
    tuned = xd.tune(PROBLEM, 1.0, OUTER, **run)
    assert tuned.status == "converged"
    assert_allclose([tuned.u, tuned.loss], [u, loss], rtol=2e-2)
    assert_allclose(tuned.loss, loss, rtol=100 * run.get("rtol", 1e-4) + 1e-6)


def test_fixed_steps_tune_the_algorithm_itself_and_resume_only_as_such(tmp_path):
    run = {"solver": solvers.GradientDescent(STEP), "mode": xd.Exact(), "path": tmp_path / "h.h5"}
    xd.tune(PROBLEM, 1.0, OUTER, steps=12, max_steps=1, **run)
    tuned = xd.tune(PROBLEM, 1.0, OUTER, steps=12, **run)
    assert_allclose(tuned.loss, best(descended)[1], rtol=1e-5)
    assert_allclose(tuned.x, descended(tuned.u))
    for other in ({"steps": 13}, {"steps": 12, "x0": np.ones(8)}):
        with pytest.raises(xd.XpdiffError, match="holds a run with"):
            xd.tune(PROBLEM, 1.0, OUTER, **run, **other)


def test_a_step_size_is_learned_within_its_bounds():
    solver = solvers.GradientDescent(Param("step", lower=1e-4, upper=2e-3))
    start, run = {"u": 1.0, "step": 1e-3}, {"solver": solver, "steps": 2, "mode": xd.Exact()}
    assert_allclose(xd.tune(PROBLEM, start, OUTER, wrt="step", **run).u["step"], 2e-3)


@pytest.mark.parametrize("shapes", [[(3, 4), (5, 2)], [(2, 2), (2, 2)]])
def test_each_fold_has_its_own_start(shapes):
    noisy = [1 + rng.standard_normal(shape) for shape in shapes]
    problems = [
        terms.from_function(lambda x, u, y=y: ((x - y) ** 2 + u * x**2).sum()) for y in noisy
    ]
    tuned = xd.tune(problems, 1.0, [terms.Distance(1.0)] * 2, x0=noisy)
    everything = np.concatenate([y.ravel() for y in noisy])
    assert [x.shape for x in tuned.x] == shapes
    assert_allclose(1 / (1 + tuned.u), everything.sum() / (everything @ everything), rtol=1e-2)


def test_a_list_of_numbers_is_one_start():
    problem = terms.from_function(lambda x, u: ((x - u) ** 2).sum())
    tuned = xd.tune([problem] * 2, 1.0, [terms.Distance(3.0)] * 2, x0=[0.0, 0.0])
    assert_allclose(tuned.x, np.full((2, 2), 3.0), rtol=1e-3)


def test_options_that_cannot_hold_are_refused(tmp_path):
    with pytest.raises(xd.XpdiffError, match="rtol and max_steps would have no effect"):
        xd.tune(PROBLEM, 1.0, OUTER, steps=3, rtol=1e-3)
    with pytest.raises(xd.XpdiffError, match="holds one run"):
        xd.tune(PROBLEM, 1.0, OUTER, mode=xd.Exact(tapes.HDF5(tmp_path / "tape")))


@pytest.mark.parametrize("start", [1e-14, 1e14])
def test_a_flat_stretch_far_from_the_best_penalty_is_crossed(start):
    _, loss = best(lambda u: np.linalg.solve(A.T @ A + u * np.eye(8), A.T @ Y))
    assert xd.tune(PROBLEM, start, OUTER).loss == pytest.approx(loss, rel=1e-5)


def test_a_factor_on_an_l1_term_comes_down_from_where_x_is_zero():
    found, expected = (
        xd.tune(terms.LeastSquares(A, Y) + penalty, 1e4, OUTER)
        for penalty in (Param("u") * terms.L1(1.0), terms.L1(Param("u")))
    )
    assert found.loss == pytest.approx(expected.loss) != Z @ Z / 2


HELD = 1.0 * (np.arange(30) % 3 == np.arange(3)[:, None])


def test_the_problems_of_a_batch_are_folds():
    def tune(form, holdout):
        problem = form(lambda w: terms.LeastSquares(A, Y, w) + terms.Ridge(Param("u")), 1 - HELD)
        outer, spare = (
            form(lambda w, d=d: terms.LeastSquares(*d, w), HELD) for d in [(A, Y), (B, Z)]
        )
        return xd.tune(problem, np.ones(8), outer, holdout=spare if holdout else None, max_steps=4)

    for holdout in (False, True):
        listed = tune(lambda make, weights: [*map(make, weights)], holdout)
        batched = tune(lambda make, weights: make(xd.Batch(weights)), holdout)
        assert_allclose(batched.u, listed.u, rtol=1e-3)
        assert_allclose(batched.x, listed.x, atol=1e-4)
        assert_allclose(batched.history[-1].holdout, listed.history[-1].holdout, rtol=1e-4)


def test_a_batch_that_cannot_be_tuned_is_named(tmp_path):
    problem = terms.LeastSquares(A, Y, xd.Batch(HELD)) + terms.Ridge(Param("u"))
    with pytest.raises(xd.InputError, match="history cannot hold a Batch"):
        xd.tune(problem, 1.0, OUTER, path=tmp_path / "run.h5")
    problem = terms.LeastSquares(A, xd.Batch([Y, np.nan * Y])) + terms.Ridge(Param("u"))
    with pytest.raises(xd.SolveError, match="At index 1: y"):
        xd.tune(problem, 1.0, OUTER)


def test_a_run_on_a_criterion_resumes_but_not_with_another(tmp_path):
    run = {"problem": PROBLEM, "u": 1.0, "path": tmp_path / "run.h5"}
    first = xd.tune(**run, outer=xd.Evidence(), max_steps=1)
    assert xd.tune(**run, outer=xd.Evidence()).history[1].loss == first.loss
    with pytest.raises(xd.InputError, match="other data"):
        xd.tune(**run, outer=xd.LeaveOneOut())


def test_single_precision_converges_from_a_start_that_is_already_best():
    problem = terms.LeastSquares(A.astype("f4"), Y.astype("f4")) + terms.Ridge(Param("u"))
    u = xd.tune(PROBLEM, 1.0, xd.LeaveOneOut(), tol=1e-10).u
    for factor in (1, 1.001, 0.997):
        assert xd.tune(problem, np.float32(factor * u), xd.LeaveOneOut()).status == "converged"
