"""What the cells of a column mean: numbers, truth values, categories or gaps."""

import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xpdiff._core.errors import InputError

SAMPLE = 200  # Enough rows to show a file's habits.
MISSING = {"", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NaT", "\\N"}
MISSING |= {"NULL", "Null", "null", "None"}
TRUTH = {"true": 1.0, "false": 0.0}
_BETWEEN = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_NUMBER = r"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{}]\d{{3}})+)(?:{})?|[{}]\d+)(?:[eE][-+−]?\d+)?"
# "1." is a number, but "1," is a cell with its separator still attached.
_NOTATIONS = {
    mark: (re.compile(_NUMBER.format(gap, fraction, mark)), str.maketrans(f"{mark}−", ".-", gap))
    for mark, gap, fraction in ((".", f",{_BETWEEN}", r"\.\d*"), (",", f".{_BETWEEN}", r",\d+"))
}
# Amounts, dates and formulas: "5 kg", "$3", "EUR 12", "May 2024", "#REF!", "=A1".
_NO_CATEGORY = re.compile(r"^\W*\d|\d[.,]\d|\d{4}|^[A-Z]{3} \d|\d\W*[$€£%]|^#.*[!?]$|^=\w")


def parse(cell: str, decimal: str) -> float | None:
    pattern, plain = _NOTATIONS[decimal]
    return float(cell.translate(plain)) if pattern.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern, _ in _NOTATIONS.values())


@dataclass(eq=False)
class Column:
    """Strings, or floats that a library has parsed, and the line of each."""

    name: str
    cells: NDArray[Any]
    lines: NDArray[np.int_]
    nominal: bool = False  # The file says that these are categories.
    is_index: bool = False

    def is_text(self) -> bool:
        filled = [c for c in self.cells[:SAMPLE] if isinstance(c, str) and c not in MISSING]
        return 2 * sum(map(is_number, filled)) < len(filled)

    def gaps(self) -> NDArray[Any]:
        if self.cells.dtype == float:
            return np.asarray(np.isnan(self.cells))
        # Among words, "None" may be one more, as in None, Mild and Severe.
        words = self.is_text() and not any(cell.lower() in TRUTH for cell in self.cells[:SAMPLE])
        return np.array([c in MISSING and not (words and c == "None") for c in self.cells])

    def error(self, index: int, cause: str, remedy: str = "") -> InputError:
        remedy = remedy or ("correct it" if index else "if it is not data, set `skip` or `header`")
        return InputError(f"line {self.lines[index]}, {self.name}: {cause}; {remedy}.")

    def numbers(self, decimal: str) -> NDArray[np.float64]:
        values = self.cells
        if values.dtype != float:
            values = np.array([parse(cell, decimal) for cell in self.cells], dtype=float)
        if (wrong := ~np.isfinite(values) & ~self.gaps()).any():
            cell = str(self.cells[index := int(wrong.argmax())])
            if is_number(cell) and np.isnan(values[index]):
                cause = f"{cell!r} does not fit a decimal {'point' if decimal == '.' else 'comma'}"
                raise self.error(index, cause, "write all numbers the same way")
            raise self.error(index, f"{cell!r} is not a finite number")
        return values

    def classes(self) -> tuple[NDArray[np.float64], tuple[str, ...]]:
        """Each cell's position in the sorted list of texts, and that list."""
        cells, spellings = self.cells.tolist(), dict[str, str]()
        for cell in dict.fromkeys(self.cells[~self.gaps()]):
            key = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
            if (usual := spellings.setdefault(key, cell)) != cell:
                cause = f"{cell!r} may be {usual!r} of line {self.lines[cells.index(usual)]}"
                raise self.error(cells.index(cell), cause, "spell them alike, or further apart")
        if "None" in spellings.values():
            doubt = f"'None' in {self.name} was read as a word; if it marks a gap, write NA."
            warnings.warn(doubt, stacklevel=3)
        positions = {spellings[key]: position for position, key in enumerate(sorted(spellings))}
        return np.array([positions.get(cell, np.nan) for cell in cells], float), tuple(positions)

    def features(self, decimal: str) -> list[tuple[str, NDArray[np.float64]]]:
        """Named columns of numbers, with NaN for a gap."""
        if not (self.nominal or self.is_text()):
            return [(self.name, self.numbers(decimal))]
        filled = self.cells[~self.gaps()]
        texts = sorted(dict.fromkeys(filled), key=is_number)  # A number is the last to be blamed.
        if any(text.lower() in TRUTH for text in texts) and all(t.lower() in TRUTH for t in texts):
            return [(self.name, np.array([TRUTH.get(cell.lower(), np.nan) for cell in self.cells]))]
        odd = next((t for t in texts if _NO_CATEGORY.search(t) or t.lower() in TRUTH), None)
        most = min(len(filled) - 1, max(10, len(filled) // 2), 1000)
        if not self.nominal and (odd or len(texts) > most):
            why = f"holds {odd!r}" if odd else f"has {len(texts)} values in {len(filled)} cells"
            cause = f"this column is neither numbers nor categories, as it {why}"
            index = self.cells.tolist().index(odd or filled[0])
            raise self.error(index, cause, "correct it, or name it as `label` or in `ignore`")
        codes, kinds = self.classes()
        return [(f"{self.name}={kind}", 0 * codes + (codes == k)) for k, kind in enumerate(kinds)]


def find_decimal(columns: list[Column], separator: str) -> str | None:
    """The mark of the first number that only one mark can explain, if there is such a number."""
    doubt = None
    for column in (c for c in columns if c.cells.dtype != float and not c.is_text()):
        for line, cell in zip(column.lines, column.cells, strict=True):
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            # Programs that put commas between cells do not put points between thousands.
            if point != comma and (separator != "," or "," in cell):
                doubt = doubt or f"line {line}: {cell!r} could be {point:g} or {comma:g}"
    if doubt:
        raise InputError(f"{doubt}; set `decimal` to '.' or ','.")
    return None
