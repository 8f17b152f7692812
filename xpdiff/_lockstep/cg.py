"""Preconditioned conjugate gradients in lockstep."""

from typing import Any, NamedTuple

from xpdiff._core import policy
from xpdiff._core.arrays import Array, Map
from xpdiff._lockstep.lanes import Lanes


class Solved(NamedTuple):
    """`condition` estimates that of M H, and is infinite where no solution was reached."""

    w: Array
    condition: Array


class _State(NamedTuple):
    """`weakness` is the trace of the inverse Lanczos matrix, which `ratio` extends step by step."""

    is_open: Array
    is_curved: Array
    w: Array
    residual: Array
    direction: Array
    energy: Array
    ratio: Array
    weakness: Array
    stiffest: Array


def conjugate_gradients(
    lanes: Lanes,
    product: Map,
    precondition: Map,
    rhs: Array,
    reduction: Array,
    *,
    most_steps: int,
    known_condition: Array | None = None,
) -> Solved:
    """Cut the residual by `reduction`. A `known_condition` makes it bound the error too."""
    xp, eps = lanes.xp, lanes.space.eps
    # Unit size keeps the squared norms within range.
    size = lanes.norm(rhs)
    unit = rhs / lanes.spread(lanes.choose(size > 0, size, 1.0), rhs)
    smoothed = precondition(unit)
    first = lanes.inner(unit, smoothed)

    def goal(condition: Array) -> Array:
        share = reduction
        if known_condition is not None:
            worst = xp.maximum(condition, known_condition)
            share = lanes.clip(policy.CAREFUL_SHARE / worst, eps, reduction)
        return first * share * share

    def step(old: _State, count: Any) -> _State:
        image = product(old.direction)
        stiffness = lanes.inner(old.direction, image) / old.energy
        stiffest = lanes.choose(old.is_open, xp.maximum(old.stiffest, stiffness), old.stiffest)
        is_live = old.is_open & (stiffness > eps * stiffest)
        length = lanes.choose(is_live, 1 / stiffness, 0.0)
        residual = old.residual - lanes.times(length, image)
        smoothed = precondition(residual)
        energy = lanes.inner(residual, smoothed)
        growth = lanes.choose(is_live, energy / old.energy, 0.0)
        weakness = old.weakness + length * old.ratio
        return _State(
            is_live & (energy > goal(stiffest * weakness)) & (count + 1 < most_steps),
            old.is_curved & (is_live | ~old.is_open),
            old.w + lanes.times(length, old.direction),
            residual,
            smoothed + lanes.times(growth, old.direction),
            energy,
            1 + growth * old.ratio,
            weakness,
            stiffest,
        )

    zero, is_open = lanes.zero, (first > 0) & (reduction < 1)
    start = _State(is_open, ~lanes.none, 0 * unit, unit, smoothed, first, 1 + zero, zero, zero)
    end = lanes.loop(step, start, masks=False)
    condition = end.stiffest * end.weakness
    is_solved = end.is_curved & (end.energy <= goal(condition)) & (first >= 0)
    # With no curvature along the very first direction, that direction is the best step there is.
    w = lanes.select(end.is_curved | (end.weakness > 0), end.w, smoothed)
    return Solved(lanes.times(size, w), lanes.choose(is_solved, condition, xp.inf))
