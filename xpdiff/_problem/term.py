"""A term: the user's description of a part of f, before u is known."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, cast

from xpdiff._core.arrays import Array, Arrays, Shape, Space
from xpdiff._core.described import Describable, Described
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import Input, is_operator, take_number
from xpdiff._core.lazy import lazy
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.operator import Selection
from xpdiff._problem.equation import Objective
from xpdiff._problem.param import Argument, Coefficient, GroupMap, Param, least_weight
from xpdiff._problem.sum import Sum


@dataclass(frozen=True)
class Binding:
    """What the terms of one run must agree on.

    Attributes:
        u: The parameters by name.
        wanted: The names whose derivative is wanted.
        bare: Whether the user gave u as one array and not as a dict.
        intercept: Whether the last entry of x's first axis is an unpenalised intercept.
        classes: The training set's class labels, in order.
        shape: The shape of x; () until it has been inferred.
    """

    space: Space
    u: Arrays
    wanted: tuple[str, ...]
    bare: bool
    intercept: bool
    classes: tuple[Any, ...]
    shape: Shape = ()

    @property
    def domain(self) -> Domain:
        return Domain(self.space, self.shape)

    @lazy
    def penalised(self) -> Selection:
        """Picks the part of x that a penalty sees."""
        return Selection(self.space, self.shape, head=self.intercept)

    def array(self, argument: Argument) -> Array:
        if isinstance(argument, Param):
            return self.u[argument.name]
        return self.space.asarray(argument.array)

    def coefficient(
        self, argument: Argument, shape: Shape, groups: GroupMap | None = None
    ) -> Coefficient:
        if isinstance(argument, Input):
            label, name = argument.name, None
        else:
            label = f"u[{argument.name!r}]"
            name = argument.name if argument.name in self.wanted else None
        return Coefficient(self.space, label, self.array(argument), shape, name, groups)

    def weight(
        self, argument: Argument, shape: Shape, groups: GroupMap | None = None
    ) -> Coefficient:
        """A coefficient that must not be negative."""
        weight = self.coefficient(argument, shape, groups)
        weight.least = least_weight(f"The weight {weight.label}", weight.value)
        return weight

    def target(self, argument: Argument, shape: Shape) -> Coefficient:
        """A coefficient that is one number or has every entry: broadcasting would hide a slip."""
        target = self.coefficient(argument, shape)
        given = tuple(self.array(argument).shape)
        if given and tuple(target.value.shape) != shape:
            raise InputError(f"{target.label} has shape {given}, but {shape} is needed.")
        return target


class Term(Describable, ABC):
    """A part of an objective. Terms add with `+` and scale by a non-negative number."""

    # Makes NumPy scalars defer to `__rmul__`.
    __array_ufunc__ = None
    # A term made of the user's callables may read any part of u, with no `Param` to say so.
    _reads_all_of_u = False
    _intercept = False
    # Whether an infinite argument has a meaning, as a bound or as a weight that forces a zero.
    _allows_infinite = False
    # The weight of a term that is a penalty.
    _weight: Argument | None = None

    def __add__(self, other: "Term") -> "Term":
        return Combination((self, other)) if isinstance(other, Term) else NotImplemented

    def __radd__(self, other: int) -> "Term":
        """Let `sum(terms)` start from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "Term":
        return Combination((self,), take_number("A term's factor", factor, closed=True))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Term":
        return self * (1 / take_number("A term's divisor", divisor))

    def __repr__(self) -> str:
        shown = (
            repr(a) if isinstance(a, Param) else f"<{a.name}: {a.shape}>" for a in self._arguments()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def _bind(self, binding: Binding) -> Objective: ...

    def _shape(self, binding: Binding) -> Shape | None:
        """The shape that the term needs x to have, if it needs one."""
        return None

    def _fallback_shape(self) -> Shape | None:
        """A shape that suits the term, for when no other term needs one."""
        return None

    def _labels(self) -> tuple[Any, ...]:
        """The class labels that the term knows of."""
        return ()

    @property
    def _runs_users_code(self) -> bool:
        """Whether the term's description leaves a part of it unsaid."""
        is_ours = type(self).__module__.startswith("xpdiff.") and not self._reads_all_of_u
        inputs = (a.array for a in self._arguments() if isinstance(a, Input))
        return not is_ours or any(map(is_operator, inputs))

    def _leaves(self) -> Iterator["Term"]:
        yield self

    def _map_leaves(self, change: Callable[["Term"], "Term"]) -> "Term":
        return change(self)

    def _arguments(self) -> Iterator[Argument]:
        for leaf in self._leaves():
            yield from (a for a in vars(leaf).values() if isinstance(a, Param | Input))

    def _current(self) -> "Term":
        """The term for the user's arrays as they are now, where it had to convert them."""
        if not any(isinstance(a, Input) and a.reread for a in self._arguments()):
            return self
        return self._map(lambda given: given.reread() if given.reread else given)

    def _map(self, change: Callable[[Input], Input]) -> Self:
        """A copy with `change` applied to every constant array."""

        def changed(leaf: Term) -> Term:
            twin = copy.copy(leaf)
            inputs = {name: part for name, part in vars(leaf).items() if isinstance(part, Input)}
            vars(twin).update({name: change(part) for name, part in inputs.items()})
            return twin

        return cast(Self, self._map_leaves(changed))


class Combination(Term):
    """A sum of two terms, or a multiple of one. No method recurses, as sums may be very long."""

    def __init__(self, parts: tuple[Term, ...], factor: float = 1.0) -> None:
        self._parts, self._factor = parts, factor

    def __repr__(self) -> str:
        return " + ".join(
            repr(leaf) if factor == 1 else f"{factor!r} * {leaf!r}"
            for factor, leaf in self._weighted_leaves()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_postfix, (self._postfix(),)

    def _describe(self) -> Described:
        if len(self._parts) == 1:
            return Described("Scaled", factor=self._factor, term=self._parts[0])
        return Described("Sum", left=self._parts[0], right=self._parts[1])

    def _weighted_leaves(self) -> list[tuple[float, Term]]:
        found, waiting = [], [(1.0, cast(Term, self))]
        while waiting:
            factor, term = waiting.pop()
            if isinstance(term, Combination):
                waiting += [(factor * term._factor, part) for part in reversed(term._parts)]
            else:
                found.append((factor, term))
        return found

    def _current(self) -> Term:
        return self._map_leaves(lambda leaf: leaf._current())

    def _leaves(self) -> Iterator[Term]:
        return (leaf for _, leaf in self._weighted_leaves())

    def _postfix(self) -> list[Term | tuple[int, float]]:
        """The leaves, with each combination's count of parts and its factor after those parts."""
        found: list[Term | tuple[int, float]] = []
        waiting: list[Term] = [self]
        while waiting:
            if isinstance(term := waiting.pop(), Combination):
                found.append((len(term._parts), term._factor))
                waiting += term._parts
            else:
                found.append(term)
        return found[::-1]

    def _map_leaves(self, change: Callable[[Term], Term]) -> Term:
        return _from_postfix([change(t) if isinstance(t, Term) else t for t in self._postfix()])

    def _bind(self, binding: Binding) -> Objective:
        return Sum(
            binding.domain, [(c, leaf._bind(binding)) for c, leaf in self._weighted_leaves()]
        )


def _from_postfix(tokens: list[Term | tuple[int, float]]) -> Term:
    built: list[Term] = []
    for token in tokens:
        if isinstance(token, Term):
            built.append(token)
        else:
            count, factor = token
            built[-count:] = [Combination(tuple(built[-count:]), factor)]
    return built[0]
