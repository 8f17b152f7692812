"""The minimiser as a differentiable PyTorch operation."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn, Unpack

import numpy as np

from xpdiff._api.call import RunOptions
from xpdiff._bridge import NO_SECOND_DERIVATIVE, Layer, Wanted, no_gradient
from xpdiff._core.arrays import Array, to_host
from xpdiff._core.errors import InputTypeError, XpdiffError
from xpdiff._core.inputs import is_operator, is_tracked
from xpdiff._core.optional import require
from xpdiff._problem.term import Term
from xpdiff._sweeps.job import Exact, Inexact

__all__ = ["argmin"]

_torch = require("torch", "torch", "xpdiff.torch")


def argmin(
    problem: Term, u: Any, mode: Exact | Inexact | None = None, **run: Unpack[RunOptions]
) -> Array:
    """x*(u), as a tensor that autograd can differentiate once, in forward or reverse mode.

    Args:
        problem: A term. With u on the CPU, its data may be NumPy's or SciPy's.
        u: A tensor, or a dict of tensors and numbers. The result has its dtype and device.
        mode: `Inexact()`, the default, or `Exact()`.
        **run: The options of `xpdiff.solve`.
    """
    layer = _TorchLayer(problem, u, mode, run)
    layer.check_closures()
    return _Solve.apply(layer, *layer.inputs)


class _TorchLayer(Layer):
    def __init__(self, problem: Term, u: Any, mode: Exact | Inexact | None, run: RunOptions):
        super().__init__(problem, u, mode, run)
        self.check_inputs(_torch.Tensor)
        count = len(self.names)
        own = [v for v in self.inputs[:count] if _torch.is_tensor(v) and v.is_floating_point()]
        if not own:
            raise InputTypeError("u must hold a floating tensor. For other arrays, use solve.")
        self.dtype, device = reduce(_torch.promote_types, (v.dtype for v in own)), own[0].device
        self.inputs = [
            v.to(self.dtype) if _torch.is_tensor(v) else self.tensor(v).to(device)
            for v in self.inputs
        ]
        # A buffer of warm starts may be overwritten before the backward pass.
        self.inputs[count:] = [x0.clone() for x0 in self.inputs[count:]]
        self.is_recording = _torch.is_grad_enabled()
        self.on_numpy = device.type == "cpu" and any(
            isinstance(getattr(given.array, "dtype", None), np.dtype)
            for given in self.data
            if given.pins_library or is_operator(given.array)
        )

    def tensor(self, array: Array) -> Array:
        if not _torch.is_tensor(array):
            # Torch rejects negative strides, and warns about read-only memory.
            array = _torch.from_numpy(np.require(array, requirements=["C", "W"]))
        return array.to(self.dtype)

    def arrays(self, tensors: tuple[Array, ...]) -> list[Array]:
        return [to_host(t) if self.on_numpy else t.detach() for t in tensors]

    def lift(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *parts: _map(to_host, function(*(_map(self.tensor, p) for p in parts)))

    def product(self, method: Callable[..., Any], wanted: Wanted, *tensors: Array) -> Any:
        """`jvp` or `vjp` for one seed. `tensors` are x, the inputs, and the parts of the seed."""
        x, *rest = self.arrays(tensors)
        inputs, seed = rest[: len(self.inputs)], rest[len(self.inputs) :]
        batches = method(wanted, inputs, x, [part[None, ...] for part in seed])
        return tuple(self.tensor(batch[0, ...]) for batch in batches)

    def check_closures(self) -> None:
        """Call the user's code on constants. If the result is tracked, so is something in it."""
        inputs = [v.detach() for v in self.inputs]
        u, x = self.like_u(inputs), inputs[0].new_zeros(self.shape(inputs))
        x = sum(inputs[len(self.names) :], x)
        results = [f(x, u) for f in self.functions]
        if not self.on_numpy:
            results += [grad(x, u) for grad in self.gradients]
            operators = (given.array for given in self.data if is_operator(given.array))
            results += [A.matvec(x.new_zeros(A.shape[1])) for A in operators]
        if any(map(is_tracked, results)):
            raise no_gradient("A tensor that the problem's own code closes over")


def _map(change: Callable[[Array], Array], part: Any) -> Any:
    return {k: change(v) for k, v in part.items()} if isinstance(part, dict) else change(part)


class _OneByOne(_torch.autograd.Function):  # type: ignore[misc, name-defined]
    """An operation that `vmap` applies to each member of a batch in turn."""

    @classmethod
    def vmap(cls, info: Any, axes: tuple[Any, ...], *args: Any) -> Any:
        pairs = list(zip(args, axes, strict=True))
        results = [
            cls.apply(*(a if axis is None else a.select(axis, i) for a, axis in pairs))
            for i in range(info.batch_size)
        ]
        if _torch.is_tensor(results[0]):
            return _torch.stack(results), 0
        return tuple(map(_torch.stack, zip(*results, strict=True))), 0


class _Solve(_OneByOne):
    @staticmethod
    def forward(layer: _TorchLayer, *inputs: Array) -> Array:
        if layer.on_numpy:
            # Only in here do tensors give NumPy views under `torch.func`.
            layer.move_to_numpy(layer.lift)
        # With gradients on, torch refuses to hand NumPy a tensor that the user's code tracks.
        with _torch.set_grad_enabled(layer.on_numpy and layer.is_recording):
            return layer.tensor(layer.solve(layer.arrays(inputs)))

    @staticmethod
    def setup_context(ctx: Any, args: tuple[Any, ...], x: Array) -> None:
        ctx.layer, *inputs = args
        # None, in place of zeros, tells which parameters need no derivative.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, *inputs)
        ctx.save_for_forward(x, *inputs)

    @staticmethod
    def jvp(ctx: Any, _: None, *du: Array) -> Array:
        layer = ctx.layer
        if not (wanted := layer.wanted(part is not None for part in du)):
            return _torch.zeros_like(ctx.saved_tensors[0])
        product = partial(layer.product, layer.jvp, wanted)
        return _Product.apply(product, *ctx.saved_tensors, *(du[i] for i in wanted))[0]

    @staticmethod
    def backward(ctx: Any, r: Array) -> tuple[Array, ...]:
        layer, parts = ctx.layer, {}
        if (wanted := layer.wanted(ctx.needs_input_grad[1:])) and r is not None:
            product = partial(layer.product, layer.vjp, wanted)
            parts = dict(zip(wanted, _Product.apply(product, *ctx.saved_tensors, r), strict=True))
        return None, *map(parts.get, range(len(layer.inputs)))


class _Product(_OneByOne):
    """A derivative as a node of the graph, so that differentiating it raises.

    `once_differentiable` would not do: it gives a silent zero if the seed is a constant.
    """

    @staticmethod
    def forward(product: Callable[..., Any], *tensors: Array) -> Any:
        return product(*tensors)

    @staticmethod
    def setup_context(*args: Any) -> None:
        pass

    @staticmethod
    def backward(*args: Any) -> NoReturn:
        raise XpdiffError(NO_SECOND_DERIVATIVE)

    jvp = backward
