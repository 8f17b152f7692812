"""The W of KᵀWK: the weighted second derivative of φ, with one small block for each row of K."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

from xpdiff._core.arrays import Array, namespace


@dataclass
class Curvature:
    """One number a row. The subclasses couple each row's channels, which lie before the rows."""

    weights: Array
    is_rough: bool = field(default=False, kw_only=True)
    has_dual: ClassVar = False

    def times(self, z: Array) -> Array:
        return self.weights * z

    def root_times(self, z: Array) -> Array:
        """R z, for an R with R Rᵀ = W."""
        return namespace(z).sqrt(self.weights) * z

    def steered(self, duals: Iterator[Array]) -> Self:
        """With the next of these as its dual field, if it has one."""
        return self

    def next_duals(self, end: Any) -> list[Array]:
        return []

    def map(self, change: Callable[[Array], Array]) -> Self:
        """A copy with `change` applied to each array, as to round it."""
        arrays = {name: part for name, part in vars(self).items() if hasattr(part, "dtype")}
        return replace(self, **{name: change(part) for name, part in arrays.items()})

    def on_rows(self, rows: slice | None) -> Self:
        return self if rows is None else self.map(lambda whole: whole[..., rows])


@dataclass
class Covariance(Curvature):
    """w (diag(p) − p pᵀ), for probabilities p over the classes. `weights` holds w p."""

    p: Array

    def times(self, z: Array) -> Array:
        xp = namespace(z)
        if not self.is_rough:
            # Measured from a class with p near 1, whose curvature would be lost to round-off.
            z = z - xp.sum(xp.round(self.p) * z, axis=-2, keepdims=True)
        centred = z - xp.sum(self.p * z, axis=-2, keepdims=True)
        centred *= self.weights
        return centred

    def root_times(self, z: Array) -> Array:
        scaled = super().root_times(z)
        return scaled - self.p * namespace(z).sum(scaled, axis=-2, keepdims=True)

    def variances(self) -> Array:
        return self.weights * (1.0 - self.p)


@dataclass
class Across(Curvature):
    """(w / length) (I − (d nᵀ + n dᵀ) / 2), for a norm with this length and normal n.

    With n as the dual field d, that is the true curvature. It all but vanishes along n, so Newton's
    steps overshoot there. Chan, Golub and Mulet's d lags behind wherever n has just turned, and
    meets it at the solution.
    """

    length: Array
    normal: Array
    dual: Array
    kernels: Any = None
    # That of the channels.
    axis: int = 0

    has_dual: ClassVar = True

    def times(self, z: Array) -> Array:
        xp, (n, d) = namespace(z), (self.normal, self.dual)
        along, pulled = (xp.sum(each * z, axis=self.axis, keepdims=True) for each in (n, d))
        stiffness = xp.expand_dims(self.weights / self.length, axis=self.axis)
        return stiffness * (z - (d * along + n * pulled) / 2)

    def steered(self, duals: Iterator[Array]) -> Self:
        return replace(self, dual=next(duals, self.dual))

    def next_duals(self, end: Self) -> list[Array]:
        """Newton's step on d · length = z from here to `end`, brought back into the unit ball."""
        advance = self.kernels.advance_dual if self.kernels else partial(_advance_dual, self.axis)
        return [advance(self.dual, self.normal, self.length, end.normal, end.length)]


@dataclass
class Along(Curvature):
    """The same for rows of one number each. `stiffness` is w / length."""

    stiffness: Array
    length: Array
    normal: Array
    dual: Array

    has_dual: ClassVar = True

    def steered(self, duals: Iterator[Array]) -> Self:
        dual = next(duals, self.dual)
        lag = self.stiffness * self.normal * (self.dual - dual)
        return replace(self, weights=namespace(lag).abs(self.weights + lag), dual=dual)

    def next_duals(self, end: Self) -> list[Array]:
        moved = end.length / self.length * end.normal
        moved -= self.normal * (moved - self.normal) * self.dual
        xp = namespace(moved)
        return [moved / xp.maximum(xp.abs(moved), xp.ones_like(moved))]


def _advance_dual(
    axis: int, dual: Array, normal: Array, length: Array, new: Array, longer: Array
) -> Array:
    xp = namespace(dual)
    moved = xp.expand_dims(longer / length, axis=axis) * new
    moved -= xp.sum(normal * (moved - normal), axis=axis, keepdims=True) * dual
    squares = xp.sum(moved * moved, axis=axis, keepdims=True)
    moved /= xp.sqrt(xp.maximum(squares, xp.ones_like(squares)))
    return moved
