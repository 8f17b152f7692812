"""The one space that a call's inputs agree on."""

import sys
from collections.abc import Iterable
from contextlib import suppress

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import Array, Space, namespace
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import Input
from xpdiff._core.kinds import is_operator


def common_space(inputs: Iterable[Input]) -> Space:
    """The one library and device of all `inputs`, with the widest of their floating dtypes."""
    inputs = list(inputs)
    _check_column_names([each for each in inputs if each.column_names])
    pinned = [each for each in inputs if each.pins_library]
    operators = (each for each in inputs if is_operator(each.array))
    sample = pinned[0].entries if pinned else _operand(next(operators, None))
    home = Space.of(sample)
    for other in pinned[1:]:
        there = Space.of(other.entries)
        if there.xp is not home.xp or there.device != home.device:
            raise InputError(
                f"{pinned[0].name} is {whereabouts(home)}, but {other.name} is "
                f"{whereabouts(there)}. Put all inputs on one library and device, "
                "for example with xpdiff.to_backend."
            )
    xp = home.xp
    bits = {
        namespace(each.entries).finfo(each.entries.dtype).bits for each in inputs if each.pins_dtype
    }
    if bits:
        return Space(xp, xp.float64 if 64 in bits else xp.float32, home.device)
    defaults = xp.__array_namespace_info__().default_dtypes(device=home.device)
    return Space(xp, defaults["real floating"], home.device)


def _operand(operator: Input | None) -> Array:
    """An array of the library and device that an operator works on: NumPy's, if it takes those."""
    others = [sys.modules[name] for name in ("cupy", "torch") if sys.modules.get(name)]
    for library in [np, *others] if operator and others else ():
        assert operator is not None
        with suppress(Exception):
            image = operator.array.matvec(library.zeros(operator.shape[1]))
            return image if library is not np or compat.is_cupy_array(image) else np.zeros(())
    return np.zeros(())


def _check_column_names(frames: list[Input]) -> None:
    for frame in frames[1:]:
        first, other = frames[0].column_names, frame.column_names
        if other != first and set(other) == set(first):
            raise InputError("Two data frames have the same columns in different orders.")


def whereabouts(space: Space) -> str:
    library = space.xp.__name__.removeprefix("array_api_compat.").partition(".")[0]
    return f"a {library} array on {space.device}"
