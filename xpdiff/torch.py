"""The minimiser as a differentiable PyTorch operation, on the device of its tensors."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Unpack

import array_api_compat as compat
import numpy as np

from xpdiff._api.options import Options, RunOptions
from xpdiff._api.request import Request
from xpdiff._bridge.direct import Direct
from xpdiff._bridge.layer import (
    NO_THIRD_DERIVATIVE,
    Layer,
    Operation,
    as_guests,
    no_gradient,
    take_request,
)
from xpdiff._bridge.torch_tools import is_vectorised, seed_by_seed, without_hooks
from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError, InputTypeError, XpdiffError
from xpdiff._core.inputs import Input
from xpdiff._core.kinds import is_operator, is_sparse, is_tracked, is_unreadable
from xpdiff._core.optional import require
from xpdiff._core.sharing import share
from xpdiff._core.trees import nest
from xpdiff._problem.own import given_functions
from xpdiff._problem.term import Term
from xpdiff._sweeps.job import Exact, Inexact

__all__ = ["argmin", "solve"]

_torch = require("torch", "torch", "xpdiff.torch")


def solve(
    problem: Term, u: Any, mode: Exact | Inexact | None = None, **run: Unpack[RunOptions]
) -> Any:
    """x*(u), as a tensor that autograd can differentiate twice, in forward or reverse mode.

    Args:
        problem: A term. Its data may be tensors, or NumPy's, SciPy's or CuPy's.
        u: Tensors and numbers, laid out as for `xpdiff.solve`. The result has their dtype
            and device.
        mode: `Inexact()`, the default, or `Exact()`.
        **run: The options of `xpdiff.solve`.
    """
    # Disabling loads the compiler, which takes a second.
    is_compiled = "torch._dynamo" in sys.modules
    return (_torch.compiler.disable(_solve) if is_compiled else _solve)(problem, u, mode, run)


def argmin(
    problem: Term, u: Any, mode: Exact | Inexact | None = None, **run: Unpack[RunOptions]
) -> Any:
    """Another name for `solve`."""
    return solve(problem, u, mode, **run)


def _solve(problem: Term, u: Any, mode: Exact | Inexact | None, run: RunOptions) -> Any:
    call = _Call(take_request(problem, u, run, _torch.Tensor), Options.take(mode, run))
    operands, call.operands = call.operands, []
    call.check_closures(operands)
    x, packing = _Solve.apply(call, *operands), call.layer.binding.packing
    call.check_closures(operands, x)
    return packing.unpack(_torch, x) if packing else x


class _Call:
    """One call of the layer. It runs on `library`, which shares the tensors' memory."""

    def __init__(self, request: Request, options: Options) -> None:
        tensors = [given.array for given in request.u.values() if _torch.is_tensor(given.array)]
        if not (own := [each for each in tensors if each.is_floating_point()]):
            raise InputTypeError(
                "u must hold a floating tensor. For other arrays, use xpdiff.solve."
            )
        for given in request.data:
            if given.tracked:
                raise no_gradient(given.name)
        self.dtype, self.device = (
            reduce(_torch.promote_types, (t.dtype for t in own)),
            own[0].device,
        )
        self._runs_users_code = any(leaf._runs_users_code for leaf in request.leaves())
        self.library, self.is_recording = (
            self._choose_library(request, options),
            _torch.is_grad_enabled(),
        )
        if self.library is not _torch:
            request = as_guests(request, "torch")
        if self.library is not np:
            request = request.map(_free_to_move)
        data = [given for given in request.data if _torch.is_tensor(given.array)]
        self.layer, given_operands = Layer.of(request, options, data)
        guards, count = any(map(is_tracked, own)), len(request.u) + len(request.start)
        self.direct = Direct(self.layer, guards=guards)
        # Buffers of data or of warm starts may be refilled before the backward pass.
        copied = range(len(request.u), len(given_operands) if self.direct.is_light else count)
        self.operands = [
            self.tensor(given.array, self.dtype if k < count else None, guards and k in copied)
            for k, given in enumerate(given_operands)
        ]

    def _choose_library(self, request: Request, options: Options) -> Any:
        stored = [given.entries for given in request.data if given.pins_library]
        if any(map(compat.is_cupy_array, stored)):
            return sys.modules["cupy"]
        stored += [given.array for given in request.data if is_operator(given.array)]
        has_numpy = any(isinstance(getattr(each, "dtype", None), np.dtype) for each in stored)
        # NumPy's calls cost less, but the user's own code must get the arrays that they gave.
        is_ours = options.is_plain and not self._runs_users_code
        needs_host = any(is_sparse(given.array) for given in request.data)
        return (
            np if needs_host or (self.device.type == "cpu" and (has_numpy or is_ours)) else _torch
        )

    def tensor(self, array: Array, dtype: Any, copy: bool = False) -> Array:
        tensor = array if _torch.is_tensor(array) else share(array, _torch)
        return tensor.to(self.device, dtype or tensor.dtype, copy=copy)

    def apply(self, operation: Operation, operands: Sequence[Array]) -> tuple[Array, ...]:
        run = partial(self._apply, operation, operands)
        return without_hooks(run, self.device) if self._runs_users_code else run()

    def product(self, operation: Operation, point: Sequence[Array], seeds: list[Array]) -> Any:
        def for_seeds(seeds: Sequence[Array]) -> Any:
            return _Product.apply(self, operation, *point, *seeds)

        if not any(map(is_vectorised, seeds)):
            return for_seeds(seeds)
        return seed_by_seed(for_seeds, seeds, self.layer.shapes(operation, [*point, *seeds]))

    def _apply(self, operation: Operation, operands: Sequence[Array]) -> tuple[Array, ...]:
        is_native = self.library is _torch
        # With gradients on, torch refuses to hand NumPy a tensor that the user's code tracks.
        is_recording = self.is_recording and not (is_native or operation.wanted)
        with (
            _torch.autocast(self.device.type, enabled=False),
            _torch.set_grad_enabled(is_recording),
        ):
            arrays = [
                t.detach() if is_native else share(t.detach(), self.library) for t in operands
            ]
            return tuple(self.tensor(part, self.dtype) for part in self.direct(operation, arrays))

    def check_closures(self, operands: list[Array], solution: Array = None) -> None:
        """Call the user's code on constants. If the result is tracked, so is something in it."""
        run = self.layer.options.run
        M = getattr(run.get("solver"), "preconditioner", None)
        if run.get("steps") and callable(M) and self.library is _torch:
            ones = _torch.ones(self.layer.binding.shape, dtype=self.dtype, device=self.device)
            if is_tracked(M(ones)):
                raise no_gradient("A tensor that the preconditioner closes over")
        if not self._runs_users_code:
            return
        request, binding = self.layer.template.request, self.layer.binding
        zeros = _torch.zeros((), dtype=self.dtype, device=self.device)

        def constant(operand: Array, is_batched: bool) -> Array:
            first = operand.detach()[0] if is_batched else operand.detach()
            return 1 + zeros.expand(first.shape) if is_unreadable(operand) else first

        given = [*request.u.values(), *request.start.values()]
        parts = [*map(constant, operands, (each.is_batched for each in given))]
        u = nest(binding.skeleton, dict(zip(request.u, parts, strict=False)))
        start = dict(zip(request.start, parts[len(request.u) :], strict=True))
        by_name = dict(zip(request.u, parts, strict=False))
        start |= {name: p._at(by_name[p.name]) for name, p in request.learned_start.items()}
        if solution is not None:
            x = constant(solution, bool(request.batch)).nan_to_num(1.0)
            x = binding.packing.unpack(_torch, x) if binding.packing else x
        elif binding.packing:
            x = nest(request.x_skeleton, start)
        else:
            x = zeros.expand(binding.shape) + start.get("x", 0)
        ours = (f for f in request.leaves() if getattr(f, "engine", None) in (None, "torch"))
        functions = [f for leaf in ours for f in given_functions(leaf, "f")]
        operators = [given.array for given in request.data if is_operator(given.array)]
        if self.library is _torch:
            functions += given_functions(request.problem, "grad")
            functions += [
                lambda x, u, A=A: A.matvec(zeros.new_zeros(A.shape[1])) for A in operators
            ]
        for result in (each for f in functions for each in _flat(f(x, u))):
            if is_tracked(result):
                raise no_gradient("A tensor that the problem's own code closes over")
            if is_unreadable(result):
                raise InputError(
                    "The problem's own code closes over a mapped tensor. Pass it in u."
                )


def _flat(value: Any) -> list[Any]:
    if isinstance(value, dict | list | tuple):
        return [
            each
            for part in (value.values() if isinstance(value, dict) else value)
            for each in _flat(part)
        ]
    return [value]


def _free_to_move(given: Input) -> Input:
    """NumPy's data follows the run to its device."""
    return replace(given, pins_library=False) if isinstance(given.array, np.ndarray) else given


class _Mapped(_torch.autograd.Function):  # type: ignore[misc, name-defined]
    """Under `vmap`, it is applied once, and each tensor has one more axis in front."""

    @classmethod
    def vmap(cls, info: Any, axes: tuple[Any, ...], *args: Any) -> Any:
        def lifted(arg: Any, axis: Any) -> Any:
            if not _torch.is_tensor(arg):
                return arg
            return arg[None, ...] if axis is None else arg.movedim(axis, 0)

        return cls.apply(*map(lifted, args, axes)), 0


class _Solve(_Mapped):
    @staticmethod
    def forward(call: _Call, *operands: Array) -> Array:
        return call.apply(Operation(), operands)[0]

    @staticmethod
    def setup_context(ctx: Any, args: tuple[Any, ...], x: Array) -> None:
        ctx.call, *operands = args
        # None, in place of zeros, tells which parameters need no derivative.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands, x)
        ctx.save_for_forward(*operands, x)

    @staticmethod
    def jvp(ctx: Any, _: None, *du: Array) -> Array:
        if not (wanted := ctx.call.layer.wanted(part is not None for part in du)):
            return _torch.zeros_like(ctx.saved_tensors[-1])
        return ctx.call.product(Operation(wanted), ctx.saved_tensors, [du[k] for k in wanted])[0]

    @staticmethod
    def backward(ctx: Any, r: Array) -> tuple[Array, ...]:
        needs, parts = ctx.needs_input_grad[1:], {}
        if (wanted := ctx.call.layer.wanted(needs)) and r is not None:
            found = ctx.call.product(Operation(wanted, is_reverse=True), ctx.saved_tensors, [r])
            parts = dict(zip(wanted, found, strict=True))
        return None, *map(parts.get, range(len(needs)))


class _Product(_Mapped):
    """A derivative as a node of the graph. The change of x is a part of that in the operands.

    `once_differentiable` would not refuse a third: for a constant seed it gives a silent zero.
    """

    @staticmethod
    def forward(call: _Call, operation: Operation, *operands: Array) -> Any:
        return call.apply(operation, operands)

    @staticmethod
    def setup_context(ctx: Any, args: tuple[Any, ...], results: Any) -> None:
        ctx.call, ctx.operation, *operands = args
        ctx.shapes = [each.shape for each in results]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands)
        ctx.save_for_forward(*operands)

    @staticmethod
    def _split(ctx: Any, each: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """What belongs to the solve's operands and x, and what to the seeds."""
        if ctx.operation.along:
            raise XpdiffError(NO_THIRD_DERIVATIVE)
        count = len(ctx.call.layer.template.slots) + 1
        return [*each[:count]], [*each[count:]]

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, *tangents: Array) -> tuple[Array, ...]:
        call, operation = ctx.call, ctx.operation
        point, seeds = _Product._split(ctx, ctx.saved_tensors)
        du, dseeds = _Product._split(ctx, tangents)
        parts = [
            call.product(operation, point, _filled(dseeds, [s.shape for s in seeds], point[-1]))
        ]
        if along := call.layer.moving(each is not None for each in du[:-1]):
            moves = [du[k] for k in along]
            parts.append(call.product(operation._replace(along=along), point, seeds + moves))
        return tuple(map(sum, zip(*parts, strict=True)))

    @staticmethod
    def backward(ctx: Any, *given: Array) -> tuple[Array, ...]:
        call, (wanted, is_reverse, _) = ctx.call, ctx.operation
        point, seeds = _Product._split(ctx, ctx.saved_tensors)
        needs, seed_needs = _Product._split(ctx, ctx.needs_input_grad[2:])
        bars, parts = _filled(given, ctx.shapes, point[-1]), {}
        if moving := call.layer.moving(needs[:-1]):
            # The second derivative of ⟨r, x⟩ is symmetric.
            both = seeds + bars if is_reverse else bars + seeds
            found = call.product(Operation(moving, True, wanted), point, both)
            parts = dict(zip(moving, found, strict=True))
        by_seed = [None] * len(seeds)
        if any(seed_needs):
            by_seed = call.product(Operation(wanted, not is_reverse), point, bars)
        return None, None, *map(parts.get, range(len(point))), *by_seed


def _filled(parts: Sequence[Array | None], shapes: Sequence[Any], like: Array) -> list[Array]:
    pairs = zip(parts, shapes, strict=True)
    zeros = partial(_torch.zeros, dtype=like.dtype, device=like.device)
    return [zeros(shape) if part is None else part for part, shape in pairs]
