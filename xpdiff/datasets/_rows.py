"""From the bytes of a file to rows of cells: the encoding and the separator."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from xpdiff._base.errors import InputError
from xpdiff.datasets._numbers import is_number

# Enough rows to show a file's habits.
SAMPLE = 200

_SEPARATORS = ("\t", ";", "|", ",", " ")
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_OTHER_FORMATS = {
    "a workbook or a zip archive": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "compressed": (b"\x1f\x8b", b"\xfd7zXZ"),
}


@dataclass(frozen=True)
class Row:
    """The cells that start on one line. Empty ones at the end are only counted, as `padding`."""

    line: int
    cells: list[str]
    padding: int


def decode(content: bytes, encoding: str | None) -> str:
    for kind, marks in _OTHER_FORMATS.items():
        if content.startswith(marks):
            raise InputError(f"the file is {kind}; save the table as plain CSV.")
    marked = (name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks))
    encoding = encoding or next(marked, None)
    try:
        text = content.decode(encoding) if encoding else _decode_unmarked(content)
    except LookupError:
        raise InputError(f"there is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: the text is not {encoding or 'UTF-8'}; set `encoding`."
        ) from None
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\N{BYTE ORDER MARK}"))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line}: a NUL character; if the file is text in UTF-16, set `encoding`."
        )
    return unicodedata.normalize("NFC", text)


def _decode_unmarked(content: bytes) -> str:
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8")
    # Excel's plain "CSV" in the West. A wrong guess garbles names but changes no number.
    text = content.decode("cp1252")
    warnings.warn(
        "The table is not UTF-8 and was read as Windows-1252; set `encoding` if that is wrong.",
        UnicodeWarning,
        stacklevel=4,
    )
    return text


def find_separator(text: str, skip: int) -> str:
    """The separator that leaves the most text inside numbers.

    `csv.Sniffer` counts separators instead, and so splits "1,5;2,5" at its decimal commas.
    """

    def digits_explained(separator: str) -> int:
        total = 0
        with suppress(InputError):
            for row in islice(split(text, separator, skip), SAMPLE):
                if len(row.cells) > 1:
                    total += sum(map(len, filter(is_number, row.cells)))
        return total

    return max(_SEPARATORS, key=digits_explained)


def split(text: str, separator: str, skip: int) -> Iterator[Row]:
    """The rows that hold anything, after the first `skip` lines."""
    lines = text.split("\n")[skip:]
    if separator == " ":
        lines = [line.replace("\t", " ") for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = skip + 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            # Excel's "sep=" line and Markdown's code fences are not part of the table.
            if cells and not cells[0].startswith(("sep=", "```")):
                yield Row(line, cells, len(raw) - len(cells))
            line = skip + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a quotation mark is unclosed or out of place.") from None
