"""A text table as features and labels."""

import math
import os
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from xpdiff._base.errors import InputError
from xpdiff.datasets._layout import Column, find_columns
from xpdiff.datasets._numbers import NOTATIONS, Notation, find_notation, is_missing, is_number
from xpdiff.datasets._rows import decode, find_separator, split


@dataclass(frozen=True, eq=False)
class Table:
    """Features and labels. It unpacks as `A, b = table`.

    Attributes:
        features: One row a sample, of shape (samples, features).
        labels: The numbers in the label column, or for text, positions in `classes`.
        names: The name of each feature.
        classes: The text labels in alphabetical order; empty if the labels are numbers.
        path: The file that was read.
    """

    features: NDArray[np.float64]
    labels: NDArray[np.float64]
    names: tuple[str, ...]
    classes: tuple[str, ...]
    path: Path

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return iter((self.features, self.labels))


def read_table(
    path: str | os.PathLike[str],
    *,
    label: str | int = -1,
    ignore: str | int | Sequence[str | int] = (),
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a CSV file or the like. An option left as None is worked out from the file.

    Args:
        path: A text file with one sample a row.
        label: The column of labels, by name or index. An index counts the columns that are not
            ignored. Without a header, the names are "column 1", "column 2" and so on.
        ignore: Columns to leave out, by name or index. All others are features.
        header: Whether the first row holds column names.
        skip: The number of lines to pass over first.
        separator: The character between cells. A space stands for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The name of the file's text encoding.

    Raises:
        ValueError: The file is damaged or can be read in two ways. The message names the line.
    """
    _check_options(skip, separator, decimal)
    path = Path(path).expanduser()
    try:
        text = decode(path.read_bytes(), encoding)
        separator = separator or find_separator(text, skip)
        columns = find_columns(list(split(text, separator, skip)), header)
        features, target = _select(columns, label, ignore)

        numeric = features if target.is_text else [*features, target]
        cells = (pair for c in numeric for pair in zip(c.lines, c.cells, strict=True))
        notation = NOTATIONS[decimal] if decimal else find_notation(cells, separator)
        matrix = np.column_stack([_numbers(column, notation) for column in features])
        labels, classes = _classes(target) if target.is_text else (_numbers(target, notation), ())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return Table(matrix, labels, tuple(column.name for column in features), classes, path)


def _check_options(skip: int, separator: str | None, decimal: str | None) -> None:
    if not isinstance(skip, int) or skip < 0:
        raise InputError(f"`skip` is a number of lines, 0 or more, not {skip!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"`separator` is one character, such as ';', not {separator!r}.")
    if decimal is not None and decimal not in NOTATIONS:
        raise InputError(f"`decimal` is '.' or ',', not {decimal!r}.")


def _select(
    columns: list[Column], label: str | int, ignore: str | int | Sequence[str | int]
) -> tuple[list[Column], Column]:
    """The columns of features, and the column of labels."""
    keys = [ignore] if isinstance(ignore, str | int) else ignore
    ignored = [_find(columns, key) for key in keys]
    kept = [column for column in columns if column not in ignored]
    if len(kept) < 2:
        raise InputError("a table needs a column of labels and at least one of features.")
    target = _find(kept, label)
    features = [column for column in kept if column is not target]
    for column in features:
        if column.is_text and not any(map(is_number, column.cells)):
            cause = f"{column.cells[0]!r} is not a number, and nor is any cell below it"
            raise column.error(0, cause, "name this column as `label` or in `ignore`")
    return features, target


def _find(columns: list[Column], key: str | int) -> Column:
    if isinstance(key, str):
        found = [column for column in columns if column.name.casefold() == key.casefold()]
    else:
        found = [columns[key]] if -len(columns) <= key < len(columns) else []
    if len(found) != 1:
        names = ", ".join(repr(column.name) for column in columns)
        raise InputError(f"{key!r} matches {len(found) or 'none'} of the columns {names}.")
    return found[0]


def _numbers(column: Column, notation: Notation) -> NDArray[np.float64]:
    values = [notation.parse(cell) for cell in column.cells]
    for index, (cell, value) in enumerate(zip(column.cells, values, strict=True)):
        if value is not None and math.isfinite(value):
            continue
        if is_missing(cell):
            raise column.error(index, "the value is missing", "fill it in or delete the row")
        if value is None and is_number(cell):
            cause = f"{cell!r} does not fit a table with a decimal {notation.name}"
            raise column.error(index, cause, "write all numbers the same way")
        raise column.error(index, f"{cell!r} is not a finite number")
    return np.array(values, dtype=np.float64)


def _classes(column: Column) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """Text labels as positions in the sorted list of them, and that list."""
    spellings: dict[str, str] = {}
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.error(index, "the label is missing", "fill it in or delete the row")
        key = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
        if (usual := spellings.setdefault(key, cell)) != cell:
            line = column.lines[column.cells.index(usual)]
            cause = f"{cell!r} may or may not be the class {usual!r} of line {line}"
            raise column.error(index, cause, "spell them alike, or further apart")
    classes = tuple(spellings[key] for key in sorted(spellings))
    positions = {name: position for position, name in enumerate(classes)}
    return np.array([positions[cell] for cell in column.cells], dtype=np.float64), classes
