"""What a run in lockstep needs of a way to solve with its Hessians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from xpdiff._core.arrays import Array
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._lockstep.cg import Solved
from xpdiff._lockstep.factors import Root

Solve: TypeAlias = Callable[[Jacobian, Array, Array], Solved]


@dataclass(frozen=True)
class Inverse:
    """H⁻¹ near one point.

    Attributes:
        solve: Maps a Hessian nearby, right-hand sides and the reduction wanted to the solutions.
        condition: That of H, if it was asked to be careful; not finite unless H is definite.
        is_exact: Whether `solve` has no use for the Hessian nearby, or for the reduction.
        roots: The factor of the whole of H, if it has one.
        above: If flat directions are allowed: gives the `solve` that may leave so large a residual.
    """

    solve: Solve
    condition: Array
    is_exact: bool = False
    roots: tuple[Root, ...] = ()
    above: Callable[[Array], Solve] | None = None


# Maps a Hessian, and whether results will be judged by it, to its inverse.
Inverter: TypeAlias = Callable[[Jacobian, bool], Inverse]
