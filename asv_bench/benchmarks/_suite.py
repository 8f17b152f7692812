"""Settings that all the benchmarks share."""

import os
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec
from typing import TypeVar

# xpdiff imports these on first use. Loaded here, a run that forks pays for them only once.
import array_api_compat.numpy  # noqa: F401
import filelock  # noqa: F401
import h5py  # noqa: F401

import xpdiff as xd

T = TypeVar("T")

# Looking for a GPU is left to `setup`: CUDA does not survive the fork that comes before it.
BACKENDS = ("numpy", "cupy") if find_spec("cupy") else ("numpy",)


class Timed:
    """Five samples of one call each. A class warms up in its own `setup`."""

    number, repeat, rounds, warmup_time = 1, 5, 1, 0


def sized(full: T, *, smoke: T) -> T:
    """A benchmark's size, which is smaller under `bench.py smoke`."""
    return smoke if os.environ.get("XPDIFF_BENCH_SMOKE") else full


def skip_unless_available(backend: str) -> None:
    try:
        xd.to_backend([0.0], backend)
    except xd.XpdiffError as error:
        # This is how a `setup` asks asv to skip.
        raise NotImplementedError(str(error)) from error


def skip_unless_installed(library: str) -> None:
    if not find_spec(library):
        raise NotImplementedError(f"{library} is not installed.")


def skip_unless_offered(module: str, name: str) -> None:
    """Skip at a commit where xpdiff, or a module directly under it, lacks a name."""
    # At an old commit, a plain import could find the module in the installed package instead.
    exists = module == "xpdiff" or PathFinder.find_spec(module, xd.__path__)
    if not (exists and hasattr(import_module(module), name)):
        raise NotImplementedError(f"This commit has no {module}.{name}.")


def converged(result: xd.Derivative) -> xd.Derivative:
    """A run that gave up early must not pass for a fast one."""
    if result.status != "converged":
        raise RuntimeError(f"The run missed its accuracy: {result.status}.")
    return result
