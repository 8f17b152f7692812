"""Newton's steps in lockstep, from the start to where each problem is close to quadratic."""

from collections.abc import Callable
from typing import Any, NamedTuple

from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._lockstep.choice import is_dear
from xpdiff._lockstep.factors import Reused, blank_root, solve_reusing
from xpdiff._lockstep.inverse import Inverter
from xpdiff._lockstep.lanes import Lanes
from xpdiff._problem.equation import Equation, Linearisation


class Points:
    """An equation at iterates that have one seed. Loops carry arrays, so points are looked up."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self._recent: list[tuple[Array, Linearisation]] = []

    def at(self, x: Array) -> Linearisation:
        # What a traced loop computes is valid only inside it.
        if self.equation.space.is_traced:
            return self.equation.at(x[0, ...])
        point = next((p for seen, p in self._recent if seen is x), None) or self.equation.at(
            x[0, ...]
        )
        self._recent = [(x, point), *[pair for pair in self._recent if pair[0] is not x][:1]]
        return point

    def gradient(self, x: Array) -> Array:
        return self.at(x).residual[None, ...]


def is_futile(lanes: Lanes, point: Linearisation, move: Array, is_short: Array) -> Array:
    """Where x `is_short` against Newton's `move`, whether that gains no more than round-off could.

    No relative test can settle x* = 0. Only a built-in f is known to have no offset, which would
    spoil it as a scale.
    """
    if point.equation.convexity < 0 or lanes.is_everywhere(~is_short):
        return lanes.none
    xp, eps = lanes.xp, lanes.space.eps
    fall = xp.abs(lanes.inner(point.residual[None, ...], move))
    if lanes.is_everywhere(fall > eps):
        return lanes.none
    return (
        is_short
        & (fall <= eps)
        & (fall <= (policy.TRUSTED_BITS * eps) ** 2 * xp.abs(point.value()))
    )


class Approached(NamedTuple):
    is_near: Array
    x: Array
    steps: Array


class _Search(NamedTuple):
    is_open: Array
    is_found: Array
    t: Array
    low: Array
    high: Array
    x: Array
    gradient: Array
    value: Array
    slope: Array


class _State(NamedTuple):
    is_open: Array
    is_near: Array
    x: Array
    gradient: Array
    value: Array
    duals: list[Array]
    kept: list[Reused]
    steps: Array
    length: Array
    forcing: Array


def approach(
    lanes: Lanes,
    points: Points,
    invert: Inverter,
    start: Approached,
    tolerance: Array,
    most_steps: int,
    watch: Callable[[Array, Array], None],
) -> Approached:
    """Go on, where `start` is not near, until a step should be under this share of x."""
    xp, eps = lanes.xp, lanes.space.eps

    def step(old: _State, count: Any) -> _State:
        point = points.at(old.x)
        model = point.jacobian.steered(dual[0, ...] for dual in old.duals)
        forcing = lanes.choose(old.is_open, old.forcing, 1.0)
        left, kept = forcing, old.kept
        if kept:
            direction, *kept = solve_reusing(lanes, model, -old.gradient, forcing, *kept)
        else:
            inverse = invert(model, False)
            direction = inverse.solve(model, -old.gradient, forcing).w
            left = lanes.zero if inverse.is_exact else forcing
        full, end = lanes.norm(direction), old.x + direction
        # Over a few last bits, the gradient is round-off and a search could not follow it.
        reach = lanes.norm(old.x)
        is_tiny = full <= policy.SUSPECT_STEP * reach
        is_tiny = is_tiny | is_futile(lanes, point, direction, reach <= policy.ZERO_REACH * full)
        found = _search(lanes, points, old, direction, end, is_tiny)
        duals = old.duals and [d[None, ...] for d in model.next_duals(points.at(end).jacobian)]
        length, size = found.t * full, lanes.norm(found.x)
        misfit = lanes.choose(is_tiny, 0.0, xp.abs(found.slope))
        shrinkage = xp.maximum(2 * misfit, left)
        if duals:
            # The misfit says little of a step on another Hessian, so go by the last two lengths.
            shrinkage = xp.maximum(shrinkage, lanes.clip(length / old.length, 0.0, 1.0))
        fits = found.is_found & (found.t == 1) & (misfit < policy.TRUSTED_MISFIT)
        is_short = is_tiny | (full <= tolerance * size)
        is_stalled = is_short & (length > policy.SLOW_SHRINKAGE * old.length)
        is_near = (fits & (length * shrinkage <= tolerance * size)) | is_stalled
        enough = policy.GAIN * tolerance * size / (length * shrinkage)
        steps, is_moving = old.steps + 1, found.is_found & ~is_near
        new = _State(
            is_moving & (steps < most_steps),
            is_near,
            found.x,
            found.gradient,
            found.value,
            duals,
            kept,
            steps,
            length,
            lanes.clip(
                xp.maximum(shrinkage * shrinkage, enough), forcing * forcing, policy.FIRST_FORCING
            ),
        )
        # No relative accuracy can be reached on the way to x* = 0, so it is tried.
        is_elsewhere = ~(size < eps**0.5 * length)
        if not lanes.is_everywhere(is_elsewhere):
            new = new._replace(x=lanes.select(is_elsewhere, new.x, 0 * new.x))
            new = new._replace(is_open=new.is_open & is_elsewhere, is_near=is_near | ~is_elsewhere)
        watch(steps, new.x)
        return new

    point, zero = points.at(start.x), lanes.zero
    first = _State(
        ~start.is_near & (start.steps < most_steps),
        start.is_near,
        start.x,
        point.residual[None, ...],
        _height(point, zero),
        [dual[None, ...] for dual in point.jacobian.next_duals(point.jacobian)],
        [Reused(~lanes.none, blank_root(lanes, point.equation.size))]
        if is_dear(point.jacobian, invert)
        else [],
        start.steps,
        zero + xp.inf,
        zero + policy.FIRST_FORCING,
    )
    last = lanes.loop(step, first)
    return Approached(last.is_near, last.x, last.steps)


def _height(point: Linearisation, zero: Array) -> Array:
    """f, where it is needed: along a convex line, the slopes say all."""
    return zero if point.equation.convexity >= 0 else point.value()


def _search(
    lanes: Lanes, points: Points, start: _State, direction: Array, end: Array, is_tiny: Array
) -> _Search:
    """Find where the slope along `direction` has flattened, and f has not risen."""
    xp, fall = lanes.xp, -lanes.inner(start.gradient, direction)
    ceiling = start.value + policy.VALUE_BITS * lanes.space.eps * xp.abs(start.value)
    steepest, rising = policy.FLAT_SLOPES

    def trial(old: _Search, count: Any) -> _Search:
        is_first = isinstance(count, int) and not count
        x = end if is_first else start.x + lanes.times(old.t, direction)
        point = points.at(x)
        gradient, value = point.residual[None, ...], _height(point, lanes.zero)
        slope = lanes.inner(gradient, direction) / fall
        is_lower = (value <= ceiling) & (slope <= rising)
        # Across a kink no slope is flat, so a narrow bracket settles for its near end.
        is_narrow = old.high - old.t <= policy.NARROWEST_BRACKET * old.t
        is_found = (is_lower & ((slope >= steepest) | is_narrow)) | is_tiny
        found = _Search(lanes.none, is_found, old.t, old.low, old.high, x, gradient, value, slope)
        if lanes.is_everywhere(is_found):
            return found
        low, high = lanes.choose(is_lower, old.t, old.low), lanes.choose(is_lower, old.high, old.t)
        share = lanes.choose(low > 0, 0.5, lanes.clip(1 / (1 + slope), *policy.BACKTRACK))
        t = lanes.choose(xp.isinf(high), policy.STEP_GROWTH[1] * old.t, low + share * (high - low))
        is_open = ~is_found & (fall > 0) & (count < policy.MOST_LOCKSTEP_TRIALS)
        return found._replace(
            is_open=is_open, t=lanes.choose(is_open, t, old.t), low=low, high=high
        )

    zero = lanes.zero
    first = _Search(
        start.is_open,
        lanes.none,
        1 + zero,
        zero,
        zero + xp.inf,
        start.x,
        start.gradient,
        zero,
        zero,
    )
    return lanes.loop(trial, first)
