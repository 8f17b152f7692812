"""Rounds in lockstep: each corrects x and the derivative, and the change that it makes judges them.

Each round starts a few last bits away from the one before, so that it samples round-off too.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._linalg.jacobian import Sum, flatten
from xpdiff._lockstep.approach import Points
from xpdiff._lockstep.inverses import Inverter
from xpdiff._lockstep.lanes import Lanes
from xpdiff._problem.questions import Question


class Code(IntEnum):
    """How a problem's run ended. From `SINGULAR` on, its result means nothing."""

    CONVERGED = 0
    KINK = 1
    STALLED = 2
    SPENT = 3
    SINGULAR = 4
    LOST = 5
    INVALID = 6


class Judged(NamedTuple):
    """`error` is that of `value`, or of x if that is empty. `reach` is x's last step."""

    code: Array
    x: Array
    value: Arrays
    error: Array
    reach: Array
    rounds: Array


class _State(NamedTuple):
    """`risk` is the chance that the latest rounds agree as well as they do by luck."""

    is_open: Array
    judged: Judged
    probe: Array
    w: Array
    risk: Array
    least_excess: Array
    idle: Array
    quiet: Array


def judge(
    lanes: Lanes,
    points: Points,
    invert: Inverter,
    question: Question | None,
    start: Judged,
    is_open: Array,
    rtol: float,
    is_fixed: bool,
    polishes: bool,
) -> Judged:
    """Refine where `is_open`, from an x near x*. If it `is_fixed`, x stays as it is."""
    space, xp, equation, eps = lanes.space, lanes.xp, points.equation, lanes.space.eps
    hessian = points.at(start.x).jacobian
    inverse = invert(hessian, True)
    x_rtol, round_off = min(rtol, policy.LOOSEST_X), eps * inverse.condition
    is_definite = round_off < policy.CHOLESKY_LIMIT
    # Nearer to singular than this, only a penalty that proves it can vouch for a unique x*.
    is_clear = round_off < policy.SUSPECT_CONDITION
    if hessian.is_convex and not lanes.is_everywhere(is_clear):
        exact = Sum(hessian.domain, [(c, p) for c, p in flatten(hessian) if p.is_diagonal])
        is_clear = is_clear | (lanes.least(exact.diagonal()[None, ...]) > 0)
    can_drown = inverse.condition >= policy.ZERO_CONDITION / eps**0.5
    reduction = lanes.zero + max(policy.ROUND_REDUCTION * rtol**0.5, eps)
    phases = 1e3 * space.noise(equation.shape)

    def step(old: _State, count: Any) -> _State:
        point, earlier = points.at(old.probe), old.judged
        goal = lanes.choose(old.is_open, reduction, 1.0)
        nudge = 1 + policy.NUDGE_BITS * eps * xp.sin((count + 1) * phases)
        x, length, is_solved = old.probe, lanes.zero, ~lanes.none
        if not is_fixed:
            move = inverse.solve(point.jacobian, point.residual[None, ...], goal)
            x, length, is_solved = x - move.w, lanes.norm(move.w), move.condition < xp.inf
        size = lanes.norm(x)
        w, value, change, magnitude = old.w, earlier.value, length, size
        if question:
            left = question.rhs(point)
            if not (isinstance(count, int) and not count):
                left = left + question.operator(point).apply(w)
            found = inverse.solve(question.operator(point), left, goal)
            w, is_solved = nudge * (w - found.w), is_solved & (found.condition < xp.inf)
            value = question.read(point, w)
            change = lanes.norm(*(value[name] - earlier.value[name] for name in value))
            magnitude = lanes.norm(*value.values())
        excess = xp.maximum(
            lanes.ratio(change, rtol * magnitude), lanes.ratio(length, x_rtol * size)
        )
        # One sample falls under a share s of the true spread with a chance below s. A sum that
        # cancels keeps so few bits that it may not change at all.
        chance = lanes.choose((change == 0) & (magnitude > 0), policy.LEAST_LUCK, 2 * excess)
        risk = old.risk * lanes.clip(chance, 0.0, policy.MOST_LUCK)
        risk = lanes.choose(2 * excess <= 1, risk, 1.0)
        # A value that only ever changes by about its own size, with x at rest, is a zero.
        is_at_rest = length <= policy.TRUSTED_BITS * xp.maximum(round_off, eps + lanes.zero) * size
        is_noise = is_at_rest & ~can_drown & (magnitude <= change * eps**policy.ZERO_POWER)
        quiet = lanes.choose(is_noise, old.quiet + 1, 0.0)
        is_done = is_solved & ((risk <= policy.NOISE_RISK) | (quiet > policy.IDLE_ROUNDS))
        idle = lanes.choose(excess < policy.GAIN * old.least_excess, 0.0, old.idle + 1)
        is_finite = xp.isfinite(change + magnitude + length + size)
        code = lanes.choose(is_done & is_clear, float(Code.CONVERGED), float(Code.STALLED))
        code = lanes.choose(is_finite, code, float(Code.LOST))
        error = xp.maximum(change, lanes.clip(round_off, eps, rtol / 2) * magnitude)
        if polishes:
            ahead = length * lanes.clip(length / earlier.reach, 0.0, 1.0)
            is_done = is_done & (
                (ahead <= policy.POLISH * eps**0.5 * size) | is_at_rest | (idle > 0)
            )
        return _State(
            ~is_done
            & is_finite
            & (idle < policy.NOISE_SAMPLES)
            & (count < policy.MOST_COMMON_STEPS),
            Judged(code, x, value, error, length, earlier.rounds + 1),
            x if is_fixed else nudge * x,
            w,
            risk,
            lanes.choose(excess < old.least_excess, excess, old.least_excess),
            idle,
            quiet,
        )

    seeds, zero = next(iter(start.value.values()), start.x).shape[0], lanes.zero
    w = space.zeros((seeds, *start.x.shape[1:]))
    first = _State(is_open & is_definite, start, start.x, w, 1 + zero, zero + xp.inf, zero, zero)
    judged = lanes.loop(step, first).judged
    code = lanes.choose(is_open & ~is_definite, float(Code.SINGULAR), judged.code)
    return judged._replace(code=code)
