"""Numbers as they are written, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from xpdiff._base.errors import InputError

_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_MISSING = frozenset({"", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL"})


class Notation:
    """One way to write numbers: a decimal mark, and the other mark between thousands."""

    def __init__(self, name: str, mark: str, thousands: str) -> None:
        self.name = name
        between = thousands + _SPACERS
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{between}]\d{{3}})+)"
        # "1." is a number, but "1," is a cell with its separator still attached.
        fraction = r"\.\d*" if mark == "." else r",\d+"
        self._pattern = re.compile(
            rf"[-+−]?(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:[eE][-+−]?\d+)?"
        )
        self._plain = str.maketrans(f"{mark}−", ".-", between)

    def parse(self, cell: str) -> float | None:
        return float(cell.translate(self._plain)) if self._pattern.fullmatch(cell) else None


POINT = Notation("point", ".", thousands=",")
COMMA = Notation("comma", ",", thousands=".")
NOTATIONS = {".": POINT, ",": COMMA}


def is_number(cell: str) -> bool:
    return POINT.parse(cell) is not None or COMMA.parse(cell) is not None


def is_missing(cell: str) -> bool:
    return cell in _MISSING


def find_notation(cells: Iterable[tuple[int, str]], separator: str) -> Notation:
    """The notation of the first cell that only one can read. `cells` come with their lines."""
    doubtful = None
    for line, cell in cells:
        point, comma = POINT.parse(cell), COMMA.parse(cell)
        if (point is None) != (comma is None):
            return POINT if comma is None else COMMA
        # Programs that put commas between cells do not put points between thousands.
        if point != comma and not doubtful and (separator != "," or "," in cell):
            doubtful = (
                f"line {line}: {cell!r} could be {point:g} or {comma:g}; "
                "set `decimal` to '.' or ','."
            )
    if doubtful:
        raise InputError(doubtful)
    return POINT
