"""From UTF-8 text to named columns. Libraries do the parsing; this judges the layout."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from itertools import islice
from typing import NamedTuple

import numpy as np

from xpdiff._core.errors import InputError
from xpdiff.datasets._cells import MISSING, SAMPLE, TRUTH, Column, find_decimal, is_number, parse


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    padding: int  # Empty cells at the end are only counted.


def find_separator(text: bytes, skip: int) -> str:
    """The one that leaves most text inside numbers. `csv.Sniffer` splits "1,5;2,5" at commas."""

    def merit(sep: str) -> float:
        rows: list[Row] = []
        with suppress(InputError):
            rows.extend(row for row in islice(_split(text, skip, sep), SAMPLE) if row.cells[1:])
        if sep == " ":  # "red,Group 1" is not split at its space.
            rows = [r for r in rows if not re.match(r'(?=[^\W\d])[^"]*[,;|][^\W\d]', r.text)]
        digits = sum(len(c) for row in rows for c in row.cells[:SAMPLE] if is_number(c))
        return digits or len(rows) / (SAMPLE + 1)  # A table of words alone is judged by its rows.

    return max("\t;|, ", key=merit)


def split(text: bytes, skip: int, sep: str, header: bool | None, mark: str | None) -> list[Column]:
    """A long, regular table is read at once; any other row by row, which can name a fault."""
    if len(head := list(islice(rows := _split(text, skip, sep), SAMPLE))) == SAMPLE:
        with suppress(ValueError):
            columns = _columns(head, header)
            mark = mark or find_decimal(columns, sep)
            if mark == "." or (not mark and (sep == "," or b"." not in text)):
                return _read_at_once(text, sep, columns)
    return _columns([*head, *rows], header)


def _split(text: bytes, skip: int, sep: str) -> Iterator[Row]:
    tab, line, raw = " " if sep == " " else "\t", skip + 1, ""
    lines = ((raw := b.decode().replace("\t", tab)) for b in islice(io.BytesIO(text), skip, None))
    try:
        for cells in (
            reader := csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
        ):
            cells, size = [cell.strip() for cell in cells], len(cells)
            while cells and not cells[-1]:
                cells.pop()
            # Excel's "sep=" line and Markdown's code fences are not part of the table.
            if cells and not cells[0].startswith(("sep=", "```")):
                yield Row(line, raw, cells, size - len(cells))
            line = skip + reader.line_num + 1
    except csv.Error:
        cause = f"a quotation mark is out of place, or a cell is over {csv.field_size_limit()} long"
        raise InputError(f"line {line}: {cause}.") from None


def _read_at_once(text: bytes, sep: str, columns: list[Column]) -> list[Column]:
    """Extend `columns` to the last line, or raise a `ValueError` if anything is unusual."""
    types = {str(k): "str" if column.is_text() else "double" for k, column in enumerate(columns)}
    above, table = columns[0].lines[0] - 1, None
    # Arrow is several times quicker on long numbers, which repays its import in a large file.
    if len(text) > 10_000_000:
        with suppress(ImportError, ValueError):
            arrow = import_module("pyarrow.csv")
            start = arrow.ReadOptions(skip_rows=above, column_names=list(types))
            convert = arrow.ConvertOptions(column_types=types, null_values=MISSING)
            cut = arrow.ParseOptions(delimiter=sep)
            table = arrow.read_csv(import_module("pyarrow").py_buffer(text), start, cut, convert)
    if table is None:
        dtype = [(key, object if kind == "str" else float) for key, kind in types.items()]
        source = islice(io.TextIOWrapper(io.BytesIO(text), "utf-8"), above, None)
        table = np.loadtxt(source, dtype, None, sep.strip(" ") or None, quotechar='"')
    lines = np.arange(above, text.count(b"\n", 0, -9) + text[-9:].rstrip().count(b"\n") + 1) + 1
    for key, column in zip(types, columns, strict=True):
        column.cells, column.lines = np.asarray(table[key]), lines
        if types[key] == "str":
            column.cells = np.array([cell.strip() for cell in column.cells], object)
        if len(table) != len(lines) or (types[key] == "str" and '"' in "".join(column.cells)):
            raise ValueError("blank lines or quotation marks")
    return columns


def _columns(rows: list[Row], header: bool | None) -> list[Column]:
    if not any(is_number(row.cells[0]) for row in rows):  # Then "# 1" may be a name or a label.
        rows = [
            row._replace(text=row.text.lstrip("#")) if any(map(is_number, row.cells[1:])) else row
            for row in rows
        ]
    while rows and rows[-1].text.startswith("# "):  # The footer of `savetxt`.
        rows = rows[:-1]
    wide = [row for row in rows[bool(header) :] if row.cells[1:] and row.text[:2] != "# "]
    samples = [row for row in wide if any(map(is_number, row.cells))] or wide[header is None :]
    if not samples:
        raise InputError("no row holds both a feature and a label.")
    width = max((count, n) for n, count in Counter(len(row.cells) for row in samples).items())[1]
    given = (rows[0], rows[1:]) if header else (None, rows)
    top, data = _find_header(rows, samples, width) if header is None else given
    names = _names(top, width) if top else [""] * width
    # R's write.table puts no heading above its row names.
    keyed = len({row.cells[0] for row in data}) == len(data) and re.match(r'"|1\s', data[0].text)
    size = len(names := ["", *names] if keyed and len(names) == width - 1 else names)
    if misfits := [row for row in data if not 0 <= size - len(row.cells) <= row.padding]:
        line, _, cells, _ = misfits[0]
        cause = f"line {line}: the table has {size} columns, but this row ends after {len(cells)}"
        if top and len(misfits) == len(data):
            cause = f"line {top.line}: {size} column names stand above rows of {width} cells"
        raise InputError(f"{cause}; correct it, or if it is a title, set `skip`.")
    grid = np.array([row.cells + [""] * (size - len(row.cells)) for row in data], object).T
    lines, columns, leading = np.array([row.line for row in data]), [], any(names)
    for k, name in enumerate(names):
        leading = leading and bool(re.fullmatch(r"|Unnamed: [\d.]+", name))
        # pandas and R leave their index unnamed. Plain row numbers do not even count as a column.
        counts = leading and k == 0 and not name and all(map(str.isdecimal, grid[0]))
        if name or (any(grid[k]) and not (counts and len(set(grid[0])) == len(data))):
            columns.append(Column(name or f"column {k + 1}", grid[k], lines, is_index=leading))
    return columns


def _names(row: Row, width: int) -> list[str]:
    """The cells of a header. That of `savetxt` is a comment, with separators of its own."""
    ways = [[row.cells[0].removeprefix("# "), *row.cells[1:]]]
    ways += [re.split(gap, row.text[2:].strip()) for gap in (r"\s*[,;\t]\s*", r"\s+")]
    return next((w for w in ways if row.text[:2] == "# " and len(w) == width), row.cells)


def _find_header(rows: list[Row], samples: list[Row], width: int) -> tuple[Row | None, list[Row]]:
    """The row of names, if any, and the data. What may be damaged data is kept, to be reported."""
    all_text = not any(map(is_number, samples[-1].cells))
    seen = Counter(pair for row in rows if all_text for pair in enumerate(row.cells))
    labels = {row.cells[-1] for row in samples if not all_text}

    def is_data(row: Row) -> bool:
        # Unlike a row that was cut short, a note such as "Rows, 569" starts with a word.
        full = len(row.cells) >= width
        cells = row.cells if full or not is_number(samples[-1].cells[0]) else row.cells[:1]
        truth = all_text and any(cell.lower() in TRUTH for cell in cells)
        # Beside other words, "None" and "null" may be names.
        gaps = MISSING if MISSING.issuperset(cells) else MISSING - {"None", "Null", "null"}
        value = truth or any(is_number(cell) or cell in gaps for cell in cells if cell)
        recurs = row.cells[-1] in labels or any(seen[pair] > 1 for pair in enumerate(row.cells))
        return row.text[:2] != "# " and (value or (recurs and full))

    start = next((k for k, row in enumerate(rows) if is_data(row)), 1)
    above, data = [row for row in rows[:start] if row.text[:2] != "# "], rows[start:]
    if headings := [row for row in above if len(row.cells) >= width]:
        # Group names above the header, and units below it, tend to have gaps or repeats.
        return max(headings, key=lambda row: len(set(row.cells) - {""})), data
    if above and above[-1].cells[1:] and above[-1].line + 1 == data[0].line:
        return above[-1], data
    if comments := [row for row in rows[:start] if len(_names(row, width)) == width]:
        return comments[-1], data
    if data[1:] and len(data[0].cells) == width and _may_be_names(*(row.cells for row in data)):
        raise InputError(f"line {data[0].line}: this could be column names or data; set `header`.")
    return None, data


def _may_be_names(first: list[str], *below: list[str]) -> bool:
    """Whether a row such as "0, 1, 2" or "2023, 2024, class" is unlike the rows below it."""
    labels = Counter(cells[-1] for cells in below)
    odd_label = min(labels.values()) > 1 and first[-1] not in (*labels, "0", "1", "-1")
    steps, next_steps = (np.diff([parse(c, ".") or 0 for c in r if c]) for r in (first, below[0]))
    counts = len(first) > 2 and set(steps) == {1} and (first[0] == "0" or set(next_steps) != {1})
    # pandas names the columns of two frames side by side "0, 1, 2, 0".
    counts |= len(first) > 3 and first[:-1] == [*map(str, range(len(first) - 1))] != below[0][:-1]
    whole = [[cell.lstrip("-").isdigit() for cell in c] for c in zip(first, *below, strict=False)]
    odd_whole = all(c[0] for c in whole[1:]) and any(c[0] and not any(c[1:]) for c in whole)
    ordered = len(below) > 1 and (all(steps > 0) or (len(first) > 3 and all(steps < 0)))
    # A sample may be whole and in order by chance, as when a curve starts at "0, 5".
    odd_whole &= set(steps) == {1} or (len(first) > 2 and first[-1] not in labels)
    return (
        counts or (ordered and odd_whole) or (odd_label and (ordered or not is_number(first[-1])))
    )
