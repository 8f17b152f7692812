"""One program, with a second and careful try, and with the cause named if it has no solution."""

import math

import numpy as np

from xpdiff._accuracy.task import (
    Guess,
    Status,
    Task,
    Verdict,
    non_finite_message,
    size,
)
from xpdiff._constrained.interior import Path
from xpdiff._constrained.program import Local, Program
from xpdiff._constrained.run import Attempt, settle, unconfirmed
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Shape, to_host
from xpdiff._core.errors import InfeasibleError, SolveError, UnboundedError
from xpdiff._lockstep.rounds import Code

_MOST_NAMED = 8
_NOT_UNIQUE = (
    "The minimiser is not unique: f is flat, or curves down, along a direction that the active "
    "constraints leave free. So it has no derivative. Add a penalty, such as Ridge, or pass "
    "smoothing=."
)
_NOT_FOUND = (
    "No minimiser was found: the steps stopped gaining before they met the optimality conditions. "
    "The problem may be unbounded, or so ill-conditioned that it needs float64 or a penalty, such "
    "as Ridge. If f is not convex or has a domain, start from an x0 inside the constraints."
)
_STATUSES: dict[Code, Status] = {
    Code.CONVERGED: "converged",
    Code.KINK: "kink",
    Code.STALLED: "precision stall",
    Code.SPENT: "budget spent",
    Code.SINGULAR: "singular Hessian",
}


def solve_program(task: Task, frozen: bool) -> Verdict:
    equation, space, question = task.equation, task.equation.space, task.question
    point, valid = equation.at(task.x0), space.zeros(()) > 0
    if not math.isfinite(space.norm(point.residual)):
        raise SolveError(non_finite_message(at_start=True))
    blank = question.blank(point) if question else {}
    first = attempt = settle(task, blank, valid, is_fixed=frozen)
    is_spent = bool(first.path and task.max_steps and first.path.state.steps >= task.max_steps)
    if int(first.found.code) == Code.LOST and not is_spent:
        _refuse_infeasible(first.program, task.x0)
    if int(first.found.code) > Code.KINK and not is_spent:
        second = settle(task, blank, valid, is_fixed=frozen, careful=True)
        attempt = second if second.found.code <= first.found.code else first
    found, code = attempt.found, Code(int(attempt.found.code))
    if code == Code.LOST:
        assert first.path is not None
        if not is_spent:
            _refuse_unbounded(first)
        if not (is_spent or first.path.has_been_near):
            raise SolveError(_NOT_FOUND)
        found, code = unconfirmed(task, blank, first), Code.SPENT if is_spent else Code.STALLED
        found = found._replace(error=found.error + math.inf)
    if code == Code.SINGULAR and question:
        raise SolveError(_NOT_UNIQUE)
    end = equation.at(found.x)
    end.optimality, end.duals, error = float(found.residual), found.duals, float(found.error)
    value = found.value if question else {"x": found.x}
    guess = Guess(end, None, value, int(found.steps), int(found.rounds))
    zero_within = None if size(space, value) else error
    return Verdict(guess, guess, error, _STATUSES[code], True, zero_within)


def _refuse_infeasible(program: Program, x0: Array) -> None:
    """The multipliers of the least violation are Farkas's proof, and show the rows at fault."""
    elastic, xp, eps = program.elastic(), program.space.xp, program.space.eps
    path = Path(elastic, 0 * x0, policy.MOST_PATH_STEPS)
    path.follow(eps, ~program.lanes.none)
    x, y = path.state.x, path.state.y
    local, is_named = Local(elastic, elastic.smooth, x, y), xp.abs(y) > eps**policy.FAULT_POWER
    y = y * program.number(is_named)
    violation, norm = program.space.dot(y, local.gaps), program.space.norm
    scale = program.space.dot(xp.abs(y), program.offset) + norm(x) * norm(y)
    is_balanced = norm(local.saddle.pull(y)) <= eps**policy.FAULT_POWER * max(norm(y), 1.0)
    if violation > eps**policy.FLAT_POWER * scale and is_balanced:
        masks = map(to_host, program.units.split(is_named[0, ...]))
        faults = [
            _rows(each.label, m) for each, m in zip(program.rows, masks, strict=True) if m.any()
        ]
        raise InfeasibleError(
            f"The problem is infeasible: no x satisfies {' together with '.join(faults)}."
        )


def _rows(label: str, mask: Array) -> str:
    return label if mask.size == 1 else f"{label} at {_listed(mask)}"


def _listed(mask: Array) -> str:
    places: list[Shape] = [tuple(each) for each in np.argwhere(mask).tolist()]
    shown = ", ".join(str(list(place)) for place in places[:_MOST_NAMED])
    return shown + f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)


def _refuse_unbounded(attempt: Attempt) -> None:
    """The last step is a ray, if no constraint bars it and the objective still falls far along it."""
    program, path = attempt.program, attempt.path
    assert path is not None
    space, xp, (x, y, ray) = (
        program.space,
        program.space.xp,
        (path.state.x, path.state.y, path.state.move),
    )
    if program.smooth.convexity > 0 or program.maps or not (length := space.norm(ray)) > 0:
        return
    far = Local(program, program.smooth, x + policy.RAY_STEPS * ray, y)
    gaps, share = far.saddle.push(ray), space.eps**policy.FAULT_POWER
    limits = xp.where(gaps > 0, program.high, program.low)
    is_barred = xp.isinf(limits) & (xp.abs(gaps) > share * length)
    slope = space.dot(far.gradient, ray) + space.dot(
        xp.where(xp.isinf(limits), 0 * gaps, limits), gaps
    )
    if bool(xp.any(is_barred)) or not slope <= 0 or length < policy.SHORT_STEP * space.norm(x):
        return
    grows = to_host(xp.abs(program.units.to_x(ray)) / program.units.unit)[0]
    labels = " nor ".join(dict.fromkeys(each.label for each in program.rows))
    raise UnboundedError(
        f"The problem is unbounded: f keeps falling as x grows at {_listed(grows > share * grows.max())}"
        f", and {'neither ' if ' nor ' in labels else ''}{labels} "
        f"{'bars' if ' nor ' in labels else 'does not bar'} that direction. Add a bound or a penalty."
    )
