"""Checks on the settings of a tape."""

from numbers import Integral

from xpdiff._base.errors import InputError, InputTypeError


def check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < 1:
        raise InputError(f"{name} must be at least 1, not {value}.")
