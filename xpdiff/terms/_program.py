"""A function as JAX traced it: frozen, and apart from the arrays that it closes over."""

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.optional import require


@dataclass(frozen=True)
class Program:
    """Programs that compute the same are equal, whatever function they came from.

    That lets them share compiled code, which a function's own identity would not: a lambda is new
    at each call, and a function whose closure was rebound is not.
    """

    _key: Hashable
    _jaxpr: Any = field(compare=False)
    _rules: Any = field(default=None, compare=False)

    def __call__(self, x: Array, u: Arrays, constants: Arrays) -> Array:
        jax = _jax()
        return jax.core.eval_jaxpr(self._jaxpr, [], *jax.tree.leaves((constants, x, u)))[0]


def _jax() -> Any:
    return require("jax", "jax", "from_function on JAX arrays")


def stage(f: Callable[[Array, Arrays], Array], x: Any, u: Arrays) -> tuple[Program, Arrays] | None:
    """For arguments of these shapes and dtypes; or None, if f needs their values."""
    jax = _jax()
    try:
        traced = jax.make_jaxpr(f)(x, u)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return None
    constants = {
        f"constant {k:06}": jax.numpy.asarray(c) if np.isscalar(c) else c
        for k, c in enumerate(traced.consts)
    }
    # As inputs, the constants are not kept alive by it.
    jaxpr = traced.jaxpr.replace(
        constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars]
    )
    program = Program(_jaxpr_key(jaxpr), jaxpr)
    if not _has_own_rule(jaxpr):
        return program, constants

    def derivatives(x: Array, u: Arrays, constants: Arrays) -> Any:
        gradient = jax.grad(lambda x, u: program(x, u, constants).sum(), (0, 1))
        gradients, pull = jax.vjp(gradient, x, u)
        return gradients, pull(gradients)

    # What a custom rule closes over shows only in the derivatives.
    try:
        rules = jax.make_jaxpr(derivatives)(x, u, constants)
    except Exception:
        # A derivative that this call does not need may be missing.
        return Program(object(), jaxpr), constants
    return Program((program._key, _key(rules)), jaxpr, rules), constants


def _has_own_rule(jaxpr: Any) -> bool:
    """Whether it has a custom derivative that is not one of JAX's."""
    for step in jaxpr.eqns:
        params = step.params.values()
        if step.primitive.name.startswith("custom_"):
            rules = [str(_rule_key(each)) for each in params if hasattr(each, "call_wrapped")]
            if not rules or not all(os.path.dirname(_jax().__file__) in rule for rule in rules):
                return True
        inner = (
            each for param in params for each in (param if isinstance(param, tuple) else [param])
        )
        if any(_has_own_rule(each) for each in inner if hasattr(each, "eqns")):
            return True
    return False


def _jaxpr_key(jaxpr: Any) -> Hashable:
    given = [*jaxpr.constvars, *jaxpr.invars]
    places = {variable: k for k, variable in enumerate(given)}

    def operands(atoms: list[Any]) -> Hashable:
        return tuple((a.aval, _key(a.val)) if hasattr(a, "val") else places[a] for a in atoms)

    steps = []
    for step in jaxpr.eqns:
        is_custom = step.primitive.name.startswith("custom_")
        params = tuple(
            (name, _rule_key(p) if is_custom else _key(p)) for name, p in step.params.items()
        )
        steps.append((step.primitive, operands(step.invars), params))
        places |= {variable: (len(steps), k) for k, variable in enumerate(step.outvars)}
    return tuple(variable.aval for variable in given), tuple(steps), operands(jaxpr.outvars)


def _rule_key(value: Any) -> Hashable:
    """A custom rule is wrapped anew at each trace, so its place in the source stands in."""
    if hasattr(value, "call_wrapped"):
        return str(getattr(value.debug_info, "func_src_info", id(value)))
    return getattr(value, "__code__", None) or _key(value)


def _key(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        constants = getattr(value, "consts", ())
        return _jaxpr_key(getattr(value, "jaxpr", value)), tuple(map(_key, constants))
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, Hashable) and not isinstance(value, float):
        return value
    if isinstance(value, float) or (
        hasattr(value, "__array__") and not isinstance(value, _jax().Array)
    ):
        return np.shape(value), np.asarray(value).tobytes()
    # The program keeps it alive.
    return id(value)
