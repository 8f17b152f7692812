"""A term made of a plain function, with its derivatives found automatically."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xpdiff._core.arrays import Array, Arrays, Map
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.trees import nest
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Objective
from xpdiff._problem.own import OwnObjective, OwnTerm
from xpdiff._problem.term import Term
from xpdiff.terms._engines import engine_for


def from_function(f: Callable[[Any, Any], Any]) -> Term:
    """A term from a smooth `f(x, u)` that returns a scalar. It gets u as you passed it.

    The arrays choose what differentiates it: autograd for NumPy (write f with `autograd.numpy`),
    `torch.func` for tensors, and JAX for JAX arrays.
    """
    if not callable(f):
        raise InputTypeError(f"from_function takes a function f(x, u), not {f!r:.60}.")
    return _Function(f)


class _Function(OwnTerm):
    def __init__(self, f: Callable[[Any, Any], Any]) -> None:
        self._functions = {"f": f}

    def __repr__(self) -> str:
        f = self._functions["f"]
        return f"from_function({getattr(f, '__name__', f)})"

    def _bind(self, binding: Binding) -> Objective:
        return _Objective(self._functions["f"], binding)


class _Objective(OwnObjective):
    """Each product is a transpose of a gradient, which all three engines can linearise once."""

    def __init__(self, f: Callable[[Any, Any], Any], binding: Binding) -> None:
        super().__init__(binding)
        self._user, self._engine = f, engine_for(binding.space)
        self._wanted = {name: binding.u[name] for name in binding.wanted}

    def _f(self, x: Array, wanted: Arrays) -> Array:
        value = self._user(
            self.binding.like_x(x),
            nest(self.binding.skeleton, self.binding.u | {name: wanted[name] for name in wanted}),
        )
        if getattr(value, "shape", None) != ():
            shape = getattr(value, "shape", type(value).__name__)
            raise InputError(f"from_function's f must return a scalar array, but it gave {shape}.")
        if "complex" in str(value.dtype):
            raise InputTypeError("from_function's f must return a real number, not a complex one.")
        return value

    def _grad_x(self, x: Array, wanted: Arrays) -> Array:
        return self._engine.grad(lambda x: self._f(x, wanted))(x)

    def _grad_u(self, x: Array) -> Any:
        # Left as it comes: copying autograd's traced dict would cut the trace.
        return self._engine.grad(lambda wanted: self._f(x, wanted))(self._wanted)

    def value(self, x: Array) -> Array:
        return self.space.asarray(self._f(x, {}))

    def gradient(self, x: Array) -> Array:
        try:
            return self.space.asarray(self._grad_x(x, {}))
        except (TypeError, ValueError, AttributeError) as error:
            if self.space.xp is not np:
                raise
            # If f is broken even with no tracing, its own error says more.
            self.value(x)
            raise InputTypeError(
                f"autograd cannot differentiate f ({error}). Write f with autograd.numpy."
            ) from error

    def hessian(self, x: Array) -> Map:
        product = self._engine.transpose(lambda x: self._grad_x(x, {}), x)
        return lambda v: self.space.asarray(product(v))

    def mixed(self, x: Array, du: Arrays) -> Array:
        return self.space.asarray(self._engine.transpose(self._grad_u, x)(du))

    def mixed_transpose(self, x: Array, v: Array) -> Arrays:
        parts = self._engine.transpose(lambda u: self._grad_x(x, u), self._wanted)(v)
        return {name: self.space.asarray(part) for name, part in parts.items()}

    def grad_u(self, x: Array) -> Arrays:
        return {name: self.space.asarray(part)[None, ...] for name, part in self._grad_u(x).items()}
