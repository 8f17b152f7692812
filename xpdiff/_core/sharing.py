"""Hands arrays from one library to another, without a copy wherever both can reach them."""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from xpdiff._core.arrays import Array, to_host

_JAX_ALIGNMENT = 64


def share(array: Array, library: Any) -> Array:
    """`array` as one of `library`: NumPy, CuPy, torch or `jax.numpy`."""
    name = library.__name__.removeprefix("array_api_compat.").partition(".")[0]
    if name == "numpy":
        return to_host(array)
    if not isinstance(array, np.ndarray | np.generic):
        # Each library has its own errors for a device or a layout that it cannot take.
        with suppress(Exception):
            return library.from_dlpack(array)
    host = to_host(array)
    if name == "torch":
        # It rejects negative strides, and warns about read-only memory.
        return library.from_numpy(np.require(host, requirements=["C", "W"]))
    return _for_jax(host) if name == "jax" else library.asarray(host)


def _for_jax(host: Array) -> Array:
    """JAX would copy unaligned memory on its threads, which may all be waiting for our callback."""
    jax = import_module("jax")
    memory = np.empty(host.nbytes + _JAX_ALIGNMENT, np.uint8)
    aligned = memory[-memory.ctypes.data % _JAX_ALIGNMENT :][: host.nbytes].view(host.dtype)
    aligned[:] = host.reshape(-1)
    return jax.device_put(aligned.reshape(host.shape), jax.local_devices(backend="cpu")[0])
