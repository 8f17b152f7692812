"""`from_function`: compiled by JAX, in batches, on nested arguments, and as another's guest."""

import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpdiff as xd
from tests.backends import ON_STAND_IN
from xpdiff import Batch, Param, solvers, terms

rng = np.random.default_rng(0)
TARGET, U = rng.standard_normal(3), rng.uniform(1, 2, (4, 3))
ENGINES = [pytest.param("torch", marks=pytest.mark.torch), "jax"]
# Σ u x² / 2, in any library.
RIDGE = terms.from_function(lambda x, u: (u * x**2).sum() / 2)


def slopes(u, target=TARGET):
    """The diagonal of dx/du, for x = target / (1 + u)."""
    return -target / (1 + u) ** 2


def executables():
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("run", [{}, {"solver": solvers.LBFGS()}], ids=["default", "LBFGS"])
def test_jax_compiles_a_function_once_for_each_shape(run):
    traces = []

    def call(target):
        def f(x, u):
            traces.append(x)
            return jax.nn.relu(1 + 0 * u) @ ((x - target) ** 2 + u * x**2) / 2

        found = xd.vjp(
            terms.from_function(f), jnp.asarray(U[0]), np.ones(3).tolist(), x0=[0] * 3, **run
        )
        assert_allclose(found.value, slopes(U[0], target), 1e-7)

    call(jnp.asarray(TARGET))
    other = jnp.asarray(2 * TARGET)
    before, _ = executables(), traces.clear()
    call(other)
    assert executables() <= before
    assert len(traces) == 1


def test_a_rebound_number_is_never_taken_for_the_old_one():
    problem = terms.from_function(lambda x, u: (x - target) ** 2 + u * x**2)
    for target in (1.0, 3.0):
        assert_allclose(xd.solve(problem, jnp.array(1.0), x0=0.0).x, target / 2)


def test_a_function_that_branches_on_values_runs_eagerly():
    problem = terms.from_function(lambda x, u: (x - u) ** 2 if u > 0 else (x + u) ** 2)
    assert_allclose(xd.solve(problem, Batch(jnp.array([2.0, -3.0])), x0=0.0).x, [2, 3])


def test_what_a_compiled_run_flags_goes_to_the_careful_solver():
    problem = terms.from_function(lambda x, u: x**4 - u * x**2)
    with pytest.raises(xd.SolveError, match="not a minimiser"):
        xd.jvp(problem, jnp.array(1.0), 1.0, x0=0.0)


def test_a_large_badly_scaled_function_gets_a_preconditioner():
    scales, ones = 10 ** rng.uniform(-4, 4, 3000), np.ones(3000)
    problem = terms.from_function(lambda x, u: scales @ anp.cosh(x - u) + anp.mean(x - u) ** 2)
    found = xd.jvp(problem, ones, ones, xd.Inexact(solvers.CG()), x0=0 * ones, rtol=1e-6)
    assert_allclose(found.value, 1, 1e-5)
    # Without one, a condition of 1e8 would take thousands.
    assert found.steps < 100


@pytest.mark.parametrize("backend", ["numpy", *ENGINES])
def test_a_batch_of_functions(backend):
    problem = xd.to_backend(terms.Distance(TARGET), backend) + RIDGE
    u = Batch(xd.to_backend(U, backend))
    found = xd.jacobian(problem, u)
    assert_allclose(found.value, slopes(U)[:, None] * np.eye(3), 1e-7, 1e-12)
    assert found.statuses == ("converged",) * 4


@pytest.mark.parametrize("engine", ENGINES)
def test_a_batch_is_one_evaluation(engine):
    def count(problems):
        calls = []
        problem = terms.from_function(
            lambda x, u: calls.append(1) or ((x - u) ** 2).sum(), engine=engine
        )
        assert_allclose(xd.solve(problem, Batch(U[:problems]), x0=np.zeros(3)).x, U[:problems])
        return len(calls)

    assert count(4) <= count(1) + 2


@pytest.mark.torch
def test_a_function_that_torch_cannot_map_takes_its_problems_in_turn():
    import torch

    problem = terms.from_function(lambda x, u: (x - u) ** 2 if u > 0 else (x + u) ** 2)
    assert_allclose(xd.solve(problem, Batch(torch.tensor([2.0, -3.0])), x0=0.0).x, [2, 3], 1e-6)


@pytest.mark.parametrize("backend", ["numpy", *ENGINES])
def test_x_and_u_may_be_nested(backend):
    def f(x, u):
        return ((x["w"] - u["layer"][0] * u["layer"][1]) ** 2).sum() + (x["b"] - u["c"]) ** 2

    u = xd.to_backend({"layer": (U[0], np.array(2.0)), "c": np.array(5.0)}, backend)
    found = xd.jacobian(terms.from_function(f), u, x0={"w": [0.0] * 3, "b": 0.0})
    assert_allclose(found.solution.x["w"], 2 * U[0])
    assert_allclose(found.value["w"]["layer"][0], 2 * np.eye(3), atol=1e-9)
    assert_allclose(found.value["w"]["layer"][1], U[0])
    assert_allclose(found.value["b"]["c"], 1)


def test_params_give_tune_its_bounds():
    f = terms.from_function(lambda x, u: anp.sum((x - u["a"]) ** 2), [Param("a", upper=2)])
    tuned = xd.tune(f + 0 * terms.Distance(np.zeros(1)), {"a": 1.0}, terms.Distance(5.0))
    assert tuned.u["a"] == pytest.approx(2)
    with pytest.raises(xd.InputError, match=r"lacks \['a'\]"):
        xd.solve(f, {"b": 1.0}, x0=0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"params": ["a"]}, "must list Params"), ({"engine": "tensorflow"}, "engine must be one of")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(xd.XpdiffError, match=message):
        terms.from_function(max, **arguments)


@pytest.fixture
def cupy():
    cupy = pytest.importorskip("cupy")
    if not cupy.is_available():
        pytest.skip("No GPU.")
    return cupy


def ridge_in(engine):
    library = pytest.importorskip(engine if engine == "torch" else "jax.numpy")
    return terms.from_function(lambda x, u: library.sum(u * library.square(x)) / 2)


@pytest.mark.parametrize("engine", ENGINES)
def test_on_cupy_the_function_picks_its_engine(cupy, engine):
    problem = terms.Distance(cupy.asarray(TARGET)) + ridge_in(engine)
    found = xd.vjp(problem, Batch(cupy.asarray(U)), cupy.ones(3))
    assert_allclose(found.value.get(), slopes(U), 1e-7)


def test_on_cupy_a_function_in_no_engine_is_refused(cupy):
    problem = terms.from_function(lambda x, u: cupy.sum(x * u))
    with pytest.raises(xd.InputTypeError, match="written in torch or JAX"):
        xd.solve(problem, cupy.ones(2), x0=cupy.zeros(2))


@pytest.mark.torch
@pytest.mark.skipif(not ON_STAND_IN, reason="Only the stand-in counts.")
def test_cupy_and_torch_share_their_memory(cupy, monkeypatch):
    """The stand-in's device becomes one that both can reach, as a GPU is."""
    import torch
    from cupy_stand_in import array, counting

    import xpdiff.torch

    monkeypatch.setattr(cupy.ndarray, "__dlpack_device__", lambda self: (1, 0))
    monkeypatch.setattr(
        cupy.ndarray, "__dlpack__", lambda self, **how: self._host.__dlpack__(**how)
    )
    monkeypatch.setattr(cupy, "from_dlpack", lambda t: array.wrap(np.from_dlpack(t)), raising=False)
    target = rng.standard_normal(5000)
    problem = terms.Distance(cupy.asarray(target)) + ridge_in("torch")
    u = torch.ones(5000, dtype=torch.float64, requires_grad=True)
    with counting() as counts:
        xpdiff.torch.solve(problem, u).sum().backward()
    assert_allclose(u.grad, slopes(1, target), 1e-7)
    assert 0 < counts.downloaded_bytes < target.nbytes


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_custom_rule_is_never_taken_for_an_earlier_one(kind):
    def scaled_gradient(factor):
        same = getattr(jax, kind)(lambda u: u)
        if kind == "custom_jvp":
            same.defjvp(lambda primal, tangent: (primal[0], factor * tangent[0]))
        else:
            same.defvjp(lambda u: (u, None), lambda _, r: (factor * r,))
        return terms.from_function(lambda x, u: (x - same(u)) ** 2)

    for factor in (1.0, -3.0):
        assert_allclose(xd.vjp(scaled_gradient(factor), jnp.array(2.0), 1.0, x0=0.0).value, factor)
