"""The arguments of one call: checked, named, and not yet brought into one space."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from xpdiff._core.arrays import Array, Shape, Space
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.home import common_space
from xpdiff._core.inputs import Batch, Input, take_array, take_number
from xpdiff._core.kinds import is_operator
from xpdiff._core.lazy import lazy
from xpdiff._core.trees import Leaf, is_nested, leaves, skeleton_of, unnest
from xpdiff._iteration.first_order import FirstOrder
from xpdiff._problem.barrier import Barrier
from xpdiff._problem.param import Param
from xpdiff._problem.term import Combination, Term
from xpdiff.terms import Ball, Box, Inequality, Simplex

_BARE_NAME = "u"

Inputs = dict[str, Input]
Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Request:
    """Nested arguments are flat here, and their skeletons say how the user laid them out.

    Attributes:
        start: The parts of x0, if it was given.
        wanted: The names of u whose derivative is wanted.
        seeds: A tangent by the names of u, or a cotangent by those of x.
        learned_start: The `Param` for each part of x, if x0 is a part of u.
    """

    problem: Term
    outer: Term | None
    u: Inputs
    u_skeleton: Any
    start: Inputs
    x_skeleton: Any
    wanted: tuple[str, ...]
    seeds: Inputs = field(default_factory=dict)
    learned_start: dict[str, Param] = field(default_factory=dict)

    @staticmethod
    def take(
        problem: Term,
        u: Any,
        x0: Any = None,
        wrt: Names = None,
        outer: Term | None = None,
        take: Callable[..., Input] = take_array,
        run: Mapping[str, Any] | None = None,
    ) -> "Request":
        check_term("problem", problem)
        solver, smoothing = (run and run.get(name) for name in ("solver", "smoothing"))
        problem = _smoothed(problem, smoothing) if run and smoothing is not None else problem
        problem, outer = problem._current(), outer and outer._current()
        whole = problem if outer is None else Combination((problem, outer._as_part()))
        settings = list(solver._params().values()) if isinstance(solver, FirstOrder) else []
        skeleton = _lay_out(whole, u, settings, [x0] if isinstance(x0, Param) else [])
        may_be_infinite = _may_be_infinite(whole)
        given = {} if skeleton is None else unnest(skeleton, "u", u)
        values = {
            name: take(label, part, allow_infinite=name in may_be_infinite)
            for name, (label, part) in given.items()
        }
        wanted = _wanted(wrt, skeleton)
        if isinstance(x0, Param):
            x_skeleton, learned = _start_within(skeleton, x0)
            return Request(problem, outer, values, skeleton, {}, x_skeleton, wanted, {}, learned)
        x_skeleton = skeleton_of("x0", x0, "x")
        parts = {} if x0 is None else unnest(x_skeleton, "x0", x0)
        if x0 is not None and not parts:
            raise InputError("x0 holds no array.")
        start = {name: take(label, part) for name, (label, part) in parts.items()}
        return Request(problem, outer, values, skeleton, start, x_skeleton, wanted)

    def with_tangent(self, du: Any) -> "Request":
        """A part that a dict leaves out counts as zero."""
        is_bare = isinstance(self.u_skeleton, Leaf)
        is_dict = isinstance(du.array if isinstance(du, Batch) else du, Mapping)
        if is_dict != isinstance(self.u_skeleton, dict):
            kind = "a dict" if not is_dict else "an array" if is_bare else "a sequence"
            raise InputTypeError(f"du must be {kind}, as u is.")
        if isinstance(du, Mapping):
            _wanted(list(du), self.u_skeleton)
        parts = {} if self.u_skeleton is None else unnest(self.u_skeleton, "du", du)
        wanted = tuple(name for name in self.wanted if name in parts)
        if self.u and not wanted:
            raise InputError(f"du moves none of the parameters {list(self.u)}.")
        return replace(self, wanted=wanted, seeds={n: take_array(*parts[n]) for n in wanted})

    def with_cotangent(self, label: str, r: Any) -> "Request":
        parts = unnest(self.x_skeleton, label, r)
        if lacking := [leaf.label for leaf in leaves(self.x_skeleton) if leaf.name not in parts]:
            raise InputError(f"{label} must be laid out as x0, but it has nothing for {lacking}.")
        return replace(self, seeds={name: take_array(*part) for name, part in parts.items()})

    @property
    def start_parts(self) -> Inputs:
        """Arrays in the shapes of x0's parts, if those are known."""
        return self.start or {name: self.u[p.name] for name, p in self.learned_start.items()}

    def leaves(self) -> list[Term]:
        return [leaf for term in (self.problem, self.outer) if term for leaf in term._leaves()]

    @lazy
    def data(self) -> list[Input]:
        terms = filter(None, (self.problem, self.outer))
        return [a for term in terms for a in term._arguments() if isinstance(a, Input)]

    @lazy
    def inputs(self) -> list[Input]:
        return [*self.data, *self.u.values(), *self.start.values(), *self.seeds.values()]

    @lazy
    def batch(self) -> Shape:
        sizes = {each.array.shape[0]: each for each in reversed(self.inputs) if each.is_batched}
        if len(sizes) > 1:
            found = (f"{each.name} has {size}" for size, each in reversed(sizes.items()))
            raise InputError(
                f"Every Batch must have the same number of problems, but {' and '.join(found)}."
            )
        return tuple(sizes)

    @lazy
    def space(self) -> Space:
        """Seeds follow the run's dtype, and do not change it."""
        space = common_space([*self.data, *self.u.values(), *self.start.values()])
        if self.seeds:
            with space.active():
                home = Input("the problem", space.zeros(()), pins_library=True)
            common_space([home, *self.seeds.values()])
        return replace(space, batch=self.batch) if self.batch else space

    def map(self, change: Callable[[Input], Input]) -> "Request":
        def each(inputs: Inputs) -> Inputs:
            return {name: change(given) for name, given in inputs.items()}

        problem, outer = self.problem._map(change), self.outer and self.outer._map(change)
        return replace(
            self,
            problem=problem,
            outer=outer,
            u=each(self.u),
            start=each(self.start),
            seeds=each(self.seeds),
        )

    def with_arrays(self, arrays: Mapping[Input, Array]) -> "Request":
        return self.map(
            lambda given: (
                replace(given.settled(), array=arrays[given]) if given in arrays else given
            )
        )

    def part(self, rows: Any) -> "Request":
        """One problem of the batch, or some of them."""
        return self.map(lambda given: given.part(rows))

    def kept(self, shape: Shape) -> "Request":
        """The same with copies, for use after the call. Data is copied only if it is light."""
        data = set() if self.is_light(shape) else set(self.data)
        return self.map(lambda given: given if given in data else given.copy())

    def is_light(self, shape: Shape) -> bool:
        """Whether the data is small, or of the order of a result's own size."""
        stored = (each.entries for each in self.data if not is_operator(each.array))
        return sum(math.prod(a.shape) for a in stored) <= 2**17 + 16 * math.prod(self.batch + shape)


def check_term(name: str, value: object) -> None:
    if not isinstance(value, Term):
        hint = " Wrap a function in terms.from_function." if callable(value) else ""
        raise InputTypeError(f"{name} must be built from xpdiff.terms, not {value!r:.60}.{hint}")


def _smoothed(problem: Term, smoothing: Any) -> Term:
    if not (weight := take_number("smoothing", smoothing, closed=True)):
        return problem
    if not any(isinstance(leaf, Inequality | Box | Simplex | Ball) for leaf in problem._leaves()):
        raise InputError(
            "smoothing= acts on Inequality, Box, Simplex and Ball, and the problem has none."
        )
    return problem + Barrier(weight)


def _may_be_infinite(term: Term) -> set[str]:
    names: dict[bool, set[str]] = {True: set(), False: {factor.name for factor in term._factors()}}
    for leaf in term._leaves():
        names[leaf._allows_infinite] |= {a.name for a in leaf._arguments() if isinstance(a, Param)}
    return names[True] - names[False]


def _start_within(skeleton: Any, x0: Param) -> tuple[Any, dict[str, Param]]:
    """The skeleton of the part of u that is x0, and a `Param` for each of its arrays."""
    part = skeleton[x0.name] if isinstance(skeleton, dict) else skeleton
    if isinstance(part, Leaf):
        return Leaf("x", "x0"), {"x": x0}
    return part, {leaf.name: replace(x0, name=leaf.name) for leaf in leaves(part)}


def _lay_out(term: Term, u: Any, settings: list[Param], start: list[Param]) -> Any:
    """The skeleton of u. Only a part that no built-in term reads may be nested."""
    params = (a for a in term._arguments() if isinstance(a, Param))
    names = list(dict.fromkeys(param.name for param in (*params, *settings, *start)))
    reads_all = any(leaf._reads_all_of_u for leaf in term._leaves())
    built_in = (a for leaf in term._leaves() if not leaf._reads_all_of_u for a in leaf._arguments())
    flat = {a.name for a in (*built_in, *term._factors(), *settings) if isinstance(a, Param)}

    def part(label: str, value: Any, name: str) -> Any:
        is_flat = name in flat or not is_nested(value)
        return Leaf(name, label) if is_flat else skeleton_of(label, value)

    if u is None and not names:
        return None
    if u is None or isinstance(inner := u.array if isinstance(u, Batch) else u, Mapping):
        given = {} if u is None else dict(inner)
        missing = [name for name in names if name not in given]
        unknown = [] if reads_all else [name for name in given if name not in names]
        if missing or unknown:
            faults = [f"lacks {missing}"] * bool(missing) + [f"has the unknown {unknown}"] * bool(
                unknown
            )
            raise InputError(f"u {' and '.join(faults)}. The problem's parameters are {names}.")
        return {name: part(f"u[{name!r}]", value, name) for name, value in given.items()}
    if len(names) > 1:
        raise InputError(f"The problem has the parameters {names}, so u must be a dict of them.")
    if not names and not reads_all:
        raise InputError('u was given, but the problem has no parameter. Mark one with Param("u").')
    return part("u", u, names[0] if names else _BARE_NAME)


def _wanted(wrt: Names, skeleton: Any) -> tuple[str, ...]:
    """A name in `wrt` stands for all the arrays under it."""
    every = tuple(leaf.name for leaf in leaves(skeleton))
    if wrt is None:
        return every
    tops = skeleton if isinstance(skeleton, dict) else {}
    chosen = [wrt] if isinstance(wrt, str) or not isinstance(wrt, Iterable) else list(wrt)
    if unknown := [name for name in chosen if name not in tops and name not in every]:
        raise InputError(
            f"The parameters are {list(tops or every)}, so {unknown} cannot be differentiated."
        )
    under = {leaf.name for name in chosen if name in tops for leaf in leaves(tops[name])}
    return tuple(name for name in every if name in chosen or name in under)
