"""Proofs that one program has no solution, each found by solving an easier one."""

import copy

import numpy as np

from xpdiff._constrained.interior import Path
from xpdiff._constrained.program import Local, Program
from xpdiff._core import policy
from xpdiff._core.arrays import Array, to_host
from xpdiff._core.errors import InfeasibleError, UnboundedError
from xpdiff._core.lazy import lazy
from xpdiff._linalg.jacobian import Diagonal, Jacobian
from xpdiff._linalg.jacobian import Sum as Hessians
from xpdiff._problem.equation import Linearisation, Objective
from xpdiff._problem.sum import Sum

_MOST_NAMED = 8


def refuse_infeasible(program: Program) -> None:
    """The multipliers of the least violation are Farkas's proof, and show the rows at fault."""
    elastic, space, xp = copy.copy(program), program.space, program.space.xp
    elastic.smooth, elastic.low = Sum(program.domain, []), -program.number(xp.isinf(program.low))
    elastic.high = program.number(xp.isinf(program.high))
    x, y = _solve(elastic)
    share = space.eps**policy.FAULT_POWER
    local, is_named = Local(elastic, elastic.smooth, x, y), xp.abs(y) > share
    is_proof = space.norm(local.saddle.pull(y)) <= share and space.norm(y) > policy.GAIN
    round_off = space.dot(xp.abs(y), program.offset) + space.norm(x) * space.norm(y)
    if is_proof and space.dot(y, local.gaps) > space.eps**policy.FLAT_POWER * round_off:
        masks = zip(program.rows, map(to_host, program.units.split(is_named[0, ...])), strict=True)
        faults = [f"{each.label}{_places(mask)}" for each, mask in masks if mask.any()]
        raise InfeasibleError(
            f"The problem is infeasible: no x satisfies {' together with '.join(faults)}."
        )


def refuse_unbounded(program: Program, path: Path) -> None:
    """A ray is a direction that no constraint bars, and far along which f still falls."""
    space, xp, x = program.space, program.space.xp, path.state.x
    if program.smooth.convexity > 0 or program.maps or not all(r.is_affine for r in program.rows):
        return
    ray, share = x, space.eps**policy.RAY_POWER
    if program.smooth.is_quadratic:
        x, ray = 0 * x, _steepest_ray(program)
    if not (length := space.norm(ray)) > 0:
        return
    far = Local(program, program.smooth, x + float(path.reach) / share / length * ray, path.state.y)
    gaps = far.saddle.push(ray)
    limits = xp.where(gaps > 0, program.high, program.low)
    costs = xp.where(xp.isinf(limits), xp.zeros_like(gaps), limits)
    is_barred = bool(xp.any(xp.isinf(limits) & (xp.abs(gaps) > share * length)))
    if not is_barred and space.dot(far.gradient, ray) + space.dot(costs, gaps) <= 0:
        grows = abs(to_host(ray)).reshape(program.domain.shape) > share * length
        labels = ", ".join(dict.fromkeys(each.label for each in program.rows))
        raise UnboundedError(
            f"The problem is unbounded: f keeps falling as x grows{_places(grows)}, and none of "
            f"the constraints bars that direction: {labels}. Add a bound or a penalty."
        )


def _solve(program: Program) -> tuple[Array, Array]:
    program.maps, program.barrier = [], 0 * program.barrier
    program.is_live = program.low < program.high
    path = Path(program, program.domain.zeros(), policy.MOST_PATH_STEPS)
    path.follow(program.space.eps, ~program.lanes.none)
    return path.state.x, path.state.y


def _steepest_ray(program: Program) -> Array:
    """Minus the gradient, projected on the directions that are flat and free; or zeros."""
    cone, space = copy.copy(program), program.space
    cone.rows, cone.length = [copy.copy(each) for each in program.rows], program.lanes.zero
    for each in cone.rows:
        each.offset = 0 * each.offset
    start = program.smooth.at(program.domain.zeros())
    cone.smooth = Sum(program.domain, [(1.0, _Stiffened(start, program.units.unit))])
    ray, slope = _solve(cone)[0], space.norm(program.units.from_gradient(start.residual))
    return ray if space.norm(ray) > space.eps**policy.FAULT_POWER * slope else 0 * ray


class _Stiffened(Objective):
    """A quadratic with far more of the curvature that it has, and a unit of it everywhere."""

    is_quadratic = True

    def __init__(self, start: Linearisation, unit: Array) -> None:
        super().__init__(domain := start.equation.domain)
        parts = [(domain.space.eps**-0.5, start.jacobian), (1.0, Diagonal(domain, unit**-2))]
        self.slope, self.hessian = start.residual, Hessians(domain, parts)

    def at(self, x: Array) -> Linearisation:
        return _Point(self, x)


class _Point(Linearisation):
    equation: _Stiffened

    @lazy
    def residual(self) -> Array:
        return self.equation.slope + self.jacobian.apply(self.x[None, ...])[0, ...]

    @lazy
    def jacobian(self) -> Jacobian:
        return self.equation.hessian


def _places(mask: Array) -> str:
    places = np.argwhere(mask).tolist()
    shown, more = ", ".join(map(str, places[:_MOST_NAMED])), len(places) - _MOST_NAMED
    return f" at {shown}{f' and {more} more' * (more > 0)}" if mask.size > 1 else ""
