"""A layer's operations inside a JAX program: traced into it, or called back on the host."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from importlib import import_module
from typing import Any, Literal

import numpy as np

from xpdiff._api.answer import ADVICE, complain
from xpdiff._api.asks import Ask
from xpdiff._api.compiled import MOST_COMPILED, trace, usual_promotion, varying
from xpdiff._api.options import Options
from xpdiff._api.request import Request
from xpdiff._bridge.direct import Direct
from xpdiff._bridge.layer import Layer, Operation
from xpdiff._core.arrays import Array, Arrays, Shape
from xpdiff._core.optional import require
from xpdiff._lockstep.factors import Root
from xpdiff._lockstep.rounds import Code
from xpdiff._problem.equation import Kind

jax, jnp = (require(module, "jax", "xpdiff.jax") for module in ("jax", "jax.numpy"))

Host = Literal["report", "rescue", "never", "always"]

_RESCUE = 'With host="rescue", the careful solver takes over, or names the cause.'
_CAUSES = {
    Code.KINK: ADVICE["kink"],
    Code.STALLED: f"The result may miss rtol. {ADVICE['precision stall']} {_RESCUE}",
    Code.SPENT: f"The result may miss rtol. {ADVICE['budget spent']}",
    Code.SINGULAR: f"The Hessian is not positive definite, so the result is NaN. {_RESCUE}",
    Code.LOST: f"No minimiser was found, so the result is NaN. {_RESCUE}",
    Code.INVALID: f"An argument is not finite or is out of range, so the result is NaN. {_RESCUE}",
}
_OTHERWISE: dict[Kind, dict[Code, str]] = {
    "minimum": {},
    "root": {
        Code.SINGULAR: f"∂F/∂x is singular, so the result is NaN. {_RESCUE}",
        Code.LOST: f"No root was found, so the result is NaN. {_RESCUE}",
    },
    "fixed point": {
        Code.SINGULAR: f"I − ∂g/∂x is singular, so the result is NaN. {_RESCUE}",
        Code.LOST: f"The map does not contract, or it cycles, so the result is NaN. {_RESCUE}",
    },
}


@lru_cache(MOST_COMPILED)
def traced(layer: Layer, operation: Operation, host: Host, dtype: Any) -> Any:
    """A function of the operands, and of the `roots` that the solve has left for its products.

    It gives the results, such roots, and whether any problem was flagged.
    """

    def compute(operands: Sequence[Array], roots: Sequence[Root]) -> tuple[list[Array], Any, Array]:
        runs = []

        def run(
            request: Request, ask: Ask, options: Options, is_lost: Array
        ) -> tuple[Array, Arrays]:
            found = trace(request, ask, options, dtype, roots)[0]
            code = found.code if is_lost is None else jnp.where(is_lost, 0, found.code)
            # The results must depend on the report, or XLA would drop it.
            code = (
                _on_whole(partial(_report, request.problem._kind))(code)
                if host == "report"
                else code
            )
            runs.append((code, found.roots))
            is_void = code >= (Code.KINK if host == "never" else Code.SINGULAR)
            x = _void(is_void, found.x[None, ...])[0]
            return x, {name: _void(is_void, part) for name, part in found.value.items()}

        with usual_promotion():
            results = layer.apply(operation, operands, run)
        results = [part.astype(operands[0].dtype) for part in results]
        ((code, kept),) = runs
        if host == "rescue":
            rescue = partial(_rescue, Direct(layer, guards=False), operation)
            results = _on_whole(rescue)(jnp.any(code > 0), results, [*operands])
            # The host's x is not the one that they were made at.
            kept = [
                root._replace(condition=jnp.where(code > 0, jnp.inf, root.condition))
                for root in kept
            ]
        return results, [*kept], jnp.any(code > 0)

    return jax.jit(compute)


def _void(is_void: Array, seeds: Array) -> Array:
    return jnp.where(
        is_void.reshape(is_void.shape + (1,) * (seeds.ndim - 1 - is_void.ndim)), jnp.nan, seeds
    )


def _on_whole(function: Callable[..., Any]) -> Any:
    """Under `vmap`, it is called once, and each array has one more axis in front.

    JAX's own rule would run both branches of a `cond`, and a callback once for each problem.
    """
    whole = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))

    def rule(size: int, is_mapped: list[Any], *arrays: Any) -> Any:
        lifted = jax.tree.map(lambda a, flag: a if flag else a[None, ...], [*arrays], is_mapped)
        results = whole(*lifted)
        spread = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape[1:])), results)
        return spread, jax.tree.map(lambda _: True, results)

    whole.def_vmap(rule)
    return whole


def _report(kind: Kind, code: Array) -> Array:
    """`jax.debug.callback` would take every call of the user's program off JAX's fast path."""

    def warn(code: Array) -> list[Array]:
        flat, messages = code.reshape(-1), _CAUSES | _OTHERWISE[kind]
        causes = {int(index): messages[Code(flat[index])] for index in np.flatnonzero(flat)}
        complain(causes, flat.size if code.ndim else None)
        return [code]

    def reported() -> Array:
        return _call_back(warn, [code.shape], code)[0]

    return jax.lax.cond(jnp.any(code > 0), reported, lambda: code)


def _rescue(
    direct: Direct, operation: Operation, is_flagged: Array, results: list[Array], operands: Any
) -> Any:
    def again() -> list[Array]:
        found = _solve_on_host(direct, operation, *operands)
        spread = (
            is_flagged.reshape(is_flagged.shape + (1,) * (a.ndim - is_flagged.ndim)) for a in found
        )
        return [*map(jnp.where, spread, found, results)]

    shapes, vary = direct.layer.shapes(operation, operands), varying(operands)
    results = vary([*map(jnp.broadcast_to, results, shapes)])
    return jax.lax.cond(jnp.any(is_flagged), again, lambda: results)


def on_host(direct: Direct, operation: Operation, operands: Sequence[Array]) -> list[Array]:
    """A jit of its own keeps JAX's caches from holding the problem for ever."""
    whole = _on_whole(partial(_solve_on_host, direct, operation))
    results: list[Array] = jax.jit(lambda *operands: whole(*operands))(*operands)
    return results


def forget_earlier_calls() -> None:
    """JAX 0.12.2 keeps each `custom_linear_solve`, and so its data, in a cache of output shapes.

    That cache is private, and cheap to refill.
    """
    with suppress(ImportError, AttributeError):
        import_module("jax._src.interpreters.partial_eval")._cached_abstract_eval.cache_clear()


def compute_on_host(direct: Direct, operation: Operation, *operands: Array) -> list[Array]:
    results = direct(operation, [np.asarray(each) for each in operands])
    return [np.asarray(part, operands[0].dtype) for part in results]


def _solve_on_host(direct: Direct, operation: Operation, *operands: Array) -> list[Array]:
    compute = partial(compute_on_host, direct, operation)
    return _call_back(compute, direct.layer.shapes(operation, operands), *operands)


def _call_back(compute: Callable[..., Any], shapes: list[Shape], *operands: Array) -> list[Array]:
    """`compute` gets NumPy arrays, and its results have the dtype of the first."""
    like = [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in shapes]
    if any(0 in shape for shape in shapes):
        return [jnp.zeros(each.shape, each.dtype) for each in like]

    def in_place(context: Any, results: list[Array], *buffers: Array) -> None:
        # XLA reuses its buffers, and the layer keeps what it has seen.
        found = compute(*(np.asarray(buffer).copy() for buffer in buffers))
        for result, part in zip(results, found, strict=True):
            np.asarray(result)[...] = part

    call = partial(jax.pure_callback, lambda *arrays: compute(*map(np.asarray, arrays)), like)
    with suppress(ImportError):
        # On a CPU, `pure_callback` copies large operands on threads that may all be waiting for it.
        if jax.default_backend() == "cpu":
            call = import_module("jax.experimental.buffer_callback").buffer_callback(in_place, like)
    return list(varying(operands)(call(*operands)))
