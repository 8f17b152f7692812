"""CuPy's arrays and sparse matrices, which scikit-learn's checks and splitters cannot read."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import array_api_compat as compat

import xpdiff as xd
from xpdiff._core.arrays import Array, Space, beside, to_host
from xpdiff._core.inputs import take_matrix
from xpdiff._core.kinds import is_sparse
from xpdiff._linalg.matrix_free import bind_matrix


def is_on_gpu(value: Any) -> bool:
    return bool(compat.is_cupy_array(_entries(value)))


def from_gpu(value: Any) -> Any:
    return xd.to_backend(value, "numpy") if is_on_gpu(value) else value


def device_of(value: Any) -> AbstractContextManager[Any]:
    return beside(_entries(value))


def scores_on_gpu(X: Any, coef: Array) -> Array:
    """X @ coef.T on the host, where X itself never goes."""
    with device_of(X):
        given = take_matrix("X", X)
        space = Space.of(given.entries)
        space = replace(space, dtype=space.xp.float64)
        return to_host(bind_matrix(space, given).apply(space.asarray(coef))).T


def _entries(value: Any) -> Any:
    return getattr(value, "data", None) if is_sparse(value) else value
