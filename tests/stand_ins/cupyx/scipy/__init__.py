"""Leads to CuPy's own `sparse`, without the neighbours that need CUDA."""

from cupy_stand_in import wheel

__path__.append(str(wheel.folder() / "cupyx/scipy"))
