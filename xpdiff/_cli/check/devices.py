"""What a backend runs on, and how to wait for it."""

import platform
import sys
from pathlib import Path
from typing import Any

import numpy as np

import xpdiff as xd

_COMPILED = ("builtin_function_or_method", "cython_function_or_method")


def identify(backend: str) -> dict[str, Any]:
    """The device's name, whether it is a GPU, and the processor that NumPy runs on."""
    name, gpu = _processor(), False
    if backend == "cupy":
        cuda = sys.modules["cupy"].cuda
        # CuPy's own binding is compiled. One in Python is an imitation, whatever name it gives.
        properties: Any = getattr(cuda.runtime, "getDeviceProperties", None)
        if type(properties).__name__ not in _COMPILED:
            name = f"a stand-in for CuPy, run by {name}"
        else:
            name, gpu = properties(cuda.Device().id)["name"].decode(), True
    elif backend == "jax":
        device = xd.to_backend(np.zeros(1), backend).device
        if device.platform != "cpu":
            name, gpu = device.device_kind, device.platform == "gpu"
    return {"device": name, "gpu": gpu, "processor": _processor()}


def wait(backend: str, array: Any) -> None:
    """Return when the device has done its work, which may go on after a call has returned."""
    if backend == "cupy":
        array.device.synchronize()
    elif backend == "jax":
        array.block_until_ready()


def _processor() -> str:
    table = Path("/proc/cpuinfo")
    lines = table.read_text().splitlines() if table.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
