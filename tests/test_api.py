"""Call shapes, layouts of u, and what bad arguments are told."""

import gc
import pickle
import sys
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpdiff as xd
from tests.problems import MODES, R, RidgeLogistic, r_callables, relative_error
from xpdiff import Param, solvers, terms

TWO = terms.Distance(Param("target")) + terms.Ridge(Param("weight"))
TWO_U = {"target": np.array([[1.0, 2, 3], [4, 5, 6]]), "weight": 3.0}


@pytest.mark.parametrize("variant", MODES)
def test_a_dict_u_gives_a_dict_jacobian(variant):
    value = xd.jacobian(TWO, TWO_U, **MODES[variant]).value
    assert_allclose(value["target"], np.eye(6).reshape(2, 3, 2, 3) / 4, atol=1e-8)
    assert_allclose(value["weight"], -TWO_U["target"] / 16)


def test_wrt_skips_the_other_parameters():
    assert list(xd.jacobian(TWO, TWO_U, wrt="weight").value) == ["weight"]
    assert list(xd.vjp(TWO, TWO_U, np.ones((2, 3)), wrt=["target"]).value) == ["target"]
    du = {"target": np.ones((2, 3)), "weight": 1.0}
    assert_allclose(xd.jvp(TWO, TWO_U, du, wrt="target").value, 0.25)
    assert_allclose(xd.jvp(TWO, TWO_U, {"weight": 1.0}).value, -TWO_U["target"] / 16)


@pytest.mark.parametrize("mode", [xd.Exact(), xd.Inexact()])
def test_a_cotangent_may_be_a_function_of_the_final_x(mode):
    f = RidgeLogistic.random()
    assert (
        relative_error(
            xd.vjp(f.problem, f.u, np.sin, mode).value, np.sin(f.minimiser()) @ f.jacobian()
        )
        < 1e-7
    )


@pytest.mark.parametrize("mode", [xd.Exact(), xd.Inexact()])
def test_hypergradient_adds_the_outer_losses_own_dependence_on_u(mode):
    # With x = 1 / (1 + u), the loss is u x² / 2 + (x − t)² / 2.
    outer = terms.Ridge(Param("u")) + terms.Distance(Param("t"))
    result = xd.hypergradient(R, {"u": 3.0, "t": 2.0}, outer, mode)
    assert result.loss == pytest.approx(3 / 32 + 1.75**2 / 2)
    assert result.value["u"] == pytest.approx(1 / 32 - (0.75 - 1.75) / 16)
    assert result.value["t"] == pytest.approx(1.75)


def test_an_outer_loss_from_derivatives_cannot_hide_its_dependence_on_u():
    with pytest.raises(ValueError, match="needs grad_u"):
        xd.hypergradient(R, 1.0, r_callables())
    outer = r_callables(grad_u=lambda x, u: x**2 / 2)
    assert xd.hypergradient(R, 1.0, outer).value == pytest.approx(1 / 8)
    free = terms.from_derivatives(value=lambda x, u: x, grad=lambda x, u: 1.0)
    assert xd.hypergradient(R, 1.0, free).value == pytest.approx(-0.25)


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("run", [{"solver": solvers.HeavyBall(), "steps": 80}, {}])
def test_a_jacobian_too_large_for_one_batch_is_joined_from_several(monkeypatch, variant, run):
    monkeypatch.setattr("xpdiff._core.arrays._CHUNK_BYTES", 2 * 30 * 8)
    f = RidgeLogistic.random(columns=5)
    result = xd.jacobian(f.problem, f.u, **MODES[variant], **run)
    assert relative_error(result.value, f.jacobian()) < 2e-8
    assert result.error < 1e-8


def test_a_jacobian_is_one_pass_and_inexact_linearises_once():
    points = []
    problem = terms.from_derivatives(
        grad=lambda x, u: points.append("grad") or x - u,
        hvp=lambda x, u, v: v,
        mixed=lambda x, u, du: points.append("mixed") or -du,
    )
    for mode, mixed_calls in ((xd.Exact(), 5 * 21), (xd.Inexact(), 5)):
        points.clear()
        xd.jacobian(
            problem, np.ones(5), mode, x0=np.zeros(5), solver=solvers.GradientDescent(0.5), steps=20
        )
        assert points.count("grad") <= 22
        assert points.count("mixed") == mixed_calls


def test_only_the_callables_of_the_chosen_mode_are_needed():
    grad_only = terms.from_derivatives(grad=lambda x, u: np.sinh(x - u))
    assert xd.solve(grad_only, 2.0, x0=0.0).x == pytest.approx(2)
    assert xd.jacobian(r_callables(mixed=None), 1.0, x0=0.0).value == pytest.approx(-0.25)
    assert xd.jvp(
        r_callables(mixed_transpose=None, value=None), 1.0, 2, x0=0
    ).value == pytest.approx(-0.5)
    with pytest.raises(ValueError, match="`mixed_transpose`"):
        xd.vjp(r_callables(mixed_transpose=None), 1.0, 1.0, x0=0.0)
    with pytest.raises(ValueError, match="`hvp`"):
        xd.jvp(grad_only, 1.0, 1.0, x0=0.0)
    with pytest.raises(ValueError, match="`value`"):
        xd.solve(grad_only, 1.0, x0=0.0, solver=solvers.Backtracking())


def test_inputs_are_never_changed_or_returned():
    f = RidgeLogistic.random()
    x0, r = np.ones(3), np.ones(3)
    for array in (f.A, f.u, x0, r):
        array.flags.writeable = False
    for variant in ("R", "RI"):
        xd.vjp(f.problem, f.u, r, MODES[variant]["mode"], x0=x0)
    x = xd.solve(f.problem, f.u, x0=x0, steps=0).x
    assert_array_equal(x, x0)
    assert not np.shares_memory(x, x0)


@pytest.mark.parametrize("run", [{}, {"mode": xd.Exact()}, {"solver": solvers.LBFGS()}])
@pytest.mark.parametrize("loss", [terms.Logistic, terms.Softmax])
def test_a_run_to_rtol_lets_go_of_the_data_at_once(loss, run):
    A = np.asfortranarray(RidgeLogistic.random().A)
    term, alive = loss(A, np.arange(30) % 2), weakref.ref(A)
    gc.disable()
    try:
        result = xd.hypergradient(term + terms.Ridge(Param("u")), 1.0, term, **run)
        del A, term
        assert result.status == "converged"
        assert alive() is None
    finally:
        gc.enable()


def test_a_result_pickles_with_its_error():
    result = xd.jacobian(R, 1.0, solver=solvers.GradientDescent(0.25), steps=3)
    assert pickle.loads(pickle.dumps(result)).error == pytest.approx(0.25 - 49 / 256)


def test_progress_shows_a_bar_for_each_phase(capsys):
    xd.jacobian(R, 1.0, solver=solvers.HeavyBall(), steps=40, progress=True)
    shown = capsys.readouterr().err
    assert "solve: 100%" in shown
    assert "derivative: 100%" in shown


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r'pip install "xpdiff\[progress\]"'):
        xd.solve(R, 1.0, progress=True)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: xd.solve(lambda x, u: x, 1.0), TypeError, "from_function"),
        (lambda: xd.solve(R), ValueError, r"lacks \['u'\]"),
        (lambda: xd.solve(R, {"v": 1}), ValueError, r"lacks \['u'\] and has the unknown \['v'\]"),
        (lambda: xd.solve(TWO, 1.0), ValueError, "must be a dict"),
        (lambda: xd.solve(terms.Distance(1.0), 1.0), ValueError, "no parameter"),
        (lambda: xd.jacobian(terms.Distance(1.0), None), ValueError, "nothing to differentiate"),
        (lambda: xd.solve(r_callables(), 1.0), ValueError, "pass x0"),
        (lambda: xd.solve(R, "1"), TypeError, "u must hold numbers"),
        (lambda: xd.solve(R, 1j), TypeError, "complex"),
        (lambda: xd.solve(R, -1.0), ValueError, r"u\['u'\] must not be negative"),
        (lambda: xd.solve(R, 1.0, tol=1e-3), TypeError, "Unknown option 'tol'"),
        (lambda: xd.solve(R, 1.0, rtol=0), ValueError, "rtol must lie in"),
        (lambda: xd.solve(R, 1.0, steps=2.5), TypeError, "steps must be an integer"),
        (lambda: xd.solve(R, 1.0, steps=-1), ValueError, "at least 0"),
        (lambda: xd.solve(R, 1.0, steps=5, rtol=1e-3), ValueError, "pass max_steps"),
        (lambda: xd.solve(R, 1.0, solver=solvers.HeavyBall), TypeError, "an instance"),
        (lambda: xd.solve(R, 1.0, solver=solvers.CG()), TypeError, r"Inexact\(solver=CG"),
        (lambda: xd.jvp(R, 1.0, [1, 2]), ValueError, r"du has shape \(2,\)"),
        (lambda: xd.jvp(TWO, TWO_U, {"wait": 1}), ValueError, "wait"),
        (lambda: xd.jvp(TWO, TWO_U, 1.0), TypeError, "du must be a dict"),
        (lambda: xd.vjp(TWO, TWO_U, np.ones(3)), ValueError, r"r has shape \(3,\)"),
        (lambda: xd.vjp(R, 1.0, lambda x: np.nan), ValueError, r"r\(x\) is not finite"),
        (lambda: xd.jacobian(R, 1.0, mode="exact"), TypeError, "mode must be"),
        (lambda: xd.jacobian(R, 1.0, direction="back"), ValueError, "direction must be"),
        (lambda: xd.jacobian(TWO, TWO_U, wrt="u"), ValueError, "cannot be differentiated"),
        (lambda: xd.jacobian(R, 1, xd.Exact(), solver=solvers.LBFGS()), ValueError, "Use Inexact"),
        (lambda: xd.Exact(tape="run.tape"), TypeError, "tapes.HDF5"),
        (lambda: solvers.HeavyBall(0.1, 1.0), ValueError, r"momentum must lie in \[0, 1\)"),
        (lambda: solvers.GradientDescent(-0.1), ValueError, "step must lie in"),
        (lambda: Param(2.0), TypeError, "takes a name"),
        (lambda: -1 * R, ValueError, "factor must lie in"),
        (
            lambda: xd.solve(r_callables(grad=lambda x, u: [1, 2]), 1, x0=0),
            ValueError,
            "grad returned",
        ),
    ],
)
def test_bad_arguments_are_named(call, kind, message):
    with pytest.raises(kind, match=message) as caught:
        call()
    assert isinstance(caught.value, xd.XpdiffError)
