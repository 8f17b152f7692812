"""A whole run in lockstep. It raises nothing: each problem ends with its own `Code`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from xpdiff._accuracy.on_face import question_on
from xpdiff._accuracy.task import Task
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._linalg.inverse import Method
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._lockstep import choice
from xpdiff._lockstep.approach import Approached, Points, approach
from xpdiff._lockstep.faces import Faces
from xpdiff._lockstep.factors import Root, blank_root
from xpdiff._lockstep.inverse import Inverter
from xpdiff._lockstep.lanes import Lanes
from xpdiff._lockstep.roots import RootFinder
from xpdiff._lockstep.rounds import Code, Goal, Judged, judge
from xpdiff._lockstep.unsymmetric import Systems


class Settled(NamedTuple):
    """x has no seeds. `error` is that of `value`, or of x if no derivative was asked for.

    `roots` has the Hessian's factor, if it is dear enough to keep for a later derivative. A
    program has `duals`, and its own `residual`.
    """

    code: Array
    x: Array
    value: Arrays
    error: Array
    steps: Array
    rounds: Array
    roots: Sequence[Root] = ()
    duals: Sequence[Array] = ()
    residual: Array = None


class _State(NamedTuple):
    is_open: Array
    judged: Judged
    roots: list[Root]
    steps: Array
    tolerance: Array


@dataclass(frozen=True)
class Lockstep:
    """Runs a task, whose derivative has the shapes of `blank`, on the problems that are valid."""

    task: Task
    blank: Arrays
    is_invalid: Array
    method: Method = "auto"
    polishes: bool = False
    roots: Sequence[Root] = ()

    def settle(self) -> Settled:
        """From any start."""
        return _Run(self).settle()

    def draw_near(self) -> Approached:
        """Only Newton's steps, as far as they are cheap and this precision carries."""
        run, zero = _Run(self), self.task.equation.space.zeros(self.is_invalid.shape)
        start, most = Approached(self.is_invalid, run.start.x, zero), policy.MOST_ROUGH_STEPS
        return approach(
            run.lanes, run.points, run.invert, start, zero + policy.ROUGH_APPROACH, most, run._watch
        )

    def stay(self) -> Settled:
        """Take no step."""
        lanes = Lanes(self.task.equation.space)
        code = lanes.choose(self.is_invalid, float(Code.INVALID), float(Code.CONVERGED))
        return Settled(code, self.task.x0, {}, lanes.zero, lanes.zero, lanes.zero)

    def judge(self, *, is_fixed: bool = False) -> Settled:
        """From an x0 that is x*, or if it `is_fixed`, that stands in for x*."""
        run = _Run(self)
        judged, _ = run.judge(run.start, ~self.is_invalid, run.lanes.zero, is_fixed)
        return run.close(judged, run.lanes.zero)


def is_solved_directly(task: Task, method: Method) -> bool:
    is_small = task.equation.size <= policy.ALWAYS_DIRECT_SIZE
    return method == "direct" or (method == "auto" and is_small and not task.precondition)


class _Run:
    def __init__(self, asked: Lockstep) -> None:
        self.task = task = asked.task
        self.lanes = lanes = Lanes(task.equation.space)
        self.points, self._asked = Points(task.equation), asked
        x, zero = task.x0[None, ...], lanes.zero
        self.start = Judged(zero + float(Code.LOST), x, asked.blank, zero, zero, zero)
        self.faces = Faces(lanes, self.points) if task.equation.prox else None
        sample = self.points.at(x).jacobian
        if self.faces:
            face = self.faces.at(x)
            sample = face.objective().at(face.start).jacobian
        self.invert = self._choose(sample)
        self._keeps = not self.faces and choice.is_dear(sample, self.invert)

    def _choose(self, sample: Jacobian) -> Inverter:
        task, method, equation = self.task, self._asked.method, self.task.equation
        if equation.is_symmetric:
            return choice.choose(self.lanes, sample, method, task.precondition)
        # A map has its limit along a flat direction too, and a cotangent shows if it sees one.
        must_be_regular = not (task.question.may_be_flat if task.question else equation.is_map)
        is_direct = is_solved_directly(task, method)
        return Systems(
            self.lanes,
            is_direct,
            equation.is_map,
            task.is_iterated,
            must_be_regular,
            task.precondition,
        )

    def _most_steps(self) -> int:
        if self.task.is_iterated:
            return policy.MOST_FIRST_ORDER_STEPS
        # A face may change by one coordinate a step.
        is_long = self.lanes.space.is_traced or self.faces or isinstance(self.invert, Systems)
        return policy.MOST_TRACED_STEPS if is_long else policy.MOST_BATCHED_STEPS

    def _approach(self, start: Approached, tolerance: Array, most: int) -> Approached:
        if isinstance(self.invert, Systems):
            return RootFinder(self.invert, self.points, start, tolerance, most, self._watch).find()
        advance = self.faces.approach if self.faces else partial(approach, self.lanes, self.points)
        return advance(self.invert, start, tolerance, most, self._watch)

    def settle(self) -> Settled:
        task, lanes = self.task, self.lanes
        most = task.max_steps or self._most_steps()
        # One round solves a quadratic.
        is_solved = task.equation.is_quadratic and not self.faces

        def attempt(old: _State, count: Any) -> _State:
            near = Approached(~old.is_open, old.judged.x, old.steps)
            if not is_solved:
                near = self._approach(near, old.tolerance, most)
            is_near = old.is_open if is_solved else old.is_open & near.is_near
            is_spent = (near.steps >= most) & bool(task.max_steps)
            code = lanes.choose(is_spent, float(Code.SPENT), float(Code.LOST))
            start = self.start._replace(code=code, x=near.x)
            judged, roots = self.judge(start, is_near, old.tolerance, False)
            # The approach may have ended too far off for rounds, which share one Hessian.
            is_open = (judged.code == float(Code.STALLED)) & (count + 1 < policy.MOST_ATTEMPTS)
            tolerance = old.tolerance * policy.RETRY
            return _State(is_open & (not is_solved), judged, roots, near.steps, tolerance)

        self._watch(lanes.zero, self.start.x)
        tolerance = min(policy.APPROACH_AIM * math.sqrt(task.rtol), policy.LOOSEST_APPROACH)
        if task.question and not self.faces:
            # A round with a derivative costs more than the step that spares it.
            tolerance = max(
                self._goal(False).aim(lanes.space.eps), policy.VALUE_BITS * lanes.space.eps
            )
        roots = [blank_root(lanes, task.equation.size)] if self._keeps else []
        first = _State(
            ~self._asked.is_invalid,
            self.start,
            roots,
            lanes.zero,
            lanes.zero + (1.0 if is_solved else tolerance),
        )
        last = lanes.loop(attempt, first)
        return self.close(last.judged, last.steps + last.judged.rounds)._replace(roots=last.roots)

    def _goal(self, is_fixed: bool) -> Goal:
        task, by_digit = self.task, isinstance(self.invert, Systems) and self.invert.only_iterates
        return Goal(task.question, task.rtol, is_fixed, self._asked.polishes, by_digit)

    def judge(
        self, start: Judged, is_open: Array, distance: Array, is_fixed: bool
    ) -> tuple[Judged, list[Root]]:
        lanes, points, goal = self.lanes, self.points, self._goal(is_fixed)
        if not self.faces:
            given = [choice.of_root(lanes, root) for root in self._asked.roots]
            inverse = given[0] if given else self.invert(points.at(start.x).jacobian, True)
            judged = judge(lanes, points, inverse, goal, start, is_open, distance)
            return judged, [*inverse.roots] if self._keeps else []
        face = self.faces.at(start.x)
        points, on_face = Points(face.objective()), start._replace(x=face.support.take(start.x))
        goal = goal._replace(question=question_on(face, goal.question))
        inverse = self.invert(points.at(on_face.x).jacobian, True)
        judged = judge(lanes, points, inverse, goal, on_face, is_open, distance)
        confirmed = self.faces.confirm(face, judged, is_fixed)
        return confirmed._replace(x=start.x) if is_fixed else confirmed, []

    def close(self, judged: Judged, steps: Array) -> Settled:
        code = self.lanes.choose(self._asked.is_invalid, float(Code.INVALID), judged.code)
        if self.task.watch and self.task.question:
            self.task.watch.derivative(int(self.lanes.xp.max(judged.rounds)), judged.value.copy)
        return Settled(code, judged.x[0, ...], judged.value, judged.error, steps, judged.rounds)

    def _watch(self, steps: Array, x: Array) -> None:
        if self.task.watch:
            self.task.watch.solve(int(self.lanes.xp.max(steps)), x[0, ...])
