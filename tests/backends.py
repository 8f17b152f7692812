"""The array libraries that the tests run on. Without a GPU, each stands in for a part of CuPy."""

from collections.abc import Callable
from dataclasses import dataclass

import array_api_compat
import numpy as np
import pytest

import xpdiff as xd
from xpdiff._base.arrays import to_host


@dataclass
class Backend:
    convert: Callable
    dtype: type = np.float64

    @property
    def tolerance(self):
        return 1e-11 if self.dtype == np.float64 else 2e-4

    def __call__(self, value):
        value = np.asarray(value)
        return self.convert(value.astype(self.dtype) if value.dtype.kind == "f" else value)

    def host(self, array):
        """Check that `array` is this backend's, and bring it to NumPy."""
        like = self(np.zeros(1))
        assert type(array) is type(like)
        assert array.dtype == like.dtype
        assert array_api_compat.device(array) == array_api_compat.device(like)
        return to_host(array)


def strict(device, dtype=np.float64):
    import array_api_strict as xp

    def convert(value):
        return xp.asarray(value, device=xp.Device(device))

    return Backend(convert, dtype)


def named(name):
    try:
        xd.to_backend(np.zeros(1), name)
    except xd.XpdiffError as error:
        if name != "cupy":
            raise
        pytest.skip(str(error))
    return Backend(lambda value: xd.to_backend(value, name))


BACKENDS = {
    "numpy": lambda: named("numpy"),
    "numpy-float32": lambda: Backend(np.asarray, np.float32),
    "strict-device1": lambda: strict("device1"),
    "strict-float32-only": lambda: strict("no_float64", np.float32),
    "torch": lambda: named("torch"),
    "jax": lambda: named("jax"),
    "cupy": lambda: named("cupy"),
}
