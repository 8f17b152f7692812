"""The objective of a plain function, whose derivatives an engine finds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from xpdiff._core.arrays import Array, Arrays, Map
from xpdiff._core.errors import InputTypeError, XpdiffError
from xpdiff._core.optional import require
from xpdiff._core.sharing import share
from xpdiff._problem.binding import Binding
from xpdiff._problem.own import OwnObjective
from xpdiff.terms._engines import Engine
from xpdiff.terms._program import Program

_MOST_COMPILED = 256


@dataclass(frozen=True)
class Derivatives:
    """Pure functions of x, u and f's constants.

    Each product is a transpose of a gradient, which all three engines can linearise once. The
    problems of a batch are independent, so the derivatives of their sum are their own.

    Attributes:
        axes: For a batch, each constant's name with 0 if it has the batch axis, and else None.
    """

    engine: Engine
    f: Callable[[Array, Arrays, Arrays], Array]
    wanted: tuple[str, ...]
    axes: tuple[tuple[str, int | None], ...] | None

    def value(self, x: Array, u: Arrays, constants: Arrays) -> Array:
        if self.axes is None:
            return self.f(x, u, constants)
        return self.engine.each(self.f, (0, 0, dict(self.axes)), x, u, constants)

    def _total(self, x: Array, u: Arrays, constants: Arrays, moved: Arrays) -> Array:
        # Name by name: copying autograd's traced dict would cut the trace.
        value = self.value(x, u | {name: moved[name] for name in self.wanted}, constants)
        return value if self.axes is None else value.sum()

    def _grad_x(self, x: Array, u: Arrays, constants: Arrays, moved: Arrays) -> Array:
        return self.engine.grad(lambda x: self._total(x, u, constants, moved))(x)

    def gradient(self, x: Array, u: Arrays, constants: Arrays) -> Array:
        return self._grad_x(x, u, constants, u)

    def hessian(self, x: Array, u: Arrays, constants: Arrays) -> Map:
        return self.engine.transpose(lambda x: self.gradient(x, u, constants), x)

    def product(self, x: Array, u: Arrays, constants: Arrays, v: Array) -> Array:
        return self.hessian(x, u, constants)(v)

    def grad_u(self, x: Array, u: Arrays, constants: Arrays) -> Any:
        wanted = {name: u[name] for name in self.wanted}
        return self.engine.grad(partial(self._total, x, u, constants))(wanted)

    def mixed(self, x: Array, u: Arrays, constants: Arrays, du: Arrays) -> Array:
        return self.engine.transpose(lambda x: self.grad_u(x, u, constants), x)(du)

    def mixed_transpose(self, x: Array, u: Arrays, constants: Arrays, v: Array) -> Any:
        wanted = {name: u[name] for name in self.wanted}
        return self.engine.transpose(partial(self._grad_x, x, u, constants), wanted)(v)


@lru_cache(_MOST_COMPILED)
def _compiled(derivatives: Derivatives, method: str) -> Any:
    return require("jax", "jax", "from_function on JAX arrays").jit(getattr(derivatives, method))


class Automatic(OwnObjective):
    """As a guest, f computes in another library than the run's."""

    def __init__(
        self, binding: Binding, derivatives: Derivatives, constants: Arrays, is_guest: bool
    ) -> None:
        super().__init__(binding)
        self._derivatives, self._is_guest = derivatives, is_guest
        self._given = self._hand_over(binding.u), self._hand_over(constants)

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

    def gradient(self, x: Array) -> Array:
        try:
            return self._call("gradient", x)
        except (TypeError, ValueError, AttributeError) as error:
            if self._derivatives.engine.library.__name__ != "numpy" or isinstance(
                error, XpdiffError
            ):
                raise
            # If f is broken even with no tracing, its own error says more.
            self.value(x)
            raise InputTypeError(
                f"autograd cannot differentiate f ({error}). Write f with autograd.numpy."
            ) from error

    def hessian(self, x: Array) -> Map:
        if isinstance(self._derivatives.f, Program) and not self.space.is_traced:
            return partial(self._call, "product", x)
        product = self._derivatives.hessian(self._hand_over(x), *self._given)
        return lambda v: self._take_back(product(self._hand_over(v)))

    def mixed(self, x: Array, du: Arrays) -> Array:
        return self._call("mixed", x, du)

    def mixed_transpose(self, x: Array, v: Array) -> Any:
        return self._call("mixed_transpose", x, v)

    def grad_u(self, x: Array) -> Arrays:
        return {name: part[None, ...] for name, part in self._call("grad_u", x).items()}
