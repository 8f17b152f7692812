"""Brings a problem, u and x0 together: every check that needs more than one of them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from xpdiff._core.arrays import Array, Arrays, Shape, Space
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input, common_space, is_operator, take_array
from xpdiff._problem.equation import Equation
from xpdiff._problem.param import Param, merge_classes
from xpdiff._problem.term import Binding, Term

_BARE_NAME = "u"


class Bound:
    """A problem at one u, with the start of its solve.

    If the call `may_outlive` its return, it holds copies of u, of the seeds, and of light data.

    Attributes:
        outer: The outer loss at that u, if there is one.
        wanted_shapes: The shape of each parameter whose derivative is wanted.
    """

    def __init__(
        self,
        problem: Term,
        u: Any,
        x0: Any = None,
        wrt: str | Iterable[str] | None = None,
        outer: Term | None = None,
        *,
        may_outlive: bool = False,
    ) -> None:
        check_term("problem", problem)
        problem, outer = problem._current(), outer and outer._current()
        whole = problem if outer is None else problem + outer
        values, bare = take_u(whole, u)
        start = None if x0 is None else take_array("x0", x0)
        constants = [a for a in whole._arguments() if isinstance(a, Input)]
        self.space = space = common_space([*constants, *values.values(), *filter(None, [start])])
        wanted = _wanted(wrt, list(values))
        self.wanted_shapes = {name: values[name].shape for name in wanted}
        with space.active():
            arrays = {name: space.asarray(value.array) for name, value in values.items()}
            binding = agree_on(problem, space, arrays, bare, start)
            self._may_outlive = may_outlive
            if may_outlive:
                arrays = {name: space.xp.asarray(a, copy=True) for name, a in arrays.items()}
            if may_outlive and _are_light(constants, binding.shape):
                problem, outer = problem._map(Input.copy), outer and outer._map(Input.copy)
            self.problem = problem
            self.binding = replace(binding, u=arrays, wanted=wanted)
            self.x0 = space.zeros(binding.shape)
            if start:
                self.x0 = self.x0 + space.asarray(start.array)
            self.objective = problem._bind(self.binding)
            self.outer = self.bind_loss(outer) if outer else None

    def bind_loss(self, loss: Term) -> Equation:
        """Bind a loss on the solution, with the problem's class coding and intercept."""
        if not self.binding.intercept and any(leaf._intercept for leaf in loss._leaves()):
            raise InputError("The outer loss has intercept=True, but the problem has no intercept.")
        arguments = list(loss._arguments())
        if unknown := {a.name for a in arguments if isinstance(a, Param)} - self.binding.u.keys():
            raise InputError(f"u lacks {sorted(unknown)}.")
        home = Input("the problem", self.x0, pins_library=True)
        inputs = (a for a in [*self.problem._arguments(), *arguments] if isinstance(a, Input))
        common_space([*inputs, home])
        objective = loss._bind(self.binding)
        if objective.prox:
            raise InputError("An outer loss must be smooth, so it cannot hold L1, GroupL1 or Box.")
        if "value" in objective.missing:
            raise InputError("An outer loss needs `value` in from_derivatives.")
        return objective

    def take_like(self, name: str, value: Any, shape: Shape) -> Array:
        """Check a tangent or cotangent. It follows the run's dtype, and does not change it."""
        taken = take_array(name, value)
        common_space([Input("the problem", self.x0, pins_library=True), taken])
        if taken.shape != shape:
            raise InputError(f"{name} has shape {taken.shape}, but {shape} is needed.")
        with self.space.active():
            return self.space.asarray((taken.copy() if self._may_outlive else taken).array)

    def take_du(self, du: Any) -> Arrays:
        """The wanted parts of a tangent, each as a batch of one."""
        u, bare = self.binding.u, self.binding.bare
        if isinstance(du, Mapping) == bare:
            raise InputTypeError(f"du must be {'an array' if bare else 'a dict'}, as u is.")
        parts = dict.fromkeys(u, du) if bare else du
        if u and not self.binding.wanted:
            raise InputError(f"du moves none of the parameters {list(u)}.")
        return {
            name: self.take_like("du" if bare else f"du[{name!r}]", parts[name], shape)[None, ...]
            for name, shape in self.wanted_shapes.items()
        }

    def chunks(self, seeds: int) -> Iterator[range]:
        """Split seeds into chunks that fit in memory."""
        entries = sum(map(math.prod, self.wanted_shapes.values()))
        return self.space.chunks(seeds, max(self.objective.width, entries))

    def like_u(self, parts: Arrays) -> Any:
        return next(iter(parts.values())) if self.binding.bare else parts


def _are_light(constants: list[Input], shape: Shape) -> bool:
    """Whether the data is small, or of the order of a result's own size."""
    stored = (each.entries for each in constants if not is_operator(each.array))
    return sum(math.prod(a.shape) for a in stored) <= 2**17 + 16 * math.prod(shape)


def check_term(name: str, value: object) -> None:
    if not isinstance(value, Term):
        hint = " Wrap a function in terms.from_function." if callable(value) else ""
        raise InputTypeError(f"{name} must be built from xpdiff.terms, not {value!r:.60}.{hint}")


def take_u(term: Term, u: Any) -> tuple[dict[str, Input], bool]:
    """u by name, and whether it was given bare."""
    names = list(dict.fromkeys(a.name for a in term._arguments() if isinstance(a, Param)))
    reads_all = any(leaf._reads_all_of_u for leaf in term._leaves())
    finite = {
        a.name
        for leaf in term._leaves()
        if not leaf._allows_infinite
        for a in leaf._arguments()
        if isinstance(a, Param)
    }

    def take(label: str, name: str, value: Any) -> Input:
        return take_array(label, value, allow_infinite=name in names and name not in finite)

    if u is None and not names:
        return {}, True
    if u is None or isinstance(u, Mapping):
        given = dict(u or {})
        missing = [name for name in names if name not in given]
        unknown = [] if reads_all else [name for name in given if name not in names]
        faults = [f"lacks {missing}"] * bool(missing) + [f"has the unknown {unknown}"] * bool(
            unknown
        )
        if faults:
            raise InputError(f"u {' and '.join(faults)}. The problem's parameters are {names}.")
        return {name: take(f"u[{name!r}]", name, value) for name, value in given.items()}, False
    if len(names) > 1:
        raise InputError(f"The problem has the parameters {names}, so u must be a dict of them.")
    if not names and not reads_all:
        raise InputError('u was given, but the problem has no parameter. Mark one with Param("u").')
    name = names[0] if names else _BARE_NAME
    return {name: take("u", name, u)}, True


def as_names(wrt: str | Iterable[str]) -> list[str]:
    return [wrt] if isinstance(wrt, str) or not isinstance(wrt, Iterable) else list(wrt)


def _wanted(wrt: str | Iterable[str] | None, names: list[str]) -> tuple[str, ...]:
    if wrt is None:
        return tuple(names)
    chosen = as_names(wrt)
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"The parameters are {names}, so {unknown} cannot be differentiated.")
    return tuple(name for name in names if name in chosen)


def agree_on(problem: Term, space: Space, u: Arrays, bare: bool, start: Input | None) -> Binding:
    """The intercept, classes and shape of x that the terms share. It reads no array's values."""
    leaves = list(problem._leaves())
    intercept = any(leaf._intercept for leaf in leaves)
    binding = Binding(
        space, u, (), bare, intercept, merge_classes(leaf._labels() for leaf in leaves)
    )
    return replace(binding, shape=_infer_shape(problem, binding, start))


def _infer_shape(problem: Term, binding: Binding, start: Input | None) -> Shape:
    if start and start.shape:
        return start.shape
    shapes = [leaf._shape(binding) for leaf in problem._leaves()]
    shapes += [leaf._fallback_shape() for leaf in problem._leaves()]
    known = [shape for shape in shapes if shape is not None]
    if not known and not start:
        raise InputError("No term of the problem fixes the shape of x, so pass x0.")
    # A scalar fits any shape.
    return next(filter(None, known), ())
