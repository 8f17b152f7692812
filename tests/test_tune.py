import shutil
from pathlib import Path

import h5py
import matplotlib.figure
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import xpdiff as xd
import xpdiff.plot
from tests.problems import R, r_callables
from xpdiff import Param, terms

U = Param("u")
rng = np.random.default_rng(0)
A = rng.standard_normal((120, 20))
Y = A[:, :3].sum(axis=1) + 1.5 * rng.standard_normal(120)
PARTS = np.arange(120) % 3


def loss_on(rows, to=np.asarray):
    return terms.LeastSquares(to(A[rows]), to(Y[rows]))


def fit(rows, u):
    return np.linalg.solve(A[rows].T @ A[rows] + np.eye(20) * u, A[rows].T @ Y[rows])


def true_loss(train, test, u):
    return np.sum((A[test] @ fit(train, u) - Y[test]) ** 2) / 2


TRAIN, VALID, TEST = (k == PARTS for k in range(3))
PROBLEM, OUTER = loss_on(TRAIN) + terms.Ridge(U), loss_on(VALID)
BEST = scipy.optimize.minimize_scalar(lambda t: true_loss(TRAIN, VALID, np.exp(t)), (0, 1))


@pytest.mark.parametrize("start", [1e-3, 1.0, 1e5])
def test_one_penalty_reaches_the_optimum_from_afar(start):
    tuned = xd.tune(PROBLEM, start, OUTER)
    assert tuned.status == "converged"
    assert tuned.loss == pytest.approx(BEST.fun, rel=2e-6)
    assert_allclose(tuned.x, fit(TRAIN, tuned.u), rtol=1e-6)
    assert len(tuned.history) < 14
    assert np.all(np.diff([step.loss for step in tuned.history]) < 0)


def test_every_backend_gets_its_own_arrays_back(backend):
    tuned = xd.tune(loss_on(TRAIN, backend) + terms.Ridge(U), backend(1.0), loss_on(VALID, backend))
    assert backend.host(tuned.u) == pytest.approx(np.exp(BEST.x), rel=0.02)
    assert backend.host(tuned.x).shape == (20,)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_folds_add_up(n_jobs):
    masks = [k != PARTS for k in range(3)]
    problems = [loss_on(mask) + terms.Ridge(U) for mask in masks]
    tuned = xd.tune(problems, 1.0, [loss_on(~mask) for mask in masks], n_jobs=n_jobs)
    best = scipy.optimize.minimize_scalar(
        lambda t: sum(true_loss(m, ~m, np.exp(t)) for m in masks), (0, 1)
    )
    assert tuned.loss == pytest.approx(best.fun, rel=2e-6)
    assert_allclose(tuned.x, [fit(mask, tuned.u) for mask in masks], rtol=1e-6)


@pytest.mark.parametrize(
    ("param", "start", "end"),
    [
        (Param("u", upper=2), 1, 2),
        (Param("u", lower=300), 1e3, 300),
        (Param("u", lower=0.1, upper=3), 0.1, 3),
    ],
)
def test_bounds_hold(param, start, end):
    tuned = xd.tune(loss_on(TRAIN) + terms.Ridge(param), start, OUTER)
    assert tuned.u == pytest.approx(end)
    assert all(param.lower <= step.u <= param.upper for step in tuned.history)


def test_many_bounded_parameters_match_scipy():
    problem = terms.LeastSquares(A[TRAIN], Y[TRAIN], Param("w", upper=1)) + terms.Ridge(U)
    tuned = xd.tune(problem, {"w": np.ones(40), "u": 30.0}, OUTER, wrt="w", tol=1e-9, max_steps=300)

    def loss(w):
        x = np.linalg.solve(
            A[TRAIN].T * w @ A[TRAIN] + 30 * np.eye(20), A[TRAIN].T @ (w * Y[TRAIN])
        )
        return np.sum((A[VALID] @ x - Y[VALID]) ** 2) / 2

    assert tuned.loss == pytest.approx(
        scipy.optimize.minimize(loss, np.ones(40), bounds=[(0, 1)] * 40).fun, rel=1e-4
    )
    assert (tuned.u["w"].min(), tuned.u["w"].max(), tuned.u["u"]) == (0, 1, 30)


def test_a_parameter_of_any_sign_moves_freely():
    tuned = xd.tune(terms.Distance(U) + terms.Ridge(1), [1.0, 2], terms.Distance([-30, 5]))
    assert_allclose(tuned.u, [-60, 10], rtol=1e-5)


def test_shrink_pulls_the_penalties_together():
    free, held, tied = (xd.tune(PROBLEM, np.ones(20), OUTER, shrink=s) for s in (0, 1, 1e4))
    assert free.loss < held.loss < tied.loss
    assert_allclose(tied.u, np.exp(BEST.x), rtol=0.05)

    def merit(t):
        return true_loss(TRAIN, VALID, np.exp(t)) + np.sum((t - t.mean()) ** 2) / 2

    assert merit(np.log(held.u)) == pytest.approx(
        scipy.optimize.minimize(merit, np.zeros(20)).fun, rel=1e-5
    )


def test_early_stopping_returns_the_best_held_out_step():
    tuned = xd.tune(PROBLEM, np.ones(20), OUTER, holdout=loss_on(TEST), patience=3)
    assert tuned.status == "stopped early"
    best = tuned.history[-4]
    assert best.holdout == min(step.holdout for step in tuned.history)
    assert best.holdout == pytest.approx(true_loss(TRAIN, TEST, tuned.u))
    assert tuned.loss == best.loss


def test_a_failed_solve_shortens_the_step():
    # At u ≤ −1 there is no minimiser, and the first step of 1 would land there.
    tuned = xd.tune(r_callables(), -0.6, terms.Distance(5.0), x0=0.0)
    assert tuned.u == pytest.approx(-0.8, rel=1e-4)


def test_a_run_hemmed_in_by_failures_warns():
    problem = r_callables(grad=lambda x, u: x - 1 + u * x if u == 1 else np.nan)
    with pytest.warns(xd.ConvergenceWarning, match="solve failed"):
        assert xd.tune(problem, 1.0, terms.Distance(5.0), x0=0.0).status == "blocked"


def interrupt_after(count, seen):
    def callback(step):
        seen.append(step)
        if len(seen) == count:
            raise KeyboardInterrupt

    return callback


def test_ctrl_c_returns_the_best_so_far_and_the_run_resumes(tmp_path):
    path, seen, run = tmp_path / "new" / "run.h5", [], {"shrink": 1, "tol": 1e-9}
    cut = xd.tune(PROBLEM, np.ones(20), OUTER, path=path, callback=interrupt_after(4, seen), **run)
    assert (cut.status, cut.loss) == ("interrupted", seen[-1].loss)
    with h5py.File(path) as file:
        assert_allclose(file["u/u"], [step.u for step in seen])
    resumed = xd.tune(PROBLEM, np.ones(20), OUTER, path=path, callback=seen.append, **run)
    assert [step.loss for step in resumed.history] == [step.loss for step in seen]
    assert resumed.loss == pytest.approx(xd.tune(PROBLEM, np.ones(20), OUTER, **run).loss, rel=1e-4)


def test_a_resumed_run_remembers_its_best_held_out_step(tmp_path):
    first, again = (
        xd.tune(PROBLEM, np.ones(20), OUTER, holdout=loss_on(TEST), path=tmp_path / "run.h5")
        for _ in range(2)
    )
    assert (again.status, len(again.history)) == ("stopped early", len(first.history))
    assert_allclose(again.u, first.u)


def test_a_history_of_format_version_1_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "files" / "tuning-version1.h5", tmp_path)
    seen = []
    tuned = xd.tune(R, 1.0, terms.Distance(0.1), path=path, callback=seen.append)
    assert len(tuned.history) == 3 + len(seen)
    assert tuned.u == pytest.approx(9, rel=1e-3)


def test_another_runs_file_is_refused_and_left_alone(tmp_path):
    history, other = tmp_path / "run.h5", tmp_path / "notes.txt"
    xd.tune(PROBLEM, 1.0, OUTER, path=history)
    other.write_text("mine")
    for path, message in ((history, "other data"), (other, "not HDF5")):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            xd.tune(PROBLEM, 1.0, loss_on(TEST), path=path)
        assert path.read_bytes() == before


def test_the_budget_and_the_progress_bar(capsys):
    tuned = xd.tune(PROBLEM, np.ones(20), OUTER, max_steps=2, progress=True)
    assert (tuned.status, len(tuned.history)) == ("budget spent", 3)
    assert "tune: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xd.tune([PROBLEM] * 2, 1.0, OUTER), "one term for each fold"),
        (lambda: xd.tune(PROBLEM, 1.0, np.sum), "outer must be built"),
        (lambda: xd.tune(OUTER, None, OUTER), "nothing to tune"),
        (lambda: xd.tune(OUTER + terms.Ridge(Param("u", upper=1)), 2, OUTER), "within its bounds"),
        (lambda: xd.tune(PROBLEM, 1.0, OUTER, shrink=-1), "shrink must lie"),
        (lambda: xd.tune(PROBLEM, 1.0, OUTER, holdout=terms.Ridge(Param("v"))), "'v'"),
        (lambda: Param("u", lower=1, upper=0), "lower < upper"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(xd.XpdiffError, match=message):
        call()


def test_the_plots_show_the_runs_numbers():
    left, right = matplotlib.figure.Figure().subplots(2)
    iterates = []
    xd.jacobian(R, 1.0, solver=xd.solvers.GradientDescent(0.25), steps=3, callback=iterates.append)
    solve, derivative = xpdiff.plot.convergence(iterates, label="GD", ax=left).lines
    assert_allclose(solve.get_ydata(), [1 / 4, 1 / 8, 1 / 16])
    assert derivative.get_label() == "GD: derivative"
    tuned = xd.tune(PROBLEM, 1.0, OUTER, holdout=loss_on(TEST))
    outer, holdout = xpdiff.plot.tuning(tuned, ax=right).lines
    assert_allclose(outer.get_ydata(), [step.loss for step in tuned.history])
    assert_allclose(holdout.get_ydata(), [step.holdout for step in tuned.history])
