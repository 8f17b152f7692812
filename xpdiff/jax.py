"""The minimiser as a differentiable JAX operation, which is traced into the program around it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Unpack, get_args

from xpdiff._api.backends import to_backend
from xpdiff._api.compiled import is_traceable, staged, varying
from xpdiff._api.options import Options, RunOptions
from xpdiff._api.request import Request
from xpdiff._bridge.direct import Direct
from xpdiff._bridge.jax_linear import linear
from xpdiff._bridge.jax_runs import Host, compute_on_host, forget_earlier_calls, on_host, traced
from xpdiff._bridge.layer import (
    NO_THIRD_DERIVATIVE,
    Layer,
    Operation,
    as_guests,
    outline,
    take_request,
)
from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError, XpdiffError
from xpdiff._core.kinds import is_traced
from xpdiff._core.optional import require
from xpdiff._problem.term import Term
from xpdiff._sweeps.job import Exact, Inexact

__all__ = ["argmin", "solve"]

_jax, _jnp = (require(module, "jax", "xpdiff.jax") for module in ("jax", "jax.numpy"))


def solve(
    problem: Term,
    u: Any,
    mode: Exact | Inexact | None = None,
    *,
    host: Host = "report",
    **run: Unpack[RunOptions],
) -> Any:
    """x*(u), as an operation for JAX's transformations, with first and second derivatives in u.

    Args:
        problem: A term. Its data may be traced, but only u is differentiated.
        u: Arrays or numbers, laid out as for `xpdiff.solve`. The result has their dtype.
        mode: `Inexact()`, the default, or `Exact()`.
        host: What a compiled run does with a problem that it cannot bring within `rtol`. "report"
            warns, "rescue" hands it to the careful solver on the host, and "never" gives NaN with
            no callback at all. "always" solves every problem on the host.
        **run: The options of `xpdiff.solve`. Only `x0` may be traced.
    """
    if host not in get_args(Host):
        raise InputError(f"host must be one of {get_args(Host)}, not {host!r}.")
    request, options = take_request(problem, u, run, _jax.Array), Options.take(mode, run)
    dtype = _dtype(request)
    request = as_guests(request, "jax")
    request = staged(request, outline(request, dtype))
    working = _widest([dtype, *(each.entries.dtype for each in request.data if each.pins_dtype)])
    is_too_wide = working != _jax.dtypes.canonicalize_dtype(working)
    if not is_traceable(request, options) or (host == "rescue" and is_too_wide):
        if host == "never":
            raise InputError(
                'This run needs the host, so host="never" cannot be. Only the default solver is '
                "traced, on dense data, with no constraint but Box, and traceable functions."
            )
        host = "always"
    request = request.map(
        lambda each: each if isinstance(each.array, _jax.Array) else _on_numpy(each)
    )
    data = [each for each in request.data if host != "always" or isinstance(each.array, _jax.Array)]
    layer, given = Layer.of(request, options, data)
    count = len(request.u) + len(request.start)
    operands = [_operand(each.array, dtype if k < count else None) for k, each in enumerate(given)]
    x, _ = _Operation(layer, host, _jax.dtypes.canonicalize_dtype(working)).differentiable()(
        *operands
    )
    return layer.binding.packing.unpack(_jnp, x) if layer.binding.packing else x


def argmin(
    problem: Term, u: Any, mode: Exact | Inexact | None = None, **run: Unpack[RunOptions]
) -> Any:
    """`solve` with `host="rescue"`."""
    return solve(problem, u, mode, host="rescue", **run)


def _operand(array: Array, dtype: Any) -> Array:
    """JAX may share NumPy's memory, which the user may refill before the backward pass."""
    return _jnp.asarray(array, dtype, copy=None if isinstance(array, _jax.Array) else True)


def _widest(dtypes: Sequence[Any]) -> Any:
    """By their names, as they may be any library's."""
    return _jnp.dtype("float32" if dtypes and all("32" in str(d) for d in dtypes) else "float64")


def _on_numpy(given: Any) -> Any:
    is_foreign = given.pins_library and not type(given.array).__module__.startswith(
        ("numpy", "scipy")
    )
    return replace(given.settled(), array=to_backend(given.array, "numpy")) if is_foreign else given


def _dtype(request: Request) -> Any:
    """That of u. Python numbers have none, and follow the data."""
    arrays = (given.array for given in request.u.values() if given.pins_dtype)
    dtypes = [a.dtype for a in arrays if "float" in str(a.dtype) and not getattr(a, "weak_type", 0)]
    dtypes = dtypes or [given.entries.dtype for given in request.data if given.pins_dtype]
    return _jax.dtypes.canonicalize_dtype(_widest(dtypes))


class _Operation:
    """One call of the layer."""

    def __init__(self, layer: Layer, host: Host, dtype: Any) -> None:
        self._layer, self._host, self._dtype = layer, host, dtype
        self._direct = Direct(layer, guards=host == "always")

    def differentiable(self) -> Any:
        operation = _jax.custom_jvp(lambda *operands: self._solve(operands))
        operation.defjvp(lambda *pair: self._jvp(operation, *pair), symbolic_zeros=True)
        return operation

    def _staged(self, operation: Operation, operands: Sequence[Array], roots: Any = ()) -> Any:
        if self._host == "always":
            return on_host(self._direct, operation, operands), []
        return traced(self._layer, operation, self._host, self._dtype)(operands, roots)[:2]

    def _solve(self, operands: Sequence[Array]) -> tuple[Array, Any]:
        """x, and any factor of the Hessian there that is worth keeping."""
        # Inside `jit`, even an operation on constants is traced.
        if self._host == "never" or any(map(is_traced, [*operands, _jnp.negative(0)])):
            (x,), roots = self._staged(Operation(), operands)
            return x, roots
        # With values at hand, the host costs nothing, and an exception keeps its type.
        self._host = "always" if self._host == "always" else "rescue"
        placed = [a for a in operands if a.committed and len(a.devices()) == 1]
        device = next(iter(placed[0].devices())) if placed else None
        is_on_cpu = all(each.platform == "cpu" for each in operands[0].devices())
        is_built_in = not any(
            leaf._runs_users_code for leaf in self._layer.template.request.leaves()
        )
        if self._host == "rescue" and not (is_on_cpu and is_built_in):
            run = traced(self._layer, Operation(), "never", self._dtype)
            (x,), roots, is_flagged = run(operands, ())
            if not is_flagged:
                return x, roots
        return _jax.device_put(compute_on_host(self._direct, Operation(), *operands)[0], device), []

    def _jvp(self, solve: Any, operands: Sequence[Array], tangents: Sequence[Any]) -> Any:
        wanted = self._layer.wanted(map(_moves, tangents))
        x, roots = found = solve(*operands)
        zeros = _jax.tree.map(_jnp.zeros_like, found)
        if not wanted:
            return found, zeros

        def product(is_reverse: bool, point: Any, seeds: list[Array]) -> list[Array]:
            (*given, roots), operation = point, Operation(wanted, is_reverse)
            results: list[Array] = self._staged(operation, [*given, *seeds], roots)[0]
            return results

        def run(point: Any, du: list[Array]) -> list[Array]:
            bend = partial(self._bend, wanted)
            return linear(product, point, du, [x.shape], varying(operands), bend)

        staged_run = run
        if self._host == "always":
            forget_earlier_calls()
            # A jit of its own frees the compiled code with the call.
            staged_run = _jax.jit(run)
        (dx,) = staged_run([*operands, x, roots], [tangents[k] for k in wanted])
        return found, (dx, zeros[1])

    def _bend(
        self, wanted: tuple[int, ...], is_reverse: bool, point: Any, moves: Any, seeds: list[Array]
    ) -> list[Array] | None:
        """The tangent of a product, on the host. The change of x is a part of that in u."""
        if not (along := self._layer.moving(map(_moves, moves[:-2]))):
            return None
        if self._host == "never":
            raise InputError('A second derivative runs on the host, so host="never" cannot be.')

        def product(is_transposed: bool, fixed: Any, given: list[Array]) -> list[Array]:
            point, seeds = fixed
            if not is_transposed:
                operation = Operation(wanted, is_reverse, along)
                return on_host(self._direct, operation, [*point, *seeds, *given])
            # The second derivative of ⟨r, x⟩ is symmetric.
            both = seeds + given if is_reverse else given + seeds
            return on_host(self._direct, Operation(along, True, wanted), [*point, *both])

        shapes = [point[k].shape for k in wanted] if is_reverse else [point[-2].shape]
        du = [moves[k] for k in along]
        return linear(product, _last_order((point[:-1], seeds)), du, shapes, varying(point[:-1]))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, _jax.custom_derivatives.SymbolicZero)


def _refuse(*_: Any) -> NoReturn:
    raise XpdiffError(NO_THIRD_DERIVATIVE)


_last_order = _jax.custom_jvp(lambda point: point)
_last_order.defjvp(_refuse)
