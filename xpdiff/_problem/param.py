"""Arguments of terms, which are constants or parts of u."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np

from xpdiff._core.arrays import Array, beside, namespace, to_host
from xpdiff._core.described import Describable, Described
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Batch, Input, take_array, take_number
from xpdiff._core.kinds import is_unreadable


@dataclass(frozen=True)
class Param:
    """Marks an argument of a term as a part of u, under `name`.

    With a number c, `-P`, `c * P` and `P + c` are arguments too. `P * term` scales a term.

    Args:
        lower: `tune` keeps every entry at or above this. A weight never goes below 0.
        upper: `tune` keeps every entry at or below this.
    """

    name: str
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf

    # Makes NumPy scalars defer to the reflected operators.
    __array_ufunc__ = None
    # The argument is slope · u + shift.
    _slope = 1.0
    _shift = 0.0

    def __repr__(self) -> str:
        bounds = {"lower": self.lower, "upper": self.upper}
        shown = "".join(f", {key}={b!r}" for key, b in bounds.items() if math.isfinite(b))
        return self._spell(f"Param({self.name!r}{shown})")

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputTypeError(
                f'Param takes a name, as in Param("u"), not {self.name!r}. Its value goes in u.'
            )
        if not (isinstance(self.lower, Real) and isinstance(self.upper, Real)):
            raise InputTypeError(f"The bounds of Param({self.name!r}) must be numbers.")
        if not self.lower < self.upper:
            raise InputError(f"Param({self.name!r}) needs lower < upper.")

    def __neg__(self) -> "Param":
        return self * -1

    def __mul__(self, factor: float) -> "Param":
        # A term takes the product itself.
        return NotImplemented if isinstance(factor, Describable) else self._moved(factor, 0.0)

    def __add__(self, shift: float) -> "Param":
        return self._moved(1.0, shift)

    def __sub__(self, shift: float) -> "Param":
        return -(-self + shift)

    def __rsub__(self, shift: float) -> "Param":
        return -self + shift

    def __truediv__(self, divisor: float) -> "Param":
        if not (number := _constant(divisor)):
            raise InputError("A Param cannot be divided by zero.")
        return self * (1 / number)

    __rmul__, __radd__ = __mul__, __add__

    def _moved(self, factor: Any, shift: Any) -> "Param":
        factor, shift = _constant(factor), _constant(shift)
        moved = {"_slope": factor * self._slope, "_shift": factor * self._shift + shift}
        return _Affine(self.name, lower=self.lower, upper=self.upper, **moved)

    def _at(self, u: Array) -> Array:
        return u

    def _spell(self, u: str) -> str:
        return u

    def _not_negative(self) -> "Param":
        """The same, within the bounds that keep the argument from going below zero."""
        edge = 0.0 - self._shift / self._slope if self._slope else -math.inf
        if edge <= self.lower if self._slope < 0 else edge >= self.upper:
            raise InputError(f"{self!r} must be positive, but it is negative within its bounds.")
        if self._slope < 0:
            return replace(self, upper=min(self.upper, edge))
        return replace(self, lower=max(self.lower, edge))


@dataclass(frozen=True, repr=False, kw_only=True)
class _Affine(Param):
    _slope: float = 1.0
    _shift: float = 0.0

    def _at(self, u: Array) -> Array:
        return namespace(u).asarray(self._slope * u + self._shift)

    def _spell(self, u: str) -> str:
        return f"({self._slope:g} * {u} + {self._shift:g})".replace(" + 0)", ")")


def _constant(value: Any) -> float:
    if isinstance(value, Param | Batch) or getattr(value, "shape", ()) != ():
        raise InputTypeError(
            f"A Param combines with plain numbers only, not with {value!r:.60}. Compute anything "
            "else before it goes into u, or write it with from_function."
        )
    return take_number("A Param's factor or shift", value, -math.inf)


Argument: TypeAlias = Param | Input


class Holder(Describable):
    """What has arguments among its attributes, and perhaps other holders."""

    def _arguments(self) -> Iterator[Argument]:
        for part in vars(self).values():
            if isinstance(part, Param | Input):
                yield part
            elif isinstance(part, Holder):
                yield from part._arguments()

    def _current(self) -> Self:
        """The same for the user's arrays as they are now, where it had to convert them."""
        if not any(isinstance(a, Input) and a.reread for a in self._arguments()):
            return self
        return self._map(lambda given: given.reread() if given.reread else given)

    def _map(self, change: Callable[[Input], Input]) -> Self:
        """A copy with `change` applied to every constant array."""
        twin = copy.copy(self)
        for name, part in vars(self).items():
            if isinstance(part, Input | Holder):
                vars(twin)[name] = change(part) if isinstance(part, Input) else part._map(change)
        return twin


def take_argument(name: str, value: Any) -> Argument:
    return value if isinstance(value, Param) else take_array(name, value)


def take_weight(name: str, value: Any, *, allow_infinite: bool = False) -> Argument:
    if isinstance(value, Param):
        return value._not_negative()
    weight = take_array(name, value, allow_infinite=allow_infinite)
    xp = namespace(weight.array)
    if not (weight.is_batched or is_unreadable(value) or weight.array.dtype == xp.bool):
        with beside(weight.array):
            # Inside a JAX transformation, even a constant's minimum is traced.
            least = xp.min(weight.array)
            least = to_host(weight.array).min() if is_unreadable(least) else float(least)
        if least < 0:
            raise InputError(f"{name} must not be negative, but it holds {least:g}.")
    return weight


def take_width(name: str, value: Any) -> Argument | float:
    """A positive number that shapes a φ."""
    if isinstance(value, Param):
        return value._not_negative()
    is_array = isinstance(value, Batch) or is_unreadable(value)
    return take_array(name, value) if is_array else take_number(name, value)


def code_labels(name: str, host: Array) -> tuple[tuple[Any, ...], Array]:
    """The sorted distinct labels, and each entry's index into them."""
    try:
        distinct, codes = _unique(host.reshape(-1))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has missing labels, or labels of mixed types.") from error
    labels = tuple(v.item() if isinstance(v, np.generic) else v for v in distinct.tolist())
    for label in labels:
        if label is None or (isinstance(label, float) and not math.isfinite(label)):
            raise InputError(f"{name} is not finite: it holds {label}.")
        if not isinstance(label, Hashable):
            raise InputError(f"{name} must hold one label an entry, not {label!r:.40}.")
    return labels, codes


def _unique(flat: Array) -> tuple[Array, Array]:
    if flat.dtype.kind in "biuf":
        # Two classes need no sort.
        ends = np.array([flat.min(), flat.max()])
        is_larger = flat == ends[1]
        if ends[0] < ends[1] and (is_larger | (flat == ends[0])).all():
            return ends, is_larger.astype(np.intp)
    return np.unique(flat, return_inverse=True)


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
