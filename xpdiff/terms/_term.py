"""A term: the user's description of a part of f, before u is known."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from xpdiff._base.arrays import Array, Arrays, Shape, Space
from xpdiff._base.combined import ScaledObjective, SumObjective
from xpdiff._base.errors import InputError
from xpdiff._base.inputs import Input, take_number
from xpdiff._base.objective import Objective
from xpdiff.terms._param import Argument, Coefficient, GroupMap, Param, least_weight


@dataclass(frozen=True)
class Binding:
    """What the terms of one run must agree on.

    Attributes:
        u: The parameters by name.
        wanted: The names whose derivative is wanted.
        bare: Whether the user gave u as one array and not as a dict.
        intercept: Whether the last entry of x's first axis is an unpenalised intercept.
        classes: The training set's class labels, in order.
        repeatable: Whether every call must give the same bits, as a tape needs.
        shape: The shape of x; () until it has been inferred.
    """

    space: Space
    u: Arrays
    wanted: tuple[str, ...]
    bare: bool
    intercept: bool
    classes: tuple[Any, ...]
    repeatable: bool = False
    shape: Shape = ()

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
    ) -> tuple[Coefficient, float]:
        """A coefficient that must not be negative, and its smallest entry."""
        weight = self.coefficient(argument, shape, groups)
        return weight, least_weight(f"The weight {weight.label}", weight.value)

    def target(self, argument: Argument, shape: Shape) -> Coefficient:
        """A coefficient that is one number or has every entry: broadcasting would hide a slip."""
        target = self.coefficient(argument, shape)
        given = tuple(self.array(argument).shape)
        if given and tuple(target.value.shape) != shape:
            raise InputError(f"{target.label} has shape {given}, but {shape} is needed.")
        return target


class Term(ABC):
    """A part of an objective. Terms add with `+` and scale by a non-negative number."""

    # Makes NumPy scalars defer to `__rmul__`.
    __array_ufunc__ = None
    # A term made of the user's callables may read any part of u, with no `Param` to say so.
    _reads_all_of_u = False
    _intercept = False
    # The weight of a term that is a penalty.
    _weight: Argument | None = None

    def __add__(self, other: "Term") -> "Term":
        return Sum(self, other) if isinstance(other, Term) else NotImplemented

    def __radd__(self, other: int) -> "Term":
        """Let `sum(terms)` start from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "Term":
        return Scaled(factor, self)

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

    def _leaves(self) -> Iterator["Term"]:
        yield self

    def _arguments(self) -> Iterator[Argument]:
        for leaf in self._leaves():
            yield from (a for a in vars(leaf).values() if isinstance(a, Param | Input))

    def _map(self, change: Callable[[Input], Input]) -> Self:
        """A copy with `change` applied to every constant array."""
        changed = copy.copy(self)
        for name, part in vars(self).items():
            if isinstance(part, Input):
                setattr(changed, name, change(part))
            elif isinstance(part, Term):
                setattr(changed, name, part._map(change))
        return changed


class Sum(Term):
    def __init__(self, left: Term, right: Term) -> None:
        self._left, self._right = left, right

    def __repr__(self) -> str:
        return f"{self._left!r} + {self._right!r}"

    def _bind(self, binding: Binding) -> Objective:
        return SumObjective(self._left._bind(binding), self._right._bind(binding))

    def _leaves(self) -> Iterator[Term]:
        yield from self._left._leaves()
        yield from self._right._leaves()


class Scaled(Term):
    def __init__(self, factor: float, term: Term) -> None:
        self._factor = take_number("A term's factor", factor, closed=True)
        self._term = term

    def __repr__(self) -> str:
        return f"{self._factor!r} * ({self._term!r})"

    def _bind(self, binding: Binding) -> Objective:
        return ScaledObjective(self._factor, self._term._bind(binding))

    def _leaves(self) -> Iterator[Term]:
        return self._term._leaves()
