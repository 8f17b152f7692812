"""Tests of a problem's derivatives against each other."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from xpdiff._api.bound import Bound
from xpdiff._api.request import Request
from xpdiff._core import policy
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff._core.trees import leaves
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Linearisation
from xpdiff._problem.own import given_functions, spelt
from xpdiff._sweeps.job import Outcome
from xpdiff.terms import Term

# A quantity as a function of the distance along a direction.
Path = Callable[[float], Array]


def check_problem(problem: Term, u: Any = None, x0: Any = None) -> None:
    """Test each term's derivatives by finite differences, and symmetry and adjoint identities.

    The tests run at points near `x0`, and skip callables that were not given. Of a batch, they
    take the first problem.

    Raises:
        ValueError: A derivative is wrong. The message names the callable and its term.
    """
    request = Request.take(problem, u, x0)
    bound = Bound(request.part(0) if request.batch else request).checked()
    with bound.space.active():
        for term in bound.problem._leaves():
            for seed in (0, 100):
                _Checks(term, bound.binding, bound.x0, seed).run()


def refuse_asymmetry(bound: Bound, outcome: Outcome, rtol: float | None = None) -> None:
    """Reverse mode takes H for its own transpose, which a hand-written `hvp` need not be."""
    if not (given_functions(bound.problem, "hvp") and bound.objective.is_symmetric):
        return
    space, point, best = bound.space, outcome.point, outcome.best
    v, w = (space.noise((1, *bound.objective.shape), seed) for seed in (0, 1))
    if best and best.w is not None and best.w.shape[1:] == v.shape[1:] and space.norm(best.w):
        # The adjoint leans along the weak directions, where an asymmetry does the most harm.
        w = space.xp.sum(best.w, axis=0, keepdims=True)
    pushed, pulled = point.jacobian.apply(w), point.jacobian.apply(v)
    gap = abs(space.dot(v, pushed) - space.dot(w, pulled))
    round_off = 100 * space.eps * space.norm(w) * space.norm(pulled)
    if gap > (rtol or policy.ASYMMETRY) * space.norm(pushed) + round_off:
        raise InputError(
            "`hvp` is not symmetric, as a Hessian must be, so reverse mode would be wrong. If "
            "`grad` is a field whose root you want, and no gradient, give it to xpdiff.root."
        )


class _Checks:
    def __init__(self, term: Term, binding: Binding, x0: Array, seed: int) -> None:
        self.term, self.binding, self.space, self.seed = term, binding, binding.space, seed
        self.objective = term._bind(binding)
        self.tolerance = 3 * self.space.eps ** (1 / 3)
        self.point = self._near(x0)
        self.v, self.w = self._direction(self.point.x), self._direction(self.point.x)

    def run(self) -> None:
        self._check_along_x()
        for name in self.binding.wanted if self.objective.varies else ():
            # One parameter at a time, so that a large one cannot hide another's fault.
            self._check_along_u(name, self._direction(self.binding.u[name]))

    def _has(self, *callables: str) -> bool:
        return self.objective.missing.isdisjoint(callables)

    def _direction(self, at: Array) -> Array:
        """A random move on the scale of each entry. Zeros move upwards, as weights must."""
        self.seed += 1
        xp, noise = self.space.xp, self.space.noise(tuple(at.shape), self.seed)
        return xp.where(at == 0, xp.abs(noise), at * noise)

    def _near(self, x0: Array) -> Linearisation:
        """A generic point: at a special one such as zero, a wrong derivative can look right."""
        start, direction = self.objective.at(x0), self._direction(x0)
        if not math.isfinite(size := self.space.norm(start.residual)):
            raise InputError(f"`grad` of {self.term!r} is not finite at x0.")
        for reach in (0.2, 1e-2, 1e-4, 1e-6):
            point = self.objective.at(x0 + reach * direction)
            if self.space.norm(point.residual) < 1e3 * (size or math.inf):
                return point
        return start

    def _check_along_x(self) -> None:
        point, v, w = self.point, self.v, self.w

        def moved(t: float) -> Linearisation:
            return self.objective.at(point.x + t * v)

        grad_gap = hvp_gap = 0.0
        if self._has("value"):
            grad_gap = self._gap_of_sum(point.residual * v, lambda t: moved(t).value())
        if self._has("hvp"):
            product = point.jacobian.apply(v[None, ...])[0, ...]
            hvp_gap = self._gap(product, lambda t: moved(t).residual)
        # A wrong gradient disagrees with both of its neighbours.
        suspect = "`grad`" if hvp_gap > self.tolerance else "`grad` or `value`"
        self._expect(grad_gap, suspect, "`grad` differs from finite differences of `value`")
        if self._has("hvp"):
            suspect = "`hvp`" if self._has("value") else "`grad` or `hvp`"
            self._expect(hvp_gap, suspect, "`hvp` differs from finite differences of `grad`")
        if self.objective.is_symmetric and self._has("hvp"):
            gap = self._adjoint_gap(product * w, point.jacobian.apply(w[None, ...]) * v)
            self._expect(gap, "`grad` or `hvp`", "`hvp` is not symmetric, as a Hessian must be")
        elif not self.objective.is_symmetric and self._has("vjp"):
            pulled, xp = point.jacobian.T.apply(w[None, ...]) * v, self.space.xp
            gap = self._gap_of_sum(pulled, lambda t: xp.sum(moved(t).residual * w))
            self._expect(gap, "`vjp`", "it differs from finite differences of `grad`")

    def _check_along_u(self, name: str, move: Array) -> None:
        point, u, w = self.point, self.binding.u, self.w
        label = next(leaf.label for leaf in leaves(self.binding.skeleton) if leaf.name == name)
        along = "" if label == "u" else f" along {label}"
        differs = f"it differs from finite differences{along} of"

        def moved(t: float) -> Linearisation:
            return self.term._bind(replace(self.binding, u=u | {name: u[name] + t * move})).at(
                point.x
            )

        def times_move(parts: Arrays) -> Array:
            return parts[name][0, ...] * move if name in parts else 0 * move

        if self._has("mixed"):
            du = {key: (move if key == name else 0 * u[key])[None, ...] for key in u}
            pushed = point.mixed(du)[0, ...]
            gap = self._gap(pushed, lambda t: moved(t).residual)
            self._expect(gap, "`mixed`", f"{differs} `grad`")
        if self._has("mixed_transpose"):
            pulled = times_move(point.mixed_transpose(w[None, ...]))
            if self._has("mixed"):
                gap, fault = self._adjoint_gap(pushed * w, pulled), f"it is no adjoint{along}"
            else:
                gap = self._gap_of_sum(pulled, lambda t: self.space.xp.sum(moved(t).residual * w))
                fault = f"{differs} `grad`"
            self._expect(gap, "`mixed_transpose`", fault)
        if self._has("value", "grad_u"):
            gap = self._gap_of_sum(times_move(point.grad_u()), lambda t: moved(t).value())
            self._expect(gap, "`grad_u`", f"{differs} `value`")

    def _gap_of_sum(self, parts: Array, path: Path) -> float:
        """A sum may be small by cancellation, so its parts set the scale."""
        return self._gap(self.space.xp.sum(parts), path, self.space.norm(parts))

    def _gap(self, claimed: Array, path: Path, scale: float = 0.0) -> float:
        """The relative distance of `claimed` from the slope of `path`, at the best step size."""
        norm, eps = self.space.norm, self.space.eps
        if not math.isfinite(scale := max(norm(claimed), scale)):
            return math.inf
        gaps, start = [], path(0.0)
        for h in (min(factor * eps ** (1 / 3), 0.05) for factor in (1, 0.03, 30, 1e-3)):
            # One-sided, to stay inside the domain of a weight that is zero.
            slope = (4 * path(h) - 3 * start - path(2 * h)) / (2 * h)
            size, round_off = max(scale, norm(slope)), 10 * eps * norm(start) / h
            if round_off < 0.1 * size:
                gaps.append((norm(slope - claimed) - round_off) / size)
                if gaps[-1] <= self.tolerance:
                    break
        return min(gaps, default=0.0)

    def _adjoint_gap(self, left: Array, right: Array) -> float:
        xp = self.space.xp
        return abs(float(xp.sum(left) - xp.sum(right))) / (self.space.norm(left, right) or 1.0)

    def _expect(self, gap: float, suspect: str, fault: str) -> None:
        if not gap <= self.tolerance:
            message = f"{suspect} is wrong: {fault} (by {gap:.2g}, relative), in {self.term!r}."
            for name in ("grad", "hvp"):
                message = message.replace(f"`{name}`", f"`{spelt(self.term._kind, name)}`")
            raise InputError(message)
