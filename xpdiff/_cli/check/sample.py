"""The small data of the checks, on one backend and in one dtype."""

from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np

import xpdiff as xd
from xpdiff import terms
from xpdiff._core.optional import require

U = xd.Param("u")
ROWS, COLUMNS = 40, 4
RTOL = {"float64": 1e-8, "float32": 1e-3}


class UnsupportedError(Exception):
    """The backend lacks this by design."""


class Sample:
    """The same numbers on every backend. `u` has an entry for each column, and `w` for each row."""

    def __init__(self, backend: str, dtype: str, seed: int) -> None:
        self.backend, self.dtype, self.seed, self.rtol = backend, dtype, seed, RTOL[dtype]
        random = np.random.default_rng(seed)
        A = random.standard_normal((ROWS, COLUMNS)) * (random.random((ROWS, COLUMNS)) < 0.7)
        y = A @ [1, -1, 0.5, 0] + random.standard_normal(ROWS)
        self.host = SimpleNamespace(A=A, y=y, u=random.uniform(1, 3, COLUMNS))
        self.A, self.y, self.u = map(self.put, (A, y, self.host.u))
        self.b, self.counts = self.put(np.sign(y)), self.put(np.round(np.abs(y)))
        self.classes = self.put(np.digitize(y, [-0.5, 0.5]))
        self.w, self.v = self.put(random.uniform(0.5, 2, ROWS)), self.put(A[:10].sum(axis=0))
        self.image = self.put(y.reshape(8, 5))
        self.problem = terms.Logistic(self.A, self.b) + terms.Ridge(U)
        self.outer = terms.LeastSquares(self.A, self.y / 2)

    def put(self, array: Any) -> Any:
        """A dense or sparse array on the backend. Numbers stay as they are."""
        if isinstance(array, int | float):
            return array
        if not isinstance(array, np.ndarray) and self.backend not in ("numpy", "cupy"):
            raise UnsupportedError(f"{self.backend} takes no sparse data")
        array = array.astype(self.dtype) if array.dtype.kind == "f" else array
        return xd.to_backend(array, self.backend)

    def sparse(self) -> Any:
        return self.put(
            require("scipy.sparse", "experiments", "Sparse data").csr_array(self.host.A)
        )

    def strided(self) -> Any:
        return self.put(np.repeat(self.host.A, 2, axis=1))[:, ::2]

    def operator(self) -> Any:
        A = self.A
        return SimpleNamespace(shape=A.shape, matvec=lambda x: A @ x, rmatvec=lambda z: z @ A)

    def function(self) -> terms.Term:
        self._need_an_engine()
        return terms.from_function(lambda x, u: (u * x**4).sum() / 4)

    def prox(self) -> terms.Term:
        self._need_an_engine()
        return terms.from_prox(lambda v, step, u: v / (1 + step * u))

    def _need_an_engine(self) -> None:
        if self.backend == "cupy" and not (find_spec("torch") or find_spec("jax")):
            raise UnsupportedError("cupy needs torch or jax to differentiate a function")
