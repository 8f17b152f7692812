"""Picks how a program's saddle-point matrices are inverted, from their size and structure."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xpdiff._constrained.program import Program
from xpdiff._core import policy
from xpdiff._core.arrays import Array, to_host
from xpdiff._linalg.factors import positive
from xpdiff._linalg.jacobian import Sum
from xpdiff._linalg.saddle import PairMap, Saddle
from xpdiff._linalg.sparse_saddle import Parts
from xpdiff._lockstep.cg import conjugate_gradients
from xpdiff._lockstep.choice import penalty
from xpdiff._lockstep.factors import factorise


class Damped(NamedTuple):
    """`shift` is what H needed to become definite along the rows that hold x, or 0."""

    apply: PairMap
    stiffness: Array
    shift: Array


def invert(
    program: Program, saddle: Saddle, softness: Array, is_on: Array, careful: bool
) -> Damped:
    """`softness` is D. Rows that are not on get no multiplier."""
    size, factors = program.domain.size, program.factors

    def stiffness(damping: float) -> Array:
        return (program.number(is_on) / (softness + damping))[0, ...]

    if size > policy.ALWAYS_DENSE_SADDLE:
        if all(factors.matrix(K) is not None for K in saddle.blocks):
            parts = factors.sort(saddle.hessian)
            if not parts.opaque or size > policy.MOST_OPAQUE_SADDLE:
                return _sparse(program, saddle, parts, stiffness, careful)
        elif size > policy.MOST_DENSE_SADDLE:
            return _iterative(program, saddle, stiffness(program.space.eps**policy.SOFT_POWER))
    found = _dense(program, saddle, stiffness(program.space.eps**policy.DUAL_POWER))
    if careful and size + softness.shape[-1] <= policy.MOST_DIRECT_SIZE:
        return found._replace(apply=_least_norm(saddle, softness, is_on, found.shift))
    return found


def _dense(program: Program, saddle: Saddle, stiffness: Array) -> Damped:
    lanes, eps, shift = program.lanes, program.space.eps, program.lanes.zero
    for _ in range(policy.MOST_SHIFTS):
        matrix = saddle.condensed(stiffness, program.each_x(shift + eps**policy.PRIMAL_POWER))
        found = factorise(lanes, matrix, policy.PIVOT_BITS * eps)
        if bool(lanes.xp.all(found.is_definite)):
            break
        # No shift helps a matrix that is not finite.
        is_short = ~found.is_definite & lanes.xp.isfinite(matrix.domain.total(matrix.diagonal()))
        if not bool(lanes.xp.any(is_short)):
            break
        longer = lanes.clip(policy.SHIFT_GROWTH * shift, policy.FIRST_SHIFT, math.inf)
        shift = lanes.choose(is_short, longer, shift)
    return Damped(saddle.by_elimination(stiffness, found.solve), stiffness, shift)


def _least_norm(saddle: Saddle, softness: Array, is_on: Array, shift: Array) -> PairMap:
    """The pseudo-inverse of one problem's whole matrix. It resolves nearly parallel rows."""
    space, xp, size = saddle.domain.space, saddle.domain.space.xp, saddle.domain.size
    eye, scale = space.eye(size), space.asarray(is_on) / xp.sqrt(1 + softness)
    rows, corner = saddle.push(eye) * scale, space.eye(scale.shape[-1]) * softness * scale**2
    top = xp.concat([saddle.curve(eye) + shift * eye, rows], axis=1)
    whole = xp.concat([top, xp.concat([rows.mT, -corner], axis=1)], axis=0)
    # An eigenvalue is the square of an angle between rows, so it needs all the digits there are.
    values, vectors = np.linalg.eigh(
        np.nan_to_num(to_host(whole).astype(float), posinf=0, neginf=0)
    )
    least = max(policy.FLAT_BITS * np.finfo(float).eps, (policy.VALUE_BITS * space.eps) ** 2)
    inverse = np.where(abs(values) > least * abs(values).max(), 1 / values, 0)

    def apply(first: Array, second: Array) -> tuple[Array, Array]:
        rhs = to_host(xp.concat([first, scale * second], axis=-1))
        both = space.asarray((rhs @ vectors * inverse) @ vectors.T)
        return both[..., :size], scale * both[..., size:]

    return apply


def _iterative(program: Program, saddle: Saddle, stiffness: Array) -> Damped:
    """For rows that are known only by their products."""
    matrix = saddle.condensed(stiffness, program.space.eps**policy.PRIMAL_POWER)
    inverse = 1 / positive(matrix.diagonal())
    solve = partial(_by_cg, program, matrix.apply, lambda v: inverse * v, policy.SOFT_REDUCTION)
    return Damped(saddle.by_elimination(stiffness, solve), stiffness, program.lanes.zero)


def _by_cg(program: Program, product: Any, precondition: Any, cut: float, rhs: Array) -> Array:
    lanes, most = program.lanes, policy.CG_BUDGET[0]
    goal = lanes.zero + max(cut, policy.VALUE_BITS * lanes.space.eps)
    return conjugate_gradients(lanes, product, precondition, rhs, goal, most_steps=most).w


def _sparse(
    program: Program, saddle: Saddle, parts: Parts, stiffen: Callable[[float], Array], careful: bool
) -> Damped:
    """The factors are doubles. With no pivoting, the two dampings must not both be small."""
    space, xp = program.space, program.space.xp
    forms = Sum(saddle.domain, parts.forms).diagonal()
    least = float(xp.min((penalty(saddle.hessian) + forms) * saddle.unit**2))
    damping = min(
        max(policy.DAMPING_PRODUCT / max(least, 1e-300), policy.LEAST_DAMPING), policy.MOST_DAMPING
    )
    primal = max(
        policy.DAMPING_PRODUCT / damping * (least < policy.MOST_DAMPING), policy.LEAST_DAMPING
    )
    primal = min(primal, policy.MOST_PRIMAL_DAMPING)
    if careful:
        damping = primal = policy.PIVOTED_DAMPING
    # Elimination multiplies the round-off of products by the stiffness.
    stiffness, shift = stiffen(space.eps**policy.DUAL_POWER if parts.opaque else damping), 0.0
    for _ in range(policy.MOST_SHIFTS):
        if near := program.factors.invert(saddle, parts, stiffness, primal + shift, careful):
            break
        shift = policy.SHIFT_GROWTH * shift or policy.FIRST_SHIFT
    else:
        return Damped(lambda a, b: (xp.nan * a, xp.nan * b), stiffness, program.lanes.zero + shift)
    if parts.opaque:
        near = _with_opaque(program, saddle, parts, stiffness, near, primal + shift)
    return Damped(near, stiffness, program.lanes.zero + shift)


def _with_opaque(
    program: Program, saddle: Saddle, parts: Parts, stiffness: Array, near: PairMap, shift: float
) -> PairMap:
    """CG makes up for all that `near`, which has only a diagonal for some parts, leaves out."""
    opaque = Sum(saddle.domain, parts.opaque)
    diagonal = opaque.diagonal()

    def product(v: Array) -> Array:
        return saddle.curve(v) + shift * v + saddle.pull(stiffness * saddle.push(v))

    def apply(first: Array, second: Array) -> tuple[Array, Array]:
        v, y = near(first, second)
        x = saddle.to_x(v)
        left = saddle.from_gradient(diagonal * x - opaque.apply(x))
        more = _by_cg(
            program, product, lambda r: near(r, 0 * second)[0], policy.OPAQUE_REDUCTION, left
        )
        return v + more, y + stiffness * saddle.push(more)

    return apply
