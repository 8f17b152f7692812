"""A term made of derivatives that the user wrote."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from xpdiff._base.arrays import Array, Arrays, Shape
from xpdiff._base.errors import InputError, InputTypeError
from xpdiff._base.inputs import take_result
from xpdiff._base.objective import Linearisation, Objective
from xpdiff.terms._term import Binding, Term


def from_derivatives(
    *,
    grad: Callable[..., Any],
    hvp: Callable[..., Any] | None = None,
    mixed: Callable[..., Any] | None = None,
    mixed_transpose: Callable[..., Any] | None = None,
    value: Callable[..., Any] | None = None,
    grad_u: Callable[..., Any] | None = None,
) -> Term:
    """A term from its derivatives. Give those that your calls use; a missing one is named.

    Each callable gets u as you passed it, and one unbatched vector.

    Args:
        grad: `grad(x, u)` is ∇ₓf. It is all that `solve` needs.
        hvp: `hvp(x, u, v)` is ∇ₓ²f v, for every derivative.
        mixed: `mixed(x, u, du)` is ∇ₓᵤf du, for forward mode.
        mixed_transpose: `mixed_transpose(x, u, v)` is ∇ₓᵤfᵀ v, laid out as u, for reverse mode.
        value: `value(x, u)` is f, for `Backtracking` and for an outer loss.
        grad_u: `grad_u(x, u)` is ∇ᵤf, for an outer loss that depends on u directly.
    """
    return Callables(
        grad=grad, hvp=hvp, mixed=mixed, mixed_transpose=mixed_transpose, value=value, grad_u=grad_u
    )


class Callables(Term):
    _reads_all_of_u = True

    def __init__(self, **functions: Callable[..., Any] | None) -> None:
        for name, function in functions.items():
            if not callable(function) and (function is not None or name == "grad"):
                raise InputTypeError(f"{name} must be a function, not {function!r:.60}.")
        self._functions = {name: f for name, f in functions.items() if f is not None}
        self._missing = frozenset(functions) - frozenset(self._functions)

    def __repr__(self) -> str:
        return "from_derivatives(...)"

    def _bind(self, binding: Binding) -> Objective:
        return _CallablesObjective(self, binding)


class UserObjective(Objective):
    """An objective that passes u to the user's code, laid out as the user gave it."""

    def __init__(self, binding: Binding) -> None:
        super().__init__(binding.space, binding.shape)
        self.binding = binding
        self.varies = bool(binding.wanted)
        self.u = self.as_given(binding.u)

    def as_given(self, by_name: Arrays) -> Any:
        return next(iter(by_name.values()), None) if self.binding.bare else by_name


class _CallablesObjective(UserObjective):
    def __init__(self, term: Callables, binding: Binding) -> None:
        super().__init__(binding)
        self.functions, self.missing = term._functions, term._missing

    def at(self, x: Array) -> Linearisation:
        return _CallablesPoint(self, x)

    def checked(self, source: str, result: Any, shape: Shape) -> Array:
        # A gradient is all round-off at the solution, so it cannot be its own scale.
        array = take_result(self.space, source, result, scale=float(source == "grad"))
        if tuple(array.shape) == shape:
            return array
        if math.prod(array.shape) == math.prod(shape) == 1:
            return self.space.xp.reshape(array, shape)
        raise InputError(f"{source} returned shape {tuple(array.shape)}, but {shape} is needed.")

    def checked_like_u(self, source: str, result: Any) -> Arrays:
        """The wanted parts of a result laid out as u. A name that it leaves out counts as zero."""
        u = self.binding.u
        if self.binding.bare:
            result = dict.fromkeys(u, result)
        elif not isinstance(result, Mapping) or not result.keys() <= u.keys():
            raise InputError(f"{source} must return a dict with keys from {list(u)}.")
        return {
            name: self.checked(source, result[name], tuple(u[name].shape))
            for name in self.binding.wanted
            if name in result
        }


class _CallablesPoint(Linearisation):
    objective: _CallablesObjective

    def _call(self, name: str, *vectors: Any) -> Any:
        return self.objective.functions[name](self.x, self.objective.u, *vectors)

    def _like_x(self, name: str, *vectors: Any) -> Array:
        return self.objective.checked(name, self._call(name, *vectors), self.objective.shape)

    def value(self) -> Array:
        return self.objective.checked("value", self._call("value"), ())

    def gradient(self) -> Array:
        return self._like_x("grad")

    def hvp(self, v: Array) -> Array:
        xp = self.objective.space.xp
        if "hvp" in self.objective.missing:
            return xp.stack([self._gradient_difference(each) for each in xp.unstack(v)])
        return xp.stack([self._like_x("hvp", each) for each in xp.unstack(v)])

    def _gradient_difference(self, v: Array) -> Array:
        """Lets a solve choose and judge its steps. No derivative is ever built on this."""
        space, at = self.objective.space, self.objective.at
        reach = max(space.norm(self.x), 1e-3) * space.eps ** (1 / 3)
        h = reach / (space.norm(v) or 1.0)
        return (at(self.x + h * v).gradient() - at(self.x - h * v).gradient()) / (2 * h)

    def mixed(self, du: Arrays) -> Array:
        objective = self.objective
        xp, u = objective.space.xp, objective.binding.u
        zeros = {name: xp.zeros_like(part) for name, part in u.items() if name not in du}
        seeds = zip(*map(xp.unstack, du.values()), strict=True)
        tangents = (objective.as_given(zeros | dict(zip(du, seed, strict=True))) for seed in seeds)
        return xp.stack([self._like_x("mixed", tangent) for tangent in tangents])

    def mixed_transpose(self, v: Array) -> Arrays:
        xp, like_u = self.objective.space.xp, self.objective.checked_like_u
        rows = [like_u("mixed_transpose", self._call("mixed_transpose", e)) for e in xp.unstack(v)]
        return {name: xp.stack([row[name] for row in rows]) for name in rows[0]}

    def grad_u(self) -> Arrays:
        if "grad_u" in self.objective.missing:
            self._check_free_of_u()
            return {}
        parts = self.objective.checked_like_u("grad_u", self._call("grad_u"))
        return {name: part[None, ...] for name, part in parts.items()}

    def _check_free_of_u(self) -> None:
        objective = self.objective
        space, u = objective.space, objective.binding.u
        nudged = {
            name: u[name] + 1e-2 * (space.xp.abs(u[name]) + 1) * space.noise(u[name].shape) ** 2
            for name in objective.binding.wanted
        }
        there = objective.functions["value"](self.x, objective.as_given(u | nudged))
        if float(objective.checked("value", there, ())) != float(self.value()):
            raise InputError(
                "The outer loss depends on u directly, so its from_derivatives needs grad_u."
            )
