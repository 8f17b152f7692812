"""`cupy`, as the stand-in gives it. See `cupy_stand_in`."""

from cupy_stand_in.assemble import assemble as _assemble

_assemble(globals())
