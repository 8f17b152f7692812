"""From rows to named columns: which rows are titles, which the header and which data."""

from collections import Counter
from dataclasses import dataclass

from xpdiff._base.errors import InputError
from xpdiff.datasets._numbers import is_missing, is_number
from xpdiff.datasets._rows import SAMPLE, Row

_NOT_DATA = "; if this line is not data, set `skip` or `header`"


@dataclass(frozen=True, eq=False)
class Column:
    """The data cells under one name, and the line of each."""

    name: str
    cells: tuple[str, ...]
    lines: list[int]

    @property
    def is_text(self) -> bool:
        filled = [cell for cell in self.cells[:SAMPLE] if not is_missing(cell)]
        return 2 * sum(map(is_number, filled)) < len(filled)

    def error(self, index: int, cause: str, remedy: str = "") -> InputError:
        hint = f"; {remedy}" if remedy else _NOT_DATA if index == 0 else ""
        return InputError(f"line {self.lines[index]}, {self.name}: {cause}{hint}.")


def find_columns(rows: list[Row], header: bool | None) -> list[Column]:
    """Split `rows` into columns. `header` says if the first row holds names; None finds out."""
    if not any(map(_could_be_a_sample, rows[1:] if header else rows)):
        raise InputError("no row holds both a number and a label.")
    if header is None:
        names, data = _find_header(rows)
    else:
        names, data = (rows[0], rows[1:]) if header else (None, rows)

    lines = [row.line for row in data]
    columns = []
    for index, cells in enumerate(zip(*_rectangle(names, data), strict=True)):
        name = names.cells[index] if names else ""
        # pandas and R write row numbers in a first column with no name.
        is_index = names and index == 0 and _are_row_numbers(cells)
        if name or (any(cells) and not is_index):
            columns.append(Column(name or f"column {index + 1}", cells, lines))
    return columns


def _find_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The row of names, if there is one, and the rows of data.

    A row that may be damaged data counts as data, so that it is reported and not dropped.
    """
    samples = list(filter(_could_be_a_sample, rows))
    width = _usual_width(samples)
    labels = {row.cells[-1] for row in samples}
    starts_with_number = is_number(samples[-1].cells[0])

    def is_data(cells: list[str]) -> bool:
        if len(cells) >= width:
            return any(map(_is_value, cells)) or cells[-1] in labels
        # Unlike a row that was cut short, a note such as "Rows, 569" starts with a word.
        return any(map(_is_value, cells[:1] if starts_with_number else cells))

    start = next(index for index, row in enumerate(rows) if is_data(row.cells))
    above, data = rows[:start], rows[start:]
    if headings := [row for row in above if len(row.cells) >= width]:
        # Group names above the header, and units below it, tend to have gaps or repeats.
        return max(headings, key=lambda row: len(set(row.cells) - {""})), data
    if above and len(above[-1].cells) > 1 and above[-1].line + 1 == data[0].line:
        # Too few names, which `_rectangle` reports.
        return above[-1], data
    _refuse_numeric_header(data)
    return None, data


def _refuse_numeric_header(data: list[Row]) -> None:
    """Names such as "0, 1, 2" or "2023, 2024, class" would pass for data."""
    first = data[0].cells
    counts_up = len(first) > 2 and first == [str(index) for index in range(len(first))]
    labels = Counter(row.cells[-1] for row in data[1:])
    others_repeat = min(labels.values(), default=0) > 1
    if counts_up or (others_repeat and first[-1] not in labels and not is_number(first[-1])):
        raise InputError(f"line {data[0].line}: this could be column names or data; set `header`.")


def _rectangle(names: Row | None, data: list[Row]) -> list[list[str]]:
    """The cells of `data`, with as many in each row."""
    usual = _usual_width(data)
    width = len(names.cells) if names else usual
    if names and not any(_fits(row, width) for row in data):
        raise InputError(
            f"line {names.line}: {width} column names stand above rows of {usual} cells; "
            "make them agree, or if this line is a title, set `skip`."
        )
    for row in data:
        if not _fits(row, width):
            raise InputError(
                f"line {row.line}: the table has {width} columns, but this row ends after "
                f"{len(row.cells)}{_NOT_DATA if row is data[0] else ''}."
            )
    return [row.cells + [""] * (width - len(row.cells)) for row in data]


def _fits(row: Row, width: int) -> bool:
    return len(row.cells) <= width <= len(row.cells) + row.padding


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if _could_be_a_sample(row))
    return max(widths, key=lambda width: (widths[width], width))


def _could_be_a_sample(row: Row) -> bool:
    return len(row.cells) > 1 and any(map(is_number, row.cells))


def _is_value(cell: str) -> bool:
    return is_number(cell) or (cell != "" and is_missing(cell))


def _are_row_numbers(cells: tuple[str, ...]) -> bool:
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
