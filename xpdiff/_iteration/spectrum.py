"""The paper's m and L, for a problem under a fixed preconditioner."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xpdiff._core.arrays import Array, Map
from xpdiff._core.errors import InputError, SolveError
from xpdiff._core.inputs import take_array, take_result
from xpdiff._linalg.factors import times_matrix
from xpdiff._linalg.inverse import Inverse
from xpdiff._linalg.jacobian import Jacobian
from xpdiff._linalg.lanczos import extreme_eigenvalues
from xpdiff._problem.equation import Linearisation
from xpdiff._problem.param import Param


@dataclass(frozen=True)
class Spectrum:
    """m and L: proven bounds, or estimates from one point."""

    least: float
    largest: float
    proven: bool = False


def local_spectrum(point: Linearisation, precondition: Map | None) -> tuple[float, float]:
    equation = point.equation
    return extreme_eigenvalues(equation.space, point.jacobian.apply, equation.shape, precondition)


def find_spectrum(
    point: Linearisation, precondition: Map | None, start: Linearisation | None = None
) -> Spectrum:
    """Take each bound from the problem if it gives one, and from Lanczos if not.

    L must also hold at `start`, while m only matters where the run ends.
    """
    least, largest = (0.0, math.inf) if precondition else point.equation.bounds()
    if least > 0 and largest < math.inf:
        return Spectrum(least, largest, proven=True)
    low, high = local_spectrum(point, precondition)
    if start and start is not point:
        high = max(local_spectrum(start, precondition)[1], high)
    if math.isnan(high):
        raise SolveError("The Hessian is not finite at x0. Start elsewhere, or check the problem.")
    if not 0 < largest < math.inf:
        # Lanczos approaches the top from below. With no curvature at all, any scale is a guess.
        largest = 1.05 * max(high, -low) or 1.0
    if not least > 0:
        least = low if low > point.equation.space.eps * largest else 1e-3 * largest
        if point.equation.prox:
            # Only the curvature on the support matters, and that is usually far above `low`.
            least = max(least, 1e-3 * largest)
    return Spectrum(min(least, largest), largest)


def bind_preconditioner(given: Any, hessian: Jacobian, fixed: bool = False) -> Map | None:
    """The user's M ≈ H⁻¹, as a map on one array of x's shape or on a batch of them."""
    if isinstance(given, Param | None):
        return None
    space, shape = hessian.domain.space, hessian.domain.shape
    apply = _on_batches(given, hessian, fixed)
    rank = len(space.batch + shape)

    def on_any(v: Array) -> Array:
        return apply(v) if v.ndim > rank else apply(v[None, ...])[0, ...]

    if space.is_traced:
        return on_any
    v, w = hessian.domain.noise(), hessian.domain.noise(seed=1)
    image = apply(v)
    asymmetry = abs(space.dot(image, w) - space.dot(v, apply(w)))
    if not (space.dot(image, v) > 0 and asymmetry <= 1e-3 * space.norm(image) * space.norm(w)):
        raise InputError("The preconditioner must be symmetric and positive definite.")
    return on_any


def given_preconditioner(given: Any, point: Callable[[], Linearisation]) -> Map | None:
    """The same for a solver that builds its own, unless it is given another."""
    if isinstance(given, Param):
        raise InputError("Only GradientDescent, HeavyBall and Nesterov take a Param as a setting.")
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    return bind_preconditioner(given, point().jacobian)


def _on_batches(given: Any, hessian: Jacobian, fixed: bool) -> Map:
    domain = hessian.domain
    space, xp = domain.space, domain.space.xp
    if isinstance(given, str):
        if given != "auto":
            raise InputError(f'The only preconditioner with a name is "auto", not {given!r}.')
        return Inverse(domain, fixed=fixed).preconditioner(hessian).apply
    if callable(given):

        def one(v: Array) -> Array:
            image = take_result(space, "The preconditioner", given(v))
            if math.prod(image.shape) != domain.size:
                raise InputError(
                    f"The preconditioner returned shape {tuple(image.shape)}, but {domain.shape} "
                    "is needed."
                )
            return image

        def apply(seeds: Array) -> Array:
            each = xp.unstack(xp.reshape(seeds, (-1, *domain.shape)))
            return xp.reshape(xp.stack([*map(one, each)]), seeds.shape)

        return apply
    array: Array = space.asarray(take_array("preconditioner", given).array)
    if tuple(array.shape) == domain.shape:
        if not (space.is_traced or float(xp.min(array)) > 0):
            raise InputError("A diagonal preconditioner must be positive everywhere.")
        return lambda batch: array * batch
    if tuple(array.shape) == (domain.size, domain.size):
        return times_matrix(domain, array)
    raise InputError(
        f"The preconditioner has shape {tuple(array.shape)}. Give a diagonal of x's shape "
        f"{domain.shape}, a matrix of shape {(domain.size, domain.size)}, or a function."
    )
