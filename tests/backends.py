"""The array libraries that the tests run on. Without a GPU, `cupy` is a stand-in over NumPy."""

import ctypes
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import array_api_compat
import numpy as np
import pytest

import xpdiff as xd
from xpdiff._core.arrays import to_host

STAND_INS = Path(__file__).parent / "stand_ins"


def has_gpu():
    """Ask the driver, because importing the real CuPy would shut the stand-in out."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    found = ctypes.c_int()
    error = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(found))
    return not error and found.value > 0


def has_cupy_files():
    return any(Path(place, "cupyx/_ufunc_config.py").exists() for place in sys.path)


ON_STAND_IN = has_cupy_files() and not has_gpu()
if ON_STAND_IN:
    sys.path.insert(0, str(STAND_INS))
    # PyLops would import the parts of CuPy that need CUDA.
    os.environ.setdefault("CUPY_PYLOPS", "0")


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


def on_every_backend(argument, cases, *, on_jax):
    """JAX compiles each operation for each shape, so it takes only the cases in `on_jax`."""
    assert set(on_jax) <= set(cases)
    pairs = [(name, case) for name in BACKENDS for case in (on_jax if name == "jax" else cases)]
    ids = [f"{name}-{case}" for name, case in pairs]
    return pytest.mark.parametrize(("backend", argument), pairs, ids=ids, indirect=["backend"])
