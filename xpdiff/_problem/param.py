"""Arguments of terms, which are constants or parts of u."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from xpdiff._core.arrays import Array, Arrays, Shape, Space, beside, namespace, to_host
from xpdiff._core.described import Describable, Described
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input, take_array


@dataclass(frozen=True)
class Param:
    """Marks an argument of a term as a part of u, under `name`.

    Args:
        lower: `tune` keeps every entry at or above this. A weight never goes below 0.
        upper: `tune` keeps every entry at or below this.
    """

    name: str
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf

    def __repr__(self) -> str:
        bounds = {"lower": self.lower, "upper": self.upper}
        shown = "".join(f", {key}={b!r}" for key, b in bounds.items() if math.isfinite(b))
        return f"Param({self.name!r}{shown})"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputTypeError(
                f'Param takes a name, as in Param("u"), not {self.name!r}. Its value goes in u.'
            )
        if not (isinstance(self.lower, Real) and isinstance(self.upper, Real)):
            raise InputTypeError(f"The bounds of Param({self.name!r}) must be numbers.")
        if not self.lower < self.upper:
            raise InputError(f"Param({self.name!r}) needs lower < upper.")


Argument: TypeAlias = Param | Input


def take_argument(name: str, value: Any) -> Argument:
    return value if isinstance(value, Param) else take_array(name, value)


def take_weight(name: str, value: Any, *, allow_infinite: bool = False) -> Argument:
    if isinstance(value, Param):
        return replace(value, lower=max(value.lower, 0.0))
    weight = take_array(name, value, allow_infinite=allow_infinite)
    with beside(weight.array):
        least_weight(name, weight.array)
    return weight


def least_weight(name: str, array: Array) -> float:
    """The smallest entry, which must not be negative."""
    xp = namespace(array)
    least = 0.0 if array.dtype == xp.bool else float(xp.min(array))
    if least < 0:
        raise InputError(f"{name} must not be negative, but it holds {least:g}.")
    return least


def code_labels(name: str, host: Array) -> tuple[tuple[Any, ...], Array]:
    """The sorted distinct labels, and each entry's index into them."""
    try:
        distinct, codes = np.unique(host.reshape(-1), return_inverse=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has missing labels, or labels of mixed types.") from error
    labels = tuple(v.item() if isinstance(v, np.generic) else v for v in distinct.tolist())
    for label in labels:
        if label is None or (isinstance(label, float) and not math.isfinite(label)):
            raise InputError(f"{name} is not finite: it holds {label}.")
        if not isinstance(label, Hashable):
            raise InputError(f"{name} must hold one label an entry, not {label!r:.40}.")
    return labels, codes


def merge_classes(labels: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The sorted union of the labels of a problem's terms."""
    union = set[Any]().union(*labels)
    try:
        return tuple(sorted(union))
    except TypeError as error:
        raise InputError(f"The terms code their labels differently: {listed(union)}.") from error


def listed(labels: Iterable[Any]) -> str:
    shown = [repr(label) for label in labels]
    return f"[{', '.join(shown[:6])}{', ...' if len(shown) > 6 else ''}]"


class Groups(Describable):
    """A partition of x's first axis. Group g is the g-th smallest label."""

    def __init__(self, labels: Any) -> None:
        host = to_host(labels) if hasattr(labels, "__dlpack__") else np.asarray(labels, object)
        if host.ndim != 1 or not host.size:
            raise InputError(f"groups must give one label a feature, not shape {host.shape}.")
        _, self.members = code_labels("groups", host)
        self.sizes = np.bincount(self.members)

    def _describe(self) -> Described:
        return Described("Groups", members=self.members, sizes=self.sizes)


class GroupMap:
    """Copies group values to their members, and sums members into groups, along axis 1."""

    def __init__(self, space: Space, groups: Groups, shape: Shape) -> None:
        features = shape[0] if shape else 0
        if groups.members.size != features:
            raise InputError(f"groups has {groups.members.size} labels for {features} features.")
        self.count = groups.sizes.size
        self._xp = space.xp
        self._members = space.indices(groups.members)
        # The array API has no scatter-add, so groups of one size are gathered and summed together.
        by_size = np.argsort(groups.sizes, kind="stable")
        order = np.lexsort((groups.members, groups.sizes[groups.members]))
        sizes, counts = np.unique(groups.sizes, return_counts=True)
        blocks = np.split(order, np.cumsum(sizes * counts)[:-1])
        self._blocks = [(space.indices(b), int(s)) for b, s in zip(blocks, sizes, strict=True)]
        self._restore = space.indices(np.argsort(by_size))

    def spread(self, batch: Array) -> Array:
        return self._xp.take(batch, self._members, axis=1)

    def collect(self, batch: Array) -> Array:
        xp, (seeds, _, *rest) = self._xp, batch.shape
        sums = [
            xp.sum(xp.reshape(xp.take(batch, block, axis=1), (seeds, -1, size, *rest)), axis=2)
            for block, size in self._blocks
        ]
        return xp.take(xp.concat(sums, axis=1), self._restore, axis=1)


class Coefficient:
    """An argument at one u, laid out to broadcast against arrays of `shape`.

    Its axes line up with the leading axes of `shape`, so one weight a feature also fits an x of
    shape (features, classes).

    Attributes:
        value: The broadcastable array.
        name: The parameter's name if its derivative is wanted, else None.
        least: The smallest entry, if it is a weight.
    """

    least = 0.0

    def __init__(
        self,
        space: Space,
        label: str,
        array: Array,
        shape: Shape,
        name: str | None,
        groups: GroupMap | None = None,
    ) -> None:
        self.label = label
        self.name, self.varies = name, name is not None
        self._xp = space.xp
        self._given = tuple(array.shape)
        self._groups = groups if array.ndim else None
        if self._groups:
            shape = (self._groups.count, *shape[1:])
        self._aligned = _align(label, self._given, shape, "groups" if self._groups else "entries")
        self._summed = tuple(i + 1 for i, n in enumerate(self._aligned) if n != shape[i])
        self._fits = self._given == shape and not self._groups
        self.value = self._spread(self._xp.reshape(array, (1, *self._given)))[0, ...]

    def tangent(self, du: Arrays) -> Array:
        """How `value` moves along each seed of `du`."""
        assert self.name is not None
        return self._spread(du[self.name])

    def cotangent(self, batch: Array) -> Arrays:
        """The transpose of `tangent`, for a batch of the full shape."""
        assert self.name is not None
        if self._fits:
            return {self.name: batch}
        if self._groups:
            batch = self._groups.collect(batch)
        if self._summed:
            batch = self._xp.sum(batch, axis=self._summed)
        return {self.name: self._xp.reshape(batch, (batch.shape[0], *self._given))}

    def _spread(self, batch: Array) -> Array:
        if self._fits:
            return batch
        batch = self._xp.reshape(batch, (batch.shape[0], *self._aligned))
        return self._groups.spread(batch) if self._groups else batch


def _align(label: str, given: Shape, shape: Shape, unit: str) -> Shape:
    """Pad `given` with trailing ones to the rank of `shape`, or drop such ones."""
    aligned = (given + (1,) * len(shape))[: len(shape)]
    stretched = any(n not in (1, full) for n, full in zip(aligned, shape, strict=True))
    if stretched or math.prod(aligned) != math.prod(given):
        raise InputError(
            f"{label} has shape {given}, which does not fit {unit} of shape {shape}. "
            "Give one number, or an array whose axes match the leading ones."
        )
    return aligned
