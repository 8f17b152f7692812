"""The minimiser as a differentiable JAX operation, which is traced into the program around it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Unpack, get_args

from xpdiff._api.backends import to_backend
from xpdiff._api.compiled import is_traceable, staged, varying
from xpdiff._api.options import Options, RunOptions
from xpdiff._api.request import Request
from xpdiff._bridge.direct import Direct
from xpdiff._bridge.jax_runs import Host, compute_on_host, on_host, traced
from xpdiff._bridge.layer import (
    NO_SECOND_DERIVATIVE,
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
from xpdiff._core.trees import Packing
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
    """x*(u), as an operation for JAX's transformations, with first derivatives in u.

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
    request, options = take_request(problem, u, run.get("x0"), _jax.Array), Options.take(mode, run)
    dtype = _dtype(request)
    request = as_guests(request, "jax")
    request = staged(request, outline(request, dtype))
    working = _widest([dtype, *(each.entries.dtype for each in request.data if each.pins_dtype)])
    is_too_wide = working != _jax.dtypes.canonicalize_dtype(working)
    if not is_traceable(request, options) or (host == "rescue" and is_too_wide):
        if host == "never":
            raise InputError(
                'This run needs the host, so host="never" cannot be. Only the default solver is '
                "traced, on dense data, built-in terms and functions that JAX can trace."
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
        """`custom_linear_solve` is the public way to give a linear map its own transpose.

        Its map must be square, so du and dx are padded to one length.
        """
        still = _jax.custom_derivatives.SymbolicZero
        wanted = self._layer.wanted(not isinstance(each, still) for each in tangents)
        x, roots = found = solve(*operands)
        zeros = _jax.tree.map(_jnp.zeros_like, found)
        if not wanted:
            return found, zeros
        (*point, roots), vary = _differentiated_once(*operands, x, roots), varying(operands)

        du = {str(k): tangents[k] for k in wanted}
        parts = Packing(None, {name: part.shape for name, part in du.items()})

        def padded(vector: Array) -> Array:
            return vary(_jnp.pad(vector.ravel(), (0, max(parts.size, x.size) - vector.size)))

        def like_x(vector: Array) -> Array:
            return vector[: x.size].reshape(x.shape)

        def forward(_: Any, vector: Array) -> Array:
            seeds = parts.split(_jnp, vector).values()
            return padded(*self._staged(Operation(wanted), [*point, *seeds], roots)[0])

        def reverse(_: Any, vector: Array) -> Array:
            pulls, _ = self._staged(
                Operation(wanted, is_reverse=True), [*point, like_x(vector)], roots
            )
            return padded(parts.pack(_jnp, dict(zip(du, pulls, strict=True))))

        def product(seed: Array) -> Array:
            return _jax.lax.custom_linear_solve(lambda b: b, seed, forward, reverse)

        # JAX 0.12.2 caches this operation's programs, and would keep what they compile to.
        run = _jax.jit(product) if self._host == "always" else product
        return found, (like_x(run(padded(parts.pack(_jnp, du)))), zeros[1])


def _refuse(*_: Any) -> NoReturn:
    raise XpdiffError(NO_SECOND_DERIVATIVE)


# `custom_linear_solve` would take what its two functions close over for constants.
_differentiated_once = _jax.custom_jvp(lambda *point: point)
_differentiated_once.defjvp(_refuse)
