"""Nested dicts, tuples and lists of arrays, as flat dicts by name."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from xpdiff._core.arrays import Array, Arrays, Shape
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import Batch


@dataclass(frozen=True)
class Leaf:
    """Stands for an array in a skeleton: a copy of the user's containers."""

    name: str
    label: str


def is_nested(value: Any) -> bool:
    """A list or tuple whose parts have one shape is one array, as NumPy would read it."""
    if isinstance(value, Batch):
        return is_nested(value.array)
    if isinstance(value, Mapping) or hasattr(value, "_fields"):
        return True
    if not isinstance(value, list | tuple) or set(map(type, value)) <= {float, int, bool}:
        return False
    if any(isinstance(part, Batch) or is_nested(part) for part in value):
        return True
    # A ragged list of lists is more likely a slip.
    return len(set(map(_shape, value))) > 1 and not all(isinstance(part, list) for part in value)


def _shape(value: Any) -> Shape:
    if isinstance(value, list | tuple):
        return (len(value), *_shape(value[0])) if value else (0,)
    return tuple(getattr(value, "shape", ()))


def _children(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, Batch):
        return [(key, Batch(part)) for key, part in _children(value.array)]
    return list(value.items() if isinstance(value, Mapping) else enumerate(value))


def _like(container: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(container, Batch):
        container = container.array
    if isinstance(container, Mapping):
        return parts
    kind = type(container)
    return kind(*parts.values()) if hasattr(container, "_fields") else kind(parts.values())


def skeleton_of(label: str, value: Any, name: str | None = None) -> Any:
    """An array takes `name`, and those deeper down are named by their labels."""
    if not is_nested(value):
        return Leaf(label if name is None else name, label)
    return _like(value, {k: skeleton_of(f"{label}[{k!r}]", v) for k, v in _children(value)})


def leaves(skeleton: Any) -> Iterator[Leaf]:
    if isinstance(skeleton, Leaf):
        yield skeleton
    elif skeleton is not None:
        for _, part in _children(skeleton):
            yield from leaves(part)


def nest(skeleton: Any, by_name: Mapping[str, Any]) -> Any:
    """Fill a skeleton. A dict at its top leaves out the parts that `by_name` lacks."""
    if skeleton is None or isinstance(skeleton, Leaf):
        return skeleton and by_name[skeleton.name]
    parts = _children(skeleton)
    if isinstance(skeleton, dict):
        parts = [(k, part) for k, part in parts if all(e.name in by_name for e in leaves(part))]
    return _like(skeleton, {key: nest(part, by_name) for key, part in parts})


def unnest(skeleton: Any, label: str, value: Any) -> dict[str, tuple[str, Any]]:
    """The label and the array for each name of a skeleton. A dict may leave some out."""
    if isinstance(skeleton, Leaf):
        return {skeleton.name: (label, value)}
    needed = dict(_children(skeleton))
    inner, is_dict = value.array if isinstance(value, Batch) else value, isinstance(skeleton, dict)
    given = dict(_children(value)) if isinstance(inner, Mapping | list | tuple) else None
    if given is None or not (
        given.keys() <= needed.keys() and (is_dict or len(given) == len(needed))
    ):
        kind = f"a dict with keys from {list(needed)}" if is_dict else f"{len(needed)} parts"
        raise InputError(f"{label} must be {kind}, not {inner!r:.60}.")
    found = (unnest(needed[key], f"{label}[{key!r}]", part) for key, part in given.items())
    return {name: pair for each in found for name, pair in each.items()}


@dataclass(frozen=True)
class Packing:
    """A nested x, as one vector."""

    skeleton: Any
    shapes: Mapping[str, Shape]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def pack(self, xp: Any, parts: Arrays, lead: Shape = ()) -> Array:
        """Each part may or may not have the leading axes."""
        full = (xp.broadcast_to(parts[name], lead + shape) for name, shape in self.shapes.items())
        return xp.concat([xp.reshape(part, (*lead, -1)) for part in full], axis=-1)

    def split(self, xp: Any, vector: Array, axis: int = -1) -> Arrays:
        axis, parts, first = axis % vector.ndim, {}, 0
        before, after = tuple(vector.shape[:axis]), tuple(vector.shape[axis + 1 :])
        for name, shape in self.shapes.items():
            span = slice(first, first := first + math.prod(shape))
            part = vector[(*[slice(None)] * axis, span, ...)]
            parts[name] = xp.reshape(part, before + shape + after)
        return parts

    def unpack(self, xp: Any, vector: Array) -> Any:
        return nest(self.skeleton, self.split(xp, vector))
