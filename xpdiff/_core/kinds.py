"""Tells what kind of object the user has given, without loading its library."""

import sys
from typing import Any

import array_api_compat as compat


def is_sparse(value: Any) -> bool:
    # If the module is not loaded, the value cannot be one of its matrices.
    modules = map(sys.modules.get, ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(value) for module in modules)


def is_cupy_sparse(matrix: Any) -> bool:
    return type(matrix).__module__.startswith("cupyx")


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and not hasattr(value, "iloc") and not is_sparse(value)


def is_traced(value: Any) -> bool:
    """Whether `value` stands for an array inside a JAX transformation."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def is_unreadable(value: Any) -> bool:
    """Whether `value` is traced by JAX, or stands for a batch under torch's `vmap`."""
    if not compat.is_torch_array(value):
        return is_traced(value)
    return bool(sys.modules["torch"].func.debug_unwrap(value).ndim != value.ndim)


def is_tracked(value: Any) -> bool:
    """Whether `value` is a tensor that torch is differentiating, in either direction."""
    if not compat.is_torch_array(value):
        return False
    torch = sys.modules["torch"]
    # What `vmap` wraps around a tensor hides that.
    while (inner := torch.func.debug_unwrap(value, recurse=False)).ndim != value.ndim:
        value = inner
    is_dual = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    return is_dual or bool(value.requires_grad and torch.is_grad_enabled())
