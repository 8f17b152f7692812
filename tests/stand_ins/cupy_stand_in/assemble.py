"""Lays the stand-in out in CuPy's modules, the private ones that its sparse classes use too."""

import functools
import math
import runpy
import sys
from types import ModuleType

import numpy as np

from cupy_stand_in import count, cuda, kernels, wheel
from cupy_stand_in.array import ndarray, on_device
from cupy_stand_in.functions import ported


def _module(path, /, **contents):
    module = sys.modules[path] = ModuleType(path)
    vars(module).update(contents, __path__=[], __all__=[*contents])
    parent, _, name = path.rpartition(".")
    if parent:
        if parent not in sys.modules:
            _module(parent)
        setattr(sys.modules[parent], name, module)


def _get_array_module(*args):
    on_gpu = any(type(each).__module__.startswith("cupy") for each in args)
    return sys.modules["cupy"] if on_gpu else np


def _rows_from_indptr(handle, indptr, entries, size, rows, base):
    count("operations")
    rows.host[:] = kernels.rows_of(indptr.host)


def assemble(cupy):
    if wheel.folder() is None:
        raise ImportError(
            "The stand-in needs CuPy's files: pip install --no-deps cupy-cuda12x, "
            "or set CUPY_FILES to a site-packages folder that has them."
        )
    kernel_types = {"ElementwiseKernel": kernels.ElementwiseKernel, "RawModule": kernels.RawModule}
    cupy.update(
        ported("cupy", np),
        **kernel_types,
        __version__=runpy.run_path(str(wheel.folder() / "cupy/_version.py"))["__version__"],
        ndarray=ndarray,
        is_available=lambda: True,
        get_array_module=_get_array_module,
        get_default_memory_pool=lambda: cuda.pool,
    )
    _module("cupy.linalg", **ported("cupy.linalg", np.linalg))
    _module("cupy.fft", **ported("cupy.fft", np.fft))
    draws = ("seed", "rand", "randn", "random", "randint", "normal", "standard_normal", "uniform")
    state = np.random.RandomState()
    _module("cupy.random", **{name: on_device(getattr(state, name)) for name in draws})
    _module(
        "cupy.cuda",
        Device=cuda.Device,
        Stream=cuda.Stream,
        is_available=lambda: True,
        get_current_stream=lambda: cuda.Stream.null,
        get_device_id=lambda: cuda.current.id,
    )
    _module("cupy.cuda.device", Device=cuda.Device, get_cusparse_handle=lambda: 0)
    _module("cupy.cuda.memory", OutOfMemoryError=cuda.OutOfMemoryError)
    _module("cupy.cuda.runtime", **cuda.RUNTIME)

    _module("cupy._core", **kernel_types, ndarray=ndarray)
    _module("cupy._core.core", ndarray=ndarray)
    _module("cupy._core.internal", prod=math.prod)
    _module("cupy._core._dtype", get_dtype=np.dtype)
    _module("cupy._core._scalar", get_typename=str)
    _module("cupy._creation.basic", zeros=cupy["zeros"])
    _module("cupy._util", BF16=None, memoize=lambda for_each_device: functools.cache)
    _module("cupy_backends.cuda.api.driver")
    _module("cupy_backends.cuda.api.runtime", **cuda.RUNTIME)
    _module(
        "cupy_backends.cuda.libs.cusparse", xcsr2coo=_rows_from_indptr, CUSPARSE_INDEX_BASE_ZERO=0
    )
