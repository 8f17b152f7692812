"""Non-smooth problems in lockstep: proximal steps pick a face, and Newton's steps cross it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg.factors import positive
from xpdiff._lockstep.approach import Approached, Points
from xpdiff._lockstep.inverse import Inverter
from xpdiff._lockstep.lanes import Lanes
from xpdiff._lockstep.rounds import Code, Judged
from xpdiff._problem.face import MaskedFace
from xpdiff._problem.proximal import Shrinkage


class _Trial(NamedTuple):
    is_open: Array
    t: Array
    x: Array


class _State(NamedTuple):
    is_open: Array
    at: Approached


class Faces:
    """Proximal steps at one x have a length for each coordinate, from the curvature there."""

    def __init__(self, lanes: Lanes, points: Points) -> None:
        assert points.equation.prox is not None
        self._lanes, self._points, self._prox = lanes, points, points.equation.prox

    def _lengths(self, x: Array) -> Array:
        domain = self._points.equation.domain
        diagonal = self._points.at(x).jacobian.diagonal() + domain.zeros()
        return 1 / self._prox.metric(positive(diagonal, domain.axes))[None, ...]

    def _shrink(self, x: Array, gradient: Array, lengths: Array) -> Shrinkage:
        return self._prox.at((x - lengths * gradient)[0, ...], lengths[0, ...])

    def at(self, x: Array) -> MaskedFace:
        """The face that a proximal step from x lands on."""
        shrinkage = self._shrink(x, self._points.gradient(x), self._lengths(x))
        return MaskedFace(self._points.equation, shrinkage)

    def _height(self, x: Array) -> Array:
        penalty = self._points.equation.domain.total(self._prox.entries(x[0, ...]))
        return self._points.at(x).value() + penalty

    def _backtrack(self, is_open: Array, x: Array, attempt: Callable[[Array], Any]) -> _Trial:
        """Shorten t from 1 until `attempt` says that the x which it gives will do."""
        lanes = self._lanes

        def trial(old: _Trial, count: Any) -> _Trial:
            moved, will_do = attempt(old.t)
            t = lanes.choose(will_do, old.t, old.t * policy.FACE_BACKTRACK)
            is_open = ~will_do & (count < policy.MOST_LOCKSTEP_TRIALS)
            return _Trial(is_open, t, lanes.select(will_do, moved, x))

        return lanes.loop(trial, _Trial(is_open, 1 + lanes.zero, x))

    def approach(
        self,
        invert: Inverter,
        start: Approached,
        tolerance: Array,
        most_steps: int,
        watch: Callable[[Array, Array], None],
    ) -> Approached:
        lanes, points, xp = self._lanes, self._points, self._lanes.xp

        def step(old: _State, count: Any) -> _State:
            x = old.at.x
            gradient, lengths = points.gradient(x), self._lengths(x)
            is_sound = xp.isfinite(lanes.norm(gradient))

            def descend(t: Array) -> tuple[Array, Array]:
                y = self._shrink(x, gradient, lanes.times(t, lengths)).x[None, ...]
                curved = t * lanes.inner(points.gradient(y) - gradient, y - x)
                return y, curved <= lanes.inner(y - x, (y - x) / lengths)

            t = self._backtrack(old.is_open & is_sound, x, descend).t
            face = MaskedFace(points.equation, self._shrink(x, gradient, lanes.times(t, lengths)))
            y, point = face.shrinkage.x[None, ...], face.objective().at(face.start)
            forcing = lanes.choose(old.is_open, policy.PLAIN_REDUCTION, 1.0)
            hessian, pull = point.jacobian, point.residual[None, ...]
            direction = -face.support.take(invert(hessian, False).solve(hessian, pull, forcing).w)
            height = self._height(y)
            ceiling = height + policy.VALUE_BITS * lanes.space.eps * xp.abs(height)

            def cross(t: Array) -> tuple[Array, Array]:
                end = face.shrinkage.confine(y + lanes.times(t, direction))
                return end, self._height(end) <= ceiling

            end = self._backtrack(old.is_open & is_sound, y, cross).x
            # A step that was shortened, or met an edge, says nothing of the distance left.
            is_near = lanes.norm(direction, (y - x) / lanes.spread(t, x)) <= tolerance * lanes.norm(
                end
            )
            steps = old.at.steps + 1
            watch(steps, end)
            return _State(
                is_sound & ~is_near & (steps < most_steps), Approached(is_near, end, steps)
            )

        return lanes.loop(step, _State(~start.is_near & (start.steps < most_steps), start)).at

    def confirm(self, face: MaskedFace, judged: Judged, is_fixed: bool) -> Judged:
        """Bring a result back from its face, and check that a proximal step leaves it there."""
        lanes, xp, eps = self._lanes, self._lanes.xp, self._lanes.space.eps
        x = face.shrinkage.confine(face.whole_x(judged.x))
        gradient, lengths = self._points.gradient(x), self._lengths(x)
        again = self._shrink(x, gradient, lengths)
        scale = xp.abs(x) + lengths * xp.abs(gradient)
        blur = lanes.spread(judged.reach + eps**policy.KINK_POWER * lanes.norm(x), x)
        is_undecided = again.margin() <= blur + eps**policy.KINK_POWER * scale
        # Only a derivative can have a kink.
        is_kinked = lanes.any(is_undecided) if judged.value else lanes.none
        code = lanes.choose(is_kinked, float(Code.KINK), float(Code.CONVERGED))
        if not is_fixed:
            has_moved = (again.free != face.shrinkage.free) & ~is_undecided
            has_moved = has_moved | (xp.abs(x - face.whole_x(judged.x)) > blur)
            has_moved = has_moved | (~again.free & ~is_undecided & (again.x != x))
            code = lanes.choose(lanes.any(has_moved), float(Code.STALLED), code)
        return judged._replace(code=lanes.choose(judged.code == 0, code, judged.code), x=x)
