"""The three sweeps that make the paper's eight recursions, each for any `Rule`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from itertools import islice

from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._core.errors import SolveError
from xpdiff._iteration.first_order import Rule
from xpdiff._iteration.solver import LinearMethod
from xpdiff._iteration.supervisor import Supervisor, refuse_unstable
from xpdiff._problem.equation import Linearisation
from xpdiff._problem.proximal import Shrinkage
from xpdiff._problem.questions import Forward, Question, Reverse
from xpdiff._store.tape import Recording, Trajectory
from xpdiff._sweeps.job import Job


class Run(ABC):
    """A solve under way.

    Attributes:
        point: The linearisation at the latest iterate.
        residual: Its distance from the optimality condition.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.solver, self.steps = job, job.solver, 0
        self.point = job.equation.at(job.x0)
        self.residual = math.inf
        if job.watch:
            job.watch.solve(0, job.x0)

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Go on until `steps` steps have been taken in all."""

    @abstractmethod
    def linear(self) -> LinearMethod:
        """The same solver, for an inexact derivative at the latest iterate."""


class AdaptiveRun(Run):
    """A solver that reads values back to choose each step, and so has no exact derivative."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._stepper = job.solver._stepper(self.point)

    def advance(self, steps: int) -> None:
        for step in range(self.steps + 1, steps + 1):
            self._stepper.step()
            if self.job.watch:
                self.job.watch.solve(step, self._stepper.point.x)
        self.steps, self.point = steps, self._stepper.point
        self.residual = self.point.optimality

    def linear(self) -> LinearMethod:
        return self._stepper.linear()


class Descent(Run):
    """(GD) and (HB). No value is read back to the host within a stretch of steps."""

    def __init__(self, job: Job, supervisor: Supervisor) -> None:
        super().__init__(job)
        self.supervisor, self.solver, self.rule = supervisor, supervisor.solver, supervisor.rule
        self.state = self.rule.start(job.x0)

    def advance(self, steps: int) -> None:
        equation = self.job.equation
        self._sweep(range(self.steps + 1, steps + 1))
        self.steps, self.point = steps, equation.at(self.state[0])
        self.residual = self.point.optimality
        self.supervisor.check(self.state, steps, self.point, self.residual)

    def _sweep(self, steps: range) -> None:
        rule, equation, watch = self.rule, self.job.equation, self.job.watch
        for step in steps:
            self.state = rule.iterate(equation, self.state)
            if watch:
                watch.solve(step, self.state[0])

    def linear(self) -> LinearMethod:
        return LinearMethod(self.solver, self.rule.minimise_quadratic, self.rule)


class ExactForward(Descent):
    """(GD-F) and (HB-F): the same update, applied to a tangent beside the iterate."""

    def __init__(self, job: Job, supervisor: Supervisor, question: Forward) -> None:
        super().__init__(job, supervisor)
        self._question = question
        self._tangent = self.rule.start(question.zeros(self.point))
        if job.watch:
            job.watch.derivative(0, self._read)

    def _sweep(self, steps: range) -> None:
        rule, equation, watch = self.rule, self.job.equation, self.job.watch
        for step in steps:
            point = equation.at(rule.probe(self.state))
            moved = point.jacobian.apply(rule.probe(self._tangent)) + self._question.rhs(point)
            self.state = rule.advance(self.state, rule.descent(point.residual))
            self._tangent = rule.advance(self._tangent, rule.descent(moved))
            if equation.prox:
                shrinkage = equation.prox.at(self.state[0], rule.step)
                tangent = _push(shrinkage, self._question, self._tangent[0])
                self.state = (shrinkage.x, *self.state[1:])
                self._tangent = (tangent, *self._tangent[1:])
            if watch:
                watch.solve(step, self.state[0])
                watch.derivative(step, self._read)

    def _read(self) -> Arrays:
        return {"x": self._tangent[0]}

    def derivative(self) -> Arrays:
        rhs = self._question.rhs(self.point)
        _Frozen(self.rule, self._question, self.point, rhs).refuse_growth(
            self.job, self._tangent[0]
        )
        return self._read()


class ExactReverse(Descent):
    """(GD-R) and (HB-R): the transposed update, walking a tape backwards."""

    def __init__(
        self, job: Job, supervisor: Supervisor, question: Reverse, recording: Recording
    ) -> None:
        super().__init__(job, supervisor)
        self._question, self._recording = question, recording
        step = partial(self.rule.iterate, job.equation)
        observe = job.watch.solve if job.watch else lambda step, x: None
        # An automatic preconditioner is built anew, partly in single precision.
        slack = policy.PRECONDITIONER_SLACK * isinstance(supervisor.solver.preconditioner, str)
        space, settings = job.equation.space, supervisor.settings
        recording.begin(Trajectory(space, self.state, step, observe, settings, job.steps, slack))

    def _sweep(self, steps: range) -> None:
        self.state = self._recording.advance(steps.stop - 1)

    def derivative(self) -> Arrays:
        rule, equation, watch = self.rule, self.job.equation, self.job.watch
        r, u_bar = self._question.rhs(self.point), self._question.offset(self.point.x)
        adjoint = (r, *rule.start(equation.space.zeros(r.shape))[1:])
        if watch:
            watch.derivative(0, u_bar.copy)
        for step, state in enumerate(self._recording.backwards(), 1):
            point = equation.at(rule.probe(state))
            if equation.prox:
                z = rule.advance(state, rule.descent(point.residual))[0]
                shrinkage = equation.prox.at(z, rule.step)
                u_bar = add_by_name(u_bar, shrinkage.along_u_transpose(adjoint[0]))
                adjoint = (shrinkage.along_z(adjoint[0]), *adjoint[1:])
            gradient_bar = rule.descent(adjoint[0])
            if equation.varies:
                u_bar = add_by_name(u_bar, point.mixed_transpose(gradient_bar))
            adjoint = rule.retreat(adjoint, point.jacobian.T.apply(gradient_bar))
            if watch:
                watch.derivative(step, u_bar.copy)
        _refuse_growth(self.job, rule, self.point, r, adjoint[0])
        return u_bar


class InexactSweep:
    """The ordinary loop from zero on w ↦ H w + rhs, with H and B frozen at the last iterate.

    Forward, that is the paper's FI. In reverse, with Hᵀ, one Bᵀ at the end gives its RI at every
    finite step. A frozen proximal step is not symmetric, but both of its factors are, so its
    transpose is the same loop read one factor earlier.
    """

    def __init__(
        self, job: Job, question: Question, point: Linearisation, method: LinearMethod
    ) -> None:
        self._job, self._question, self._point, self._watch = job, question, point, job.watch
        self.method, self.steps = method, 0
        rhs = question.rhs(point)
        self._w = job.equation.space.zeros(rhs.shape)
        self._frozen = _Frozen(method.rule, question, point, rhs) if method.rule else None
        self._iterates = (
            self._frozen.iterates()
            if self._frozen
            else method.iterates(question.operator(point), rhs)
        )
        if job.watch:
            job.watch.derivative(0, self._read)

    def advance(self, steps: int) -> None:
        """Go on until `steps` steps have been taken in all, or the solver can gain no more."""
        for w in islice(self._iterates, steps - self.steps):
            self._w, self.steps = w, self.steps + 1
            if self._watch:
                self._watch.derivative(self.steps, self._read)

    def _read(self) -> Arrays:
        if self._frozen and self.steps:
            return self._frozen.read(self._w)
        return self._question.read(self._point, self._w)

    def derivative(self) -> Arrays:
        if self._frozen and self.steps:
            self._frozen.refuse_growth(self._job, self._frozen.through_prox(self._w))
        return self._read()


class _Frozen:
    """A rule's step, linearised at one point."""

    def __init__(self, rule: Rule, question: Question, point: Linearisation, rhs: Array) -> None:
        self._rule, self._question, self._point, self._rhs = rule, question, point, rhs
        prox = point.equation.prox
        self._shrinkage = (
            prox.at(point.x + rule.descent(point.residual), rule.step) if prox else None
        )

    def through_prox(self, w: Array) -> Array:
        return _push(self._shrinkage, self._question, w) if self._shrinkage else w

    def iterates(self) -> Iterator[Array]:
        frozen_prox = self.through_prox if self._shrinkage else None
        return self._rule.minimise_quadratic(
            self._question.operator(self._point), self._rhs, frozen_prox
        )

    def read(self, w: Array) -> Arrays:
        value = self._question.read(self._point, self.through_prox(w))
        if self._shrinkage and isinstance(self._question, Reverse):
            return add_by_name(value, self._shrinkage.along_u_transpose(w / -self._rule.step))
        return value

    def refuse_growth(self, job: Job, w: Array) -> None:
        rule, point = self._rule, self._point
        first = self.through_prox(rule.descent(self._rhs))
        latest = (
            self.through_prox(w + rule.descent(self._question.operator(point).apply(w) + self._rhs))
            - w
        )
        _refuse_growth(job, rule, point, first, latest)


def _push(shrinkage: Shrinkage, question: Question, dz: Array) -> Array:
    """The proximal map's derivative; only a forward question moves u as well."""
    moved = shrinkage.along_z(dz)
    return moved + shrinkage.along_u(question.du) if isinstance(question, Forward) else moved


def _refuse_growth(job: Job, rule: Rule, point: Linearisation, before: Array, after: Array) -> None:
    """A derivative can diverge while x does not, as when x starts at the answer."""
    if job.growths is not None:
        job.growths.append((before, after))
        return
    space = point.equation.space
    size = space.norm(after)
    if not size <= policy.SUSPECT_GROWTH * space.norm(before):
        refuse_unstable(rule, point)
    if not math.isfinite(size):
        raise SolveError(
            "The derivative reached non-finite values. The Hessian may have negative curvature "
            "at x, or a callable may return NaN: test it with check_problem."
        )
