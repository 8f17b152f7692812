"""Approximate and exact inverses of a Hessian."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Literal, TypeAlias

import array_api_compat as compat

from xpdiff._base.arrays import Array, Operator, Shape, Space, as_operator

Defect: TypeAlias = Literal["singular", "indefinite"]

_MOST_UNSPLIT_ROWS = 64


@dataclass(frozen=True)
class Preconditioner:
    """A symmetric positive definite M ≈ H⁻¹.

    Attributes:
        apply: Multiplies a batch by M.
        colour: Gives a batch of white noise the covariance M⁻¹, up to a factor.
        floor: A lower bound on the eigenvalues of M H, or 0.
        condition: By how much M amplifies round-off, beyond rescaling each coordinate.
        defect: What kept the matrix behind M from being positive definite.
        allows_rough: Whether H is so well conditioned that CG may use `rough_hvp`.
        is_draft: Whether a thorough one, built near x*, would repay its cost.
        exact_condition: `condition` along directions where even rough products are exact.
    """

    apply: Operator
    colour: Operator
    floor: float = 0.0
    condition: float = 1.0
    defect: Defect | None = None
    allows_rough: bool = False
    is_draft: bool = False
    exact_condition: float = 1.0


def invert_diagonal(space: Space, diagonal: Array, convexity: float) -> Preconditioner:
    """Jacobi's preconditioner."""
    diagonal = positive(space, diagonal)
    inverse = 1 / diagonal
    floor = max(convexity, 0.0) / float(space.xp.max(diagonal))
    return Preconditioner(lambda v: inverse * v, lambda v: space.xp.sqrt(diagonal) * v, floor)


def invert_low_rank(space: Space, factor: Array, diagonal: Array, rest: Array) -> Preconditioner:
    """Invert Fᵀ F + diag(diagonal + rest) by Woodbury's formula, for H ⪰ Fᵀ F + diag(rest)."""
    xp, (rank, size) = space.xp, factor.shape
    inverse = 1 / positive(space, diagonal + rest)
    scaled = factor * xp.sqrt(inverse)
    condition = 1 + (space.norm(scaled @ scaled.T) if rank > 1 else space.norm(scaled) ** 2)
    if not condition < math.inf:
        return replace(invert_diagonal(space, rest, 0.0), condition=math.inf, defect="singular")
    root = whiten(space, scaled, 1.0) * xp.sqrt(inverse)

    def apply(v: Array) -> Array:
        rows = xp.reshape(v, (-1, size))
        if rank == 1 == rows.shape[0]:
            # `@` would wake BLAS's threads, which then spin on the cores that products need.
            return inverse * v - xp.reshape(space.inner(rows, root) * root, v.shape)
        return inverse * v - xp.reshape((rows @ root.T) @ root, v.shape)

    def colour(v: Array) -> Array:
        more = space.noise((*v.shape[:-1], rank, 1), seed=1)
        return v / xp.sqrt(inverse) + xp.sum(more * factor, axis=-2)

    return Preconditioner(apply, colour, max(0.0, float(xp.min(rest * inverse))), condition)


def whiten(space: Space, rows: Array, damping: float = 0.0) -> Array:
    """W = L⁻¹ rows, where L Lᵀ = rows rowsᵀ + damping. Round-off cannot take ‖W‖ above 1."""
    squares = space.norm(rows) ** 2
    damping = damping + 30 * space.eps * squares or 1.0
    if rows.shape[0] == 1:
        return rows / math.sqrt(squares + damping)
    root = _inverse_cholesky(space, rows @ rows.T + damping * space.eye(rows.shape[0]))
    return math.nan * rows if root is None else root @ rows


def invert_matrix(space: Space, matrix: Array) -> Preconditioner:
    """Invert a symmetric matrix over the flattened x; a defective one is first made definite."""
    xp = space.xp
    # Cholesky's accuracy depends on the condition after this scaling, not before it.
    scale = 1 / xp.sqrt(positive(space, xp.abs(xp.linalg.diagonal(matrix))))
    scaled = matrix * scale * scale[:, None]
    defect = None
    root = _inverse_cholesky(space, scaled)
    condition = math.inf if root is None else space.norm(root) ** 2
    if not condition * space.eps < 0.05:
        root, condition, defect = _inverse_root(space, scaled)
    root = root * scale

    def colour(v: Array) -> Array:
        return xp.reshape(xp.reshape(v, (-1, root.shape[0])) @ root @ matrix, v.shape)

    apply = as_operator(space, root.T @ root)
    return Preconditioner(apply, colour, 0.0 if defect else 1.0, condition, defect)


def _inverse_cholesky(space: Space, matrix: Array) -> Array | None:
    # JAX returns NaN where the other libraries raise, and CuPy garbage unless it is told to check.
    is_cupy = compat.is_cupy_namespace(space.xp)
    try:
        with import_module("cupyx").errstate(linalg="raise") if is_cupy else nullcontext():
            lower = space.xp.linalg.cholesky(matrix)
        return _invert_lower(space, lower)
    except (ValueError, RuntimeError):
        return None


def _invert_lower(space: Space, lower: Array) -> Array:
    """By halves, because `inv` cannot know of the zeros, and takes several times as long."""
    xp, size = space.xp, lower.shape[0]
    if size <= _MOST_UNSPLIT_ROWS:
        return xp.linalg.inv(lower)
    half = size // 2
    first = _invert_lower(space, lower[:half, :half])
    last = _invert_lower(space, lower[half:, half:])
    top = xp.concat([first, space.zeros((half, size - half))], axis=1)
    return xp.concat([top, xp.concat([-last @ (lower[half:, :half] @ first), last], axis=1)])


def _inverse_root(space: Space, matrix: Array) -> tuple[Array, float, Defect | None]:
    """R with Rᵀ R = |matrix|⁻¹, the condition number, and the defect."""
    xp = space.xp
    if not math.isfinite(space.norm(matrix)):
        return space.eye(matrix.shape[0]), math.inf, "singular"
    values, vectors = xp.linalg.eigh(matrix)
    lowest, largest = float(values[0]), float(xp.max(xp.abs(values))) or 1.0
    noise = 4 * space.eps * largest
    sizes = xp.abs(values)
    # A step along a flat direction is all round-off, so it must stay short.
    sizes = xp.where(sizes > noise, sizes, xp.full_like(sizes, math.sqrt(space.eps) * largest))
    root = (vectors / xp.sqrt(sizes)).T
    if lowest > noise:
        return root, largest / lowest, None
    return root, math.inf, "indefinite" if lowest < -100 * noise else "singular"


def positive(space: Space, diagonal: Array) -> Array:
    """Give coordinates with no curvature the scale of the stiffest one."""
    xp = space.xp
    largest = float(xp.max(diagonal))
    usable = diagonal > float(xp.finfo(space.dtype).smallest_normal)
    return xp.where(usable, diagonal, xp.full_like(diagonal, largest if largest > 0 else 1.0))


def estimate_diagonal(space: Space, hvp: Operator, shape: Shape) -> Array:
    """Find the scale of each coordinate from products alone, by Ruiz's equilibration."""
    xp = space.xp
    diagonal = space.ones(shape)
    for seed in range(4):
        scale = 1 / xp.sqrt(diagonal)
        rows = scale * hvp(scale * xp.sign(space.noise((4, *shape), seed)))
        row_norms = positive(space, xp.sqrt(xp.mean(rows * rows, axis=0)))
        logs = xp.log(row_norms)
        # A spread this small is the probes' own noise, and would only spoil the condition.
        if float(xp.std(logs)) < 0.7 and float(xp.max(xp.abs(logs - xp.mean(logs)))) < 5:
            return diagonal * xp.mean(row_norms)
        diagonal = diagonal * row_norms
    return diagonal
