"""Mehrotra's predictor-corrector steps along the central path, in lockstep.

Each finite limit of a multiplier y is a side. It has the `room` between y and that limit, and a
`slack`, which is the row's gap if y ends there. Their products fall to zero together. Arrays of
sides have them in the place of seeds.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from xpdiff._constrained.inverse import Damped, invert
from xpdiff._constrained.program import Local, Program
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._problem.equation import Equation


class Guess(NamedTuple):
    """x, y and `pulls`, the multipliers of the maps, are in the user's units.

    `side` is −1 or 1 where y is held at its lower or its upper limit, and 0 where it is free.
    """

    x: Array
    y: Array
    side: Array
    pulls: list[Array]


class _State(NamedTuple):
    """`trend` is where slack / room is heading, and `misfit` what Newton's model missed."""

    is_open: Array
    is_near: Array
    x: Array
    y: Array
    room: Array
    slack: Array
    trend: Array
    misfit: Array
    steps: Array
    least: Array
    idle: Array


class _Search(NamedTuple):
    is_open: Array
    t: Array
    low: Array
    high: Array
    misfit: Array


class Path:
    """It starts from any x0. A curved f is only evaluated within the rows that x0 satisfies."""

    def __init__(
        self,
        program: Program,
        x0: Array,
        most_steps: int,
        careful: bool = False,
        watch: Callable[[Array, Array], None] | None = None,
    ) -> None:
        self._program, self._lanes, self._xp = program, program.lanes, program.space.xp
        self._most, self._careful, self._watch = most_steps, careful, watch
        xp, number = self._xp, program.number
        has_low, has_high = (xp.isfinite(a) & program.is_live for a in (program.low, program.high))
        signs = [number(has_low) - number(has_high & ~has_low), -number(has_low & has_high)]
        self._sign = xp.concat(signs if bool(xp.any(has_low & has_high)) else signs[:1])
        self._has = xp.abs(self._sign)
        self._count = self._lanes.clip(self._lanes.inner(self._has, self._has), 1.0, math.inf)
        self._pulls = [0 * x0[None, ...] for _ in program.maps]
        self._stiffness = self._lanes.zero + policy.FIRST_ENVELOPE
        self._smooth, self.has_been_near = self._with_maps(), self._lanes.none
        self.state = self._start(program.flat(x0[None, ...]), self._lanes.zero)

    def _with_maps(self) -> Equation:
        return self._program.with_parts(self._program.envelopes(self._pulls, self._stiffness))

    def _start(self, x: Array, steps: Array) -> _State:
        """Every side starts with the same product, of the sizes that x and y are likely to have."""
        program, lanes, xp, has = self._program, self._lanes, self._xp, self._has
        y = xp.zeros_like(program.low)
        local, root = Local(program, self._smooth, x, y), math.sqrt(program.domain.size)
        gaps = local.gaps * program.number(program.is_live)
        is_wrong = xp.where(gaps > 0, program.high, program.low) != 0
        force = lanes.norm(local.gradient) / root
        reach = (
            lanes.norm(gaps * program.number(is_wrong)) / math.sqrt(y.shape[-1]) + program.length
        )
        reach = reach + lanes.choose(reach > 0, policy.SLOPE_SHARE * force, force)
        self.reach = reach = lanes.choose(reach > 0, reach, 1.0)
        product, least = lanes.spread(reach * (force + reach), y), lanes.spread(reach, y)
        product = xp.maximum(product + y, program.barrier)
        given, is_norm = -self._sign * gaps, xp.isfinite(program.high - program.low)
        slack = xp.maximum(given, least)
        room = xp.where(is_norm, (program.high - program.low) / 2, product / slack) * has + (
            1 - has
        )
        if not self._smooth.is_quadratic:
            slack = xp.where(given > program.space.eps**0.5 * least, given, slack)
        slack = xp.where(is_norm, xp.maximum(given, 0 * given) + product / room, slack) * has
        y = xp.where(is_norm, (program.high + program.low) / 2, (self._sign * room)[:1, ...])
        zero, none = lanes.zero, lanes.none
        return _State(none, none, x, y, room, slack, slack / room, zero, steps, zero + xp.inf, zero)

    def follow(self, tolerance: float, is_open: Array) -> Guess:
        """Go on until the products are this share of ‖x‖ ‖y‖, or no longer fall."""
        program, lanes, xp = self._program, self._lanes, self._xp
        for count in range(policy.MOST_ENVELOPES):
            start = self.state._replace(is_open=is_open & (self.state.steps < self._most))
            self.state = lanes.loop(lambda old, _: self._step(old, tolerance), start)
            self.has_been_near = self.has_been_near | self.state.is_near
            if not program.maps:
                break
            is_open = is_open & self._update_pulls(tolerance, is_open)
            if not bool(xp.any(is_open)) or count + 1 == policy.MOST_ENVELOPES:
                break
            self.state = lanes.select(
                is_open, self._start(self.state.x, self.state.steps), self.state
            )
        return self.guess()

    def guess(self) -> Guess:
        program, xp, end = self._program, self._xp, self.state
        is_held = (end.trend > 1) & (program.barrier == 0)
        is_held = is_held & (end.trend >= xp.max(end.trend, axis=0, keepdims=True))
        side = -xp.sum(self._sign * program.number(is_held), axis=0, keepdims=True)
        return Guess(program.units.to_x(end.x), program.units.row_unit * end.y, side, self._pulls)

    def _update_pulls(self, tolerance: float, is_open: Array) -> Array:
        """A step of the method of multipliers. It returns where more are needed."""
        program, lanes, x = self._program, self._lanes, self._program.units.to_x(self.state.x)
        points = [each.at(x[0, ...]) for each in program.envelopes(self._pulls, self._stiffness)]
        pulls = [point.residual[None, ...] for point in points]
        gap = lanes.norm(*(program.flat(x - point.shrinkage.x) for point in points))
        stiffer = lanes.clip(policy.ENVELOPE_GROWTH * self._stiffness, 0.0, program.space.eps**-0.4)
        self._pulls, self._stiffness = lanes.select(
            is_open, [pulls, stiffer], [self._pulls, self._stiffness]
        )
        self._smooth = self._with_maps()
        return self.state.is_near & (gap > tolerance**0.75 * self._size(self.state.x))

    def _size(self, x: Array) -> Array:
        return self._lanes.norm(x) + policy.SHORT_STEP * self.reach

    def _step(self, old: _State, tolerance: float) -> _State:
        program, lanes, xp, sign, has = self._program, self._lanes, self._xp, self._sign, self._has
        room, slack, floor = old.room, old.slack, program.barrier * has
        local = Local(program, self._smooth, old.x, old.y)
        dual, gaps = (
            local.gradient + local.saddle.pull(old.y),
            local.gaps * program.number(program.is_live),
        )
        ratio = slack / room
        damped = invert(program, local.saddle, self._total(ratio), program.is_live, self._careful)

        def aim(products: Array) -> tuple[Array, Array, Array, Array, Array]:
            pushed = products / room
            dx, dy = damped.apply(-dual, -gaps - self._total(sign * pushed))
            droom = sign * dy
            dslack = pushed - slack - ratio * droom
            fall = -lanes.least(xp.minimum(droom / room, dslack / (slack + (1 - has))))
            return dx, dy, droom, dslack, 1 / lanes.clip(fall, 1.0, math.inf)

        excess = self._excess(room * slack - floor)
        dx, dy, droom, dslack, t = aim(floor)
        if bool(xp.any(has > 0)):
            ahead = (room + lanes.times(t, droom)) * (slack + lanes.times(t, dslack))
            share = lanes.clip(lanes.ratio(self._excess(ahead - floor), excess), 0.0, 1.0) ** 3
            # Products that fall before a curved f has settled would jam the steps at the limits.
            target = xp.maximum(share * excess, xp.minimum(excess, old.misfit / self._count))
            second = lanes.times(lanes.clip(2 * t, 0.0, 1.0), droom * dslack)
            found = aim(floor + lanes.times(target, has) - second)
            if bool(xp.any(is_blocked := old.is_open & (found[-1] < policy.BLOCKED_STEP))):
                # The predictor was too long to say anything of the curve.
                plain = aim(floor + lanes.times(xp.maximum(target, policy.GAIN * excess), has))
                found = lanes.select(is_blocked & (plain[-1] > found[-1]), plain, found)
            dx, dy, droom, dslack, t = found
            t = t * lanes.choose(
                lanes.any(has > 0), 1 - lanes.clip(share, *policy.EDGE_SHARES), 1.0
            )
        t, misfit = self._search(old, local, damped, dx, t)
        x, y = old.x + lanes.times(t, dx), old.y + lanes.times(t, dy)
        room, slack = room + lanes.times(t, droom), slack + lanes.times(t, dslack)
        if not all(each.is_affine for each in program.rows):
            bent = (
                Local(program, self._smooth, x, y).gaps - local.gaps - local.saddle.push(x - old.x)
            )
            misfit = misfit + xp.abs(lanes.inner(y, bent))

        size, force = self._size(x), lanes.norm(x, y, local.gradient)
        primal = (1 - t) * lanes.norm(gaps + self._total(sign * old.slack))
        dual, gap = (
            (1 - t) * lanes.norm(dual),
            self._count * self._excess(room * slack - floor) + misfit,
        )
        is_near = (gap <= tolerance * size * force) & (primal**2 <= tolerance * size**2)
        is_near = is_near & (dual**2 <= tolerance * force**2)
        # A damped step may be whole, and still far from its goal.
        is_near = is_near & (lanes.norm(dx) <= tolerance**0.25 * size)
        merit, steps = gap + primal**2 + dual**2, old.steps + 1
        has_gained = merit < policy.PATH_GAIN * old.least
        # A solution may lie far off.
        has_grown = force > policy.PATH_GROWTH * lanes.norm(old.x, old.y, local.gradient)
        has_grown = has_grown & (program.space.eps**0.6 * force < self.reach)
        idle = lanes.choose(has_gained | has_grown, 0.0, old.idle + 1)
        patience = policy.IDLE_PATH_STEPS * (1 if self._smooth.is_quadratic else 4)
        new = _State(
            ~is_near & (idle < patience) & (steps < self._most),
            is_near,
            x,
            y,
            room,
            slack,
            (slack / room) * (slack / room / (ratio + (1 - has))),
            misfit,
            steps,
            lanes.choose(has_gained, merit, old.least),
            idle,
        )
        lost = old._replace(is_open=lanes.none, idle=lanes.zero + patience)
        new = cast(_State, lanes.select(xp.isfinite(merit + force), new, lost))
        if self._watch:
            self._watch(new.steps, program.units.to_x(new.x))
        return new

    def _total(self, sides: Array) -> Array:
        return self._xp.sum(sides, axis=0, keepdims=True) if sides.shape[0] > 1 else sides

    def _excess(self, products: Array) -> Array:
        return self._lanes.inner(self._xp.abs(products), self._has) / self._count

    def _search(
        self, old: _State, local: Local, damped: Damped, dx: Array, longest: Array
    ) -> tuple[Array, Array]:
        """The step's length, by the slope of f plus a quadratic model of all else; and a misfit."""
        program, lanes, xp = self._program, self._lanes, self._xp
        if self._smooth.is_quadratic:
            return longest, lanes.zero
        direction, image = program.units.to_x(dx), local.saddle.push(dx)
        own = lanes.inner(direction, local.point.jacobian.apply(direction))
        fall = lanes.inner(dx, local.saddle.curve(dx) + lanes.times(damped.shift, dx))
        fall = fall + lanes.inner(image, damped.stiffness * image)
        fall = xp.maximum(fall, -lanes.inner(local.gradient + local.saddle.pull(old.y), dx))
        is_tiny = lanes.norm(dx) <= program.space.eps**0.75 * lanes.norm(old.x)

        def trial(last: _Search, count: Any) -> _Search:
            t = last.t
            there = Local(program, self._smooth, old.x + lanes.times(t, dx), old.y)
            misfit = lanes.inner(there.gradient - local.gradient, dx) - t * own
            slope = t - 1 + misfit / fall
            is_lower = xp.isfinite(misfit) & (is_tiny | (slope <= policy.TRUSTED_MISFIT))
            is_narrow = last.high - t <= policy.NARROWEST_BRACKET * t
            is_found = is_lower & (is_narrow | (slope >= policy.FLAT_SLOPES[0]))
            low, high = lanes.choose(is_lower, t, last.low), lanes.choose(is_lower, last.high, t)
            share = lanes.choose(low > 0, 0.5, lanes.clip(1 / (1 + slope), *policy.BACKTRACK))
            is_open = ~is_found & (count < policy.MOST_LOCKSTEP_TRIALS)
            t = lanes.choose(is_open, low + share * (high - low), low)
            return _Search(
                is_open, t, low, high, lanes.choose(is_lower, xp.abs(t * misfit), last.misfit)
            )

        found = lanes.loop(trial, _Search(old.is_open, longest, lanes.zero, longest, lanes.zero))
        return found.t, found.misfit
