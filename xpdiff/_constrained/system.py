"""Solves with the Jacobian of the conditions, which redundant rows make singular."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xpdiff._constrained.conditions import Point
from xpdiff._constrained.inverse import invert
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._lockstep.cg import Solved
from xpdiff._lockstep.gmres import Gmres
from xpdiff._lockstep.inverse import Inverse


class _State(NamedTuple):
    is_open: Array
    w: Array
    left: Array
    size: Array
    rate: Array


class System:
    """Its damped inverse at one point, refined against the Jacobian nearby.

    Attributes:
        null: A random direction that the Jacobian maps to zero, where it `is_singular`.
        has_crawled: Whether it has shown weak directions, whose errors can pass for null ones.
        is_definite: Whether H has no negative curvature along the face.
    """

    def __init__(self, point: Point, careful: bool) -> None:
        self._f = f = point.equation
        self._lanes = lanes = f.program.lanes
        self._jacobian, eps = point.jacobian, f.space.eps
        self._maps = [(each.jacobian, each.equation.step) for each in point.envelopes]
        self._damped = invert(f.program, point.saddle, point.softness, f.is_on, careful)
        self.is_definite = self._damped.shift <= policy.FIRST_SHIFT
        self.is_singular, self.null, tight = lanes.none, f.domain.noise(), lanes.zero + eps**0.75
        self.has_crawled = lanes.none
        # What a solve cannot bring back of a random vector is its error, unless it does so twice.
        for _ in range(2):
            size, image = lanes.norm(self.null), self._jacobian.apply(self.null)
            floor = policy.VALUE_BITS * eps * size
            self.null = self.null - self._solve(floor, self._jacobian, image, tight).w
            is_left = lanes.norm(self.null) > eps**policy.NULL_POWER
            if not bool(lanes.xp.any(is_left)):
                break
        self.is_singular = is_left & (lanes.norm(self.null) > policy.GAIN * size)

    def _rough(self, r: Array) -> Array:
        f = self._f
        top, bottom, rest = f.split(r)
        x, y = self._damped.apply(top, f.on * bottom)
        units, pulls = f.program.units, []
        for (hessian, step), own in zip(self._maps, rest, strict=True):
            pulls.append(units.from_gradient(hessian.apply(units.to_x(x)) - units.to_x(own) / step))
        return f.join(x, f.on * y - (1 - f.on) * bottom, pulls)

    def near(self, r: Array) -> Array:
        """Roughly the solution of least norm. A second pass removes what damping let through."""
        w, lanes = self._rough(r), self._lanes
        again = lanes.if_any(self.is_singular, lambda: self._rough(self._jacobian.apply(w)), w)
        return w if again is w else lanes.select(self.is_singular, again, w)

    def solve(self, floor: Array, jacobian: Jacobian, rhs: Array, reduction: Array) -> Solved:
        """Where it is singular, a residual of up to `floor` may be round-off beyond any w."""
        return self._solve(
            self._lanes.choose(self.is_singular, floor, 0.0), jacobian, rhs, reduction
        )

    def _solve(self, floor: Array, jacobian: Jacobian, rhs: Array, reduction: Array) -> Solved:
        lanes, xp, first = self._lanes, self._lanes.xp, self._lanes.norm(rhs)
        goal, bits = xp.maximum(reduction * first, floor), policy.VALUE_BITS * lanes.space.eps

        def moved(old: _State, step: Array, count: Any) -> _State:
            w = old.w + step
            size = lanes.norm(left := rhs - jacobian.apply(w))
            # A w that is large for its right-hand side leaves that much more round-off.
            excused = xp.minimum(bits * lanes.norm(w), policy.LOOSEST_FORCING * first)
            size = lanes.choose((size <= excused) & (count > 0), 0.0, size)
            is_open = (size > goal) & (count + 1 < policy.MOST_REFINEMENTS)
            return _State(is_open, w, left, size, size / old.size)

        start = _State((first > 0) & (reduction < 1), 0 * rhs, rhs, first, lanes.zero)
        end = lanes.loop(lambda old, count: moved(old, self.near(old.left), count), start)
        if bool(xp.any(is_slow := end.size > goal)):
            self.has_crawled = self.has_crawled | (is_slow & (end.rate > policy.GAIN))
            unit = lanes.times(lanes.choose(is_slow, 1 / end.size, 0.0), end.left)
            cut = lanes.clip(goal / end.size / 2, lanes.space.eps**0.75, 1.0)
            step = Gmres(lanes, jacobian.apply, self.near, unit).solve(cut)
            better = moved(end, lanes.times(end.size, step), 1)
            # With no solution, GMRES runs off along the null directions.
            is_kept = (better.size <= goal) | (~self.is_singular & (better.size < end.size))
            end = lanes.select(is_slow & is_kept, better, end)
        return Solved(end.w, lanes.choose(end.size <= goal, 1.0, xp.inf))

    def inverse(self) -> Inverse:
        """For the rounds."""
        lanes = self._lanes
        condition = -lanes.least(-lanes.xp.abs(self.near(self._f.domain.noise(seed=1))))

        def above(floor: Array) -> Callable[[Jacobian, Array, Array], Solved]:
            return partial(self.solve, floor)

        return Inverse(above(lanes.zero), lanes.clip(condition, 1.0, lanes.xp.inf), above=above)
