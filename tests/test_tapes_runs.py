"""Through the public API, the choice of tape changes no bit of the result."""

import array_api_strict as strict
import numpy as np
import pytest

import xpdiff as xd
from xpdiff._core.arrays import to_host
from xpdiff._core.errors import TapeError

HEAVY_BALL = xd.solvers.HeavyBall(step=0.02, momentum=0.6)
SOLVERS = [xd.solvers.GradientDescent(step=0.02), HEAVY_BALL]


def converter(backend, dtype):
    if backend == "strict":
        return lambda a: strict.asarray(a.astype(dtype), device=strict.Device("device1"))
    return lambda a: xd.to_backend(a.astype(dtype), backend)


def logistic(convert=np.asarray):
    # Seven features, so that the rows of a segment fall on every alignment.
    rng = np.random.default_rng(0)
    A, b, u = rng.standard_normal((20, 7)), rng.choice([-1.0, 1.0], 20), rng.uniform(1, 2, 7)
    return xd.terms.Logistic(convert(A), convert(b)) + xd.terms.Ridge(xd.Param("u")), convert(u)


def assert_same_bits(differentiate, folder):
    on_disk = xd.tapes.HDF5(folder, segment_size=10)
    wanted = differentiate(xd.Exact(tape=xd.tapes.Memory()))
    for tape in (xd.tapes.Checkpoints(4), on_disk, on_disk):  # Recorded, then reused.
        found = differentiate(xd.Exact(tape=tape))
        assert found.steps == wanted.steps
        for a, b in [(found.value, wanted.value), (found.solution.x, wanted.solution.x)]:
            assert type(a) is type(b)
            assert a.device == b.device
            np.testing.assert_array_equal(to_host(a), to_host(b), strict=True)


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        ("numpy", "float64"),
        ("numpy", "float32"),
        ("strict", "float64"),
        ("strict", "float32"),
        pytest.param("torch", "float64", marks=pytest.mark.torch),
        pytest.param("torch", "float32", marks=pytest.mark.torch),
        ("jax", "float32"),
        ("cupy", "float64"),
    ],
)
def test_on_every_backend(backend, dtype, tmp_path):
    if backend == "cupy" and not pytest.importorskip("cupy").is_available():
        pytest.skip("No GPU.")
    problem, u = logistic(converter(backend, dtype))
    assert_same_bits(
        lambda mode: xd.vjp(problem, u, u, solver=HEAVY_BALL, steps=29, mode=mode), tmp_path
    )


@pytest.mark.parametrize("solver", [*SOLVERS, xd.solvers.HeavyBall(), None], ids=repr)
@pytest.mark.parametrize("length", [{"steps": 0}, {"steps": 35}, {"rtol": 1e-7}], ids=str)
def test_for_a_jacobian(solver, length, tmp_path):
    problem, u = logistic()
    run = {"solver": solver, "direction": "reverse", **length}
    assert_same_bits(lambda mode: xd.jacobian(problem, u, mode=mode, **run), tmp_path)


@pytest.mark.parametrize(
    "x0",
    [np.array(0.25), np.full((5, 3), 0.25), np.full((40, 30), 0.25, order="F")],
    ids=["scalar", "matrix", "column-major matrix"],
)
def test_for_any_shape_of_iterate(x0, tmp_path):
    target = np.random.default_rng(0).random(x0.shape[::-1]).T
    problem = xd.terms.from_derivatives(
        # A sum rounds by the order of the entries in memory.
        grad=lambda x, u: x - target + u * x + np.sum(x) / x.size,
        hvp=lambda x, u, v: v + u * v + np.sum(v) / v.size,
        mixed=lambda x, u, du: du * x,
        mixed_transpose=lambda x, u, v: np.sum(v * x),
    )
    run = {"x0": x0, "solver": HEAVY_BALL, "steps": 25}
    assert_same_bits(lambda mode: xd.vjp(problem, np.array(1.0), x0, mode=mode, **run), tmp_path)


def test_when_automatic_settings_back_off(tmp_path):
    # The curvature is 1 at the start and 101 at the answer, so the first step size is too long.
    problem = xd.terms.from_derivatives(
        grad=lambda x, u: x - u + 100 * np.maximum(x - 1, 0),
        hvp=lambda x, u, v: v + 100 * (x > 1) * v,
        mixed=lambda x, u, du: -du,
        mixed_transpose=lambda x, u, v: -v,
    )
    u, starts = np.full(1, 5.0), []
    run = {"x0": 0 * u, "solver": xd.solvers.HeavyBall(), "rtol": 1e-6}

    def note(iterate):
        starts.append((iterate.phase, iterate.step) == ("solve", 0))

    xd.vjp(problem, u, u, mode=xd.Exact(), callback=note, **run)
    assert sum(starts) > 1
    assert_same_bits(lambda mode: xd.vjp(problem, u, u, mode=mode, **run), tmp_path)


def test_thirty_checkpoints_cost_at_most_four_times_the_steps():
    calls = []
    problem = xd.terms.from_derivatives(
        grad=lambda x, u: calls.append("grad") or x - 1 + u * x,
        hvp=lambda x, u, v: calls.append("hvp") or v + u * v,
        mixed=lambda x, u, du: du * x,
        mixed_transpose=lambda x, u, v: v * x,
    )
    one, mode = np.ones(1), xd.Exact(tape=xd.tapes.Checkpoints(30))
    result = xd.vjp(problem, one, one, x0=0 * one, solver=HEAVY_BALL, steps=5000, mode=mode)
    assert result.value == pytest.approx(-0.25)
    assert len(calls) <= 4 * 5000


def test_the_default_tape_refuses_a_run_that_no_machine_could_hold():
    problem, u = logistic()
    with pytest.raises(TapeError, match=r"TB of memory.*HDF5.*Checkpoints"):
        xd.vjp(problem, u, u, solver=HEAVY_BALL, steps=10**13, mode=xd.Exact())
