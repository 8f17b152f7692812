"""What solvers and sweeps know of a problem: a function of x, and its derivatives at a point.

Tangents and cotangents carry one leading batch axis. Points and gradients do not.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

from xpdiff._base.arrays import Array, Arrays, Shape, Space
from xpdiff._base.lazy import lazy
from xpdiff._base.preconditioners import Preconditioner, estimate_diagonal
from xpdiff._base.proximal import Proximal

if TYPE_CHECKING:
    from xpdiff._base.support import Support

# Maps t to the linearisation at x + t·direction, and the slope of f along the direction there.
Line: TypeAlias = Callable[[float], tuple["Linearisation", Array]]

_BATCH_BYTES = 32 * 2**20


class Objective(ABC):
    """f(·, u) at one u.

    Attributes:
        varies: Whether f depends on a parameter whose derivative is wanted.
        convexity: A proven lower bound on the Hessian's eigenvalues.
        width: The entries of the largest intermediate in one product.
        missing: The user's callables that were not given.
        prox: The non-smooth part g, if there is one. All else here describes the smooth part.
        is_diagonal: Whether the Hessian is.
        leads: Whether its preconditioner is so good that a sum should prefer it.
    """

    varies = False
    convexity = -math.inf
    missing: frozenset[str] = frozenset()
    prox: Proximal | None = None
    is_diagonal = leads = False

    def __init__(self, space: Space, shape: Shape) -> None:
        self.space = space
        self.shape = shape
        self.size = self.width = math.prod(shape)

    @property
    def penalty_floor(self) -> float:
        """`convexity`, for x without its intercept."""
        return self.convexity

    @abstractmethod
    def at(self, x: Array) -> "Linearisation": ...

    def bounds(self) -> tuple[float, float]:
        """The paper's m and L, valid at every x. May cost a few products."""
        return self.convexity, math.inf

    def residual(self, point: "Linearisation") -> float:
        """How far `point` is from meeting the optimality condition."""
        size = self.space.norm(point.grad)
        if self.prox is None or not math.isfinite(size):
            return size
        step = (self.space.norm(point.x) or 1.0) / (size or 1.0)
        return self.space.norm(point.x - self.prox.at(point.x - step * point.grad, step).x) / step

    def on_support(self, support: "Support") -> "Objective | None":
        """f with all other coordinates at zero, if the term can make its cost follow `support`."""
        return None

    def batches(self, count: int, width: int = 0) -> Iterator[range]:
        """Split `count` seeds, of `width` entries each, into batches that fit in memory."""
        size = max(1, _BATCH_BYTES // (max(self.width, width) * self.space.itemsize))
        return (range(first, min(first + size, count)) for first in range(0, count, size))


class Linearisation(ABC):
    """f and its derivatives at one x. Nothing is computed before it is asked for.

    Attributes:
        carried: If it was updated along lines, the largest ‖x‖ whose round-off it inherits.
    """

    carried: float | None = None

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective = objective
        self.x = x

    @abstractmethod
    def value(self) -> Array:
        """f(x, u)."""

    @abstractmethod
    def gradient(self) -> Array:
        """∇ₓf. Callers that may ask twice use `grad`."""

    @abstractmethod
    def hvp(self, v: Array) -> Array:
        """H v, where H = ∇ₓ²f."""

    def rough_hvp(self, v: Array) -> Array:
        """H v to about single precision, if that is faster. A preconditioner must allow it."""
        return self.hvp(v)

    def mixed(self, du: Arrays) -> Array:
        """B du, where B = ∇ₓᵤf. This and the next two are only called if the objective `varies`."""
        raise NotImplementedError

    def mixed_transpose(self, v: Array) -> Arrays:
        """Bᵀ v."""
        raise NotImplementedError

    def grad_u(self) -> Arrays:
        """∇ᵤf, as a batch of one."""
        raise NotImplementedError

    @lazy
    def grad(self) -> Array:
        return self.gradient()

    def along(self, direction: Array, rough: bool = False) -> Line:
        """Restrict f to a line. A term overrides this if it can save products.

        The points of a `rough` line, and of any line through them, need only single precision.
        """
        inner = self.objective.space.inner

        def line(t: float) -> tuple[Linearisation, Array]:
            point = self.objective.at(self.x + t * direction)
            return point, inner(point.grad, direction)

        return line

    def steering(self) -> "Linearisation":
        """A stand-in whose Hessian gives better Newton steps far from x*, if the term has one."""
        return self

    def diagonal(self) -> Array:
        """The Hessian's diagonal, or a non-negative stand-in of the same scale."""
        return estimate_diagonal(self.objective.space, self.hvp, self.objective.shape)

    def preconditioner(self, others: Callable[[], Array], thorough: bool) -> Preconditioner | None:
        """Roughly invert H + diag(others()), if the term can do better than its diagonal.

        A `thorough` one is likely to serve the rest of the run, so it may cost more.
        """
        return None

    def hessian(self) -> Array:
        """H as a matrix over the flattened x. Only called for a small x."""
        objective = self.objective
        space = objective.space
        blocks = []
        for rows in objective.batches(objective.size):
            seeds = space.xp.reshape(space.eye(objective.size, rows), (-1, *objective.shape))
            blocks.append(space.rows(self.hvp(seeds)))
        return space.xp.concat(blocks, axis=0)
