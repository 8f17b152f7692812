"""One seeded problem, differentiated in each of the ways whose costs we compare."""

import math
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import xpdiff as xd

MODES = (
    "exact forward",
    "exact reverse, Memory",
    "exact reverse, HDF5",
    "exact reverse, Checkpoints",
    "inexact forward",
    "inexact reverse",
)
SOLVERS = ("GD", "HB")
CHECKPOINTS = 30
# With few samples a step costs O(N), as storing an iterate does, so a tape's price shows.
SAMPLES = 8


class Case:
    """Logistic regression on `size` features, each with its own ridge weight.

    Args:
        condition: About L / m. The default keeps a long run from converging: its adjoint would
            decay to subnormal numbers, which are slow on some processors.
    """

    def __init__(
        self, size: int, backend: str = "numpy", *, condition: float = 1e4, seed: int = 0
    ) -> None:
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((SAMPLES, size))
        A *= 2 / math.sqrt(np.linalg.eigvalsh(A @ A.T)[-1])  # The loss's curvature is at most 1.
        b = rng.choice([-1.0, 1.0], SAMPLES)
        u = rng.uniform(1, 2, size) / condition
        problem = xd.terms.Logistic(A, b) + xd.terms.Ridge(xd.Param("u"))

        self.backend = backend
        self.problem, self.u, self.direction = (
            xd.to_backend(part, backend) for part in (problem, u, rng.standard_normal(size))
        )
        # Given settings keep their estimation out of the timings. Polyak's optimal step is not
        # used, as it can cycle on a loss that is not quadratic.
        m, L = float(u.min()), 1 + float(u.max())
        self.solvers = {
            "GD": xd.solvers.GradientDescent(2 / (L + m)),
            "HB": xd.solvers.HeavyBall(1 / L, (1 - math.sqrt(m / L)) ** 2),
        }

    def differentiate(self, mode: str, solver: str, **run: Any) -> xd.Derivative:
        """One solve, and one product of the Jacobian or its transpose with `direction`."""
        product = xd.jvp if mode.endswith("forward") else xd.vjp
        with _fresh(mode) as how:
            result = product(
                self.problem, self.u, self.direction, how, solver=self.solvers[solver], **run
            )
        float(result.value[0])  # Waits for a GPU to finish.
        return result

    def peak_bytes(self, mode: str, solver: str, **run: Any) -> int:
        """The most memory that `differentiate` holds at once, on the device that it runs on."""
        measure = _pool_growth if self.backend == "cupy" else _traced_peak
        return measure(lambda: self.differentiate(mode, solver, **run))


@contextmanager
def _fresh(mode: str) -> Iterator[xd.Exact | xd.Inexact]:
    match mode:
        case "inexact forward" | "inexact reverse":
            yield xd.Inexact()
        case "exact forward":
            yield xd.Exact()
        case "exact reverse, Memory":
            yield xd.Exact(xd.tapes.Memory())
        case "exact reverse, Checkpoints":
            yield xd.Exact(xd.tapes.Checkpoints(CHECKPOINTS))
        case "exact reverse, HDF5":
            # A tape left by an earlier call would be reused, and the solve skipped.
            with tempfile.TemporaryDirectory(prefix="xpdiff-bench-") as folder:
                yield xd.Exact(xd.tapes.HDF5(Path(folder) / "run.tape"))
        case _:
            raise ValueError(f"The mode must be one of {MODES}, not {mode!r}.")


def _traced_peak(call: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _pool_growth(call: Callable[[], object]) -> int:
    """CuPy's pool keeps the blocks that are freed, so its size is a high-water mark."""
    import cupy

    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    call()
    return int(pool.total_bytes() - before)
