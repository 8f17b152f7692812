"""Runs in lockstep, traced by JAX and compiled once for each structure and shape."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from operator import or_
from typing import Any, ClassVar, TypeVar

import array_api_compat as compat

from xpdiff._api.answer import Answer
from xpdiff._api.asks import Ask
from xpdiff._api.bound import Bound
from xpdiff._api.call import Call, accepted
from xpdiff._api.options import Options
from xpdiff._api.request import Request
from xpdiff._api.template import Template
from xpdiff._core.arrays import Array, Space
from xpdiff._core.lazy import forgetting
from xpdiff._core.optional import require
from xpdiff._core.single import in_single, narrow
from xpdiff._lockstep.factors import Root
from xpdiff._lockstep.run import Settled
from xpdiff._problem.binding import Binding
from xpdiff._problem.term import Term
from xpdiff.terms import Box, GroupL1

T = TypeVar("T")
MOST_COMPILED = 64


def _jax() -> Any:
    return require("jax", "jax", "A compiled run")


@dataclass(frozen=True)
class TracedSpace(Space):
    """`vary` is `varying` for the run's inputs."""

    is_traced: ClassVar[bool] = True

    vary: Callable[[Any], Any] = field(default=lambda state: state, compare=False)

    def loop(self, goes_on: Callable[[T], Array], step: Callable[[T, Any], T], state: T) -> T:
        def body(carried: tuple[T, Any]) -> Any:
            with forgetting():
                return self.vary((step(*carried), carried[1] + 1))

        start = self.vary((state, self.zeros(())))
        last: T = _jax().lax.while_loop(lambda carried: goes_on(carried[0]), body, start)[0]
        return last

    def repeat(self, count: int, step: Callable[[T], T], state: T, *, is_rough: bool = False) -> T:
        if is_rough:
            with forgetting():
                rough = in_single(step, state := self.vary(state))
            # Unrolled, each step's last operations fuse with the next one's first.
            end: T = _jax().tree.map(self.asarray, super().repeat(count, rough, narrow(state)))
            return end

        def body(_: Any, carried: T) -> Any:
            with forgetting():
                return self.vary(step(carried))

        last: T = _jax().lax.fori_loop(0, count, body, self.vary(state))
        return last


def varying(inputs: Sequence[Array]) -> Callable[[Any], Any]:
    """What makes arrays vary over each axis of a `shard_map` that one of `inputs` varies over.

    A loop's state must do so from its start. XLA removes these operations again.
    """
    jax = _jax()
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda arrays: arrays
    never = reduce(or_, (jax.numpy.any(jax.numpy.ravel(each)[:0]) for each in inputs))
    return lambda arrays: jax.tree.map(lambda each: jax.numpy.where(never, each, each), arrays)


def staged(request: Request, binding: Binding) -> Request:
    """With each function that JAX differentiates traced, as it is now."""

    def stage(leaf: Term) -> Term:
        return leaf._staged(binding)

    if not any(leaf._reads_all_of_u for leaf in request.leaves()):
        return request
    outer = request.outer and request.outer._map_leaves(stage)
    return replace(request, problem=request.problem._map_leaves(stage), outer=outer)


def is_traceable(request: Request, options: Options) -> bool:
    is_dense, leaves = all(each.is_dense for each in request.data), request.leaves()
    kinds = Counter(type(leaf) for leaf in leaves if not leaf._is_smooth)
    # Other sums of non-smooth terms have no joint proximal map.
    has_faces = kinds.total() == 1 or not (kinds[GroupL1] or kinds[Box] > 1)
    return (
        options.is_plain and is_dense and has_faces and all(leaf._is_traceable for leaf in leaves)
    )


def trace(
    request: Request, ask: Ask, options: Options, dtype: Any, roots: Sequence[Root] = ()
) -> tuple[Settled, Array, Array]:
    """`Call.in_lockstep`, on arrays that are traced."""
    vary = varying([given.array for given in request.inputs])
    space = TracedSpace(_jax().numpy, dtype, None, request.batch, vary)
    with usual_promotion():
        return Call(Bound(request, space), options).in_lockstep(ask, roots)


@contextmanager
def usual_promotion() -> Iterator[None]:
    """The user may have made JAX stricter, for their own code."""
    with _jax().numpy_rank_promotion("allow"), _jax().numpy_dtype_promotion("standard"):
        yield


@lru_cache(MOST_COMPILED)
def _compiled(template: Template, ask: Ask, options: Options, dtype: Any) -> Any:
    return _jax().jit(lambda *arrays: trace(template.fill(arrays), ask, options, dtype))


def run_compiled(bound: Bound, ask: Ask, options: Options) -> tuple[Answer, Array] | None:
    """`Call.together`, if JAX can compile it."""
    request, space = bound.request, bound.space
    is_fixed = ask.is_compiled and (request.wanted or not ask.direction)
    if not (compat.is_jax_namespace(space.xp) and is_fixed and is_traceable(request, options)):
        return None
    inputs = list(dict.fromkeys(request.inputs))
    run = _compiled(Template(request, inputs), ask, options, space.dtype)
    solver = options.solver(request.problem._kind, is_smooth=True)
    return accepted(bound, options, solver, *run(*(given.array for given in inputs)))
