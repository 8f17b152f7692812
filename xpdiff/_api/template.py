"""A request with some of its arrays taken out, to be filled again with others of their shapes."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from xpdiff._api.request import Request
from xpdiff._core.arrays import Array, Shape
from xpdiff._core.inputs import Input
from xpdiff._core.lazy import lazy
from xpdiff._problem.param import Groups, Holder
from xpdiff._problem.term import Combination


@dataclass(frozen=True)
class _Hole:
    shape: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)


class Template:
    """It keeps no tracer or tensor alive. Two are equal if they differ in those arrays alone."""

    def __init__(self, request: Request, taken: Sequence[Input]) -> None:
        holes = {
            each: replace(each.settled(), array=_Hole(tuple(each.array.shape))) for each in taken
        }
        self.request = request.map(lambda given: holes.get(given, given))
        self.slots = list(holes.values())

    def fill(self, arrays: Sequence[Array]) -> Request:
        return self.request.with_arrays(dict(zip(self.slots, arrays, strict=True)))

    def with_copies(self) -> "Template":
        """The same, safe from what the user does to the arrays that it has kept."""
        twin = copy.copy(self)
        twin.request = self.request.map(lambda each: each if each in self.slots else each.copy())
        return twin

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._key == other._key

    @lazy
    def _key(self) -> Any:
        request, places = self.request, {slot: k for k, slot in enumerate(self.slots)}

        def key(value: Any) -> Any:
            match value:
                case Input():
                    return places[value], type(value), tuple(vars(value).values())
                case Combination():
                    return key(value._weighted_leaves)
                case Holder():
                    return type(value), key(vars(value))
                case Groups():
                    return bytes(value.members.tobytes())
                case dict() | list() | tuple():
                    parts = value.items() if isinstance(value, dict) else value
                    return type(value), tuple(map(key, parts))
            return type(value), value

        return key([getattr(request, name) for name in request.__dataclass_fields__])
