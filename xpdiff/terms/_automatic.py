"""The equation of a plain function, whose derivatives an engine finds."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from xpdiff._core.arrays import Array, Arrays, Map
from xpdiff._core.errors import InputTypeError, XpdiffError
from xpdiff._core.optional import require
from xpdiff._core.sharing import share
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Kind
from xpdiff._problem.own import OwnEquation
from xpdiff.terms._engines import Engine
from xpdiff.terms._program import Program

_MOST_COMPILED = 256
# The name of x beside those of u, none of which is empty.
_X = ""


@dataclass(frozen=True)
class Derivatives:
    """Pure functions of x, u and f's constants.

    Each product is a transpose, which all three engines can linearise once. The
    problems of a batch are independent, so the derivatives of their sum are their own.

    Attributes:
        axes: For a batch, each constant's name with 0 if it has the batch axis, and else None.
        is_scalar: Whether the field is f's gradient, and not f itself.
    """

    engine: Engine
    f: Callable[[Array, Arrays, Arrays], Array]
    wanted: tuple[str, ...]
    axes: tuple[tuple[str, int | None], ...] | None
    is_scalar: bool

    def value(self, x: Array, u: Arrays, constants: Arrays) -> Array:
        if self.axes is None:
            return self.f(x, u, constants)
        return self.engine.each(self.f, (0, 0, dict(self.axes)), x, u, constants)

    def _wanted(self, u: Arrays) -> Arrays:
        # Name by name: copying autograd's traced dict would cut the trace.
        return {name: u[name] for name in self.wanted}

    def _total(self, x: Array, u: Arrays, constants: Arrays, moved: Arrays) -> Array:
        value = self.value(x, u | self._wanted(moved), constants)
        return value if self.axes is None else value.sum()

    def _field(self, x: Array, u: Arrays, constants: Arrays, moved: Arrays) -> Array:
        if self.is_scalar:
            return self.engine.grad(lambda x: self._total(x, u, constants, moved))(x)
        # Copies, as a map may update x in place, or return a buffer that it refills.
        return 1 * self.value(1 * x, u | self._wanted(moved), constants)

    def field(self, x: Array, u: Arrays, constants: Arrays) -> Array:
        return self._field(x, u, constants, u)

    def forwards(self, x: Array, u: Arrays, constants: Arrays) -> Map:
        pull = self.engine.pull(lambda x: self.field(x, u, constants), x)
        return self.engine.transpose(pull, self.engine.library.zeros_like(x))

    def backwards(self, x: Array, u: Arrays, constants: Arrays) -> Map:
        return self.engine.transpose(lambda x: self.field(x, u, constants), x)

    def jvp(self, x: Array, u: Arrays, constants: Arrays, v: Array) -> Array:
        return self.forwards(x, u, constants)(v)

    def vjp(self, x: Array, u: Arrays, constants: Arrays, v: Array) -> Array:
        return self.backwards(x, u, constants)(v)

    def grad_u(self, x: Array, u: Arrays, constants: Arrays) -> Any:
        return self.engine.grad(partial(self._total, x, u, constants))(self._wanted(u))

    def mixed(self, x: Array, u: Arrays, constants: Arrays, du: Arrays) -> Array:
        if self.is_scalar:
            return self.engine.transpose(lambda x: self.grad_u(x, u, constants), x)(du)
        pull = self.engine.pull(partial(self._field, x, u, constants), self._wanted(u))
        return self.engine.transpose(pull, self.engine.library.zeros_like(x))(self._wanted(du))

    def mixed_transpose(self, x: Array, u: Arrays, constants: Arrays, v: Array) -> Any:
        return self.engine.transpose(partial(self._field, x, u, constants), self._wanted(u))(v)

    def bend(self, x: Array, u: Arrays, constants: Arrays, w: Array, moves: Arrays) -> Any:
        """The Hessian of ⟨w, field⟩ in x and u together, times `moves`."""

        def pairing(both: Arrays) -> Array:
            return (w * self._field(both[_X], u, constants, both)).sum()

        return self._hessian(pairing, x, u)(moves)

    def bend_value(self, x: Array, u: Arrays, constants: Arrays, moves: Arrays) -> Any:
        return self._hessian(lambda both: self._total(both[_X], u, constants, both), x, u)(moves)

    def _hessian(self, f: Callable[[Arrays], Array], x: Array, u: Arrays) -> Any:
        return self.engine.transpose(self.engine.grad(f), {_X: x} | self._wanted(u))


@lru_cache(_MOST_COMPILED)
def _compiled(derivatives: Derivatives, method: str) -> Any:
    return require("jax", "jax", "from_function on JAX arrays").jit(getattr(derivatives, method))


class Automatic(OwnEquation):
    """As a guest, f computes in another library than the run's."""

    def __init__(
        self,
        binding: Binding,
        kind: Kind,
        derivatives: Derivatives,
        constants: Arrays,
        is_guest: bool,
        name: str,
    ) -> None:
        super().__init__(binding, kind)
        self._name = name
        self._derivatives, self._is_guest = derivatives, is_guest
        self._given = self._hand_over(binding.u), self._hand_over(constants)

    def with_u(self, parts: Arrays) -> "Automatic":
        """The same, with other values for these parts of u."""
        twin = copy.copy(self)
        twin._given = self._given[0] | self._hand_over(parts), self._given[1]
        return twin

    def _hand_over(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self._hand_over(part) for name, part in value.items()}
        return share(value, self._derivatives.engine.library) if self._is_guest else value

    def _take_back(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self._take_back(part) for name, part in value.items()}
        return self.space.asarray(share(value, self.space.xp) if self._is_guest else value)

    def _call(self, method: str, x: Array, *seeds: Any) -> Any:
        derivatives = self._derivatives
        is_staged = isinstance(derivatives.f, Program)
        compute = _compiled(derivatives, method) if is_staged else getattr(derivatives, method)
        return self._take_back(
            compute(self._hand_over(x), *self._given, *map(self._hand_over, seeds))
        )

    def value(self, x: Array) -> Array:
        return self._call("value", x)

    def field(self, x: Array) -> Array:
        with self._naming_autograd(x):
            return self._call("field", x)

    @contextmanager
    def _naming_autograd(self, x: Array) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError, AttributeError) as error:
            if self._derivatives.engine.library is not np or isinstance(error, XpdiffError):
                raise
            # If f is broken even with no tracing, its own error says more.
            self.value(x)
            f = self._name
            raise InputTypeError(
                f"autograd cannot differentiate {f} ({error}). Write {f} with autograd.numpy."
            ) from error

    def product(self, x: Array, is_transposed: bool) -> Map:
        derivatives = self._derivatives
        if isinstance(derivatives.f, Program) and not self.space.is_traced:
            return partial(self._call, "vjp" if is_transposed else "jvp", x)

        def linearise() -> Map:
            with self._naming_autograd(x):
                build = derivatives.backwards if is_transposed else derivatives.forwards
                return build(self._hand_over(x), *self._given)

        # A run may need only one direction. A traced one must not linearise inside a loop.
        linearise = cache(linearise)
        if self.space.is_traced:
            linearise()
        return lambda v: self._take_back(linearise()(self._hand_over(v)))

    def bend(self, x: Array, w: Array, dx: Array, du: Arrays) -> tuple[Array, Arrays]:
        found = self._call("bend", x, w[0, ...], {_X: dx} | du)
        return found.pop(_X), found

    def bend_grad_u(self, x: Array, dx: Array, du: Arrays) -> Arrays:
        found = self._call("bend_value", x, {_X: dx} | du)
        return {name: part for name, part in found.items() if name != _X}

    def mixed(self, x: Array, du: Arrays) -> Array:
        with self._naming_autograd(x):
            return self._call("mixed", x, du)

    def mixed_transpose(self, x: Array, v: Array) -> Any:
        with self._naming_autograd(x):
            return self._call("mixed_transpose", x, v)

    def grad_u(self, x: Array) -> Arrays:
        return {name: part[None, ...] for name, part in self._call("grad_u", x).items()}
