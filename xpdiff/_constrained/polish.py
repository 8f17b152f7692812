"""From a guess to the face that x* lies on, and on that face to `rtol`."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

from xpdiff._constrained.conditions import Conditions, Lifted, Point
from xpdiff._constrained.interior import Guess
from xpdiff._constrained.program import Program
from xpdiff._constrained.system import System
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.lazy import lazy
from xpdiff._linalg.operator import Selection
from xpdiff._lockstep.approach import Points
from xpdiff._lockstep.rounds import Code, Goal, Judged, judge
from xpdiff._lockstep.run import Settled
from xpdiff._problem.equation import Linearisation
from xpdiff._problem.questions import Forward, Question


@dataclass(frozen=True)
class Asked:
    """`blank` has the shapes of the answer. A `fixed` x stands in for x*."""

    question: Question | None
    blank: Arrays
    rtol: float
    careful: bool
    fixed: Array | None = None


def polish(
    program: Program, guess: Guess, asked: Asked, is_open: Array, most_faces: int
) -> Settled:
    """Rows whose signs are wrong change sides, until none does."""
    lanes, xp = program.lanes, program.space.xp
    for faces_left in reversed(range(most_faces)):
        face = Face(program, guess, asked.careful, is_open)
        changes = lanes.inner(*[program.number(face.better_side != guess.side)] * 2)
        is_hopeful = (
            is_open & face.has_settled & (changes <= 2 + policy.MOST_CHANGES * guess.side.shape[-1])
        )
        if not (faces_left and bool(xp.any(is_hopeful & (changes > 0)))):
            break
        guess = guess._replace(side=lanes.select(is_hopeful, face.better_side, guess.side))
    return face.answer(asked, is_open & face.is_solved & (changes == 0))


class Face:
    """The solution on one face, by Newton's method from a guess.

    Attributes:
        has_settled: Whether the steps came to rest.
        is_solved: Whether the face's equations hold there. They may contradict each other.
    """

    def __init__(self, program: Program, guess: Guess, careful: bool, is_open: Array) -> None:
        self._program, self._lanes, self._xp = program, program.lanes, program.space.xp
        self._careful, self._guess, lanes, eps = careful, guess, program.lanes, program.space.eps
        # The derivative in a weight of zero needs the sign of its row.
        gaps = program.units.join([each.gaps(guess.x) for each in program.rows])
        side = self._xp.where(program.is_live, guess.side, self._xp.sign(gaps))
        self.f = f = Conditions(program, side)
        v = anchor = f.start(guess)
        self.system, last = System(f.at(v[0, ...]), careful), lanes.zero + self._xp.inf
        self.has_settled = is_solved = lanes.none
        for _ in range(policy.MOST_POLISH_STEPS):
            point, size = f.at(v[0, ...]), lanes.norm(v)
            cut, floor = lanes.choose(is_open, eps ** (0.75 if f.is_quadratic else 0.5), 1.0), eps**policy.FLAT_POWER * size
            found = self.system.solve(floor, point.jacobian, point.residual[None, ...], cut)
            v, length = v - found.w, lanes.norm(found.w)
            # On the way to zero, no step is short beside v.
            is_short = length <= eps ** (0.25 if f.is_quadratic else 0.5) * self._xp.maximum(size, lanes.norm(anchor))
            is_solved = lanes.select(is_open, found.condition < self._xp.inf, is_solved)
            self.has_settled = self.has_settled | (
                is_open & (is_short | (f.is_quadratic & ~is_solved))
            )
            is_open, last = is_open & ~self.has_settled & (length < last), length
            if not bool(self._xp.any(is_open)):
                break
            is_stale = is_open & (lanes.norm(v - anchor) > policy.STALE_FACE * size)
            if not f.is_quadratic and bool(self._xp.any(is_stale)):
                anchor = lanes.select(is_stale, v, anchor)
                self.system = System(f.at(anchor[0, ...]), careful)
        self.v, self.point = v, f.at(v[0, ...])
        self.inverse, x = self.system.inverse(), f.split(v).x
        self._least = eps**policy.LEAST_BLUR_POWER * lanes.spread(lanes.norm(f.start(guess)), x)
        # A multiplier that has run off must not excuse a gap.
        allowed = eps**policy.FLAT_POWER * (lanes.spread(lanes.norm(x), x) + program.offset)
        self._is_open_gap = f.is_active & ~(
            self._xp.abs(self.point.local.gaps) <= allowed + self._least
        )
        is_outside = f.is_soft & ~(self._room(self.point.y) > 0)
        # Nor must an x that has run off along a flat direction excuse a slope.
        reach = lanes.norm(program.flat(guess.x), f.split(f.start(guess)).y) + program.length
        self.has_settled = self.has_settled & (eps**0.25 * lanes.norm(x) <= reach)
        self.is_solved = self.has_settled & is_solved & ~lanes.any(self._is_open_gap | is_outside)

    def _room(self, y: Array) -> Array:
        return self._xp.minimum(y - self._program.low, self._program.high - y)

    @lazy
    def _margin(self) -> Array:
        """How far each row is from changing sides, in multiples of what round-off could move it."""
        f, point, lanes, xp = self.f, self.point, self._lanes, self._xp
        margin = xp.where(f.is_on, self._room(point.y), f.side * point.local.gaps)
        is_idle = f.is_soft | ~self._program.is_live
        margin = xp.where(is_idle, xp.full_like(margin, xp.inf), margin)
        share = f.space.eps**policy.KINK_POWER
        largest = lanes.norm(self.v, point.local.gradient) * self.inverse.condition
        blur = share * (lanes.spread(largest, margin) + self._program.offset) + self._least
        if bool(xp.any(xp.abs(margin) <= blur)):
            # One large entry must not blur the others, so each is measured.
            blur = xp.minimum(blur, share * self._sensitivity() + self._least)
        return margin / (blur + f.space.tiny)

    def _sensitivity(self) -> Array:
        """How far a change of all data by its own size would move each y, or each held row's gap."""
        f, xp, saddle, program = self.f, self._xp, self.point.saddle, self._program

        def typical(samples: Array) -> Array:
            return xp.sqrt(xp.mean(samples * samples, axis=0, keepdims=True))

        x, y, _ = f.split(self.v * f.domain.noise(policy.BLUR_SAMPLES, 2))
        gaps = typical(saddle.push(x)) + program.offset
        forces = (
            xp.abs(self.point.local.gradient) + typical(saddle.curve(x)) + typical(saddle.pull(y))
        )
        shaken = f.join(forces, f.on * gaps) * f.domain.noise(policy.BLUR_SAMPLES, 3)
        dx, dy, _ = f.split(self.system.near(shaken))
        return xp.where(
            f.is_on, typical(dy) + xp.abs(self.point.y), gaps + typical(saddle.push(dx))
        )

    @lazy
    def better_side(self) -> Array:
        f, xp, lanes, program, y = self.f, self._xp, self._lanes, self._program, self.point.y
        is_wrong = self._margin < -policy.FLIP_SHARE
        side = f.on * (program.number(y > program.high) - program.number(y < program.low))
        side = xp.where(is_wrong, side, self._guess.side)
        # Rows that contradict each other drive y along their gaps, until the first meets its limit.
        gaps, start = self.point.local.gaps, f.split(f.start(self._guess)).y
        time = (xp.where(gaps > 0, program.high, program.low) - start) / gaps
        time = xp.where(self._is_open_gap, xp.abs(time), xp.full_like(time, xp.inf))
        is_first = xp.isfinite(time) & (
            time <= lanes.spread(lanes.least(time), time) * policy.MARGIN
        )
        return lanes.select(
            lanes.any(self._is_open_gap), xp.where(is_first, xp.sign(gaps), self._guess.side), side
        )

    def answer(self, asked: Asked, is_found: Array) -> Settled:
        """Where the face is not `found`, the code is `LOST`."""
        f, lanes, xp, v, zero = self.f, self._lanes, self._xp, self.v, self._lanes.zero
        if asked.fixed is not None:
            v = f.join(self._program.flat(asked.fixed[None, ...]), *f.split(v)[1:])
        question = Lifted(f, self._solve, self._is_free()).ask(asked.question)
        first = asked.blank if asked.question else {"x": f.primal(v)}
        start = Judged(zero + float(Code.LOST), v, first, zero, zero, zero)
        goal = Goal(question, asked.rtol, asked.fixed is not None, False, False)
        judged = judge(lanes, Points(f), self.inverse, goal, start, is_found, zero + f.space.eps)
        code, value = judged.code, judged.value
        end = f.at(judged.x[0, ...])
        if not (asked.careful or self._program.maps or asked.fixed is not None):
            left = lanes.norm(end.residual[None, ...]) / (policy.HIDDEN_BITS * f.space.eps)
            is_blurred = self.system.has_crawled | (left > lanes.norm(v, end.local.gradient))
            is_blurred = is_blurred & self.system.is_singular & (code == 0)
            code = lanes.choose(is_blurred, float(Code.STALLED), code)
        # The rounds accept a value within its own error only if it is a zero.
        is_kept = (code != 0) | (judged.error < asked.rtol * lanes.norm(*value.values()))
        value = lanes.select(is_kept, value, {name: 0 * part for name, part in value.items()})
        if asked.question:
            is_kinked = self._is_torn(asked.question, question)
            code = lanes.choose(is_kinked & (code <= Code.STALLED), float(Code.KINK), code)
        null = f.split(self.system.null).x
        is_flat = self.system.is_singular & (
            lanes.norm(null) > f.space.eps**policy.FLAT_SHARE_POWER
        )
        code = lanes.choose(
            is_found & (is_flat | ~self.system.is_definite), float(Code.SINGULAR), code
        )
        x = self._snapped(end, f.primal(judged.x) if asked.question else value["x"])
        x, residual = x if asked.fixed is None else asked.fixed[None, ...], self._residual(end)
        if asked.question:
            # It factorises again, so it comes last.
            code = lanes.choose(self._is_at_kink(code == 0), float(Code.KINK), code)
        y = xp.minimum(xp.maximum(f.on * end.y, self._program.low), self._program.high)
        duals = self._program.units.split(self._program.units.row_unit * y)
        shown = [y for each, y in zip(self._program.rows, duals, strict=True) if each.has_duals]
        value, error = value if asked.question else {}, lanes.choose(is_kept, judged.error, 0.0)
        return Settled(code, x, value, error, zero, judged.rounds, (), shown, residual)

    def _residual(self, end: Point) -> Array:
        """In the user's units."""
        units, (top, bottom, _) = self._program.units, self.f.split(end.residual[None, ...])
        return self._lanes.norm(self.f.to_pull(top), bottom / units.row_unit)

    def _solve(self, point: Linearisation, rhs: Array) -> Array:
        lanes, eps, w = self._lanes, self.f.space.eps, 0 * rhs
        floor = eps**policy.FLAT_POWER * lanes.norm(rhs)
        for _ in range(2):
            left = rhs + point.jacobian.apply(w)
            w = w - self.system.solve(floor, point.jacobian, left, lanes.zero + eps**0.5).w
        return w

    def _bounds(self) -> list[tuple[Array, Array]]:
        """The entries of x that each block holds at its offsets, and those."""
        active, found = (
            self._program.units.split(self.f.on * self._program.number(self.f.is_active)),
            [],
        )
        for each, on in zip(self._program.rows, active, strict=True):
            if isinstance(each.K, Selection):
                found.append((each.K.transpose(on) > 0, each.K.transpose(each.offset)))
        return found

    def _snapped(self, end: Point, x: Array) -> Array:
        """Zeros and bounds hold exactly."""
        for each in end.envelopes[:1]:
            x = each.shrinkage.x[None, ...]
        for is_held, bound in self._bounds():
            x = self._xp.where(is_held, bound, x)
        return x

    def _is_free(self) -> Array:
        f, program, lanes = self.f, self._program, self._lanes
        count = lanes.inner(f.on, program.number(f.is_active))
        is_vertex = (count >= program.domain.size) & ~self.system.is_singular
        start = program.each_x(is_vertex)[None, ...] | (program.domain.zeros() > 0)
        is_held = reduce(or_, (mask for mask, _ in self._bounds()), start)
        return f.lift(program.number(is_held)) == 0

    def _is_torn(self, given: Question, question: Question) -> Array:
        """Whether u moves redundant rows apart. Then some must let go, and which depends on its sign."""
        f, lanes, program, xp = self.f, self._lanes, self._program, self._xp
        if not (
            bool(xp.any(self.system.is_singular)) and any(each.varies for each in program.rows)
        ):
            return lanes.none
        null, share = f.split(self.system.null).y, f.space.eps**policy.FLAT_SHARE_POWER
        if isinstance(given, Forward):
            moves = f.split(question.rhs(self.point)).y
            apart = xp.sum(null * moves, axis=-1, keepdims=True)
            return self.system.is_singular & (lanes.norm(apart) > share * lanes.norm(moves))
        # No u that moves equalities apart has a solution, so any split among them will do.
        can_let_go = lanes.any(
            (xp.abs(null) > share) & (xp.isfinite(program.low) | xp.isfinite(program.high))
        )
        x = 0 * f.split(self.v).x
        apart, usual = (
            self.point.mixed_transpose(f.join(x, y)) for y in (null, f.split(f.domain.noise()).y)
        )
        is_apart = (lanes.norm(apart[name]) > share * lanes.norm(usual[name]) for name in apart)
        return self.system.is_singular & can_let_go & reduce(or_, is_apart)

    def _is_at_kink(self, is_asked: Array) -> Array:
        """A row that could take either side is a kink, unless the firm ones hold its gap at zero."""
        f, lanes, program, xp = self.f, self._lanes, self._program, self._xp
        is_undecided, eps = self._margin <= 1, f.space.eps
        is_kinked = is_asked & lanes.any(is_undecided)
        if bool(xp.any(is_kinked)) and not any(each.varies for each in program.rows):
            firm = Conditions(program, xp.where(is_undecided, xp.ones_like(f.side), f.side))
            probe = firm.lift(program.domain.noise() / program.units.unit)
            point, cut = firm.at(self.v[0, ...]), lanes.zero + eps**0.75
            w = System(point, self._careful).solve(cut, point.jacobian, probe, cut).w
            gaps = xp.abs(point.saddle.push(firm.split(w).x))
            is_kinked = is_kinked & lanes.any(is_undecided & (gaps > eps**0.5))
        for end in self.point.envelopes:
            probe, z = program.domain.noise(), end.x + end.equation.step * end.equation.pull
            nudge = eps**policy.MAP_KINK_POWER * program.domain.noise(seed=1)[0, ...]
            nudge = nudge * (
                xp.abs(z)
                + xp.abs(z - end.shrinkage.x)
                + eps * program.each_x(lanes.norm(z[None, ...]))
            )
            ends = (end.equation.at(end.x + sign * nudge) for sign in (1, -1))
            first, second = (each.shrinkage.along_z(probe) for each in ends)
            is_kinked = is_kinked | (is_asked & (lanes.norm(first - second) > eps**0.25))
        return is_kinked
