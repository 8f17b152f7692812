"""`cupyx`, as the stand-in gives it. What is not in this folder comes from CuPy's own files."""

import cupy  # noqa: F401
from cupy_stand_in import wheel

__path__.append(str(wheel.folder() / "cupyx"))

from cupyx._ufunc_config import errstate, geterr, seterr  # noqa: E402

__all__ = ["errstate", "geterr", "seterr"]
