"""What the sweeps ask of any solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, get_args

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputTypeError
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._problem.equation import Kind, Linearisation

if TYPE_CHECKING:
    from xpdiff._iteration.first_order import Rule


class Solver(ABC):
    """A solver's settings. They are frozen, and hold nothing of a run."""

    # The problems that it suits.
    _kinds: ClassVar[tuple[Kind, ...]] = get_args(Kind)

    def _stepper(self, start: Linearisation) -> "Stepper":
        name = type(self).__name__
        raise InputTypeError(
            f"{name} solves linear systems, so it serves the derivative alone: "
            f"pass mode=Inexact(solver={name}())."
        )

    @abstractmethod
    def _linear(self, point: Linearisation) -> "LinearMethod":
        """The solver, applied to quadratics with the Hessian at `point`."""


@dataclass(frozen=True)
class LinearMethod:
    """Minimises ½ wᵀ H w + rhsᵀ w from zero, for a batch of right-hand sides.

    Attributes:
        solver: The settings in use, with nothing left open.
        iterates: Maps H and rhs to w₁, w₂, ...; it ends early if no step can gain more.
        rule: The update, if it is a linear one.
    """

    solver: Solver
    iterates: Callable[[Jacobian, Array], Iterator[Array]]
    rule: "Rule | None" = None


class Stepper(ABC):
    """A run of a solver whose update is not linear in the gradient."""

    point: Linearisation

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def linear(self) -> LinearMethod:
        """The method that `Inexact()` continues with at the current point."""
