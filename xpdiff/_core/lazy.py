"""An attribute that is computed on first use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_computed: ContextVar[list[tuple[Any, str]] | None] = ContextVar("computed", default=None)


class lazy(Generic[T]):
    """`functools.cached_property` without its lock, which costs as much as a small product."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        if (computed := _computed.get()) is not None:
            computed.append((instance, self._name))
        return value


@contextmanager
def forgetting() -> Iterator[None]:
    """Forget on leaving what was computed inside: a traced loop's arrays are valid only there."""
    computed: list[tuple[Any, str]] = []
    token = _computed.set(computed)
    try:
        yield
    finally:
        _computed.reset(token)
        for instance, name in computed:
            vars(instance).pop(name, None)
