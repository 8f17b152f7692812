"""Fixed points and roots through the JAX and torch layers, against unrolled loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpdiff as xd
import xpdiff.jax
from tests.problems import relative_error
from xpdiff._core.single import in_single, narrow

rng = np.random.default_rng(0)
W, INPUTS = rng.standard_normal((12, 12)) / 6, rng.standard_normal((2, 10, 12))


def unrolled(g, u, x0, steps=300):
    return jax.lax.scan(lambda x, _: (g(x, u), None), x0, length=steps)[0]


def test_a_large_map_is_traced_under_vmap_and_one_beyond_float32_is_as_exact():
    def gradient(find, inputs, scale):
        def g(x, u):
            return scale * jax.nn.softplus(jnp.arctan(x / scale) @ u + inputs)

        return jax.grad(lambda u: jnp.sin(find(g, u, 0 * inputs) / scale).sum())(W)

    def by_layer(g, u, x0):
        return xpdiff.jax.solve(xd.fixed_point(g), u, x0=x0, host="never")

    found, expected = (
        jax.jit(jax.vmap(gradient, (None, 0, 0)), static_argnums=0)(find, INPUTS, np.r_[1, 1e60])
        for find in (by_layer, unrolled)
    )
    assert max(map(relative_error, found, expected)) < 1.5e-8


def test_a_step_in_single_precision_computes_the_same():
    def step(x):
        picked = (
            jnp.sort(x)[::-1] + jnp.fft.fft(x).real + jnp.where(x > 0, x, 0.5)[np.arange(12) // 2]
        )
        return jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, jax.nn.relu(picked @ W) / 3) * (x > -1)

    x = jnp.asarray(INPUTS[0, 0])
    rough = jax.jit(lambda x: in_single(step, x)(narrow(x)))
    assert rough(x).dtype == np.float32
    assert_allclose(rough(x), jax.jit(step)(x), 1e-5)


def test_sinkhorn_is_traced():
    def g(x, cost):
        f = -jax.nn.logsumexp(x["g"] - cost, axis=1) - np.log(3)
        return {"f": f, "g": -jax.nn.logsumexp(f[:, None] - cost, axis=0) - np.log(4)}

    def total(cost, x):
        return (jnp.exp(x["f"][:, None] + x["g"] - cost) * cost).sum()

    x0, cost = {"f": np.zeros(3), "g": np.zeros(4)}, 9 * W[:3, :4]
    found = jax.jit(jax.grad(lambda c: total(c, xpdiff.jax.solve(xd.fixed_point(g), c, x0=x0))))
    expected = jax.grad(lambda c: total(c, unrolled(g, c, x0)))
    assert relative_error(found(cost), expected(cost)) < 1.5e-8


@pytest.mark.parametrize(
    ("problem", "expected", "message"),
    [
        (xd.fixed_point(lambda x, u: u * x + 1), 0.8, "does not contract"),
        (xd.root(lambda x, u: x**2 + u), 0.5, "No root was found"),
    ],
)
def test_a_traced_run_names_the_problem_that_fails(problem, expected, message):
    layer = jax.jit(jax.vmap(lambda u: xpdiff.jax.solve(problem, u, x0=0.3)))
    with pytest.warns(xd.ConvergenceWarning, match=f"index 1: .*{message}"):
        found = np.asarray(layer(np.array([-0.25, 2.0])))
    assert_allclose(found, [expected, np.nan])


@pytest.mark.torch
@pytest.mark.parametrize("kind", ["fixed point", "root"])
def test_the_torch_layer_matches_the_unrolled_loop(kind):
    import torch

    from xpdiff.torch import solve

    def g(x, u):
        return torch.tanh(x @ u["W"] + u["inputs"])

    u = {"W": torch.tensor(W).requires_grad_(), "inputs": torch.tensor(INPUTS).requires_grad_()}
    problem = xd.root(lambda x, u: x - g(x, u)) if kind == "root" else xd.fixed_point(g)
    x = x0 = torch.zeros(10, 12, dtype=torch.float64)
    found = solve(problem, u | {"inputs": xd.Batch(u["inputs"])}, x0=x0)
    for _ in range(100):
        x = g(x, u)
    ours, theirs = (torch.autograd.grad(each.sin().sum(), [*u.values()]) for each in (found, x))
    assert all(
        relative_error(a.numpy(), b.numpy()) < 2e-8 for a, b in zip(ours, theirs, strict=True)
    )


def test_a_gradient_in_the_start_alone_is_refused():
    chain = xd.fixed_point(lambda x, u: jnp.array([[0.7, 0.4], [0.3, 0.6]]) @ x)
    with pytest.raises(xd.XpdiffError, match="limit may depend on x0"):
        jax.grad(lambda x0: xpdiff.jax.solve(chain, 1.0, x0=x0).sum())(np.ones(2))
