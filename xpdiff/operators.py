"""Linear maps on signals, images and volumes. They go where matrices go; x keeps its shape."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, get_args

from xpdiff._core.arrays import Array, Shape, namespace
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input, take_axes, take_shape
from xpdiff._linalg.chain import Functions
from xpdiff._linalg.convolution import convolve
from xpdiff._linalg.differences import StackedDifferences
from xpdiff._linalg.fourier import MaskedTransform
from xpdiff._linalg.padding import Boundary
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import linear_in
from xpdiff._problem.linear_map import Bound, LinearMap
from xpdiff._problem.param import take_argument

__all__ = ["Convolution", "Differences", "Fourier", "from_function"]


class Convolution(LinearMap):
    """x ↦ kernel ∗ x, centred as `scipy.ndimage.convolve` has it. The result has x's shape.

    Args:
        kernel: An array with as many axes as x; or a `Param`. One more leading axis makes a bank
            of filters, whose results are stacked first.
        shape: That of x.
        boundary: How x goes on beyond its edges: "reflect", "wrap" or "zero".
    """

    _described: ClassVar = {"kernel": "_kernel", "shape": "shape", "boundary": "_boundary"}

    def __init__(self, kernel: Any, shape: Iterable[int], boundary: Boundary = "reflect") -> None:
        if boundary not in get_args(Boundary):
            raise InputError(f"boundary must be one of {get_args(Boundary)}, not {boundary!r}.")
        self._kernel, self._boundary = take_argument("kernel", kernel), boundary
        self.shape = take_shape(shape)
        if isinstance(self._kernel, Input):
            self._check(self._kernel.shape)

    def _check(self, size: Shape) -> None:
        if (extra := len(size) - len(self.shape)) not in (0, 1):
            first, last = "None, " * -extra + "...", "..." + ", None" * -extra
            raise InputError(
                f"The kernel has shape {size}, but x has shape {self.shape}. "
                + (
                    f"Say which axes it acts on: kernel[{first}] for the last ones, as in a stack "
                    f"of images, or kernel[{last}] for the first ones, as with colours."
                    if extra < 0
                    else "It may have one more axis, for a bank. For one a problem, use Batch."
                )
            )

    def _bind(self, binding: Binding) -> Bound:
        self._check(size := binding.shape_of(self._kernel))
        return linear_in(
            binding.coefficient(self._kernel, size),
            lambda kernel: convolve(binding.space, kernel, self.shape, size, self._boundary),
        )


class Differences(LinearMap):
    """Forward differences along each of `axes`, stacked first. Each is zero at the far edge.

    Args:
        shape: That of x.
        axes: All, if left out.
    """

    _described: ClassVar = {"shape": "shape", "axes": "_axes"}

    def __init__(self, shape: Iterable[int], axes: int | Iterable[int] | None = None) -> None:
        self.shape = take_shape(shape)
        self._axes = take_axes("axes", axes, self.shape)

    def _bind(self, binding: Binding) -> Bound:
        return StackedDifferences(binding.space, self.shape, self._axes), None


class Fourier(LinearMap):
    """x ↦ mask · fftn(x, norm="ortho"), from a real x to complex data.

    Args:
        shape: That of x.
        mask: Real numbers in the order of `fftn`, with zero frequency first; or a `Param`. An axis
            of length 1 is shared, as for whole lines. The data do not change with it, so to learn
            where to sample, give `LeastSquares` the whole spectrum and a `Param` as its `weights`.
    """

    _described: ClassVar = {"shape": "shape", "mask": "_mask"}

    def __init__(self, shape: Iterable[int], mask: Any = None) -> None:
        self.shape = take_shape(shape)
        self._mask = take_argument("mask", 1.0 if mask is None else mask)

    def _bind(self, binding: Binding) -> Bound:
        given, space = binding.shape_of(self._mask), binding.space
        if len(given) not in (0, len(self.shape)):
            raise InputError(
                f"The mask has shape {given}, but x has shape {self.shape}. Give it as many axes: "
                "mask[:, None] picks rows, and mask[None, :] columns."
            )
        return linear_in(
            binding.coefficient(self._mask, self.shape),
            lambda mask: MaskedTransform(space, self.shape, mask),
        )


def from_function(
    apply: Callable[[Any], Any], transpose: Callable[[Any], Any], shape: Iterable[int]
) -> LinearMap:
    """A linear map of your own. Every call checks the two functions against each other.

    Args:
        apply: Maps one x to an array of any shape, which may be complex.
        transpose: Maps such an array back. For complex data it is the adjoint, of whose result the
            real part is taken.
        shape: That of x.
    """
    for name, function in (("apply", apply), ("transpose", transpose)):
        if not callable(function):
            raise InputTypeError(f"{name} must be a function, not {function!r:.60}.")
    return _Own(apply, transpose, take_shape(shape))


@dataclass(frozen=True)
class _Pair:
    """It passes for another library's operator, so that it is known to run the user's code."""

    apply: Callable[[Any], Any]
    transpose: Callable[[Any], Any]
    dims: Shape

    @property
    def shape(self) -> Shape:
        return (math.prod(self.dims),) * 2

    def matvec(self, x: Array) -> Array:
        return self.apply(namespace(x).reshape(x, self.dims))


class _Own(LinearMap):
    _described: ClassVar = {"functions": "_functions", "shape": "shape"}

    def __init__(
        self, apply: Callable[[Any], Any], transpose: Callable[[Any], Any], shape: Shape
    ) -> None:
        self._functions, self.shape = Input("from_function", _Pair(apply, transpose, shape)), shape

    def __repr__(self) -> str:
        return f"from_function(<x: {self.shape}>)"

    def _bind(self, binding: Binding) -> Bound:
        pair, names = self._functions.array, ("`apply`", "`transpose`")
        return Functions(binding.space, self.shape, pair.apply, pair.transpose, names), None
