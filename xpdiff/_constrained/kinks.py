"""The three ways in which a program's solution can have no derivative, though it is unique."""

from functools import reduce
from operator import or_

from xpdiff._constrained.conditions import Conditions
from xpdiff._constrained.face import Face
from xpdiff._constrained.system import System
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._problem.questions import Forward, Question


def is_torn(face: Face, question: Question) -> Array:
    """Whether u moves redundant rows apart. Which of them lets go then depends on the direction."""
    f, program, point, is_singular = face.f, face.program, face.point, face.system.is_singular
    lanes, xp, share = program.lanes, f.space.xp, f.space.eps**policy.FLAT_SHARE_POWER
    if not (bool(xp.any(is_singular)) and any(each.varies for each in program.rows)):
        return lanes.none
    x, null, _ = f.split(face.system.null)
    if isinstance(question, Forward):
        moves = f.split(question.rhs(point)).y
        apart = xp.sum(null * moves, axis=-1, keepdims=True)
        return is_singular & (lanes.norm(apart) > share * lanes.norm(moves))
    # No u that moves equalities apart has a solution, so any split among them will do.
    has_limit = xp.isfinite(program.low) | xp.isfinite(program.high)
    noise = f.split(f.domain.noise()).y
    torn, usual = (point.mixed_transpose(f.join(0 * x, y)) for y in (null, noise))
    is_apart = reduce(or_, (lanes.norm(torn[n]) > share * lanes.norm(usual[n]) for n in torn))
    return is_singular & lanes.any(has_limit & (xp.abs(null) > share)) & is_apart


def has_undecided_row(face: Face) -> Array:
    """A row that could take either side is a kink, unless the firm ones hold its gap at zero.

    This may factorise again, which outdates the face's own inverse.
    """
    program, is_undecided = face.program, face.margin <= 1
    lanes, xp, eps = program.lanes, program.space.xp, program.space.eps
    if not bool(xp.any(is_undecided)) or any(each.varies for each in program.rows):
        return lanes.any(is_undecided)
    firm = Conditions(program, xp.where(is_undecided, xp.ones_like(face.f.side), face.f.side))
    probe = firm.lift(program.domain.noise() / program.units.unit)
    point, cut = firm.at(face.v[0, ...]), lanes.zero + eps**0.75
    w = System(point, face.careful).solve(cut, point.jacobian, probe, cut).w
    return lanes.any(is_undecided & (xp.abs(point.saddle.push(firm.split(w).x)) > eps**0.5))


def has_kinked_map(face: Face) -> Array:
    """Whether a proximal map's derivative jumps within the round-off of its argument."""
    program, is_kinked = face.program, face.program.lanes.none
    lanes, xp, eps = program.lanes, program.space.xp, program.space.eps
    for end in face.point.envelopes:
        z = end.x + end.equation.step * end.equation.pull
        sizes = xp.abs(z) + xp.abs(z - end.shrinkage.x)
        sizes = sizes + eps * program.each_x(lanes.norm(z[None, ...]))
        nudge = eps**policy.MAP_KINK_POWER * sizes * program.domain.noise(seed=1)[0, ...]
        ends = (end.equation.at(end.x + sign * nudge).shrinkage for sign in (1, -1))
        first, second = (each.along_z(program.domain.noise()) for each in ends)
        is_kinked = is_kinked | (lanes.norm(first - second) > eps**0.25)
    return is_kinked
