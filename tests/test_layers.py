"""The layers in a network: batches, nested arguments, and each framework's own tools."""

import gc
import os
import subprocess
import sys
import weakref
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import xpdiff as xd
import xpdiff.jax
from tests.test_bridges import SCALAR, Jax, Torch, assert_close
from xpdiff import Batch, Param, solvers, terms

if find_spec("torch"):
    import torch

    import xpdiff.torch

U = Param("u")
rng = np.random.default_rng(1)
FEATURES, TARGETS = rng.standard_normal((4, 5, 12)), rng.standard_normal((4, 5, 3))
DIRECTION = rng.standard_normal((4, 12, 3))
LABELS = np.tile([0, 1, 2, 1, 0], (4, 1))


@pytest.fixture(params=[pytest.param(Torch, marks=pytest.mark.torch), Jax], ids=["torch", "jax"])
def lib(request):
    lib = request.param()
    lib.solve = getattr(xpdiff, lib.name).solve
    return lib


def head(y):
    return terms.LeastSquares(U, y) + terms.Ridge(0.5)


def ridge_in_closed_form(A):
    return jnp.linalg.solve(A.mT @ A + 0.5 * jnp.eye(12), A.mT @ TARGETS)


@pytest.mark.parametrize("form", ["Batch", "vmap", "both"])
def test_a_ridge_head_matches_its_closed_form(lib, form):
    y, vmap = lib.array(TARGETS), lib.func.vmap

    def in_pairs(A):
        pairs = vmap(lambda A, y: lib.solve(head(Batch(y)), Batch(A)))
        return pairs(A.reshape(2, 2, 5, 12), y.reshape(2, 2, 5, 3)).reshape(4, 12, 3)

    layer = {
        "Batch": lambda A: lib.solve(head(Batch(TARGETS)), Batch(A)),
        "vmap": lambda A: vmap(lambda A, y: lib.solve(head(y), A))(A, y),
        "both": in_pairs,
    }[form]
    x, pull = lib.func.vjp(layer, lib.array(FEATURES))
    expected, expected_pull = jax.vjp(ridge_in_closed_form, FEATURES)
    assert_close(x, expected)
    assert_close(pull(lib.array(DIRECTION))[0], expected_pull(DIRECTION)[0])


def test_mapped_labels_and_a_shared_weight(lib):
    def problem(y):
        return terms.Softmax(Param("A"), y, classes=range(3)) + terms.Ridge(Param("ridge"))

    def layer(u):
        each = lib.func.vmap(lambda A, y: lib.solve(problem(y), {"A": A, "ridge": u["ridge"]}))
        return each(u["A"], lib.array(LABELS))

    _, pull = lib.func.vjp(layer, {"A": lib.array(FEATURES), "ridge": lib.array(np.array(0.5))})
    singles = [
        xd.vjp(problem(y), {"A": A, "ridge": 0.5}, r).value
        for A, y, r in zip(FEATURES, LABELS, DIRECTION, strict=True)
    ]
    expected = {"A": [each["A"] for each in singles], "ridge": sum(s["ridge"] for s in singles)}
    assert_close(pull(lib.array(DIRECTION))[0], expected)


def test_a_shared_parameter_of_a_batch_sums_its_derivative(lib):
    targets = np.array([1.0, 2.0, 4.0])

    def layer(u):
        problem = terms.Distance(Batch(lib.array(targets))) + terms.Ridge(U)
        return lib.solve(problem, u)

    one = lib.array(np.array(1.0))
    assert_close(lib.func.grad(lambda u: layer(u).sum())(one), -7 / 4)
    assert_close(lib.func.jacfwd(layer)(one), -targets / 4)


def test_nested_arguments_keep_their_layout(lib):
    def f(x, u):
        (scale, shift), (w, b) = u["pair"], (x["w"], x["b"][0])
        return ((w - scale * shift) ** 2).sum() + (b - scale) ** 2

    def loss(u):
        x0 = {"w": lib.array(np.zeros(2)), "b": (lib.array(np.array(0.0)),)}
        x = lib.solve(terms.from_function(f), u, x0=x0)
        return x["w"].sum() + 3 * x["b"][0]

    u = {"pair": (lib.array(np.array(2.0)), lib.array(np.array([1.0, 4.0])))}
    scale, shift = lib.func.grad(loss)(u)["pair"]
    assert_close(scale, 8.0)
    assert_close(shift, [2.0, 2.0])


def test_a_failed_problem_spoils_no_other_and_can_be_masked(lib):
    def loss(u):
        x = lib.func.vmap(lambda u: lib.solve(SCALAR, u))(u)
        return lib.xp.where(lib.xp.isnan(x), 0.0, x).sum(), x

    with pytest.warns(xd.ConvergenceWarning, match="1 of 3 problems.*\n.*index 1") as caught:
        slopes, x = lib.func.grad(loss, has_aux=True)(lib.array(np.array([1.0, -1.0, 3.0])))
    assert len(caught) == 1
    assert_close(x, [0.5, np.nan, 0.25])
    assert_close(slopes, [-1 / 4, 0, -1 / 16])


def test_an_outer_loss_that_magnifies_the_error_of_x(lib):
    clean = 100.0 + (np.arange(200) > 100)
    noisy = clean + 0.05 * np.random.default_rng(0).standard_normal(200)
    problem = terms.Distance(noisy) + terms.SmoothTV(U, 0.01)
    slope = lib.func.grad(
        lambda u: ((lib.solve(problem, u, rtol=1e-6) - lib.array(clean)) ** 2).sum() / 2
    )
    expected = xd.hypergradient(problem, 0.1, terms.Distance(clean), rtol=1e-9).value
    assert expected == pytest.approx(-0.191981, abs=1e-6)
    assert_close(
        (jax.jit(slope) if lib.name == "jax" else slope)(lib.array(np.array(0.1))), expected, 1e-6
    )


@pytest.mark.parametrize("run", [{}, {"solver": solvers.HeavyBall()}], ids=["default", "host"])
def test_data_may_be_refilled_before_the_backward_pass(lib, run):
    target = np.ones(1)
    problem = terms.Distance(target) + terms.Ridge(U)
    x, pull = lib.func.vjp(lambda u: lib.solve(problem, u, **run), lib.array(np.array(1.0)))
    target[:] = 5
    assert_close(pull(2 * x)[0], -0.25)


@pytest.mark.torch
def test_a_tensor_may_be_refilled_before_the_backward_pass():
    target, u = torch.ones(1), torch.tensor(1.0, requires_grad=True)
    x = xpdiff.torch.solve(terms.Distance(target) + terms.Ridge(U), u)
    target.fill_(5)
    x.sum().backward()
    assert u.grad.item() == pytest.approx(-0.25)


def test_large_data_that_is_refilled_is_refused(lib):
    A = sparse.csr_array(np.random.default_rng(0).standard_normal((50_000, 3)))
    problem = terms.LeastSquares(A, np.ones(50_000)) + terms.Ridge(U)
    x, pull = lib.func.vjp(lambda u: lib.solve(problem, u), lib.array(np.array(1.0)))
    A.data *= 2
    with pytest.raises((xd.XpdiffError, jax.errors.JaxRuntimeError), match="have changed"):
        np.asarray(pull(x)[0])


def test_a_closure_rebound_in_a_loop_is_right_or_refused(lib):
    def loss(u):
        total = 0
        for t in (1.0, 3.0):
            f = terms.from_function(lambda x, u: (x - t) ** 2 / 2 + u * x**2 / 2)  # noqa: B023
            total = total + lib.solve(f, u, x0=0.0)
        return total

    if lib.name == "jax":
        assert_close(jax.grad(loss)(1.0), -1.0)
    else:
        with pytest.raises(xd.XpdiffError, match="functions have changed"):
            lib.func.grad(loss)(lib.array(np.array(1.0)))


def test_a_cotangent_that_is_not_finite_passes_through(lib):
    def slope(u, r):
        return lib.func.vjp(lambda u: lib.solve(SCALAR, u), u)[1](r)[0]

    found = lib.func.vmap(slope)(lib.array(np.ones(2)), lib.array(np.array([np.inf, 1.0])))
    assert_close(found, [np.nan, -0.25])


@pytest.mark.parametrize("run", [{}, {"solver": solvers.HeavyBall()}], ids=["default", "host"])
def test_an_empty_vmap_gives_an_empty_result(lib, run):
    slopes = lib.func.vmap(lib.func.grad(lambda u: lib.solve(SCALAR, u, **run)))
    assert slopes(lib.array(np.zeros(0))).shape == (0,)


def test_mapped_data_does_not_lose_its_gradient_in_silence(lib):
    def layer(target):
        return lib.solve(terms.Distance(target) + terms.Ridge(U), lib.array(np.array(1.0)))

    with pytest.raises(xd.XpdiffError, match="Mark it with Param"):
        lib.func.grad(lambda targets: lib.func.vmap(layer)(targets).sum())(lib.array(np.ones(2)))


def as_function(x, u):
    return (x - 1) ** 2 / 2 + u * x**2 / 2


def under_compile(layer, u):
    torch.compile(lambda u: layer(1 * u) * 1, backend="aot_eager")(u).backward()
    return u.grad


def under_autocast(layer, u):
    with torch.autocast("cpu", dtype=torch.bfloat16):
        x = layer(u)
        x.backward()
    assert x.dtype == torch.float32
    return u.grad


def under_checkpoint(layer, u):
    from torch.utils.checkpoint import checkpoint

    checkpoint(layer, u, use_reentrant=False).backward()
    return u.grad


def under_a_scaler(layer, u):
    scaler, optimiser = torch.amp.GradScaler("cpu", np.inf), torch.optim.SGD([u], lr=0.0)
    for scale in (np.inf, 2.0**16):
        optimiser.zero_grad()
        scaler.scale(layer(u)).backward()
        assert u.grad.isfinite() == np.isfinite(scale)
        scaler.step(optimiser)
        scaler.update(2.0**16)
    return u.grad


def vectorised(layer, u, strategy="reverse-mode"):
    return torch.autograd.functional.jacobian(layer, u, vectorize=True, strategy=strategy)


def vectorised_forward(layer, u):
    return vectorised(layer, u, "forward-mode")


@pytest.mark.torch
@pytest.mark.parametrize("kind", ["terms", "function"])
@pytest.mark.parametrize(
    "tool",
    [
        under_compile,
        under_autocast,
        under_checkpoint,
        under_a_scaler,
        vectorised,
        vectorised_forward,
    ],
)
def test_torchs_own_tools(tool, kind):
    matrix = torch.full((1, 1), 1.003)

    def layer(u):
        problem = terms.LeastSquares(matrix / 1.003, torch.ones(1)) + terms.Ridge(U)
        if kind == "function":
            problem = terms.from_function(lambda x, u: as_function(matrix @ x / 1.003, u).sum())
        return xpdiff.torch.solve(problem, u, x0=torch.zeros(1)).sum()

    assert tool(layer, torch.tensor(1.0, requires_grad=True)).item() == pytest.approx(-0.25, 1e-5)


@pytest.mark.torch
def test_torchs_vmap_is_one_batch():
    seen = []
    torch.vmap(lambda u: xpdiff.torch.solve(SCALAR, u, callback=seen.append))(torch.ones(7))
    assert {tuple(iterate.value.shape) for iterate in seen} == {(7,)}
    assert all(torch.is_tensor(iterate.value) for iterate in seen)


@pytest.mark.torch
def test_torch_refuses_a_closure_over_a_mapped_tensor():
    def layer(t):
        problem = terms.from_function(lambda x, u: (x - t * u) ** 2)
        return xpdiff.torch.solve(problem, torch.tensor(1.0), x0=0.0)

    with pytest.raises(xd.XpdiffError, match="closes over a mapped tensor"):
        torch.vmap(layer)(torch.ones(2))


TRACED = {
    "logistic": terms.Logistic(FEATURES[0, :, :3], LABELS[0] > 0, intercept=True) + terms.Ridge(U),
    "lasso": terms.LeastSquares(FEATURES[0, :, :4], TARGETS[0, :, 0]) + terms.L1(U),
    "iterative": terms.Distance(rng.random((11, 11))) + terms.SmoothTV(0.1 * U, 0.1),
}


@pytest.mark.parametrize("name", TRACED)
def test_jax_needs_no_callback(name):
    def loss(u):
        return (xpdiff.jax.solve(TRACED[name], u, host="never") ** 2).sum() / 2

    lowered = jax.jit(jax.grad(loss)).lower(0.3)
    assert "callback" not in lowered.as_text()
    expected = xd.hypergradient(TRACED[name], 0.3, terms.Distance(0.0)).value
    assert_close(lowered.compile()(0.3), expected)


def test_jax_scans_a_function_that_closes_over_traced_data():
    def loss(u, targets):
        def step(total, t):
            problem = terms.from_function(lambda x, u: (x - t) ** 2 / 2 + u * x**2 / 2)
            return total + xpdiff.jax.solve(problem, u, x0=total), None

        return jax.lax.scan(step, 0.0, targets)[0]

    slope = jax.jit(jax.grad(loss))
    assert_close(slope(1.0, np.array([1.0, 3.0])), -1.0)


def test_jax_reports_rescues_or_voids_what_it_misses():
    # With no penalty the columns are redundant, which only the careful solver can handle.
    problem = terms.LeastSquares(np.ones((1, 2)), np.ones(1)) + terms.Ridge(U)

    def layer(host):
        each = jax.vmap(lambda u: xpdiff.jax.solve(problem, u, host=host).sum())
        return np.asarray(jax.jit(each)(np.array([2.0, 0.0])))

    with pytest.warns(xd.ConvergenceWarning, match="index 1: The Hessian is not positive"):
        assert_close(layer("report"), [0.5, np.nan])
    assert_close(layer("never"), [0.5, np.nan])
    with pytest.warns(xd.ConvergenceWarning, match="index 1: .*not unique"):
        assert_close(layer("rescue"), [0.5, 1.0])


def test_jax_reports_a_missed_rtol():
    problem = terms.from_function(lambda x, u: jnp.exp(x) - u * x)
    layer = jax.jit(lambda u: xpdiff.jax.solve(problem, u, x0=30.0, max_steps=1))
    with pytest.warns(xd.ConvergenceWarning, match="may miss rtol"):
        assert np.isfinite(layer(2.0))


def test_a_run_that_needs_the_host_says_so():
    with pytest.raises(xd.XpdiffError, match="needs the host"):
        xpdiff.jax.solve(SCALAR, 1.0, xd.Exact(), host="never")
    with pytest.raises(xd.XpdiffError, match="host must be one of"):
        xpdiff.jax.solve(SCALAR, 1.0, host=True)


@pytest.mark.parametrize("kind", ["terms", "function", "host"])
def test_an_eager_jax_loop_keeps_nothing(kind):
    def once():
        target = np.ones(3)
        problem = {
            "terms": lambda: terms.Distance(target) + terms.Ridge(U),
            "function": lambda: terms.from_function(lambda x, u: as_function(x * target, u).sum()),
            "host": lambda: terms.LeastSquares(sparse.eye_array(3), target) + terms.Ridge(U),
        }[kind]()
        slope = jax.grad(lambda u: xpdiff.jax.solve(problem, u, x0=np.zeros(3)).sum())(1.0)
        assert_close(slope, -0.75)
        return weakref.ref(target)

    def executables():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    target, before = once(), executables()
    for _ in range(3):
        once()
    assert executables() <= before
    assert target() is None


SHARDED = """
import jax, numpy as np, xpdiff as xd, xpdiff.jax
from jax.sharding import Mesh, PartitionSpec as P

def slope(**run):
    def layer(u, target):
        problem = xd.terms.Distance(target) + xd.terms.Ridge(xd.Param("u"))
        return xpdiff.jax.solve(problem, u, **run)

    mesh = Mesh(np.array(jax.devices()), ("i",))
    sharded = jax.shard_map(layer, mesh=mesh, in_specs=(P(), P("i")), out_specs=P("i"))
    return jax.jit(jax.grad(lambda u: sharded(u, np.array([1.0, 3.0])).sum()))(1.0)

print(*(round(float(slope(host=host)), 4) for host in ("report", "rescue", "always")))
"""


def test_jax_shards_the_layer_over_two_devices():
    two = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], capture_output=True, timeout=120, env=two
    )
    assert done.stdout.split() == [b"-1.0"] * 3, done.stderr


def test_a_list_of_like_arrays_is_one_array(lib):
    problem = terms.from_function(lambda x, u: (x - (2 * u).sum()) ** 2)
    u = [lib.array(np.array(1.0)), lib.array(np.array(3.0))]
    assert_close(lib.func.grad(lambda u: lib.solve(problem, u, x0=0.0))(u), [2, 2])
    assert_close(xd.solve(problem, u, x0=0 * u[0]).x, 8.0)


@pytest.mark.torch
def test_torch_notices_a_closure_that_differs_only_at_a_later_solution():
    u, total = torch.tensor([0.1, 1.0], requires_grad=True), 0
    for c in (2.0, 9.0):
        f = terms.from_function(lambda x, u: (x - 30 * u) ** 2 + c * (x - 10).relu() ** 2)  # noqa: B023
        total = total + xpdiff.torch.solve(f, Batch(u), x0=0.0).sum()
    with pytest.raises(xd.XpdiffError, match="functions have changed"):
        total.backward()


def test_traced_labels_of_three_kinds_are_flagged():
    def layer(b):
        return xpdiff.jax.solve(terms.Logistic(np.ones((3, 1)), b) + terms.Ridge(U), 1.0)[0]

    with pytest.warns(xd.ConvergenceWarning, match="index 1: An argument"):
        x = np.asarray(jax.vmap(layer)(np.array([[0, 1, 1], [0, 1, -1], [-1, 1, 1]])))
    assert x[0] == x[2] > 0
    assert np.isnan(x[1])


def test_a_traced_wide_ridge_with_a_weak_penalty_in_single_precision():
    A, y = np.split(np.random.default_rng(0).standard_normal((20, 51), np.float32), [50], axis=1)
    problem = terms.LeastSquares(A, y[:, 0]) + terms.Ridge(U)
    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        x = jax.jit(lambda u: xpdiff.jax.solve(problem, u))(np.float32(1e-3))
    expected = A.T @ np.linalg.solve(A.astype(float) @ A.T + 1e-3 * np.eye(20), y[:, 0])
    assert np.linalg.norm(x - expected) < 3.5e-4 * np.linalg.norm(expected)
