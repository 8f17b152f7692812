"""What a stored file may know of an object: its kind and its settings, under fixed names."""

from collections.abc import Mapping
from typing import Any, ClassVar


class Described:
    """These names are a part of the file formats, so no rename in the code may change them.

    Attributes:
        own: What a user's subclass added, by attribute name.
    """

    def __init__(self, kind: str, own: Mapping[str, Any] | None = None, /, **fields: Any) -> None:
        self.kind, self.fields, self.own = kind, fields, dict(own or {})


class Describable:
    """A public class whose `_described` give the attribute that holds each described setting."""

    _described: ClassVar[Mapping[str, str]] = {}

    def _describe(self) -> Described:
        tables = (vars(kind).get("_described", {}) for kind in type(self).__mro__)
        ours = {name: attribute for table in tables for name, attribute in table.items()}
        own = {name: value for name, value in vars(self).items() if name not in ours.values()}
        fields = {name: getattr(self, attribute) for name, attribute in ours.items()}
        return Described(type(self).__name__, own, **fields)


OPAQUE = Described("opaque")
