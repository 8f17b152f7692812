"""A JAX function of doubles, run in single precision, whatever arrays it closes over."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._core.optional import require

T = TypeVar("T")

# These mean the same at any width. Every other operation keeps its own.
_NARROWED = frozenset(
    {
        *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp"),
        *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf"),
        *("sqrt", "rsqrt", "square", "integer_pow", "eq", "ne", "lt", "le", "gt", "ge", "select_n"),
        *("reshape", "squeeze", "transpose", "broadcast_in_dim", "slice", "concatenate", "pad"),
        *("rev", "reduce_sum", "reduce_max", "reduce_min", "cumsum", "stop_gradient", "copy"),
        *("convert_element_type", "dot_general", "conv_general_dilated"),
    }
)
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def _jax() -> Any:
    return require("jax", "jax", "A compiled run")


def narrow(tree: T) -> T:
    def cast(array: Array) -> Array:
        return array.astype(np.float32) if array.dtype == np.float64 else array

    narrowed: T = _jax().tree.map(cast, tree)
    return narrowed


def in_single(step: Callable[[T], T], like: T) -> Callable[[T], T]:
    """`step` maps arrays that are `like` these to such arrays; the result, their `narrow` forms."""
    jax = _jax()
    traced, layout = jax.make_jaxpr(step)(like), jax.tree.structure(like)
    constants = narrow([jax.numpy.asarray(each) for each in traced.consts])
    return lambda state: layout.unflatten(_run(traced.jaxpr, constants + jax.tree.leaves(state)))


def _run(jaxpr: Any, arrays: Sequence[Array]) -> list[Array]:
    jax, values = _jax(), dict(zip([*jaxpr.constvars, *jaxpr.invars], arrays, strict=True))

    def read(atom: Any) -> Array:
        is_literal = hasattr(atom, "val")
        return narrow(jax.numpy.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    for step in jaxpr.eqns:
        name, operands = step.primitive.name, [read(atom) for atom in step.invars]
        is_real = all(each.aval.dtype != np.complex128 for each in (*step.invars, *step.outvars))
        if inner := step.params.get(_CALLS.get(name)):
            constants = narrow([jax.numpy.asarray(each) for each in getattr(inner, "consts", ())])
            results = _run(getattr(inner, "jaxpr", inner), constants + operands)
        elif name in _NARROWED and is_real:
            results = [step.primitive.bind(*operands, **_narrow_settings(step.params))]
        else:
            given = [atom for atom in step.invars if not hasattr(atom, "val")]
            wide = {atom: _widened(values[atom], atom.aval.dtype) for atom in given}
            alone = jaxpr.replace(constvars=[], invars=[*wide], outvars=step.outvars, eqns=[step])
            results = narrow(jax.core.eval_jaxpr(alone, [], *wide.values()))
        values.update(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _widened(array: Array, dtype: Any) -> Array:
    return array if array.dtype == dtype else array.astype(dtype)


def _narrow_settings(params: dict[str, Any]) -> dict[str, Any]:
    narrowed = {
        name: np.dtype("float32") if isinstance(each, np.dtype) and each == np.float64 else each
        for name, each in params.items()
    }
    # A GPU's default product keeps only three digits.
    highest = {"precision": (_jax().lax.Precision.HIGHEST,) * 2}
    return narrowed | highest if "precision" in params else narrowed
