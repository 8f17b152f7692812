"""The switch between array libraries."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import Array, to_host
from xpdiff._core.errors import InputError, InputTypeError, MissingExtraError, XpdiffError
from xpdiff._core.inputs import Batch, Input, in_native_order
from xpdiff._core.kinds import is_cupy_sparse, is_operator, is_sparse
from xpdiff._core.optional import require
from xpdiff._core.trees import is_nested, nest, skeleton_of, unnest
from xpdiff.terms import Term


def to_backend(obj: Any, name: str) -> Any:
    """Move an array, nested arrays or a problem to another array library, keeping its dtype.

    Python numbers, which suit every library, and operators are left as they are.

    Args:
        name: "numpy", "cupy", "torch" or "jax".
    """
    if name not in _BACKENDS:
        raise InputError(f"The backend must be one of {list(_BACKENDS)}, not {name!r}.")
    from_host = _BACKENDS[name]()

    def move(value: Any) -> Any:
        if isinstance(value, Term):
            return value._current()._map(move_input)
        if isinstance(value, Batch):
            return Batch(move(value.array))
        if is_nested(value):
            skeleton = skeleton_of("obj", value)
            return nest(
                skeleton, {k: move(v) for k, (_, v) in unnest(skeleton, "obj", value).items()}
            )
        if is_sparse(value):
            return _move_sparse(value, name)
        if type(value) in (int, float) or is_operator(value) or _library(value) == name:
            return value
        host = to_host(value) if compat.is_array_api_obj(value) else np.asarray(value)
        if host.dtype.kind not in "biuf":
            raise InputTypeError(f"to_backend moves arrays, dicts and terms, not {value!r:.60}.")
        return from_host(in_native_order(host))

    def move_input(given: Input) -> Input:
        if is_operator(given.array) or not (given.array.shape or given.pins_library):
            return given
        if (array := move(given.array)) is given.array:
            return replace(given, pins_library=True)
        moved = replace(given.settled(), array=array, pins_library=True)
        # On the CPU, libraries share memory, and a term must not follow only some of its arrays.
        is_shared = name in ("torch", "jax") or _library(given.array) == "torch"
        return moved.copy() if is_shared else moved

    return move(obj)


def _library(value: Any) -> str | None:
    tests = {
        "cupy": compat.is_cupy_array,
        "torch": compat.is_torch_array,
        "jax": compat.is_jax_array,
    }
    return next((name for name, test in tests.items() if test(value)), None)


def _move_sparse(matrix: Any, name: str) -> Any:
    if name == "numpy":
        return matrix.get() if is_cupy_sparse(matrix) else matrix
    if name == "cupy":
        if is_cupy_sparse(matrix):
            return matrix
        matrix = matrix if matrix.dtype.kind == "f" else matrix.astype(float)
        return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)
    raise InputError(f'Sparse data runs on "numpy" and "cupy" only, not on {name!r}.')


def _cupy() -> Callable[[Array], Array]:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise MissingExtraError(
            'The "cupy" backend needs CuPy: pip install "xpdiff[cuda12]", or "xpdiff[cuda13]" '
            "for CUDA 13."
        ) from error
    if not cupy.is_available():
        raise XpdiffError('The "cupy" backend needs a CUDA GPU, and CuPy finds none.')
    return lambda host: cupy.asarray(host)


def _torch() -> Callable[[Array], Array]:
    torch = require("torch", "torch", 'The "torch" backend')
    return lambda host: torch.from_numpy(np.require(host, requirements=["C", "W"]))


def _jax() -> Callable[[Array], Array]:
    jax = require("jax", "jax", 'The "jax" backend')

    def from_host(host: Array) -> Array:
        if host.dtype == np.float64 and not jax.config.jax_enable_x64:
            raise InputError(
                "JAX would round float64 data to float32. Cast it yourself, or first call "
                'jax.config.update("jax_enable_x64", True).'
            )
        return jax.numpy.asarray(host)

    return from_host


_BACKENDS: dict[str, Callable[[], Callable[[Array], Array]]] = {
    "numpy": lambda: np.asarray,
    "cupy": _cupy,
    "torch": _torch,
    "jax": _jax,
}
