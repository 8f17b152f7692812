"""What the torch and JAX layers share: a problem as functions of flat lists of arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from xpdiff._api.asks import Ask, Seeded
from xpdiff._api.bound import agree_on
from xpdiff._api.options import Options, RunOptions
from xpdiff._api.request import Request
from xpdiff._api.second import COTANGENT, SeededSecond
from xpdiff._api.template import Template
from xpdiff._bridge.folding import Folding
from xpdiff._core.arrays import Array, Arrays, Shape, Space, namespace
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Batch, Input, stacked, take_array
from xpdiff._core.kinds import is_traced, is_tracked
from xpdiff._core.lazy import lazy
from xpdiff._iteration.first_order import FirstOrder
from xpdiff._problem.binding import Binding
from xpdiff._problem.own import given_functions
from xpdiff._problem.term import Term
from xpdiff._sweeps.job import Inexact

NO_THIRD_DERIVATIVE = (
    "The layer has first and second derivatives, so a third cannot pass through. "
    "torch.autograd.functional.hvp asks for one; vhp gives the same product without."
)

# Gives x and the derivative. The problems that a mask marks as lost need no second warning.
Runner = Callable[[Request, Ask, Options, Array | None], tuple[Array, Arrays]]


class Operation(NamedTuple):
    """The solve; or a product with the derivative in the operands at these places.

    A product's operands are those of the solve, then x, and then its seeds.

    Attributes:
        along: For the product's own tangent, the operands that move. Their tangents come last.
    """

    wanted: tuple[int, ...] = ()
    is_reverse: bool = False
    along: tuple[int, ...] = ()


def take_request(problem: Term, u: Any, run: RunOptions, own: Any) -> Request:
    """Arrays of the framework's `own` type stay as they are, as they may have no values yet."""

    def take(label: str, value: Any, allow_infinite: bool = False) -> Input:
        is_batched = isinstance(value, Batch)
        array = stacked(value.array if is_batched else value, lambda part: isinstance(part, own))
        if not isinstance(array, own):
            return take_array(label, value, allow_infinite=allow_infinite)
        if any(kind in str(array.dtype) for kind in ("float16", "float8", "complex")):
            raise InputTypeError(f"{label} has dtype {array.dtype}; use float32 or float64.")
        if 0 in array.shape:
            raise InputError(f"{label} is empty: its shape is {tuple(array.shape)}.")
        return Input(
            label, array, True, True, is_batched=is_batched, allows_infinite=allow_infinite
        )

    if u is None:
        raise InputError("The layer needs u. For a problem with no parameter, use xpdiff.solve.")
    solver = run.get("solver")
    M = getattr(solver, "preconditioner", None)
    if is_traced(M) or (run.get("steps") and is_tracked(M)):
        raise no_gradient("The preconditioner")
    return Request.take(problem, u, run.get("x0"), take=take, run=run)


def as_guests(request: Request, engine: str) -> Request:
    """Functions get the framework's arrays, whatever the run computes on."""
    if not given_functions(request.problem, "f"):
        return request
    problem = request.problem._map_leaves(lambda leaf: leaf._on(engine))
    # Wider data would ask for more digits than f, in u's dtype, can give.
    problem = problem._map(lambda given: replace(given.settled(), pins_dtype=False))
    return replace(request, problem=problem)


def outline(request: Request, dtype: Any = float) -> Binding:
    """A binding that has the shapes of the run, and none of its values."""
    u = {name: np.broadcast_to(0.0, request.batch + part.shape) for name, part in request.u.items()}
    return agree_on(request, Space(np, np.dtype(dtype), "cpu", request.batch), u)


def no_gradient(what: str) -> InputError:
    return InputError(
        f"{what} requires a gradient or is traced for one, but the layer differentiates in u "
        "alone. Mark it with Param and pass it in u, or detach it."
    )


@dataclass(frozen=True)
class Layer:
    """One call of a layer. Its operands are the parts of u, those of x0, and then data."""

    template: Template
    options: Options

    @staticmethod
    def of(
        request: Request, options: Options, data: Iterable[Input]
    ) -> tuple["Layer", list[Input]]:
        operands = [*request.u.values(), *request.start.values(), *dict.fromkeys(data)]
        given = replace(request, u=_as_operands(request.u), start=_as_operands(request.start))
        taken = [
            *given.u.values(),
            *given.start.values(),
            *operands[len(given.u) + len(given.start) :],
        ]
        return Layer(Template(given, taken), options), operands

    @lazy
    def binding(self) -> Binding:
        return outline(self.template.request)

    def wanted(self, moves: Iterable[bool]) -> tuple[int, ...]:
        """The parameters among the operands that move. A minimiser does not move with x0."""
        request, moving = self.template.request, [k for k, flag in enumerate(moves) if flag]
        for k in moving:
            if k >= len(request.u) + len(request.start):
                raise no_gradient(self.template.slots[k].name)
            if k >= len(request.u) and self.options.run.get("steps"):
                raise InputError(
                    "After a fixed number of steps x depends on x0, but the layer has no "
                    "derivative in x0. Detach it; or pass it in u, with x0=Param(name) and Exact()."
                )
        # With u, a product would be refused if the loss saw a flat direction.
        if moving and moving[0] >= len(request.u) and request.problem._kind == "fixed point":
            raise InputError(
                "A map's limit may depend on x0, but the layer has no derivative in x0. Detach it; "
                "or pass it in u, with x0=Param(name), steps and Exact()."
            )
        return tuple(k for k in moving if k < len(request.u))

    def moving(self, moves: Iterable[bool]) -> tuple[int, ...]:
        """`wanted`, for a second derivative."""
        along = self.wanted(moves)
        if along and (
            self.options.run.get("steps") or getattr(self.options.mode, "steps", None) is not None
        ):
            raise InputError(
                "After a fixed number of steps the layer has no second derivative. Run it to rtol."
            )
        return along

    def shapes(self, operation: Operation, operands: Sequence[Array]) -> list[Shape]:
        """Those of the results."""
        slots = self.template.slots
        lead = np.broadcast_shapes(*(each.shape[: self._depth(operands)] for each in operands))
        if operation.is_reverse:
            return [lead + slots[k].array.shape for k in operation.wanted]
        return [lead + self.binding.space.batch + self.binding.shape]

    def _depth(self, operands: Sequence[Array]) -> int:
        return int(operands[0].ndim) - len(self.template.slots[0].array.shape)

    def apply(self, operation: Operation, operands: Sequence[Array], run: Runner) -> list[Array]:
        """Each operand may have mapped axes in front, as `Folding` describes them."""
        shapes, first = self.shapes(operation, operands), operands[0]
        if any(0 in shape for shape in shapes) or self._is_unmoved(operation, operands):
            return [Space.of(first).zeros(shape) for shape in shapes]
        if operation.along and not operation.is_reverse:
            return [self._forward_twice(operation, operands, run)]
        results, u = self._for_each(operation, operands, run), self.template.request.u
        if not (operation.is_reverse and self.binding.space.batch):
            return results
        are_batched = ([*u.values()][k].is_batched for k in operation.wanted)
        return [
            part if is_batched else namespace(part).sum(part, axis=self._depth(operands))
            for part, is_batched in zip(results, are_batched, strict=True)
        ]

    def _is_unmoved(self, operation: Operation, operands: Sequence[Array]) -> bool:
        """JAX asks for the tangents of both products at once, one of which has zeros for seeds."""
        seeds = operands[len(self.template.slots) + 1 : -len(operation.along)]
        return bool(operation.along) and not any(bool((each != 0).any()) for each in seeds)

    def _forward_twice(self, operation: Operation, operands: Sequence[Array], run: Runner) -> Array:
        """Entry by entry of x, from the reverse product's tangent."""
        space, depth, binding = Space.of(operands[0]), self._depth(operands), self.binding
        xp, count, size = space.xp, len(self.template.slots) + 1, binding.domain.size
        seeds, lead = operands[count : -len(operation.along)], (size, *[1] * depth)
        rows = xp.reshape(space.eye(size), (*lead, *[1] * len(binding.space.batch), *binding.shape))
        lifted = [each[None, ...] for each in operands]
        lifted[count : -len(operation.along)] = [
            xp.broadcast_to(rows, lead + binding.space.batch + binding.shape)
        ]
        parts, total = self._for_each(operation._replace(is_reverse=True), lifted, run), 0.0
        for k, part, seed in zip(operation.wanted, parts, seeds, strict=True):
            if binding.space.batch and not self.template.slots[k].is_batched:
                seed = xp.expand_dims(seed, axis=depth)
            product, kept = part * seed, 1 + depth + len(binding.space.batch)
            total = total + xp.sum(xp.reshape(product, (*product.shape[:kept], -1)), axis=-1)
        entries = xp.moveaxis(total, 0, -1)
        return xp.reshape(entries, (*entries.shape[:-1], *binding.shape))

    def _for_each(
        self, operation: Operation, operands: Sequence[Array], run: Runner
    ) -> list[Array]:
        """Each problem of a batch has its own result, even in a parameter that they share."""
        slots, batch = self.template.slots, self.binding.space.batch
        count = len(slots) + 1 + bool(operation.along)
        point, seeds = operands[:count], operands[count:]
        folding = Folding(self._depth(operands), batch, point, seeds)
        filled = {
            slot: folding.point(slot, array) for slot, array in zip(slots, point, strict=False)
        }
        request = self.template.request.map(
            lambda given: filled.get(given) or folding.constant(given)
        )
        if not operation.wanted:
            x, _ = run(request, Ask(), replace(self.options, polishes=True), None)
            return [folding.unfold(x[:, None, ...] if folding.folded else x[None, ...])]
        like_x = Input(
            "x", np.broadcast_to(0.0, batch + self.binding.shape), is_batched=bool(batch)
        )
        given = [folding.point(like_x, each) for each in point[len(slots) :]]
        return self._product(operation, request, folding, given, seeds, run)

    def _product(
        self,
        operation: Operation,
        request: Request,
        folding: Folding,
        point: list[Input],
        seeds: Sequence[Array],
        run: Runner,
    ) -> list[Array]:
        """A seed that is not finite gives NaN. One of zeros gives zeros, even where x is NaN.

        `point` has x, and for a second derivative, the cotangent.
        """
        x, u, batch = point[0], self.template.request.u, self.binding.space.batch
        xp, axis = namespace(x.array), len(folding.folded)
        names, along = ([list(u)[k] for k in each] for each in (operation.wanted, operation.along))
        given = {name: u[name].is_batched for name in along or names}
        given = {"x": bool(batch)} if operation.is_reverse and not along else given
        pairs = zip(given.items(), seeds, strict=True)
        parts = {name: folding.seeds(seed, is_batched) for (name, is_batched), seed in pairs}
        is_lost = _any_after(axis, *(~xp.isfinite(_each_problem(a, folding)) for a in point))
        is_spoilt = _any_after(axis + 1, *(~xp.isfinite(part) for part in parts.values()))
        is_zero = ~_any_after(axis + 1, *(part != 0 for part in parts.values()))
        x, *r = (
            replace(a, array=_where(is_lost, 0.0, _each_problem(a, folding)), is_batched=bool(axis))
            for a in point
        )
        ask, options = Seeded("reverse" if operation.is_reverse else "forward"), self.options
        if along:
            is_zero = is_zero | ~_any_after(axis, _each_problem(point[1], folding) != 0)[..., None]
            zeros = {n: Space.of(x.array).zeros((*is_spoilt.shape, *u[n].shape)) for n in names}
            parts = zeros | parts
            run_options = {k: v for k, v in options.run.items() if k in ("rtol", "steps")}
            options = Options(Inexact(), cast(RunOptions, run_options))
            ask = SeededSecond(rtol=options.rtol(Space.of(x.array)))
        sound = {
            n: Input(n, _where(is_spoilt, 0.0, p), is_batched=bool(axis)) for n, p in parts.items()
        }
        request = replace(request, wanted=tuple(sound if along else names), seeds=sound)
        if along:
            request = replace(request, seeds=sound | {COTANGENT: r[0]})
        if along or self._starts_from_x:
            packing = self.binding.packing
            split = packing.split(xp, x.array) if packing else {"x": x.array}
            request = replace(request, start={n: replace(x, array=p) for n, p in split.items()})
            options = replace(options, is_warm=True)
        _, value = run(request, ask, options, is_lost)
        results = []
        for name in names if operation.is_reverse else ["x"]:
            part = xp.moveaxis(value[name], 0, axis)
            part = _where(is_zero, 0.0, _where(is_spoilt | is_lost[..., None], np.nan, part))
            results.append(folding.unfold(part))
        return results

    @property
    def _starts_from_x(self) -> bool:
        """Not if the derivative is defined by the way to x."""
        mode, run = self.options.mode, self.options.run
        if not isinstance(mode, Inexact) or run.get("steps"):
            return False
        # A first-order solver chooses its settings at the start, and counted steps show them.
        is_smooth = all(leaf._is_smooth for leaf in self.template.request.leaves())
        return mode.steps is None or not isinstance(
            self.options.solver(self.template.request.problem._kind, is_smooth), FirstOrder
        )


def _each_problem(given: Input, folding: Folding) -> Array:
    return namespace(given.array).broadcast_to(given.array, folding.folded + given.shape)


def _as_operands(inputs: dict[str, Input]) -> dict[str, Input]:
    return {
        name: replace(given, pins_library=True, pins_dtype=True) for name, given in inputs.items()
    }


def _any_after(axes: int, *masks: Array) -> Array:
    """Whether any entry is set, for each index of the leading axes."""
    xp = namespace(masks[0])
    found = [xp.any(xp.reshape(mask, (*mask.shape[:axes], -1)), axis=-1) for mask in masks]
    return xp.any(xp.stack(found), axis=0) if found[1:] else found[0]


def _where(mask: Array, number: float, array: Array) -> Array:
    """`mask` has the leading axes of `array`."""
    xp = namespace(array)
    if xp is np and not mask.any():
        return array
    mask = xp.reshape(mask, (*mask.shape, *[1] * (array.ndim - mask.ndim)))
    return xp.where(mask, number + xp.zeros_like(array), array)
