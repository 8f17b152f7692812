"""A whole run in lockstep. It raises nothing: each problem ends with its own `Code`."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from xpdiff._accuracy.on_face import question_on
from xpdiff._accuracy.task import Task
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._linalg.inverse import Method
from xpdiff._lockstep import inverses
from xpdiff._lockstep.approach import Approached, Points, approach
from xpdiff._lockstep.faces import Faces
from xpdiff._lockstep.lanes import Lanes
from xpdiff._lockstep.rounds import Code, Judged, judge


class Settled(NamedTuple):
    """x has no seeds. `error` is that of `value`, or of x if no derivative was asked for."""

    code: Array
    x: Array
    value: Arrays
    error: Array
    steps: Array
    rounds: Array


class _State(NamedTuple):
    is_open: Array
    judged: Judged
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

    def settle(self) -> Settled:
        """From any start."""
        return _Run(self).settle()

    def stay(self) -> Settled:
        """Take no step."""
        lanes = Lanes(self.task.equation.space)
        code = lanes.choose(self.is_invalid, float(Code.INVALID), float(Code.CONVERGED))
        return Settled(code, self.task.x0, {}, lanes.zero, lanes.zero, lanes.zero)

    def judge(self, *, is_fixed: bool = False) -> Settled:
        """From an x0 that is x*, or if it `is_fixed`, that stands in for x*."""
        run = _Run(self)
        judged = run.judge(run.start, ~self.is_invalid, is_fixed)
        return run.close(judged, run.lanes.zero)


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
        self.invert = inverses.choose(lanes, sample, asked.method, task.precondition)

    def settle(self) -> Settled:
        task, lanes = self.task, self.lanes
        usual = policy.MOST_TRACED_STEPS if lanes.space.is_traced else policy.MOST_BATCHED_STEPS
        most = task.max_steps or usual
        advance = self.faces.approach if self.faces else partial(approach, lanes, self.points)
        # One round solves a quadratic.
        is_solved = task.equation.is_quadratic and not self.faces

        def attempt(old: _State, count: Any) -> _State:
            near = Approached(~old.is_open, old.judged.x, old.steps)
            if not is_solved:
                near = advance(self.invert, near, old.tolerance, most, self._watch)
            is_near = old.is_open if is_solved else old.is_open & near.is_near
            is_spent = (near.steps >= most) & bool(task.max_steps)
            code = lanes.choose(is_spent, float(Code.SPENT), float(Code.LOST))
            judged = self.judge(self.start._replace(code=code, x=near.x), is_near, False)
            # The approach may have ended too far off for rounds, which share one Hessian.
            is_open = (judged.code == Code.STALLED) & (count + 1 < policy.MOST_ATTEMPTS)
            return _State(
                is_open & (not is_solved), judged, near.steps, old.tolerance * policy.RETRY
            )

        self._watch(lanes.zero, self.start.x)
        tolerance = min(policy.APPROACH_AIM * math.sqrt(task.rtol), policy.LOOSEST_APPROACH)
        first = _State(~self._asked.is_invalid, self.start, lanes.zero, lanes.zero + tolerance)
        last = lanes.loop(attempt, first)
        return self.close(last.judged, last.steps + last.judged.rounds)

    def judge(self, start: Judged, is_open: Array, is_fixed: bool) -> Judged:
        task, lanes = self.task, self.lanes
        polishes = self._asked.polishes
        rounds = partial(
            judge, is_open=is_open, rtol=task.rtol, is_fixed=is_fixed, polishes=polishes
        )
        if not self.faces:
            return rounds(lanes, self.points, self.invert, task.question, start)
        face = self.faces.at(start.x)
        on_face = start._replace(x=face.support.take(start.x))
        question = question_on(face, task.question)
        judged = rounds(lanes, Points(face.objective()), self.invert, question, on_face)
        confirmed = self.faces.confirm(face, judged, is_fixed)
        return confirmed._replace(x=start.x) if is_fixed else confirmed

    def close(self, judged: Judged, steps: Array) -> Settled:
        code = self.lanes.choose(self._asked.is_invalid, float(Code.INVALID), judged.code)
        if self.task.watch and self.task.question:
            self.task.watch.derivative(int(self.lanes.xp.max(judged.rounds)), judged.value.copy)
        return Settled(code, judged.x[0, ...], judged.value, judged.error, steps, judged.rounds)

    def _watch(self, steps: Array, x: Array) -> None:
        if self.task.watch:
            self.task.watch.solve(int(self.lanes.xp.max(steps)), x[0, ...])
