"""`from_function`, `check_problem`, and a loss of the user's own."""

from importlib import import_module

import autograd.numpy as anp
import numpy as np
import pytest

import xpdiff as xd
from tests.problems import MODES, RidgeLogistic, r_callables, relative_error
from xpdiff import Param, solvers, terms

LIBRARIES = ["numpy", pytest.param("torch", marks=pytest.mark.torch), "jax"]
F = RidgeLogistic.random()


def library(name):
    return import_module({"numpy": "autograd.numpy", "jax": "jax.numpy"}.get(name, name))


def logistic(name):
    xp, signed = library(name), xd.to_backend(F.b[:, None] * F.A, name)
    return lambda x, u: xp.sum(xp.log1p(xp.exp(-signed @ x)))


@pytest.mark.parametrize("variant", MODES)
@pytest.mark.parametrize("name", LIBRARIES)
def test_from_function_matches_the_built_in_terms_step_for_step(name, variant):
    loss = logistic(name)
    problem = terms.from_function(lambda x, u: loss(x, u) + library(name).sum(u * x**2) / 2)
    run = {"solver": solvers.HeavyBall(0.05, 0.5), "steps": 5, "x0": [0, 0, 0], **MODES[variant]}
    value = xd.jacobian(problem, xd.to_backend(F.u, name), **run).value
    assert (
        relative_error(xd.to_backend(value, "numpy"), xd.jacobian(F.problem, F.u, **run).value)
        < 1e-12
    )


@pytest.mark.parametrize("direction", ["forward", "reverse"])
@pytest.mark.parametrize("name", LIBRARIES)
def test_from_function_adds_to_other_terms_and_reads_a_dict(name, direction):
    loss = logistic(name)
    problem = terms.from_function(lambda x, u: u["scale"] * loss(x, u)) + terms.Ridge(Param("u"))
    u, x0 = xd.to_backend({"u": F.u, "scale": 1.0}, name), [0, 0, 0]
    xd.check_problem(problem, u, x0)
    value = xd.to_backend(xd.jacobian(problem, u, direction=direction, x0=x0).value, "numpy")
    assert relative_error(value["u"], F.jacobian()) < 1e-7
    # Scaling the loss up is the same as scaling every penalty down.
    assert relative_error(value["scale"], -F.jacobian() @ F.u) < 1e-7


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", LIBRARIES)
def test_from_function_serves_as_an_outer_loss_and_may_ignore_u(name):
    xp, u = library(name), xd.to_backend(F.u, name)
    problem = terms.from_function(logistic(name)) + terms.Ridge(Param("u"))
    outer = terms.from_function(lambda x, u: xp.sum(x * u))
    value = xd.to_backend(xd.hypergradient(problem, u, outer, x0=[0, 0, 0]).value, "numpy")
    assert relative_error(value, F.minimiser() + F.u @ F.jacobian()) < 1e-7


def test_from_function_linearises_once_for_any_number_of_inexact_steps():
    calls = []
    problem = terms.from_function(lambda x, u: calls.append(1) or anp.sum(anp.cosh(x - u)))

    def count(steps):
        calls.clear()
        xd.vjp(
            problem,
            [1, 2],
            [1, 1],
            xd.Inexact(steps=steps),
            x0=[1, 2],
            steps=0,
            solver=solvers.GradientDescent(0.5),
        )
        return len(calls)

    assert count(2) == count(40)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u: (x - u) ** 2, "must return a scalar"),
        (lambda x, u: np.sum(np.asarray(x, float)), "autograd.numpy"),
    ],
)
def test_from_function_says_what_is_wrong_with_f(f, message):
    with pytest.raises(xd.XpdiffError, match=message):
        xd.solve(terms.from_function(f), 1.0, x0=np.zeros(2))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"grad": lambda x, u: x - 1 + 2 * u * x}, "`grad` is wrong"),
        ({"grad": lambda x, u: x - 1 + 2 * u * x, "value": None}, "`grad` or `hvp` is wrong"),
        ({"value": lambda x, u: (x - 1) ** 2}, "`grad` or `value` is wrong"),
        ({"hvp": lambda x, u, v: v}, "`hvp` is wrong"),
        ({"hvp": lambda x, u, v: np.nan}, "`hvp` is wrong"),
        ({"mixed": lambda x, u, du: du}, "`mixed` is wrong"),
        ({"mixed_transpose": lambda x, u, v: -v * x}, "`mixed_transpose` is wrong"),
        ({"mixed_transpose": lambda x, u, v: -v * x, "mixed": None}, "`mixed_transpose` is wrong"),
        ({"grad_u": lambda x, u: x**2}, "`grad_u` is wrong"),
    ],
)
def test_check_problem_names_the_wrong_callable(wrong, named, dtype):
    x0 = np.zeros((), dtype)
    xd.check_problem(r_callables(), 1.0, x0)
    with pytest.raises(ValueError, match=named):
        xd.check_problem(1e6 * terms.Distance(3.0) + r_callables(**wrong), 1.0, x0)


def test_check_problem_finds_a_field_that_is_no_gradient():
    M = np.array([[2.0, 1], [0, 2]])
    with pytest.raises(ValueError, match="not symmetric"):
        xd.check_problem(
            terms.from_derivatives(grad=lambda x, u: M @ x, hvp=lambda x, u, v: M @ v), x0=[1, 1]
        )
