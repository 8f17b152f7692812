"""How every Numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    # These flags let loops vectorise, and keep NaN and inf meaningful.
    options = {"fastmath": {"reassoc", "contract", "arcp"}, "error_model": "numpy", "nogil": True}
    try:
        return cast(Kernel, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # No folder can hold the cache.
        return cast(Kernel, numba.njit(**options)(function))
