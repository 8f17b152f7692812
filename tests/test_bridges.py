"""The torch and JAX layers, against xpdiff's own derivatives and each framework's checker."""

import importlib
import os
import subprocess
import sys
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import sparse

import xpdiff as xd
from xpdiff import solvers, terms
from xpdiff.jax import argmin as jax_argmin

if find_spec("torch"):
    import torch

    from xpdiff.torch import argmin as torch_argmin

rng = np.random.default_rng(0)
A, b, r = rng.standard_normal((8, 3)), rng.random(8) < 0.5, rng.standard_normal(3)
U = {"w": rng.uniform(0.5, 1.5, 8), "ridge": np.array(0.7)}
DU = {"w": rng.standard_normal(8), "ridge": np.array(-0.3)}
# x* = 1 / (1 + u)
SCALAR = terms.Distance(1.0) + terms.Ridge(xd.Param("u"))


def logistic(A=A):
    return terms.Logistic(A, b, weights=xd.Param("w")) + terms.Ridge(xd.Param("ridge"))


class Torch:
    def __init__(self):
        self.name, self.xp, self.func = "torch", torch, torch.func
        self.argmin, self.array = torch_argmin, torch.tensor


class Jax:
    name, xp, func = "jax", jnp, jax
    argmin, array = staticmethod(jax_argmin), staticmethod(jnp.asarray)


@pytest.fixture(params=[pytest.param(Torch, marks=pytest.mark.torch), Jax], ids=["torch", "jax"])
def lib(request):
    return request.param()


def arrays(lib, u):
    return {name: lib.array(part) for name, part in u.items()}


def assert_close(found, expected, rtol=1e-7):
    if not isinstance(expected, dict):
        found, expected = {"": found}, {"": expected}
    assert found.keys() == expected.keys()
    for name, part in expected.items():
        np.testing.assert_allclose(np.asarray(found[name]), part, rtol=rtol, atol=rtol * 1e-2)


def assert_matches_core(lib, problem, reference, rtol=1e-7, **run):
    def layer(u):
        return lib.argmin(problem, u, **run)

    x, pull = lib.func.vjp(layer, arrays(lib, U))
    _, dx = lib.func.jvp(layer, (arrays(lib, U),), (arrays(lib, DU),))
    expected = xd.vjp(reference, U, r, **run)
    assert_close(x, expected.solution.x, rtol)
    assert_close(pull(lib.array(r))[0], expected.value, rtol)
    assert_close(dx, xd.jvp(reference, U, DU, **run).value, rtol)


@pytest.mark.torch
@pytest.mark.parametrize("backend", ["numpy", "torch"])
def test_gradcheck_passes(backend):
    problem = xd.to_backend(logistic(), backend)
    u = [torch.tensor(part, requires_grad=True) for part in U.values()]
    assert torch.autograd.gradcheck(
        lambda w, ridge: torch_argmin(problem, {"w": w, "ridge": ridge}), u, check_forward_ad=True
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_check_grads_passes(wrap):
    layer = wrap(lambda u: jax_argmin(logistic(), u))
    check_grads(layer, (U,), order=1)
    assert_close(jax.grad(lambda u: layer(u) @ r)(U), xd.vjp(logistic(), U, r).value)


@pytest.mark.parametrize(
    ("run", "rtol"),
    [
        ({}, 1e-7),
        ({"solver": solvers.HeavyBall()}, 1e-6),
        ({"mode": xd.Exact()}, 1e-6),
        ({"mode": xd.Exact(), "steps": 3}, 1e-12),
        ({"solver": solvers.HeavyBall(), "steps": 3, "x0": r}, 1e-12),
        ({"solver": solvers.GradientDescent(), "mode": xd.Inexact(steps=2)}, 1e-12),
        ({"steps": 0, "x0": r}, 1e-12),
    ],
)
def test_every_mode_keeps_its_meaning(lib, run, rtol):
    assert_matches_core(lib, logistic(), logistic(), rtol, **run)


@pytest.mark.parametrize("kind", ["sparse", "operator", "own", "mixed"])
def test_any_data_works(lib, kind):
    problem = {
        "sparse": lambda: logistic(sparse.csr_array(A)),
        "operator": lambda: logistic(sparse.linalg.aslinearoperator(A)),
        "own": lambda: xd.to_backend(logistic(), lib.name),
        "mixed": lambda: logistic() + 0 * terms.Distance(lib.array(r)),
    }[kind]()
    assert_matches_core(lib, problem, logistic())


def test_a_non_smooth_problem_works(lib):
    problem = terms.Logistic(A, b, weights=xd.Param("w")) + 1.6 * terms.L1(xd.Param("ridge"))
    assert 0 < np.count_nonzero(xd.solve(problem, U).x) < 3
    assert_matches_core(lib, problem, problem)


def test_a_function_in_the_framework_adds_to_sparse_data(lib):
    ridge = terms.from_function(lambda x, u: u["ridge"] * lib.xp.sum(lib.xp.square(x)))
    problem = terms.Logistic(sparse.csr_array(A), b, weights=xd.Param("w")) + 0.5 * ridge
    assert_matches_core(lib, problem, logistic())


def test_a_problem_may_be_built_inside_the_differentiated_function(lib):
    def layer(u):
        return lib.argmin(terms.Distance(lib.array(r)) + terms.Ridge(xd.Param("u")), u).sum()

    assert_close(lib.func.grad(layer)(lib.array(np.array(1.0))), -r.sum() / 4)


def test_a_function_alone_works(lib):
    problem = terms.from_function(lambda x, u: lib.xp.exp(x) - u * x)

    def layer(u):
        return lib.argmin(problem, u, x0=0.0)

    u = lib.array(np.array(4.0))
    assert_close(lib.func.grad(layer)(u), 0.25)
    assert_close(lib.func.jvp(layer, (u,), (u,))[1], 1.0)


def test_the_derivative_starts_from_the_solution(lib):
    seen = []
    x, pull = lib.func.vjp(
        lambda u: lib.argmin(logistic(), u, callback=seen.append), arrays(lib, U)
    )
    cold = seen[-1].step
    seen.clear()
    pull(x)
    solve = [iterate for iterate in seen if iterate.phase == "solve"]
    assert_close(solve[0].value, xd.solve(logistic(), U).x)
    assert solve[-1].step <= 2 < cold


def test_only_what_needs_a_gradient_is_differentiated(lib):
    seen, w = [], lib.array(U["w"])

    def loss(ridge):
        return lib.argmin(logistic(), {"w": w, "ridge": ridge}, callback=seen.append).sum()

    lib.func.grad(loss)(lib.array(U["ridge"]))
    assert {name for it in seen if it.phase == "derivative" for name in it.value} == {"ridge"}


def test_jacobians_and_vmap_agree_with_the_core(lib):
    def layer(u):
        return lib.argmin(logistic(), u)

    for jacobian in (lib.func.jacfwd, lib.func.jacrev):
        assert_close(jacobian(layer)(arrays(lib, U)), xd.jacobian(logistic(), U).value)

    u = np.array([1.0, 3.0])
    scalar = lambda u: lib.argmin(SCALAR, u)  # noqa: E731
    assert_close(lib.func.vmap(lib.func.grad(scalar))(lib.array(u)), -((1 + u) ** -2))
    for jacobian in (lib.func.jacfwd, lib.func.jacrev):
        assert_close(jacobian(lib.func.vmap(scalar))(lib.array(u)), np.diag(-((1 + u) ** -2)))


def test_jax_nests_vmap_and_takes_a_traced_start():
    def slopes(u, x0):
        return jax.jacrev(lambda u: jax_argmin(SCALAR, u, x0=x0))(u)

    u = rng.uniform(1, 2, (2, 3, 4))
    nested = jax.vmap(jax.vmap(slopes, (1, None)), (0, None))
    expected = -((1 + u.transpose(0, 2, 1)[..., None]) ** -2) * np.eye(3)
    assert_close(jax.jit(nested)(u, np.ones(3)), expected)


@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
def test_a_second_derivative_has_its_closed_form(lib, outer, inner):
    second = getattr(lib.func, outer)(getattr(lib.func, inner)(lambda u: lib.argmin(SCALAR, u)))
    assert float(second(lib.array(1.0))) == pytest.approx(0.25, rel=1e-3)


@pytest.mark.torch
def test_autograd_takes_a_second_derivative():
    u = torch.tensor(1.0, requires_grad=True)
    (slope,) = torch.autograd.grad(torch_argmin(SCALAR, u), u, create_graph=True)
    assert slope.item() == pytest.approx(-0.25, rel=1e-3)
    (slope + u).backward()
    assert u.grad.item() == pytest.approx(1.25, rel=1e-3)


def test_jax_differentiates_a_derivative_in_its_seed():
    _, pull = jax.vjp(lambda u: jax_argmin(SCALAR, u), 1.0)
    assert_close(jax.grad(lambda r: pull(r)[0])(2.0), -0.25)


@pytest.mark.parametrize("direction", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("place", ["data", "factor", "closure", "x0"])
def test_no_gradient_is_dropped_in_silence(lib, place, direction):
    def layer(a):
        u = lib.array(1.0)
        if place == "x0":
            return lib.argmin(SCALAR, u, x0=a, solver=solvers.GradientDescent(0.1), steps=2)
        extra = {
            "data": lambda: terms.Distance(a),
            "factor": lambda: terms.Ridge(1.0) * a,
            "closure": lambda: terms.from_function(lambda x, u: (x - a) ** 2),
        }[place]()
        return lib.argmin(SCALAR + extra, u)

    with pytest.raises(xd.XpdiffError, match=r"traced|no derivative in x0"):
        getattr(lib.func, direction)(layer)(lib.array(2.0))


@pytest.mark.torch
def test_autograd_refuses_data_that_requires_a_gradient():
    a, u = torch.tensor(2.0, requires_grad=True), torch.tensor(1.0)
    closure = terms.from_derivatives(grad=lambda x, u: x - a)
    for extra in (terms.Distance(a), closure):
        with pytest.raises(ValueError, match="requires a gradient"):
            torch_argmin(SCALAR + extra, u)
    on_numpy = terms.from_derivatives(grad=lambda x, u: torch.tensor(x) - a)
    with pytest.raises(RuntimeError, match="requires grad"):
        torch_argmin(SCALAR + terms.Distance(np.ones(2)) + on_numpy, u)
    assert_close(torch_argmin(SCALAR + terms.Distance(a.detach()), u), 1.0, 1e-3)


def test_a_minimiser_does_not_move_with_its_start(lib):
    slope = lib.func.jacfwd(lambda x0: lib.argmin(SCALAR, lib.array(1.0), x0=x0))
    assert slope(lib.array(2.0)) == 0


def test_the_result_has_the_dtype_of_u(lib):
    def layer(w):
        return lib.argmin(logistic(), {"w": w, "ridge": 0.7})

    w = lib.array(U["w"].astype(np.float32))
    x, pull = lib.func.vjp(layer, w)
    assert x.dtype == pull(x)[0].dtype == lib.xp.float32
    assert_close(x, xd.solve(logistic(), U).x, 1e-5)


def test_a_python_number_follows_the_data_in_jax():
    problem = terms.Distance(jnp.ones(2, jnp.float32)) + terms.Ridge(xd.Param("u"))
    assert jax_argmin(problem, 1.0).dtype == jnp.float32


def test_u_is_shared_and_not_copied(lib):
    seen, u = [], lib.array(r)

    def grad(x, u):
        seen.append(u)
        return x - u

    lib.argmin(terms.from_derivatives(grad=grad) + terms.Distance(np.zeros(3)), u)
    assert np.shares_memory(seen[0], np.asarray(u))


def test_warnings_and_errors_reach_the_user(lib):
    with pytest.warns(xd.ConvergenceWarning, match="budget"):
        lib.argmin(SCALAR, lib.array(1.0), solver=solvers.GradientDescent(0.01), max_steps=5)
    with pytest.raises(ValueError, match="must not be negative"):
        lib.func.grad(lambda u: lib.argmin(SCALAR, u))(lib.array(-1.0))


def test_warnings_and_errors_pass_through_jit():
    slow = solvers.GradientDescent(0.01)
    layer = jax.jit(lambda u: jax_argmin(SCALAR, u, solver=slow, max_steps=5))
    with pytest.warns(xd.ConvergenceWarning, match="budget"):
        layer(1.0).block_until_ready()
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="must not be negative"):
        layer(-1.0).block_until_ready()


def test_bad_input_is_named(lib):
    one = lib.array(1.0)
    for problem, u, run, message in [
        (len, one, {}, "from_function"),
        (SCALAR, None, {}, "needs u"),
        (SCALAR, "1", {}, "must hold numbers"),
        (SCALAR, {"v": one}, {}, "lacks"),
        (SCALAR, lib.array(np.float16(1)), {}, "float16"),
        (SCALAR, one, {"tol": 1}, "Unknown option"),
    ]:
        with pytest.raises(xd.XpdiffError, match=message):
            lib.argmin(problem, u, **run)


def test_importing_without_the_framework_names_the_extra(lib, monkeypatch):
    monkeypatch.setitem(sys.modules, lib.name, None)
    monkeypatch.delitem(sys.modules, f"xpdiff.{lib.name}")
    with pytest.raises(ImportError, match=rf"xpdiff\[{lib.name}\]"):
        importlib.import_module(f"xpdiff.{lib.name}")


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, xpdiff as xd, xpdiff.jax

problem, u = xd.terms.from_function(lambda x, u: ((x - u) ** 2).sum()), np.ones(50_000, "f4")
layer = jax.jit(lambda u: xpdiff.jax.argmin(problem, u + 1, x0=u))
x = u
for _ in range(4):
    x = layer(x)
print(round(float(x[0])))
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
def test_queued_jit_calls_do_not_deadlock_with_one_thread():
    done = subprocess.run([sys.executable, "-c", ON_ONE_CORE], capture_output=True, timeout=120)
    assert done.stdout.strip() == b"5", done.stderr
