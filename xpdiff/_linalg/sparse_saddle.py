"""A large saddle-point matrix, factorised on the host by QDLDL, or by SciPy's SuperLU."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from xpdiff._core.arrays import Array, to_host
from xpdiff._core.optional import require
from xpdiff._linalg.curvature import Along, Curvature
from xpdiff._linalg.jacobian import Jacobian, Sandwich, Sum, flatten
from xpdiff._linalg.operator import Operator
from xpdiff._linalg.saddle import PairMap, Saddle
from xpdiff._linalg.symmetric import Symmetric

# Stands for the softness of a row that has no stiffness.
_SLACK = 1e100


class Parts(NamedTuple):
    """A Hessian's parts, by how they enter. Of the `opaque` ones, only the diagonal does."""

    forms: list[tuple[float, Symmetric]]
    sandwiches: list[tuple[float, Sandwich]]
    diagonal: list[tuple[float, Jacobian]]
    opaque: list[tuple[float, Jacobian]]


class SparseSaddles:
    """Those of one problem. Its pattern is ordered once, so a new inverse outdates the last one."""

    def __init__(self) -> None:
        self._matrices: dict[Operator, Array | None] = {}
        self._key: list[Any] = []
        self._solver: Any = None

    def matrix(self, K: Operator) -> Array | None:
        if K not in self._matrices:
            self._matrices[K] = K.sparse()
        return self._matrices[K]

    def sort(self, hessian: Jacobian) -> Parts:
        found = Parts([], [], [], [])
        for c, part in flatten(hessian):
            if isinstance(part, Symmetric) and part.sparse is not None:
                found.forms.append((c, part))
            elif isinstance(part, Sandwich) and self._is_sparse(part):
                found.sandwiches.append((c, part))
            else:
                (found.diagonal if part.is_diagonal else found.opaque).append((c, part))
        return found

    def _is_sparse(self, part: Sandwich) -> bool:
        return type(part.W) in (Curvature, Along) and self.matrix(part.K) is not None

    def _assemble(self, saddle: Saddle, parts: Parts) -> None:
        """The upper triangle. Each KᵀWK of the Hessian adds K's rows, as a constraint does."""
        operators = [*saddle.blocks, *(part.K for _, part in parts.sandwiches)]
        key = [*operators, *(form for _, form in parts.forms), saddle.unit]
        if len(key) == len(self._key) and all(a is b for a, b in zip(key, self._key, strict=True)):
            return
        sparse = require("scipy.sparse", "sparse", "A large problem with constraints")
        unit, row_unit = (to_host(a).astype(float).ravel() for a in (saddle.unit, saddle.row_unit))
        scale, size = sparse.diags_array(unit), unit.size
        rows = sparse.vstack([self.matrix(K) for K in operators], "csr") @ scale
        rows = (
            sparse.diags_array(np.append(row_unit, np.ones(rows.shape[0] - row_unit.size))) @ rows
        )
        top = sum((c * scale @ form.sparse @ scale for c, form in parts.forms), 0 * scale)
        self._own = top.diagonal()
        # Then Gershgorin's circles show that it has no negative eigenvalue.
        self._is_dominant = (abs(top).sum(axis=1) <= 2 * self._own * (1 + 1e-12)).all()
        corner = sparse.triu(top, 1) + sparse.eye_array(size)
        blocks = [[corner, rows.T], [None, sparse.eye_array(rows.shape[0])]]
        self._upper = sparse.block_array(blocks, format="csc")
        self._upper.sort_indices()
        self._key, self._solver = key, None

    def invert(
        self, saddle: Saddle, parts: Parts, stiffness: Array, damping: float, pivots: bool
    ) -> PairMap | None:
        """None, if H + damping + Kᵀ stiffness K is not definite. `pivots` hide that."""
        self._assemble(saddle, parts)
        space, size, count = saddle.domain.space, saddle.domain.size, stiffness.shape[-1]
        rest = Sum(saddle.domain, parts.diagonal + parts.opaque).diagonal()
        ones = space.ones
        weights = [stiffness, *(c * p.W.weights * ones(p.K.rows) for c, p in parts.sandwiches)]
        stiff = np.concat([to_host(each).ravel() for each in weights], dtype=float)
        top = self._own + to_host(saddle.from_gradient(rest * saddle.unit)) + damping
        self._upper.data[self._upper.indptr[1:] - 1] = np.append(top, -1 / (stiff + 1 / _SLACK))
        try:
            solve = self._with_pivots() if pivots else self._factorise(size)
        except RuntimeError:
            return None

        def apply(first: Array, second: Array) -> tuple[Array, Array]:
            both = np.zeros((first.shape[0], self._upper.shape[0]))
            both[:, :size], both[:, size : size + count] = to_host(first), to_host(second)
            for row in both:
                row[:] = solve(row)
            return space.asarray(both[:, :size]), space.asarray(both[:, size : size + count])

        return apply

    def _factorise(self, size: int) -> Callable[[Array], Array]:
        """A definite matrix has as many positive pivots as x has entries, in any order."""
        if not (qdldl := _qdldl()):
            order = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
            factors = _superlu(self._whole(), diag_pivot_thresh=0.0, **order)
            pivots = None if self._is_dominant else factors.U.diagonal()
        else:
            if self._solver:
                self._solver.update(self._upper, upper=True)
            factors = self._solver or qdldl.Solver(self._upper, upper=True)
            self._solver, pivots = factors, None if self._is_dominant else factors.factors()[1]
        if pivots is not None and (pivots > 0).sum() != size:
            raise RuntimeError
        solve: Callable[[Array], Array] = factors.solve
        return solve

    def _whole(self) -> Array:
        return (self._upper + import_module("scipy.sparse").triu(self._upper, 1).T).tocsc()

    def _with_pivots(self) -> Callable[[Array], Array]:
        whole = self._whole()
        scale = 1 / np.sqrt(np.maximum(abs(whole.diagonal()), 1))
        factors = _superlu((whole * scale * scale[:, None]).tocsc(), diag_pivot_thresh=0.01)
        return lambda rhs: scale * factors.solve(scale * rhs)


def _qdldl() -> Any:
    try:
        return import_module("qdldl")
    except ImportError:
        return None


def _superlu(matrix: Array, **settings: Any) -> Any:
    return import_module("scipy.sparse.linalg").splu(matrix, **settings)
