"""The simplex and the ball: constraints whose projections are cheap."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import take_axes
from xpdiff._linalg.operator import Operator, Selection
from xpdiff._linalg.totals import AxisSum, Weighted
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import Coefficient
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import take_weight
from xpdiff._problem.proximal import Proximal, Shrinkage
from xpdiff._problem.rows import AT_LEAST, EQUAL, Rows, Sphere
from xpdiff._problem.sum import Sum
from xpdiff._problem.term import Term


class Simplex(Term):
    """The constraint that x ≥ 0, and that it sums to `total` along `axis`.

    Args:
        total: A positive number, or one for each sum; or a `Param`.
    """

    _described: ClassVar = {"total": "_total", "axis": "_axis"}
    _is_smooth = _is_traceable = False

    def __init__(self, total: Any = 1.0, axis: int = -1) -> None:
        self._total, self._axis = take_weight("total", total), axis

    def _bind(self, binding: Binding) -> Objective:
        kept = binding.penalised
        axis, *others = take_axes("axis", self._axis, kept.rows)
        if others:
            raise InputError(f"Simplex sums along one axis, not along {self._axis!r}.")
        if kept.rows[axis] == 1 < kept.width:
            raise InputError(
                f"x has shape {kept.rows}, so along axis={self._axis} Simplex would fix each entry "
                "alone. Choose another axis, or pass flat vectors in place of columns."
            )
        sums = AxisSum(binding.space, kept.rows, axis)
        total = binding.positive(self._total, sums.rows, "total")
        return Sum(binding.domain, [], _Simplex(kept, sums, axis, total))


class Ball(Term):
    """The constraint ‖x‖₂ ≤ radius, over all entries of x.

    Args:
        radius: A positive number; or a `Param`.
    """

    _described: ClassVar = {"radius": "_radius"}
    _is_smooth = _is_traceable = False
    _is_entrywise = True

    def __init__(self, radius: Any) -> None:
        self._radius = take_weight("radius", radius)

    def _bind(self, binding: Binding) -> Objective:
        if given := binding.shape_of(self._radius):
            raise InputError(f"Ball's radius must be one number, not of shape {given}.")
        radius = binding.positive(self._radius, (1,), "radius")
        return Sum(binding.domain, [], _Ball(binding.penalised, radius))


class _Projection(Shrinkage):
    """Onto a set whose `size` may move. `normal` and `share` describe the face that x lands on:

    dx = share · (dz − speed · normal ⟨normal, dz⟩) + speed · normal · dsize
    """

    def __init__(
        self,
        kept: Selection,
        z: Array,
        x: Array,
        size: Coefficient,
        face: tuple[Array, Operator, Array, Array],
    ) -> None:
        self._kept, self._size, (self._share, self._sums, self._normal, self._speed) = (
            kept,
            size,
            face,
        )
        self.x = self._with(z, x)

    def _with(self, z: Array, part: Array) -> Array:
        """The intercept stays as it is."""
        kept = self._kept
        return part if kept.is_whole else z - kept.transpose(kept.apply(z)) + kept.transpose(part)

    def _spread(self, by_sum: Array) -> Array:
        return self._normal * self._sums.transpose(self._speed * by_sum)

    def along_z(self, dz: Array) -> Array:
        part = self._kept.apply(dz)
        return self._with(dz, self._share * (part - self._spread(self._along_normal(part))))

    def _along_normal(self, part: Array) -> Array:
        return self._sums.apply(self._normal * part)

    def along_u(self, du: Arrays) -> Array | float:
        if not self._size.varies:
            return 0.0
        return self._kept.transpose(self._spread(self._size.tangent(du)))

    def along_u_transpose(self, x_bar: Array) -> Arrays:
        if not self._size.varies:
            return {}
        return self._size.cotangent(self._speed * self._along_normal(self._kept.apply(x_bar)))


class _Simplex(Proximal):
    label = "Simplex"

    def __init__(self, kept: Selection, sums: AxisSum, axis: int, total: Coefficient) -> None:
        self._kept, self._sums, self._axis, self._total = kept, sums, axis, total

    def pieces(self) -> Sequence[Proximal]:
        return [
            Rows("Simplex's total", self._sums @ self._kept, EQUAL, self._total),
            Rows("Simplex's x ≥ 0", self._kept, AT_LEAST),
        ]

    def at(self, z: Array, step: Array | float, slack: Array | None = None) -> Shrinkage:
        space, xp, axis, part = (
            self._kept.space,
            self._kept.space.xp,
            self._axis,
            self._kept.apply(z),
        )
        counts = space.asarray(np.arange(1.0, part.shape[axis] + 1).reshape(-1, *[1] * (-1 - axis)))
        running = xp.cumulative_sum(-xp.sort(-part, axis=axis), axis=axis)
        total = self._sums.transpose(self._total.value + space.zeros(self._sums.rows))
        x = part - xp.max((running - total) / counts, axis=axis, keepdims=True)
        free = xp.astype(x > 0, space.dtype)
        return _Projection(
            self._kept,
            z,
            free * x + 0.0,
            self._total,
            (free, self._sums, free, 1 / self._sums.apply(free)),
        )


class _Ball(Proximal):
    label = "Ball"

    def __init__(self, kept: Selection, radius: Coefficient) -> None:
        self._kept, self._radius = kept, radius
        self._sums = Weighted(kept.space, kept.rows, kept.space.ones(kept.rows))

    def pieces(self) -> Sequence[Proximal]:
        return [Sphere(self.label, self._kept, self._radius)]

    def at(self, z: Array, step: Array | float, slack: Array | None = None) -> Shrinkage:
        space, sums, part = self._kept.space, self._sums, self._kept.apply(z)
        norm = space.xp.sqrt(sums.apply(part * part))
        reach, is_outside = space.xp.maximum(norm, self._radius.value), norm > self._radius.value
        share = sums.transpose(self._radius.value / reach)
        face = share, sums, part / sums.transpose(reach), space.xp.astype(is_outside, space.dtype)
        return _Projection(self._kept, z, share * part, self._radius, face)
