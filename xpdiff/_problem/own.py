"""Terms made of the user's own code, of which only products are known."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from xpdiff._core.arrays import Array, Map
from xpdiff._core.described import OPAQUE, Described
from xpdiff._core.lazy import lazy
from xpdiff._core.trees import nest
from xpdiff._linalg.jacobian import Jacobian, Opaque
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Linearisation, Objective
from xpdiff._problem.term import Term


class OwnTerm(Term):
    """`_functions` holds "f" if the derivatives are automatic, and else those that were given."""

    _reads_all_of_u, _has_weight = True, False
    _functions: Mapping[str, Callable[..., Any]]

    def _describe(self) -> Described:
        return OPAQUE


def given_functions(problem: Term, name: str) -> list[Callable[..., Any]]:
    """Each function that the user gave under this name, over all terms of `problem`."""
    own = (leaf._functions for leaf in problem._leaves() if isinstance(leaf, OwnTerm))
    return [functions[name] for functions in own if name in functions]


class OwnObjective(Objective):
    """It passes u on as the user laid it out.

    A subclass has `value`, `mixed`, `mixed_transpose` and `grad_u` as a linearisation does, but
    with x first.
    """

    def __init__(self, binding: Binding) -> None:
        super().__init__(binding.domain)
        self.binding, self.varies = binding, bool(binding.wanted)
        self.u = nest(binding.skeleton, binding.u)

    def at(self, x: Array) -> Linearisation:
        return _Point(self, x)

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def hessian(self, x: Array) -> Map:
        """The product there."""


class _Point(Linearisation):
    equation: OwnObjective

    def __init__(self, f: OwnObjective, x: Array) -> None:
        self.equation, self.x = f, x
        for method in ("value", "mixed", "mixed_transpose", "grad_u"):
            setattr(self, method, partial(getattr(f, method), x))

    @lazy
    def residual(self) -> Array:
        return self.equation.gradient(self.x)

    @lazy
    def jacobian(self) -> Jacobian:
        return Opaque(self.equation.domain, self.equation.hessian(self.x))
