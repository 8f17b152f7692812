"""A term made of derivatives that the user wrote."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from xpdiff._core.arrays import Array, Arrays, Map, Shape, Space
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import take_result
from xpdiff._core.trees import nest, unnest
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Equation, Kind
from xpdiff._problem.own import OwnEquation, OwnTerm, maker, spelt
from xpdiff._problem.param import Param
from xpdiff._problem.term import Term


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

    Each callable gets one problem's x and u, laid out as you passed them, and one vector.

    Args:
        grad: `grad(x, u)` is ∇ₓf. It is all that `solve` needs.
        hvp: `hvp(x, u, v)` is ∇ₓ²f v, for every derivative.
        mixed: `mixed(x, u, du)` is ∇ₓᵤf du, for forward mode.
        mixed_transpose: `mixed_transpose(x, u, v)` is ∇ₓᵤfᵀ v, laid out as u, for reverse mode.
        value: `value(x, u)` is f, for `Backtracking` and for an outer loss.
        grad_u: `grad_u(x, u)` is ∇ᵤf, for an outer loss that depends on u directly.
    """
    return Callables(
        "minimum",
        (),
        grad=grad,
        hvp=hvp,
        mixed=mixed,
        mixed_transpose=mixed_transpose,
        value=value,
        grad_u=grad_u,
    )


class Callables(OwnTerm):
    def __init__(
        self, kind: Kind, params: tuple[Param, ...], **functions: Callable[..., Any] | None
    ) -> None:
        self._kind, self._params = kind, params
        for name, function in functions.items():
            if not callable(function) and (function is not None or name == "grad"):
                raise InputTypeError(
                    f"{spelt(kind, name)} must be a function, not {function!r:.60}."
                )
        self._functions = {name: f for name, f in functions.items() if f is not None}
        self._missing = frozenset(functions) - frozenset(self._functions)

    def __repr__(self) -> str:
        return f"{maker(self._kind, 'from_derivatives')}(...)"

    def _runs_alone(self, space: Space) -> bool:
        return True

    def _bind(self, binding: Binding) -> Equation:
        return _Equation(self, binding)


class _Equation(OwnEquation):
    def __init__(self, term: Callables, binding: Binding) -> None:
        super().__init__(binding, term._kind)
        self._functions, self.missing = term._functions, term._missing | {"bend"}

    def _checked(self, source: str, result: Any, shape: Shape) -> Array:
        # A gradient is all round-off at the solution, so it cannot be its own scale.
        scale, source = float(source == "grad"), spelt(self.kind, source)
        array = take_result(self.space, source, result, scale)
        if tuple(array.shape) == shape:
            return array
        if math.prod(array.shape) == math.prod(shape) == 1:
            return self.space.xp.reshape(array, shape)
        raise InputError(f"{source} returned shape {tuple(array.shape)}, but {shape} is needed.")

    def _call(self, name: str, x: Array, *vectors: Any) -> Any:
        # Copies, here and of each vector: the user's code may update them in place.
        return self._functions[name](self.binding.like_x(1 * x), self.u, *vectors)

    def _like_x(self, name: str, x: Array, *vectors: Any) -> Array:
        result = self._call(name, x, *vectors)
        if not (packing := self.binding.packing):
            return 1 * self._checked(name, result, self.shape)
        given = unnest(packing.skeleton, f"What {spelt(self.kind, name)} returns", result)
        parts = {
            key: self._checked(name, given[key][1], shape)
            if key in given
            else self.space.zeros(shape)
            for key, shape in packing.shapes.items()
        }
        return packing.pack(self.space.xp, parts)

    def _like_u(self, name: str, x: Array, *vectors: Any) -> Arrays:
        """The wanted parts of a result laid out as u. A name that it leaves out counts as zero."""
        u, skeleton, result = self.binding.u, self.binding.skeleton, self._call(name, x, *vectors)
        if isinstance(skeleton, dict) and not (
            isinstance(result, Mapping) and result.keys() <= skeleton.keys()
        ):
            raise InputError(f"{name} must return a dict with keys from {list(skeleton)}.")
        given = unnest(skeleton, f"What {name} returns", result)
        wanted = (key for key in self.binding.wanted if key in given)
        return {key: self._checked(name, given[key][1], tuple(u[key].shape)) for key in wanted}

    def _times(self, name: str, x: Array, v: Array) -> Array:
        return self._like_x(name, x, self.binding.like_x(1 * v))

    def value(self, x: Array) -> Array:
        return self._checked("value", self._call("value", x), ())

    def field(self, x: Array) -> Array:
        return self._like_x("grad", x)

    def product(self, x: Array, is_transposed: bool) -> Map:
        name = "vjp" if is_transposed and not self.is_symmetric else "hvp"
        each = self._difference if name in self.missing else partial(self._times, name)
        return lambda seeds: self.space.xp.stack([each(x, v) for v in self.space.xp.unstack(seeds)])

    def _difference(self, x: Array, v: Array) -> Array:
        """Lets a solve choose and judge its steps. No derivative is ever built on this."""
        reach = max(self.space.norm(x), 1e-3) * self.space.eps ** (1 / 3)
        h = reach / (self.space.norm(v) or 1.0)
        return (self.field(x + h * v) - self.field(x - h * v)) / (2 * h)

    def mixed(self, x: Array, du: Arrays) -> Array:
        xp, u = self.space.xp, self.binding.u
        zeros = {name: xp.zeros_like(part) for name, part in u.items() if name not in du}
        seeds = zip(*map(xp.unstack, du.values()), strict=True)
        tangents = (
            nest(self.binding.skeleton, zeros | dict(zip(du, seed, strict=True))) for seed in seeds
        )
        return xp.stack([self._like_x("mixed", x, tangent) for tangent in tangents])

    def mixed_transpose(self, x: Array, v: Array) -> Arrays:
        rows = [
            self._like_u("mixed_transpose", x, self.binding.like_x(1 * each))
            for each in self.space.xp.unstack(v)
        ]
        return {name: self.space.xp.stack([row[name] for row in rows]) for name in rows[0]}

    def grad_u(self, x: Array) -> Arrays:
        if "grad_u" not in self.missing:
            return {name: part[None, ...] for name, part in self._like_u("grad_u", x).items()}
        space, u = self.space, self.binding.u
        nudged = {
            name: u[name] + 1e-2 * (space.xp.abs(u[name]) + 1) * space.noise(u[name].shape) ** 2
            for name in self.binding.wanted
        }
        there = self._functions["value"](
            self.binding.like_x(x), nest(self.binding.skeleton, u | nudged)
        )
        if float(self._checked("value", there, ())) != float(self.value(x)):
            raise InputError(
                "The outer loss depends on u directly, so its from_derivatives needs grad_u."
            )
        return {}
