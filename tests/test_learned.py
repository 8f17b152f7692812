"""A solver's settings and its start as parts of u, against autograd through the unrolled loop."""

import autograd
import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpdiff as xd
import xpdiff.jax
from tests.problems import RidgeLogistic, relative_error
from xpdiff import Batch, Param, solvers, tapes, terms

STEPS, MODEL, rng = 5, RidgeLogistic.random(), np.random.default_rng(0)
R, EXACT = rng.standard_normal(3), {"mode": xd.Exact(), "steps": STEPS}
SHAPES = {
    "shared": ((), (), (3,)),
    "per step": ((STEPS,), (STEPS,), (STEPS, 3)),
    "matrix": ((STEPS,), (), (3, 3)),
    "matrix per step": ((), (STEPS,), (STEPS, 3, 3)),
}


def draw(shapes, lead=()):
    rng = np.random.default_rng(1)
    bounds = {"step": (0.01, 0.05), "momentum": (0.2, 0.8), "M": (0.2, 1)}
    u = {name: rng.uniform(*bounds[name], lead + s) for name, s in zip(bounds, shapes, strict=True)}
    return u | {"u": rng.uniform(1, 2, (*lead, 3)), "x0": rng.standard_normal((*lead, 3))}


def unrolled(u, looks_ahead=False, l1=0.0):
    x = previous = u["x0"]
    for k in range(STEPS):
        step, momentum = (u[n][k] if u[n].ndim else u[n] for n in ("step", "momentum"))
        M = u.get("M", np.ones(3))
        M = M[k] if len(M) == STEPS else M
        ahead = x + momentum * (x - previous)
        at = ahead if looks_ahead else x
        gradient = u["u"] * at - MODEL.A.T @ (MODEL.b / (1 + anp.exp(MODEL.b * (MODEL.A @ at))))
        z = ahead - step * (M * gradient if M.ndim == 1 else M @ gradient)
        x, previous = anp.sign(z) * anp.maximum(anp.abs(z) - step * l1, 0), x
    return x


def expected(u, **kind):
    return autograd.grad(lambda u: R @ unrolled(u, **kind))(u)


def learned(solver=solvers.HeavyBall):
    settings = solver(Param("step"), Param("momentum"), preconditioner=Param("M"))
    return EXACT | {"solver": settings, "x0": Param("x0")}


def check(found, truth, tolerance=1e-11):
    assert found.keys() == truth.keys()
    for name in truth:
        assert found[name].shape == truth[name].shape
        assert relative_error(np.asarray(found[name]), truth[name]) < tolerance, name


@pytest.mark.parametrize("direction", ["forward", "reverse"])
@pytest.mark.parametrize("solver", [solvers.HeavyBall, solvers.Nesterov])
@pytest.mark.parametrize("shapes", SHAPES)
def test_every_setting_has_its_derivative(shapes, solver, direction):
    u = draw(SHAPES[shapes])
    J = xd.jacobian(MODEL.problem, u, direction=direction, **learned(solver)).value
    found = {name: np.tensordot(R, part, 1) for name, part in J.items()}
    check(found, expected(u, looks_ahead=solver is solvers.Nesterov))


def test_on_every_backend(backend):
    u = draw(SHAPES["matrix"])
    problem = terms.Logistic(backend(MODEL.A), backend(MODEL.b)) + terms.Ridge(Param("u"))
    own, truth = {name: backend(part) for name, part in u.items()}, expected(u)
    found = xd.vjp(problem, own, backend(R), **learned()).value
    check({name: backend.host(part) for name, part in found.items()}, truth, backend.tolerance)
    moved = backend.host(xd.jvp(problem, own, own, **learned()).value)
    assert_allclose(R @ moved, sum(np.sum(truth[n] * u[n]) for n in u), 10 * backend.tolerance)


@pytest.mark.parametrize("direction", ["forward", "reverse"])
def test_a_proximal_step_moves_with_its_length(direction):
    u = draw(SHAPES["per step"])
    del u["M"]
    run = learned() | {"solver": solvers.Nesterov(Param("step"), Param("momentum"))}
    J = xd.jacobian(MODEL.problem + terms.L1(6.0), u, direction=direction, **run)
    assert 0 < np.count_nonzero(J.solution.x) < 3
    check(
        {n: np.tensordot(R, p, 1) for n, p in J.value.items()}, expected(u, looks_ahead=True, l1=6)
    )


@pytest.mark.parametrize("tape", ["checkpoints", "hdf5"])
def test_a_tape_replays_each_step_with_its_own_settings(tape, tmp_path):
    u = draw(SHAPES["per step"])
    mode = xd.Exact(tapes.Checkpoints(2) if tape == "checkpoints" else tapes.HDF5(tmp_path / "t"))
    for _ in range(2):
        check(xd.vjp(MODEL.problem, u, R, **learned() | {"mode": mode}).value, expected(u))


def test_a_batch_shares_its_schedule_and_not_its_starts():
    u, starts = draw(SHAPES["per step"]), np.random.default_rng(2).standard_normal((4, 3))
    found = xd.vjp(MODEL.problem, u | {"x0": Batch(starts)}, R, **learned()).value
    each = [expected(u | {"x0": x0}) for x0 in starts]
    check(found, {n: (np.array if n == "x0" else sum)([e[n] for e in each]) for n in u})


def test_a_nested_start_is_learned_as_in_maml():
    problem = terms.from_function(lambda x, u: (x["a"] ** 2).sum() / 2 + x["b"] ** 2)
    u, r = {"w": {"a": np.ones(2), "b": 1.0}}, {"a": np.array([1.0, 2]), "b": 1.0}
    run = EXACT | {"x0": Param("w"), "solver": solvers.GradientDescent(0.1)}
    for found in (
        xd.vjp(problem, u, r, **run).value["w"],
        xd.jvp(problem, u, {"w": r}, **run).value,
    ):
        assert_allclose([*found["a"], found["b"]], [0.9**5, 2 * 0.9**5, 0.8**5])


def test_a_param_may_be_moved_and_used_twice():
    run = EXACT | {"x0": 2 * Param("u"), "solver": solvers.GradientDescent(Param("u") + 0.1)}
    truth = autograd.grad(lambda u: u + u * (0.9 - u) ** STEPS)(0.3)
    for call in (xd.jvp, xd.vjp):
        assert_allclose(call(terms.Distance(Param("u")), 0.3, 1.0, **run).value, truth)


def test_the_minimiser_forgets_the_start_and_the_step():
    u = {"u": MODEL.u, "x0": R, "step": 0.05}
    run = {"x0": Param("x0"), "solver": solvers.GradientDescent(Param("step")), "mode": xd.Exact()}
    found = xd.vjp(MODEL.problem, u, R, **run).value
    assert_allclose(
        [*found["u"], *found["x0"], found["step"]], [*R @ MODEL.jacobian(), 0, 0, 0, 0], 0, 1e-8
    )
    assert not xd.vjp(MODEL.problem, {"u": MODEL.u, "x0": R}, R, x0=Param("x0")).value["x0"].any()


def test_the_jax_layer_learns_them():
    u = draw(SHAPES["per step"])
    found = jax.jit(jax.grad(lambda u: R @ xpdiff.jax.solve(MODEL.problem, u, **learned())))(u)
    check(found, expected(u))
    with pytest.raises(xd.InputError, match="preconditioner requires a gradient"):
        jax.grad(
            lambda M: (
                R
                @ xpdiff.jax.solve(
                    MODEL.problem, MODEL.u, solver=solvers.HeavyBall(preconditioner=M)
                )
            )
        )(jnp.ones(3))


@pytest.mark.torch
def test_the_torch_layer_learns_them():
    import torch

    from xpdiff.torch import solve

    u = draw(SHAPES["per step"])
    tensors = {name: torch.tensor(part, requires_grad=True) for name, part in u.items()}
    (torch.tensor(R) @ solve(MODEL.problem, tensors, **learned())).backward()
    check({name: part.grad for name, part in tensors.items()}, expected(u))

    problem, M = terms.Distance(torch.ones(3)) + terms.Ridge(Param("u")), tensors["u"]
    for given in (M, lambda v: M * v):
        with pytest.raises(xd.InputError, match=r"preconditioner.* requires a gradient"):
            solve(problem, M, solver=solvers.GradientDescent(0.1, preconditioner=given), **EXACT)
    with pytest.raises(xd.InputTypeError, match="mark it with Param"):
        solvers.GradientDescent(M[0])


@pytest.mark.parametrize(
    ("run", "step", "message"),
    [
        ({"steps": STEPS}, 0.1, r"Pass mode=Exact\(\)"),
        (EXACT, np.ones(4), r"shape \(4,\).* for the 5 steps"),
        ({"mode": xd.Exact()}, np.ones(5), "for each of steps=K"),
    ],
)
def test_a_slip_is_named(run, step, message):
    with pytest.raises(xd.InputError, match=message):
        xd.vjp(terms.Distance(1.0), step, 1.0, solver=solvers.GradientDescent(Param("a")), **run)


def test_nothing_is_chosen_or_cut_off_in_silence():
    with pytest.raises(xd.InputError, match="must be given its step and its momentum"):
        solvers.HeavyBall(Param("step"))
    with pytest.raises(xd.InputError, match=r"Pass mode=Exact\(\)"):
        xd.vjp(terms.Distance(1.0), 0.0, 1.0, x0=Param("x0"), steps=3)
