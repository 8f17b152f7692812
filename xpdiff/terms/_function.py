"""A term made of a plain function, with its derivatives found automatically."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xpdiff._base.arrays import Array, Arrays
from xpdiff._base.errors import InputError, InputTypeError
from xpdiff._base.lazy import lazy
from xpdiff._base.objective import Linearisation, Objective
from xpdiff.terms._callables import UserObjective
from xpdiff.terms._engines import Function, engine_for
from xpdiff.terms._term import Binding, Term


def from_function(f: Callable[[Any, Any], Any]) -> Term:
    """A term from a smooth `f(x, u)` that returns a scalar. It gets u as you passed it.

    The arrays choose what differentiates it: autograd for NumPy (write f with `autograd.numpy`),
    `torch.func` for tensors, and JAX for JAX arrays.
    """
    if not callable(f):
        raise InputTypeError(f"from_function takes a function f(x, u), not {f!r:.60}.")
    return _FunctionTerm(f)


class _FunctionTerm(Term):
    _reads_all_of_u = True

    def __init__(self, f: Callable[[Any, Any], Any]) -> None:
        self._f = f

    def __repr__(self) -> str:
        return f"from_function({getattr(self._f, '__name__', self._f)})"

    def _bind(self, binding: Binding) -> Objective:
        return _FunctionObjective(self._f, binding)


class _FunctionObjective(UserObjective):
    def __init__(self, f: Callable[[Any, Any], Any], binding: Binding) -> None:
        super().__init__(binding)
        self._f, self.engine = f, engine_for(binding.space)
        self.wanted = {name: binding.u[name] for name in binding.wanted}

    def at(self, x: Array) -> Linearisation:
        return _FunctionPoint(self, x)

    def f(self, x: Array, wanted: Arrays) -> Array:
        value = self._f(x, self.as_given(self.binding.u | {name: wanted[name] for name in wanted}))
        if getattr(value, "shape", None) != ():
            shape = getattr(value, "shape", type(value).__name__)
            raise InputError(f"from_function's f must return a scalar array, but it gave {shape}.")
        if "complex" in str(value.dtype):
            raise InputTypeError("from_function's f must return a real number, not a complex one.")
        return value

    def grad_x(self, x: Array, wanted: Arrays) -> Array:
        return self.engine.grad(lambda x: self.f(x, wanted))(x)

    def grad_u(self, x: Array) -> Arrays:
        # Left as it comes: copying autograd's traced dict would cut the trace.
        gradient: Arrays = self.engine.grad(lambda wanted: self.f(x, wanted))(self.wanted)
        return gradient


class _FunctionPoint(Linearisation):
    """Each product is a transpose of a gradient, which all three engines can linearise once."""

    objective: _FunctionObjective

    @lazy
    def _hessian(self) -> Function:
        return self.objective.engine.transpose(lambda x: self.objective.grad_x(x, {}), self.x)

    @lazy
    def _mixed(self) -> Function:
        return self.objective.engine.transpose(self.objective.grad_u, self.x)

    @lazy
    def _mixed_transpose(self) -> Function:
        objective = self.objective
        return objective.engine.transpose(lambda u: objective.grad_x(self.x, u), objective.wanted)

    def _cast(self, parts: Arrays) -> Arrays:
        return {name: self.objective.space.asarray(part) for name, part in parts.items()}

    def value(self) -> Array:
        return self.objective.space.asarray(self.objective.f(self.x, {}))

    def gradient(self) -> Array:
        try:
            return self.objective.space.asarray(self.objective.grad_x(self.x, {}))
        except (TypeError, ValueError, AttributeError) as error:
            if self.objective.space.xp is not np:
                raise
            # If f is broken even with no tracing, its own error says more.
            self.value()
            raise InputTypeError(
                f"autograd cannot differentiate f ({error}). Write f with autograd.numpy."
            ) from error

    def hvp(self, v: Array) -> Array:
        return self.objective.space.asarray(self._hessian(v))

    def mixed(self, du: Arrays) -> Array:
        return self.objective.space.asarray(self._mixed(du))

    def mixed_transpose(self, v: Array) -> Arrays:
        return self._cast(self._mixed_transpose(v))

    def grad_u(self) -> Arrays:
        parts = self._cast(self.objective.grad_u(self.x))
        return {name: part[None, ...] for name, part in parts.items()}
