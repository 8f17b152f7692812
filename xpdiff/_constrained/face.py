"""The solution on one face, and whether the signs there show it to be the right one."""

from xpdiff._constrained.conditions import Conditions
from xpdiff._constrained.interior import Guess
from xpdiff._constrained.program import Program
from xpdiff._constrained.system import System
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._core.lazy import lazy


class Face:
    """Newton's method runs from the guess, where `is_open`.

    Attributes:
        v: The unknown of the conditions `f`, at its end.
        has_settled: Whether the steps came to rest.
        is_solved: Whether the face's equations hold there. They may contradict each other.
    """

    def __init__(self, program: Program, guess: Guess, careful: bool, is_open: Array) -> None:
        self.program, self.careful, self._side = program, careful, guess.side
        lanes, xp, eps = program.lanes, program.space.xp, program.space.eps
        # The derivative in a weight of zero needs the sign of its row.
        gaps = program.units.join([each.gaps(guess.x) for each in program.rows])
        self.f = f = Conditions(program, xp.where(program.is_live, guess.side, xp.sign(gaps)))
        self._start = f.start(guess)
        self.v, has_settled, is_solved = self._newton(is_open)
        self.point, self.inverse = f.at(self.v[0, ...]), self.system.inverse()

        # Neither a y that has run off may excuse a gap, nor an x that has run off a slope.
        size, reach = lanes.norm(f.split(self.v).x), lanes.norm(self._start)
        self._least = eps**policy.LEAST_BLUR_POWER * lanes.spread(reach, guess.side)
        allowed = eps**policy.AJAR_POWER * (lanes.spread(size, guess.side) + program.offset)
        self._is_ajar = f.is_active & ~(xp.abs(self.point.local.gaps) <= allowed + self._least)
        self.has_settled = has_settled & (eps**policy.RAY_POWER * size <= reach + program.length)
        is_outside = f.is_soft & ~(self._room > 0)
        self.is_solved = self.has_settled & is_solved & ~lanes.any(self._is_ajar | is_outside)

    def _newton(self, is_open: Array) -> tuple[Array, Array, Array]:
        f, lanes, xp, eps = self.f, self.program.lanes, self.f.space.xp, self.f.space.eps
        # The cut and the last step's length multiply to round-off.
        cut, short = (eps**0.75, eps**0.25) if f.is_quadratic else (eps**0.5, eps**0.5)
        v = anchor = self._start
        self.system, last = System(f.at(v[0, ...]), self.careful), lanes.zero + xp.inf
        has_settled = is_solved = lanes.none
        for _ in range(policy.MOST_POLISH_STEPS):
            point, size, goal = f.at(v[0, ...]), lanes.norm(v), lanes.choose(is_open, cut, 1.0)
            floor = eps**policy.AJAR_POWER * size
            found = self.system.solve(floor, point.jacobian, point.residual[None, ...], goal)
            v, length = v - found.w, lanes.norm(found.w)
            is_solved = lanes.select(is_open, found.condition < xp.inf, is_solved)
            # On the way to zero, no step is short beside v.
            is_short = length <= short * xp.maximum(size, lanes.norm(anchor))
            has_settled = has_settled | (is_open & (is_short | (f.is_quadratic & ~is_solved)))
            is_open, last = is_open & ~has_settled & (length < last), length
            if not bool(xp.any(is_open)):
                break
            is_stale = is_open & (lanes.norm(v - anchor) > policy.STALE_FACE * size)
            if not f.is_quadratic and bool(xp.any(is_stale)):
                anchor = lanes.select(is_stale, v, anchor)
                self.system = System(f.at(anchor[0, ...]), self.careful)
        return v, has_settled, is_solved

    @lazy
    def _room(self) -> Array:
        y = self.point.y
        return self.f.space.xp.minimum(y - self.program.low, self.program.high - y)

    @lazy
    def margin(self) -> Array:
        """How far each row is from changing sides, in multiples of what round-off could move it."""
        f, local, program, xp = self.f, self.point.local, self.program, self.f.space.xp
        margin = xp.where(f.is_on, self._room, f.side * local.gaps)
        margin = xp.where(f.is_soft | ~program.is_live, xp.full_like(margin, xp.inf), margin)
        share = f.space.eps**policy.KINK_POWER
        largest = program.lanes.norm(self.v, local.gradient) * self.inverse.condition
        blur = share * (program.lanes.spread(largest, margin) + program.offset) + self._least
        if bool(xp.any(xp.abs(margin) <= blur)):
            # One large entry must not blur the others, so each is measured.
            blur = xp.minimum(blur, share * self._sensitivity() + self._least)
        return margin / (blur + f.space.tiny)

    def _sensitivity(self) -> Array:
        """How far a change of all data by its own size would move each y, or a held row's gap."""
        f, xp, point, saddle = self.f, self.f.space.xp, self.point, self.point.saddle

        def typical(samples: Array) -> Array:
            return xp.sqrt(xp.mean(samples * samples, axis=0, keepdims=True))

        x, y, _ = f.split(self.v * f.domain.noise(policy.BLUR_SAMPLES, 2))
        gaps = typical(saddle.push(x)) + self.program.offset
        forces = xp.abs(point.local.gradient) + typical(saddle.curve(x)) + typical(saddle.pull(y))
        shaken = f.join(forces, f.on * gaps) * f.domain.noise(policy.BLUR_SAMPLES, 3)
        dx, dy, _ = f.split(self.system.near(shaken))
        return xp.where(f.is_on, typical(dy) + xp.abs(point.y), gaps + typical(saddle.push(dx)))

    @lazy
    def better_side(self) -> Array:
        f, program, y, gaps = self.f, self.program, self.point.y, self.point.local.gaps
        lanes, xp = program.lanes, program.space.xp
        beyond = f.on * (program.number(y > program.high) - program.number(y < program.low))
        side = xp.where(self.margin < -policy.FLIP_SHARE, beyond, self._side)
        if not bool(xp.any(self._is_ajar)):
            return side
        # Rows that contradict each other drive y along their gaps, until one meets its limit.
        time = (xp.where(gaps > 0, program.high, program.low) - f.split(self._start).y) / gaps
        time = xp.where(self._is_ajar, xp.abs(time), xp.full_like(time, xp.inf))
        is_first = xp.isfinite(time) & (time <= policy.MARGIN * lanes.spread(lanes.least(time), y))
        released = xp.where(is_first, xp.sign(gaps), self._side)
        return lanes.select(lanes.any(self._is_ajar), released, side)
