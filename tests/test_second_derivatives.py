"""`hyperhessian` and the layers' second derivatives, against JAX through Newton's steps."""

import autograd
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import xpdiff as xd
import xpdiff.jax
from tests.problems import R, r_callables, relative_error
from tests.test_maps import sinkhorn, unrolled
from xpdiff import Batch, Param, terms

rng = np.random.default_rng(0)
A, Y, TARGET = rng.standard_normal((7, 3)), rng.standard_normal(7), rng.standard_normal(3)
SIGNS, CLASSES = np.sign(Y), np.arange(7) % 3
VALUES = {"A": A, "y": Y, "w": rng.uniform(1, 2, 7), "r": rng.uniform(1, 2, 3), "c": 0.7, "d": 0.6}
P = {name: Param(name) for name in VALUES}


def differenced(problem, u, outer, du, **run):
    """The hypergradient's slope, to fourth order. Other tests hold that to independent values."""

    def at(t):
        moved = {name: u[name] + t * du[name] for name in u}
        found = xd.hypergradient(problem, moved, outer, rtol=1e-12, **run).value
        return np.concatenate([np.ravel(found[name]) for name in u])

    h = 1e-4
    return (8 * (at(h) - at(-h)) - at(2 * h) + at(-2 * h)) / (12 * h)


def own(x, u):
    return (x**4).sum() * u["d"] ** 2 + u["d"] * x[0]


RIDGE, DISTANCE = terms.Ridge(P["r"]), terms.Distance(TARGET)
FIT = terms.Logistic(A, SIGNS, P["w"]) + RIDGE
CASES = {
    "LeastSquares": (P["c"] * terms.LeastSquares(P["A"], P["y"], P["w"]) + RIDGE, DISTANCE),
    "Logistic": (
        terms.Logistic(P["A"], SIGNS, P["w"], intercept=True) + RIDGE,
        terms.Distance(1.0),
    ),
    "SquaredHinge": (terms.SquaredHinge(P["A"], SIGNS, P["w"]) + RIDGE, DISTANCE),
    "Huber": (terms.Huber(P["A"], P["y"], P["w"], delta=P["d"]) + RIDGE, DISTANCE),
    "Poisson": (terms.Poisson(P["A"], P["y"] + 4, P["w"]) + RIDGE, DISTANCE),
    "Softmax": (
        terms.Softmax(P["A"], CLASSES, P["w"], intercept=True) + RIDGE,
        terms.Softmax(P["A"], CLASSES[::-1], P["w"]),
    ),
    "SmoothTV": (
        terms.Distance(P["y"]) + terms.SmoothTV(P["w"], P["d"]),
        terms.SmoothTV(P["c"], P["d"]),
    ),
    "Quadratic": (DISTANCE + P["c"] * terms.Quadratic(P["A"], P["w"]), terms.Distance(P["r"])),
    "sparse": (terms.Logistic(scipy.sparse.csr_array(A), SIGNS, P["w"]) + RIDGE, DISTANCE),
    "L1": (FIT + P["c"] * (0.3 * terms.L1(P["r"])), DISTANCE),
    "Box": (FIT + terms.Box(P["c"] - 0.8, P["d"] - 0.5), DISTANCE),
    "GroupL1": (FIT + P["c"] * terms.GroupL1(P["d"], [0, 1, 1]), DISTANCE),
    "outer Huber": (FIT, P["c"] * terms.Huber(P["A"], P["y"], P["w"], delta=P["d"])),
    "outer Poisson": (FIT, terms.Poisson(A, P["y"] + 4) + terms.LeastSquares(P["A"], P["y"])),
    "function": (
        FIT + P["c"] * terms.from_function(own, [P["d"]]),
        P["c"] * terms.from_function(own),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_argument_of_each_term(case):
    problem, outer = CASES[case]
    names = {each.name for each in (problem + outer)._arguments() if isinstance(each, Param)}
    u = {name: value for name, value in VALUES.items() if name in names}
    rng = np.random.default_rng(1)
    du = {name: rng.standard_normal(np.shape(value)) for name, value in u.items()}
    expected = differenced(problem, u, outer, du)
    found = xd.hyperhessian(problem, u, outer, du).value
    assert relative_error(np.concatenate([np.ravel(found[n]) for n in u]), expected) < 1e-7
    whole = xd.hyperhessian(problem, u, outer).value
    rows = [sum(np.tensordot(whole[a][b], du[b], du[b].ndim) for b in u) for a in u]
    assert relative_error(np.concatenate([*map(np.ravel, rows)]), expected) < 1e-7


def newton(u):
    x = jnp.zeros(3)
    for _ in range(8):
        wrong = jax.nn.sigmoid(-SIGNS * (A @ x))
        hessian = A.T * (wrong * (1 - wrong)) @ A + jnp.diag(u)
        x = x - jnp.linalg.solve(hessian, u * x - A.T @ (SIGNS * wrong))
    return x


U, LOGISTIC = VALUES["r"], terms.Logistic(A, SIGNS) + terms.Ridge(Param("u"))


def loss(x):
    return ((x - TARGET) ** 2).sum() / 2


@pytest.fixture(scope="module")
def hessian():
    return jax.jit(jax.hessian(lambda u: loss(newton(u))))


def test_on_every_backend(backend, hessian):
    problem = terms.Logistic(backend(A), backend(SIGNS)) + terms.Ridge(Param("u"))
    rtol = backend.tolerance
    found = xd.hyperhessian(problem, backend(U), terms.Distance(backend(TARGET)), rtol=rtol)
    assert relative_error(backend.host(found.value), hessian(U)) < rtol
    assert found.error < rtol * np.linalg.norm(hessian(U))
    assert_allclose(found.loss, loss(newton(U)), 10 * rtol)


def test_a_closed_form():
    # x = 1 / (1 + u), so x²/2 has the second derivative 3 / (1 + u)⁴.
    assert_allclose(xd.hyperhessian(R, 1.0, terms.Distance(0.0)).value, 3 / 16)
    assert (
        xd.hyperhessian(terms.Distance(Param("u")) + terms.L1(5.0), 1.0, terms.Ridge(1)).value == 0
    )


def test_a_batch(hessian):
    each = np.random.default_rng(1).uniform(1, 2, (4, 3))
    found = xd.hyperhessian(LOGISTIC, Batch(each), DISTANCE).value
    assert_allclose(found, [hessian(u) for u in each], 1e-7)
    shared = xd.hyperhessian(LOGISTIC, U, terms.Distance(Batch([TARGET] * 2))).value
    assert_allclose(shared, 2 * hessian(U), 1e-7)


def test_a_large_problem_reaches_rtol():
    local = np.random.default_rng(1)
    wide, y, u = local.standard_normal((150, 120)), local.standard_normal(150), 0.3
    values, vectors = np.linalg.eigh(wide.T @ wide)
    expected = 3 * np.sum((vectors.T @ wide.T @ y) ** 2 / (values + u) ** 4)
    problem = terms.LeastSquares(wide, y) + terms.Ridge(Param("u"))
    assert_allclose(xd.hyperhessian(problem, u, terms.Ridge(1.0), rtol=1e-5).value, expected, 1e-5)


def test_a_map_with_a_flat_direction():
    (g, transport, x0), cost = sinkhorn(2, 3), np.random.default_rng(1).uniform(0, 2, (2, 3))
    expected = autograd.hessian(lambda cost: transport(unrolled(g, cost, x0, 30), cost))(cost)
    found = xd.hyperhessian(xd.fixed_point(g), cost, terms.from_function(transport), x0=x0)
    assert relative_error(found.value, expected) < 1e-7


def test_a_loss_of_your_own_needs_its_third_derivative():
    class Cosh(terms.Poisson):
        def loss(self, xp, z, y):
            return xp.cosh(z) - y * z

        def derivatives(self, xp, z, y):
            return xp.sinh(z) - y, lambda: xp.cosh(z)

    class Smooth(Cosh):
        def third_derivative(self, xp, z, y):
            return xp.sinh(z)

    # x = asinh(1 / u), whose second derivative at 1 is 3 / √8. The outer loss is x + constant.
    outer = terms.from_function(lambda x, u: x[0])
    call = {"u": 1.0, "outer": outer}
    pull = terms.from_function(lambda x, u: -x[0])
    with pytest.raises(xd.InputTypeError, match="Cosh to define third_derivative"):
        xd.hyperhessian(Cosh([[1.0]], [0.0], Param("u")) + pull, **call)
    assert_allclose(
        xd.hyperhessian(Smooth([[1.0]], [0.0], Param("u")) + pull, **call).value, 3 / 8**0.5
    )


def test_what_has_no_second_derivative_is_named():
    with pytest.raises(xd.InputError, match="derivatives that you wrote"):
        xd.hyperhessian(r_callables(), 1.0, terms.Distance(0.0), x0=0.0)
    with pytest.raises(xd.InputError, match="no one layout"):
        xd.hyperhessian(FIT, {"w": VALUES["w"], "r": Batch([U])}, DISTANCE)


@pytest.mark.parametrize("second", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("first", [jax.jacfwd, jax.jacrev])
def test_the_jax_layer_in_each_order(first, second, hessian):
    found = jax.jit(second(first(lambda u: loss(xpdiff.jax.solve(LOGISTIC, u, host="always")))))(U)
    assert relative_error(found, hessian(U)) < 1e-7


def test_jax_hessian_of_the_traced_layer_under_vmap(hessian):
    each = np.random.default_rng(1).uniform(1, 2, (2, 3))
    found = jax.jit(jax.vmap(jax.hessian(lambda u: loss(xpdiff.jax.solve(LOGISTIC, u)))))(each)
    assert_allclose(found, [hessian(u) for u in each], 1e-7)


def test_jax_checks_a_map_to_second_order():
    problem = xd.fixed_point(lambda x, u: jnp.tanh(u["W"] @ x + u["b"]))
    u = {"W": 0.3 * A[:2, :2], "b": Batch(A[2:5, :2])}

    def layer(W, b):
        return xpdiff.jax.solve(problem, {"W": W, "b": Batch(b)}, x0=np.zeros(2), host="always")

    check_grads(layer, (u["W"], u["b"].array), order=2)


def test_the_jax_layer_refuses_what_would_be_wrong():
    def layer(**run):
        return lambda u: xpdiff.jax.solve(R, u, **{"host": "always"} | run)

    with pytest.raises(xd.XpdiffError, match="a third cannot"):
        jax.grad(jax.grad(jax.grad(layer())))(1.0)
    with pytest.raises(xd.InputError, match="fixed number of steps"):
        jax.hessian(layer(steps=3, mode=xd.Exact()))(1.0)


@pytest.mark.torch
@pytest.mark.parametrize("kind", ["terms", "batch", "map"])
def test_torch_gradgradcheck(kind):
    import torch

    from xpdiff.torch import solve

    def layer(w, r):
        if kind == "map":
            problem = xd.fixed_point(
                lambda x, u: torch.tanh(u["w"][:3] * x.flip(0) / 3 - u["r"] / 9)
            )
            return solve(problem, {"w": w, "r": r}, x0=torch.zeros(3))
        return solve(
            FIT, {"w": w, "r": Batch(r * torch.tensor([[1], [2]])) if kind == "batch" else r}
        )

    inputs = [torch.tensor(VALUES[name], requires_grad=True) for name in "wr"]
    assert torch.autograd.gradgradcheck(layer, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.torch
def test_torch_func_in_each_order(hessian):
    import torch

    from xpdiff.torch import solve

    def f(u):
        return (solve(LOGISTIC, u) - torch.tensor(TARGET)).square().sum() / 2

    u, ways = torch.tensor(U), (torch.func.jacfwd, torch.func.jacrev)
    for found in [second(first(f))(u) for first in ways for second in ways]:
        assert relative_error(found.numpy(), hessian(U)) < 1e-7
    found = torch.autograd.functional.hessian(f, u, vectorize=True)
    assert relative_error(found.numpy(), hessian(U)) < 1e-7
    with pytest.raises(xd.XpdiffError, match="a third cannot"):
        torch.func.jacrev(torch.func.jacrev(torch.func.jacrev(f)))(u)


def test_the_start_may_be_singular():
    # x* = u^(1/3), so the loss is u^(2/3) / 2.
    found = xd.hyperhessian(xd.root(lambda x, u: x**3 - u), 8.0, terms.Ridge(1.0), x0=0.0)
    assert_allclose(found.value, -1 / 144)
