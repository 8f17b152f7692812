"""Which derivative is asked for: the seeds of a sweep, and how to read its result.

At a minimiser both directions come down to one linear system, H w + rhs = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from xpdiff._base.arrays import Array, Arrays, add_by_name
from xpdiff._base.objective import Linearisation


@dataclass(frozen=True)
class Forward:
    """(dx/du) du for a batch of tangents. The result has the one key "x"."""

    du: Arrays

    def rhs(self, point: Linearisation) -> Array:
        if point.objective.varies:
            return point.mixed(self.du)
        seeds = next(iter(self.du.values())).shape[0]
        return point.objective.space.zeros((seeds, *point.objective.shape))

    def read(self, point: Linearisation, w: Array) -> Arrays:
        return {"x": w}


@dataclass(frozen=True)
class Reverse:
    """rᵀ (dx/du) for a batch of cotangents. The result has a key for each wanted parameter.

    Attributes:
        cotangent: Gives r at the final x.
        offset: Gives what is added to the result there: zeros, or an outer loss's own ∇ᵤ.
    """

    cotangent: Callable[[Array], Array]
    offset: Callable[[Array], Arrays]

    def rhs(self, point: Linearisation) -> Array:
        return self.cotangent(point.x)

    def read(self, point: Linearisation, w: Array) -> Arrays:
        through_x = point.mixed_transpose(w) if point.objective.varies else {}
        return add_by_name(self.offset(point.x), through_x)


class Question(Protocol):
    def rhs(self, point: Linearisation) -> Array: ...

    def read(self, point: Linearisation, w: Array) -> Arrays: ...
