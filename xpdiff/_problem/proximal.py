"""A non-smooth penalty g, known through its proximal map."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from xpdiff._core.arrays import Array, Arrays

if TYPE_CHECKING:
    from xpdiff._problem.equation import Objective


class Proximal(ABC):
    """g(·, u) at one u.

    Attributes:
        holds_zeros: Whether every coordinate that g holds fixed is at 0, whatever u is.
        box: The lower and the upper bounds, if g is nothing more than those.
    """

    holds_zeros = True
    box: tuple[Array, Array] | None = None

    @abstractmethod
    def at(self, z: Array, step: Array | float, slack: Array | None = None) -> "Shrinkage":
        """The proximal map of step · g at z. Coordinates within `slack` of a kink are held."""

    @abstractmethod
    def entries(self, x: Array) -> Array:
        """g at a feasible x, as one share an entry, so that differences keep their digits."""

    @abstractmethod
    def scaled(self, factor: float) -> "Proximal": ...

    @abstractmethod
    def plus(self, other: "Proximal") -> "Proximal":
        """The sum of two penalties; raises if it has no proximal map in closed form."""

    def metric(self, diagonal: Array) -> Array:
        """The nearest diagonal whose inverse `at` accepts as its step."""
        return diagonal


class Shrinkage(ABC):
    """The proximal map at one z, and its derivatives.

    Attributes:
        x: The map's value.
        free: True for the coordinates that g does not hold fixed. They span a face, on which g
            is smooth.
    """

    x: Array
    free: Array

    @abstractmethod
    def along_z(self, dz: Array) -> Array:
        """(∂x/∂z) dz. That Jacobian is symmetric."""

    @abstractmethod
    def along_u(self, du: Arrays) -> Array | float:
        """(∂x/∂u) du."""

    @abstractmethod
    def along_u_transpose(self, x_bar: Array) -> Arrays: ...

    @abstractmethod
    def margin(self) -> Array:
        """How far each entry of z is from a kink of the map."""

    @abstractmethod
    def confine(self, y: Array) -> Array:
        """Stop a move within the face at its edge."""

    @abstractmethod
    def smooth_penalty(self) -> "Objective":
        """g as a smooth function, valid on the face."""
