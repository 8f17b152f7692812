"""The minimiser as a differentiable JAX operation.

A solve reads values to decide its steps, so it cannot be traced. It is a primitive that runs on
NumPy views; its derivative is a second one, which is linear and has itself as its transpose.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Unpack

import numpy as np

from xpdiff._api.call import RunOptions
from xpdiff._bridge import NO_SECOND_DERIVATIVE, Layer, Wanted, no_gradient
from xpdiff._core.arrays import Array, Shape
from xpdiff._core.errors import XpdiffError
from xpdiff._core.inputs import is_traced
from xpdiff._core.optional import require
from xpdiff._problem.term import Term
from xpdiff._sweeps.job import Exact, Inexact

__all__ = ["argmin"]

_jax, _jnp, _core, _ad, _batching, _mlir = (
    require(f"jax{module}", "jax", "xpdiff.jax")
    for module in (
        "",
        ".numpy",
        ".extend.core",
        ".interpreters.ad",
        ".interpreters.batching",
        ".interpreters.mlir",
    )
)


def argmin(
    problem: Term, u: Any, mode: Exact | Inexact | None = None, **run: Unpack[RunOptions]
) -> Array:
    """x*(u), as an operation for `jit`, `vmap` and first derivatives in either direction.

    Args:
        problem: A term. Its data may be JAX's, NumPy's or SciPy's, and must not be traced.
        u: An array or a number, or a dict of them. The result has its dtype and device.
        mode: `Inexact()`, the default, or `Exact()`.
        **run: The options of `xpdiff.solve`. Only `x0` may be traced.
    """
    layer = Layer(problem, u, mode, run)
    layer.check_inputs(_jax.Array)
    inputs = [_jnp.asarray(value) for value in layer.inputs]
    dtype = _dtype(layer, inputs[: len(layer.names)])
    inputs = [value.astype(dtype) for value in inputs]
    # The layer outlives the trace, and must not keep its tracers.
    layer.inputs = []
    layer.move_to_numpy(_lift)
    shape = layer.shape([np.broadcast_to(0.0, value.shape) for value in inputs])
    for f in layer.functions:
        # JAX caches traces by function, and a fresh `partial` makes it look at f again.
        traced = _jax.make_jaxpr(partial(f))(_jnp.zeros(shape, dtype), layer.like_u(inputs))
        if any(map(is_traced, traced.consts)):
            raise no_gradient("An array that from_function's f closes over")
        # The callback must not wait for work that is queued behind it.
        _jax.block_until_ready(traced.consts)
    return _solve.bind(*inputs, layer=layer, shape=shape, depth=0)[0]


def _dtype(layer: Layer, u: list[Array]) -> Any:
    """That of u. Python numbers have none, and follow the data."""
    dtypes = [v.dtype for v in u if _jnp.issubdtype(v.dtype, _jnp.floating) and not v.weak_type]
    dtypes = dtypes or [given.entries.dtype for given in layer.data if given.pins_dtype]
    return _jnp.result_type(float, *map(_jax.dtypes.canonicalize_dtype, dtypes))


@cache
def _spare_cpu() -> Any:
    """A CPU with threads of its own. JAX's usual ones may all be waiting for our callback."""
    client = require("jaxlib.xla_client", "jax", "xpdiff.jax").make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def _lift(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled, cpu = _jax.jit(function), _spare_cpu()

    def on_numpy(*parts: Any) -> Any:
        with _jax.default_device(cpu):
            return _jax.tree.map(np.asarray, compiled(*parts))

    return on_numpy


def _primitive(name: str, each: Callable[..., list[Array]], shapes: Callable[..., Any]) -> Any:
    """A primitive that calls `each` on the host. Its first `depth` axes count separate problems."""

    def abstract(*operands: Any, depth: int, **params: Any) -> list[Any]:
        lead, dtype = operands[0].shape[:depth], operands[0].dtype
        tails = shapes(*(a.shape[depth:] for a in operands), **params)
        return [_jax.core.ShapedArray(lead + tail, dtype) for tail in tails]

    def on_host(*operands: Array, depth: int, **params: Any) -> tuple[Array, ...]:
        views = [np.asarray(a) for a in operands]
        results = tuple(np.empty(a.shape, a.dtype) for a in abstract(*views, depth=depth, **params))
        for index in np.ndindex(views[0].shape[:depth]):
            parts = each(*(view[*index, ...] for view in views), **params)
            for result, part in zip(results, parts, strict=True):
                result[index] = part.reshape(result.shape[depth:])
        return results

    def eager(*operands: Array, **params: Any) -> Any:
        # With no callback in between, an exception keeps its type.
        placed = [a for a in operands if getattr(a, "committed", False) and len(a.devices()) == 1]
        device = next(iter(placed[0].devices())) if placed else None
        return _jax.device_put(list(on_host(*operands, **params)), device)

    def lower(ctx: Any, *operands: Any, **params: Any) -> Any:
        # `pure_callback` would turn the operands into JAX arrays, and large ones deadlock it.
        callback = partial(on_host, **params)
        return _mlir.emit_python_callback(
            ctx, callback, None, list(operands), ctx.avals_in, ctx.avals_out, has_side_effect=False
        )[0]

    primitive = _core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(abstract)
    primitive.def_impl(eager)
    _mlir.register_lowering(primitive, lower)
    return primitive


def _solve_one(*inputs: Array, layer: Layer, shape: Shape) -> list[Array]:
    return [layer.solve(inputs)]


def _product_one(
    x: Array, *rest: Array, layer: Layer, wanted: Wanted, linear: int, reverse: bool
) -> list[Array]:
    """After x come the inputs, and then `linear` operands whose leading axes count seeds."""
    like = [x] if reverse else [rest[i] for i in wanted]
    seeds = [a.reshape(-1, *b.shape) for a, b in zip(rest[-linear:], like, strict=True)]
    return (layer.vjp if reverse else layer.jvp)(wanted, rest[:-linear], x, seeds)


def _product_shapes(x: Shape, *rest: Shape, wanted: Wanted, reverse: bool, **_: Any) -> list[Shape]:
    u = [rest[i] for i in wanted]
    given, found = ([x], u) if reverse else (u, [x])
    seeds = rest[-1][: len(rest[-1]) - len(given[-1])]
    return [seeds + shape for shape in found]


_solve = _primitive("xpdiff_argmin", _solve_one, lambda *inputs, layer, shape: [shape])
_product = _primitive("xpdiff_argmin_product", _product_one, _product_shapes)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, _ad.Zero)


def _solve_jvp(
    inputs: Sequence[Array], tangents: Sequence[Any], shape: Shape, **params: Any
) -> Any:
    (x,) = _solve.bind(*inputs, shape=shape, **params)
    wanted = params["layer"].wanted(map(_moves, tangents))
    if not (du := [tangents[i] for i in wanted]):
        return [x], [_jnp.zeros_like(x)]
    return [x], _product.bind(
        x, *inputs, *du, wanted=wanted, linear=len(du), reverse=False, **params
    )


def _product_jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    linear = params["linear"]
    if any(map(_moves, tangents[:-linear])):
        raise XpdiffError(NO_SECOND_DERIVATIVE)
    moved = *operands[:-linear], *map(_ad.instantiate_zeros, tangents[-linear:])
    return _product.bind(*operands, **params), _product.bind(*moved, **params)


def _product_transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    point, seeds = operands[: -params["linear"]], operands[-params["linear"] :]
    params |= {"linear": len(cotangents), "reverse": not params["reverse"]}
    parts = _product.bind(*point, *map(_ad.instantiate_zeros, cotangents), **params)
    pairs = zip(parts, seeds, strict=True)
    return [None] * len(point) + [p if _ad.is_undefined_primal(a) else None for p, a in pairs]


def _batch(
    primitive: Any, operands: Sequence[Array], axes: Sequence[Any], depth: int, **params: Any
) -> Any:
    """Seeds at one point share a run. Any other axis counts separate problems."""
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    point = len(operands) - params.get("linear", 0)
    shared = all(axis is None for axis in axes[:point])
    kept, at, depth = (point, depth, depth) if shared else (0, 0, depth + 1)

    def align(a: Array, axis: int | None) -> Array:
        a = _jnp.broadcast_to(a, (size, *a.shape)) if axis is None else a
        return _jnp.moveaxis(a, axis or 0, at)

    aligned = map(align, operands[kept:], axes[kept:])
    results = primitive.bind(*operands[:kept], *aligned, depth=depth, **params)
    return results, [at] * len(results)


_ad.primitive_jvps[_solve] = _solve_jvp
_ad.primitive_jvps[_product] = _product_jvp
_ad.primitive_transposes[_product] = _product_transpose
_batching.primitive_batchers[_solve] = partial(_batch, _solve)
_batching.primitive_batchers[_product] = partial(_batch, _product)
