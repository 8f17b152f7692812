"""Decides when the Numba kernels of the `fast` extra are worth loading."""

import importlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from xpdiff._base.errors import InputError
from xpdiff._base.optional import require

# About what importing Numba and loading the compiled kernels takes.
_LOAD_SECONDS = 0.7


class _Switch:
    """Loads the kernels once the portable code has taken as long as loading them would.

    It only ever switches between calls, so neither a first call nor a small one pays for it.
    """

    def __init__(self) -> None:
        self._seconds = 0.0
        self._is_missing = False

    @contextmanager
    def portable_work(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds += time.perf_counter() - start

    def kernels(self, family: str) -> ModuleType | None:
        choice = os.environ.get("XPDIFF_KERNELS", "auto")
        if choice not in ("auto", "always", "never"):
            raise InputError(f"XPDIFF_KERNELS must be auto, always or never, not {choice!r}.")
        if choice == "always":
            require("numba", "fast", "XPDIFF_KERNELS=always")
        elif choice == "never" or self._is_missing or self._seconds < _LOAD_SECONDS:
            return None
        try:
            return importlib.import_module(f"xpdiff.terms._{family}_kernels")
        except ImportError:
            self._is_missing = True
            return None


switch = _Switch()
