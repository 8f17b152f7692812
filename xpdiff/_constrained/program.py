"""A problem as a smooth part, `Rows`, and terms of which only the proximal map is known.

Here x and the multipliers y are flat, have an axis of seeds, and are in units that make curvatures
and rows about 1. So no result depends on how the user has scaled a row.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._core.lazy import lazy
from xpdiff._linalg.curvature import Curvature
from xpdiff._linalg.factors import positive
from xpdiff._linalg.jacobian import Diagonal
from xpdiff._linalg.jacobian import Sum as Hessians
from xpdiff._linalg.operator import reshape
from xpdiff._linalg.saddle import Saddle
from xpdiff._linalg.sparse_saddle import SparseSaddles
from xpdiff._linalg.totals import Weighted
from xpdiff._lockstep.lanes import Lanes
from xpdiff._problem.envelope import Envelope
from xpdiff._problem.equation import Equation, Linearisation
from xpdiff._problem.rows import Rows, Sphere
from xpdiff._problem.sum import Sum


class Program:
    """Its units suit the curvature at the x that it is made with.

    Attributes:
        smooth: f.
        maps: The terms that are not rows.
        low: The limits of y, with `high`. They are both 0 for a row that has no say.
        barrier: The product of y and −z that each row must reach: 0, but under smoothing.
        length: That of x, going by the rows' offsets.
    """

    def __init__(self, equation: Equation, x: Array, is_on: Array = None) -> None:
        """If x is near x*, `is_on` may say which rows hold there."""
        assert equation.prox is not None
        self.domain, self.space, self.lanes = equation.domain, equation.space, Lanes(equation.space)
        self.smooth = Sum(self.domain, equation.parts if isinstance(equation, Sum) else [])
        pieces, space, xp = equation.prox.pieces(), self.space, self.space.xp
        self.maps = [piece for piece in pieces if not isinstance(piece, Rows)]
        # One row that has no say spares every array a length of zero.
        idle = Rows("", Weighted(space, self.domain.shape, self.domain.zeros()), (0.0, 0.0))
        self.rows = [piece for piece in pieces if isinstance(piece, Rows)] or [idle]
        self.factors = SparseSaddles()
        self._measure(self.smooth.at(x), is_on)
        is_one_sided = xp.isinf(self.low) != xp.isinf(self.high)
        self.barrier = equation.prox.smoothing * self.number(is_one_sided)
        self.is_live = self.low < self.high

    def number(self, mask: Array) -> Array:
        return self.space.xp.astype(mask, self.space.dtype)

    def _measure(self, point: Linearisation, is_on: Array) -> None:
        domain, xp, lanes, blocks = self.domain, self.space.xp, self.lanes, self.rows
        plain = Saddle(domain, point.jacobian, [each.K for each in blocks], 1.0, 1.0)
        limits = zip(*(each.limits() for each in blocks), strict=True)
        low, high, offset = map(plain.join, (*limits, [each.offset for each in blocks]))
        probes = domain.noise(policy.ROW_PROBES)
        probes = plain.from_gradient(probes / xp.sqrt(xp.mean(probes * probes, axis=0)))

        def with_units(diagonal: Array) -> tuple[Saddle, Array]:
            unit = _power_of_two(xp, positive(diagonal, domain.axes))
            squares = xp.mean(replace(plain, unit=unit).push(probes) ** 2, axis=0)
            row_unit = _power_of_two(xp, positive(squares, (-1,)))
            return replace(plain, unit=unit, row_unit=row_unit), squares > 0

        curvature = point.jacobian.diagonal() + domain.zeros()
        first, is_filled = with_units(curvature)
        # A row of zeros that is satisfied.
        is_idle = ~is_filled & ((offset == 0) | (xp.where(offset > 0, low, high) == 0))
        low, high = (xp.where(is_idle, xp.zeros_like(each), each) for each in (low, high))
        # With little curvature, the rows give the columns their units, and the slopes their size.
        weights = plain.split(self.number(low < high) * first.row_unit**2)
        columns = sum(K.diagonal(Curvature(w)) for K, w in zip(plain.blocks, weights, strict=True))
        finite = xp.where(xp.isinf(high), xp.zeros_like(high), high) / first.row_unit
        slope = lanes.norm(first.from_gradient(point.residual)[None, ...], finite[None, ...])
        if is_on is None:
            is_on = xp.isinf(xp.where(offset > 0, low, high))
        length = self.typical(xp.abs(offset) * first.row_unit, is_on)
        is_curved = lanes.least(curvature[None, ...]) > 0
        share = lanes.choose(slope > 0, slope / math.sqrt(domain.size), length) / length
        share = lanes.choose(length > 0, share, self.number(~is_curved))
        share = self.each_x(policy.SLOPE_SHARE * share)
        self.units = units = with_units(curvature + share * columns)[0]
        self.low, self.high = (each[None, ...] / units.row_unit for each in (low, high))
        self.offset = xp.abs(offset * units.row_unit)[None, ...]
        self.length = self.typical(self.offset[0, ...], is_on)

    def typical(self, offsets: Array, is_on: Array) -> Array:
        """Of the rows that keep x from zero, if any do. Huge offsets may stand for no bound."""
        telling = _median(self.lanes, offsets * self.number(is_on))
        return self.lanes.choose(telling > 0, telling, _median(self.lanes, offsets))

    def each_x(self, each: Array) -> Array:
        """Lay out one number a problem against x in its own shape."""
        return self.space.xp.reshape(each, self.space.batch + (1,) * len(self.domain.shape))

    def flat(self, x: Array) -> Array:
        return reshape(self.space, x / self.units.unit, self.domain.shape, (-1,))

    def envelopes(self, pulls: Sequence[Array], stiffness: Array | float) -> list[Envelope]:
        """For multipliers in the user's units, and this multiple of the largest curvature."""
        least = self.lanes.least(self.units.unit[None, ...])
        step = self.each_x(least * least / stiffness)
        pairs = zip(self.maps, pulls, strict=True)
        return [Envelope(self.domain, prox, step, pull[0, ...]) for prox, pull in pairs]

    def with_parts(self, parts: Sequence[Equation]) -> Sum:
        return Sum(self.domain, [(1.0, part) for part in (self.smooth, *parts)])


class Local:
    """A program at one x and y, with `smooth` for f."""

    def __init__(self, program: Program, smooth: Equation, x: Array, y: Array) -> None:
        self._program, self._y = program, y
        self.point = smooth.at(program.units.to_x(x)[0, ...])

    @lazy
    def multipliers(self) -> list[Array]:
        """In the user's units."""
        units = self._program.units
        return units.split((units.row_unit * self._y)[0, ...])

    @lazy
    def gradient(self) -> Array:
        return self._program.units.from_gradient(self.point.residual)[None, ...]

    @lazy
    def gaps(self) -> Array:
        units, x = self._program.units, self.point.x
        gaps = units.row_unit * units.join([each.gaps(x) for each in self._program.rows])
        return gaps[None, ...]

    @lazy
    def saddle(self) -> Saddle:
        program, parts = self._program, [(1.0, self.point.jacobian)]
        for k, each in enumerate(program.rows):
            if isinstance(each, Sphere):
                curvature = each.curvature(program.space.xp.abs(self.multipliers[k]))
                parts.append((1.0, Diagonal(program.domain, curvature)))
        blocks = [each.normals(self.point.x) for each in program.rows]
        return replace(program.units, hessian=Hessians(program.domain, parts), blocks=blocks)


def _power_of_two(xp: Array, squares: Array) -> Array:
    """Near 1 / √squares. Such a unit costs no digit."""
    return 2.0 ** xp.round(-xp.log2(squares) / 2)


def _median(lanes: Lanes, sizes: Array) -> Array:
    """Of those that are not zero."""
    xp = lanes.xp
    count = xp.sum(xp.astype(sizes > 0, xp.int32), axis=-1, keepdims=True)
    place = sizes.shape[-1] - 1 - count // 2
    return xp.take_along_axis(xp.sort(sizes, axis=-1, stable=False), place, axis=-1)[..., 0]
